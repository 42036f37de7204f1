"""Keeps the state of a site in SQLite. A write is on disk before it returns."""

import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from operator import attrgetter
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.clock import HOUR_S
from kilowait._support.errors import InputError
from kilowait.prices.grid import Interval
from kilowait.prices.products import UpDown
from kilowait.site.loads import DUST_KWH

# Each entry takes the schema one version further. Add new entries, and never change an old one.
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
    """,
    """
    CREATE TABLE meter (
        start_s INTEGER PRIMARY KEY, cars_kwh REAL NOT NULL, base_kw REAL, readings INTEGER NOT NULL
    );
    """,
    """
    ALTER TABLE sessions ADD user TEXT;
    ALTER TABLE sessions ADD is_firm INTEGER NOT NULL DEFAULT 1;
    ALTER TABLE sessions ADD min_kwh REAL NOT NULL DEFAULT 0;
    ALTER TABLE sessions ADD until_full INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE sessions ADD is_full INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE sessions ADD battery_kwh REAL;
    ALTER TABLE sessions ADD target_percent REAL;
    ALTER TABLE sessions ADD min_percent REAL;
    ALTER TABLE sessions ADD soc_percent REAL;
    ALTER TABLE sessions ADD delivered_at_soc_kwh REAL NOT NULL DEFAULT 0;
    UPDATE sessions SET user = coalesce('driver ' || driver, 'charger ' || charger);
    CREATE INDEX sessions_until_full ON sessions (user, ended_s) WHERE until_full;
    """,
    """
    ALTER TABLE sessions ADD wiring TEXT;
    ALTER TABLE sessions ADD circuit TEXT;
    ALTER TABLE sessions ADD transaction_s REAL;
    ALTER TABLE sessions ADD start_message TEXT;
    ALTER TABLE sessions ADD may_start INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE sessions ADD is_authorised INTEGER NOT NULL DEFAULT 1;
    ALTER TABLE sessions ADD is_own_need INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE sessions ADD plug INTEGER;
    CREATE TABLE chargers (name TEXT PRIMARY KEY, profile_form TEXT NOT NULL);
    """,
    """
    CREATE TABLE draws (
        id TEXT, from_s REAL, until_s REAL, delivered_kwh REAL NOT NULL, PRIMARY KEY (id, until_s)
    ) WITHOUT ROWID;
    CREATE TABLE costs (id TEXT PRIMARY KEY, cost REAL, cost_at_once REAL, currency TEXT);
    CREATE INDEX sessions_by_end ON sessions (ended_s) WHERE ended_s NOT NULL;
    """,
    """
    ALTER TABLE sessions ADD can_regulate INTEGER NOT NULL DEFAULT 1;
    CREATE TABLE sellable (start_s INTEGER PRIMARY KEY, up REAL NOT NULL, down REAL NOT NULL);
    CREATE TABLE awards (start_s INTEGER PRIMARY KEY, up REAL NOT NULL, down REAL NOT NULL);
    """,
    """
    ALTER TABLE sessions ADD discharge_kw REAL NOT NULL DEFAULT 0;
    ALTER TABLE sessions ADD depth_kwh REAL NOT NULL DEFAULT 0;
    ALTER TABLE sessions ADD fed_back_kwh REAL NOT NULL DEFAULT 0;
    ALTER TABLE sessions ADD refill_kwh REAL NOT NULL DEFAULT 0;
    ALTER TABLE sessions ADD earned REAL NOT NULL DEFAULT 0;
    """,
]

MAX_STAY_DAYS = 7
_LARGE_BATTERY_KWH = 100

ConnectorKey = tuple[str, int]  # The charger's name and the connector's number.
ReserveTable = Literal["sellable", "awards"]  # The first is in kWh, and the second in kW.


class ProfileLimit(NamedTuple):
    """The highest limit that a connector may have received, and when it expires."""

    power_kw: float
    until_s: float


class MeterBin(NamedTuple):
    """What passed the site's meter in five minutes."""

    start_s: int
    cars_kwh: float
    base_kw: float | None  # The mean of what its readings showed besides the cars.
    readings: int


class Draw(NamedTuple):
    """A time in which a car drew energy."""

    id: str  # That of its session.
    from_s: float
    until_s: float
    delivered_kwh: float  # All that the session had drawn by then.


