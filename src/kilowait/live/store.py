"""What must outlive the process, in SQLite. A write is on disk before it returns."""

import sqlite3
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from operator import attrgetter
from pathlib import Path

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.errors import InputError

# Each entry takes the schema one version further. Append to it; never change one.
_MIGRATIONS = [
    """
    CREATE TABLE prices (
        kind TEXT, start_s INTEGER, end_s INTEGER NOT NULL, price REAL NOT NULL,
        PRIMARY KEY (kind, start_s)
    ) WITHOUT ROWID;
    CREATE TABLE sessions (
        id TEXT PRIMARY KEY, arrival_s REAL, departure_s REAL, energy_kwh REAL, max_kw REAL,
        charge_now INTEGER, metered_kwh REAL, metered_s REAL, assumed_kwh REAL, ended_s REAL,
        charger TEXT, connector INTEGER, "transaction" TEXT, register_kwh REAL, driver TEXT
    );
    CREATE INDEX sessions_by_arrival ON sessions (arrival_s);
    CREATE INDEX sessions_by_transaction ON sessions (charger, "transaction");
    CREATE INDEX sessions_open ON sessions (ended_s) WHERE ended_s IS NULL;
    CREATE TABLE profiles (
        charger TEXT, connector INTEGER, kw REAL, until_s REAL, PRIMARY KEY (charger, connector)
    );
    """
]


@dataclass(slots=True)
class Session:
    """A car's stay. Times are seconds since 1970."""

    id: str
    arrival_s: float
    departure_s: float
    energy_kwh: float
    max_kw: float
    charge_now: bool = False
    metered_kwh: float = 0.0
    metered_s: float | None = None
    assumed_kwh: float = 0.0  # drawn since that reading, if the setpoints were followed
    ended_s: float | None = None
    # Only for sessions that began over OCPP:
    charger: str | None = None
    connector: int | None = None
    transaction: str | None = None
    register_kwh: float | None = None  # the meter as it began
    driver: str | None = None

    def could_have_drawn(self, kwh: float, now_s: float) -> bool:
        """Whether a reading is believable. One in the wrong unit would stop the charge."""
        return kwh <= 2 * self.max_kw * max(now_s - self.arrival_s, 0) / 3600 + 50

    @property
    def delivered_kwh(self) -> float:
        """The best estimate of what it has drawn."""
        return self.metered_kwh + self.assumed_kwh


_COLUMNS = [field.name for field in fields(Session)]
_as_row = attrgetter(*_COLUMNS)


class Store:
    """One process holds the database at a time."""

    def __init__(self, path: Path) -> None:
        try:
            self._db = sqlite3.connect(path, timeout=2, check_same_thread=False)
            self._db.executescript(
                "PRAGMA locking_mode=EXCLUSIVE; PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL;"
                "BEGIN EXCLUSIVE; COMMIT;"
            )
            version = self._db.execute("PRAGMA user_version").fetchone()[0]
            for number, script in enumerate(_MIGRATIONS[version:], version + 1):
                self._db.executescript(f"BEGIN; {script} PRAGMA user_version={number}; COMMIT;")
        except sqlite3.Error as error:
            remedy = "Stop the other kilowait" if "locked" in str(error) else "Restore it"
            raise InputError(f"{path}: {error}. {remedy}, or give another --state.") from None
        if version > len(_MIGRATIONS):
            self.close()
            raise InputError(f"{path} was written by a later release. Upgrade kilowait.")

    def close(self) -> None:
        """Release the file."""
        self._db.close()

    def save(self, sessions: Iterable[Session]) -> None:
        """Write all of `sessions`, or none."""
        self._replace("sessions", map(_as_row, sessions), len(_COLUMNS))

    def open_sessions(self) -> list[Session]:
        """Those that have not ended."""
        return self._sessions("ended_s IS NULL")

    def session(self, id: str) -> Session | None:
        """A session, ended or not."""
        return next(iter(self._sessions("id = ?", id)), None)

    def transaction(self, charger: str, transaction: str) -> Session | None:
        """The session of an OCPP transaction."""
        return next(
            iter(self._sessions('charger = ? AND "transaction" = ?', charger, transaction)), None
        )

    def unused_number(self) -> int:
        """A number for the next session that none has had."""
        return int(
            self._db.execute("SELECT coalesce(max(rowid), 0) + 1 FROM sessions").fetchone()[0]
        )

    def arrivals(self, since_s: float) -> Floats:
        """`[(arrival, departure, kWh, kW), session]` of those that came since then."""
        query = (
            "SELECT arrival_s, departure_s, energy_kwh, max_kw FROM sessions WHERE arrival_s >= ?"
        )
        return np.array(self._db.execute(query, [since_s]).fetchall(), float).reshape(-1, 4).T

    def save_prices(
        self, kind: str, rows: Iterable[tuple[int, int, float]], oldest_s: float
    ) -> None:
        """Add or correct prices, and drop those before `oldest_s`."""
        with self._db:
            self._db.executemany(
                "REPLACE INTO prices VALUES (?, ?, ?, ?)", ((kind, *r) for r in rows)
            )
            self._db.execute("DELETE FROM prices WHERE kind = ? AND start_s < ?", [kind, oldest_s])

    def prices(self, kind: str) -> list[tuple[int, int, float]]:
        """The start, end and price of each interval."""
        return self._db.execute(
            "SELECT start_s, end_s, price FROM prices WHERE kind = ?", [kind]
        ).fetchall()

    def save_profiles(self, rows: Iterable[tuple[str, int, float, float]]) -> None:
        """Note the most that connectors may have been allowed, and until when."""
        self._replace("profiles", rows, 4)

    def profiles(self) -> dict[tuple[str, int], tuple[float, float]]:
        """What `save_profiles` noted."""
        return {row[:2]: row[2:] for row in self._db.execute("SELECT * FROM profiles")}

    def _replace(self, table: str, rows: Iterable[Sequence[object]], width: int) -> None:
        with self._db:
            self._db.executemany(f"REPLACE INTO {table} VALUES ({','.join('?' * width)})", rows)

    def _sessions(self, condition: str, *values: str) -> list[Session]:
        return [
            Session(*row)
            for row in self._db.execute(f"SELECT * FROM sessions WHERE {condition}", values)
        ]