class Cost(NamedTuple):
    """What the energy of a session cost. An amount is None if one of its prices is missing."""

    cost: float | None = None
    cost_at_once: float | None = None  # Had it been drawn at full power from the arrival on.
    currency: str | None = None

    @property
    def saving(self) -> float | None:
        """What waiting for lower prices has saved."""
        if self.cost is None or self.cost_at_once is None:
            return None
        return self.cost_at_once - self.cost


@dataclass(slots=True)
class Session:
    """One stay of one car. Times are seconds since 1970."""

    id: str
    arrival_s: float
    departure_s: float
    energy_kwh: float  # The whole need, including what has been drawn.
    max_kw: float
    charge_now: bool = False
    metered_kwh: float = 0.0  # The energy drawn up to the last reading.
    metered_s: float | None = None  # The time of that reading.
    assumed_kwh: float = 0.0  # The energy drawn since then, if the car followed its setpoints.
    ended_s: float | None = None
    # Only sessions that began over OCPP have the next four fields.
    charger: str | None = None
    connector: int | None = None
    transaction: str | None = None  # None between transactions; empty while its id is unknown.
    register_kwh: float | None = None  # What the meter showed, less `metered_kwh`.
    driver: str | None = None
    user: str | None = None  # Whose habits it follows: a driver's, an id tag's or a charger's.
    is_firm: bool = True  # If not, the departure is only a hint for the departure model.
    min_kwh: float = 0.0  # This part of the need is drawn at once.
    until_full: bool = False  # Then `energy_kwh` is only what the car is expected to take.
    is_full: bool = False  # Whether the car has shown that it takes no more.
    # With a battery size and a state of charge, the percents decide `energy_kwh` and `min_kwh`.
    battery_kwh: float | None = None
    target_percent: float | None = None
    min_percent: float | None = None
    soc_percent: float | None = None  # The last state of charge that was reported.
    delivered_at_soc_kwh: float = 0.0  # The energy drawn up to that report.
    wiring: str | None = None  # The phases that the car uses: the charger's, or else the site's.
    circuit: str | None = None  # Only for a session without a charger.
    # The rest is again only for OCPP.
    transaction_s: float | None = None  # When the transaction began, if the service saw that.
    start_message: str | None = None  # It tells a repeated start of the transaction from a new one.
    may_start: bool = False  # Whether the service is to ask the charger to start.
    is_authorised: bool = True
    is_own_need: bool = False  # Whether the car itself has said what it needs.
    plug: int | None = None  # Which of its EVSE's plugs it uses, if that is known.
    can_regulate: bool = True  # Whether its owner lets it follow a regulation signal.
    discharge_kw: float = 0.0  # The most that its owner lets it feed back.
    depth_kwh: float = 0.0  # How far below the charge that it came with it may then go.
    fed_back_kwh: float = 0.0
    refill_kwh: float = 0.0  # What it must draw besides `energy_kwh`, to make up for that.
    earned: float = 0.0  # By feeding back, after wear.

    @property
    def awaits_driver(self) -> bool:
        """Whether it is at a charger that will not charge until a person has done something."""
        can_charge = self.transaction is not None and self.is_authorised
        return bool(self.charger) and not (can_charge or self.may_start)

    def could_have_drawn(self, kwh: float, now_s: float) -> bool:
        """Whether a reading is believable. A reading in the wrong unit would stop the charge."""
        stayed_s = max(now_s - self.arrival_s, 0)
        twice_full_power_kwh = 2 * self.max_kw * stayed_s / HOUR_S
        margin_kwh = 50
        return kwh <= twice_full_power_kwh + margin_kwh

    @property
    def delivered_kwh(self) -> float:
        """The best estimate of the energy that the car has drawn."""
        return self.metered_kwh + self.assumed_kwh

    @property
    def gained_kwh(self) -> float:
        """What it has drawn, less what it must draw again because it has fed back."""
        return self.delivered_kwh - self.refill_kwh

    @property
    def whole_kwh(self) -> float:
        """All that it has to draw in this stay."""
        return self.energy_kwh + self.refill_kwh

    @property
    def is_topping_up(self) -> bool:
        """Whether it is to charge until full, and has taken all that was expected."""
        return bool(self.until_full) and self.gained_kwh >= self.energy_kwh - DUST_KWH

    @property
    def need_kwh(self) -> float:
        """What it has yet to draw. A car that is topping up is given another quarter-hour."""
        is_past_any_battery = self.gained_kwh >= 1.25 * (self.battery_kwh or _LARGE_BATTERY_KWH)
        seems_full = self.is_full or (self.is_topping_up and is_past_any_battery)
        if seems_full and not self.charger:  # A charger's car shows by itself if it wants more.
            return 0.0
        return self.max_kw / 4 if self.is_topping_up else self.energy_kwh - self.gained_kwh


# The table has the same columns as `Session` has fields, in the same order.
_SESSION_COLUMNS = [field.name for field in fields(Session)]
_session_as_row = attrgetter(*_SESSION_COLUMNS)


class Store:
    """The database of one site. Only one process can have it open at a time."""

    def __init__(self, path: Path) -> None:
        try:
            self._db = sqlite3.connect(path, timeout=2, check_same_thread=False)
            # The empty transaction takes the lock, which is then held until the file is closed.
            self._db.executescript(
                "PRAGMA locking_mode=EXCLUSIVE; PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL;"
                "BEGIN EXCLUSIVE; COMMIT;"
            )
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            for number, script in enumerate(_MIGRATIONS[version:], start=version + 1):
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
        """Write all of `sessions`. If that fails, none of them is written."""
        self._replace("sessions", map(_session_as_row, sessions), columns=len(_SESSION_COLUMNS))

    def open_sessions(self) -> list[Session]:
        """Return the sessions that have not ended."""
        return self._sessions_where("ended_s IS NULL")

    def ended_sessions(self, most: int) -> list[Session]:
        """Return the last sessions that have ended, in the order in which they did."""
        return self._sessions_where("ended_s NOT NULL ORDER BY ended_s DESC LIMIT ?", most)[::-1]

    def sessions_ended_in(self, from_s: float, until_s: float, most: int) -> list[Session]:
        """Return the last sessions that ended in this time, the latest first."""
        condition = "ended_s >= ? AND ended_s < ? ORDER BY ended_s DESC LIMIT ?"
        return self._sessions_where(condition, from_s, until_s, most)

    def sessions_with_draws(self, ended_before_s: float) -> list[Session]:
        """Return the sessions whose cost is not saved yet."""
        return self._sessions_where("id IN (SELECT id FROM draws) AND ended_s < ?", ended_before_s)

    def save_draws(self, draws: Iterable[Draw]) -> None:
        """Write when cars have drawn energy."""
        self._replace("draws", draws, columns=4)

    def draws(self, id: str) -> list[Draw]:
        """Return the draws of one session, in order of time."""
        query = "SELECT * FROM draws WHERE id = ? ORDER BY until_s"
        return list(map(Draw._make, self._db.execute(query, [id])))

    def save_costs(self, costs: Mapping[str, Cost]) -> None:
        """Write the final costs of these sessions, which then need no draws."""
        with self._db:
            rows = ((id, *cost) for id, cost in costs.items())
            self._db.executemany("REPLACE INTO costs VALUES (?, ?, ?, ?)", rows)
            self._db.executemany("DELETE FROM draws WHERE id = ?", ([id] for id in costs))

    def cost(self, id: str) -> Cost | None:
        """Return the final cost of a session, if it is saved."""
        rows = self._db.execute("SELECT cost, cost_at_once, currency FROM costs WHERE id = ?", [id])
        return next(map(Cost._make, rows), None)

    def charges_until_full(self, user: str | None, most: int) -> list[Session]:
        """Return the last ended sessions in which a user charged until full."""
        condition = "until_full AND user IS ? AND ended_s NOT NULL ORDER BY ended_s DESC LIMIT ?"
        return self._sessions_where(condition, user, most)

    def session(self, id: str) -> Session | None:
        """Return the session with this id, even if it has ended."""
        found = self._sessions_where("id = ?", id)
        return found[0] if found else None

    def unused_number(self) -> int:
        """Return a transaction number that no session has had."""
        query = "SELECT coalesce(max(rowid), 0) + 1 FROM sessions"
        (number,) = self._db.execute(query).fetchone()
        return int(number)

    def arrivals(self, since_s: float) -> Floats:
        """Return the sessions that arrived at or after `since_s`, one in each column.

        The four rows are `arrival_s`, `departure_s`, `energy_kwh` and `max_kw`.
        """
        query = (
            "SELECT arrival_s, departure_s, energy_kwh, max_kw FROM sessions WHERE arrival_s >= ?"
        )
        rows = self._db.execute(query, [since_s]).fetchall()
        return np.array(rows, float).reshape(-1, 4).T

    def replace_prices(
        self, kind: str, span_s: tuple[int, int], rows: Iterable[Interval], oldest_s: float
    ) -> None:
        """Put `rows` in the place of all that start in `span_s`, and delete the oldest."""
        records = ((kind, start_s, end_s, price) for start_s, end_s, price in rows)
        of_kind = "DELETE FROM prices WHERE kind = ? AND "
        with self._db:
            self._db.execute(of_kind + "start_s >= ? AND start_s < ?", [kind, *span_s])
            self._db.execute(of_kind + "start_s < ?", [kind, oldest_s])
            self._db.executemany("REPLACE INTO prices VALUES (?, ?, ?, ?)", records)

    def prices(self, kind: str) -> list[Interval]:
        """Return the start, end and price of each interval of one kind."""
        query = "SELECT start_s, end_s, price FROM prices WHERE kind = ?"
        return self._db.execute(query, [kind]).fetchall()

    def save_profiles(self, profiles: Mapping[ConnectorKey, ProfileLimit]) -> None:
        """Write the limits that these connectors may have received."""
        rows = (
            (charger, connector, profile.power_kw, profile.until_s)
            for (charger, connector), profile in profiles.items()
        )
        self._replace("profiles", rows, columns=4)

    def profiles(self) -> dict[ConnectorKey, ProfileLimit]:
        """Return the last limit that was saved for each connector."""
        rows = self._db.execute("SELECT charger, connector, kw, until_s FROM profiles")
        return {
            (charger, connector): ProfileLimit(power_kw, until_s)
            for charger, connector, power_kw, until_s in rows
        }

    def save_profile_form(self, charger: str, form: str) -> None:
        """Remember the form of profile that a charger takes."""
        self._replace("chargers", [(charger, form)], columns=2)

    def profile_form(self, charger: str) -> str | None:
        """Return the form that was saved for a charger."""
        rows = self._db.execute("SELECT profile_form FROM chargers WHERE name = ?", [charger])
        return next((str(form) for (form,) in rows), None)

    def save_meter(self, bins: Iterable[MeterBin], oldest_s: float) -> None:
        """Add or correct bins, and delete those that start before `oldest_s`."""
        with self._db:
            self._db.executemany("REPLACE INTO meter VALUES (?, ?, ?, ?)", bins)
            self._db.execute("DELETE FROM meter WHERE start_s < ?", [oldest_s])

    def meter(self, from_s: float, until_s: float) -> list[MeterBin]:
        """Return the bins that start in this time."""
        query = "SELECT * FROM meter WHERE start_s >= ? AND start_s < ?"
        return list(map(MeterBin._make, self._db.execute(query, [from_s, until_s])))

    def save_reserve(
        self, table: ReserveTable, rows: Mapping[int, UpDown], oldest_s: float
    ) -> None:
        """Add or correct quarter-hours, and delete those that start before `oldest_s`."""
        records = ((start_s, *amount) for start_s, amount in rows.items())
        with self._db:
            self._db.executemany(f"REPLACE INTO {table} VALUES (?, ?, ?)", records)
            self._db.execute(f"DELETE FROM {table} WHERE start_s < ?", [oldest_s])

    def reserve(self, table: ReserveTable) -> dict[int, UpDown]:
        """Return the amounts of each quarter-hour, by its start."""
        rows = self._db.execute(f"SELECT start_s, up, down FROM {table}")
        return {start_s: UpDown(up, down) for start_s, up, down in rows}

    def _replace(self, table: str, rows: Iterable[Sequence[object]], columns: int) -> None:
        """Insert or overwrite rows in one transaction."""
        placeholders = ",".join(["?"] * columns)
        with self._db:
            self._db.executemany(f"REPLACE INTO {table} VALUES ({placeholders})", rows)

    def _sessions_where(self, condition: str, *values: str | float | None) -> list[Session]:
        """Return the sessions that meet an SQL condition, with `values` for its question marks."""
        rows = self._db.execute(f"SELECT * FROM sessions WHERE {condition}", values)
        return [Session(**dict(zip(_SESSION_COLUMNS, row, strict=True))) for row in rows]
