"""What a car needs: from the settings, in percent of its battery, or until it is full."""

import hashlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from kilowait._support import clock
from kilowait._support.errors import InputError
from kilowait.live.config import Config, Needs
from kilowait.live.store import MAX_STAY_DAYS, Session, Store
from kilowait.readers.weekly import read_weekly_times

# A car that charges until full is expected to take as much as in nine of ten of its last charges.
_CHARGES_TO_GO_BY, _LEAST_CHARGES, _USUAL_QUANTILE = 20, 3, 0.9
# Cars report whole percents. A smaller surprise than this is no reason for a new plan.
_NOTABLE_PERCENT = 1.5
_FIELDS_THAT_GO_TOGETHER = (
    ("departure_s", "is_firm"),
    ("energy_kwh", "until_full", "target_percent"),
    ("min_kwh", "min_percent"),
    ("battery_kwh",),
    ("discharge_kw", "depth_kwh"),
)


class CarNeeds:
    """Works out the needs of sessions. It changes none, but returns changed copies."""

    def __init__(self, config: Config, store: Store) -> None:
        self._config = config
        self._store = store

    def driver_with(self, id_tag: str) -> str | None:
        """The name of the driver who has this id tag. OCPP compares tags regardless of case."""
        tags = {
            d.id_tag.get_secret_value().lower(): name for name, d in self._config.drivers.items()
        }
        return tags.get(id_tag.lower()) if id_tag else None

    def by_default(self, session: Session) -> Session:
        """`session` with each need from its driver's settings, its charger's, or the site's."""
        config, tables = self._config, self._tables(session)

        def setting(key: str) -> Any:
            return next((v for table in tables if (v := getattr(table, key)) is not None), None)

        # One table says what kind of need it is. So a driver's kWh go before the site's percent.
        of_need = next(t for t in tables if t.energy_kwh or t.until_full or t.target_percent)
        of_minimum = next((t for t in tables if t.min_kwh is not None or t.min_percent), Needs())
        arrival = clock.moment(max(session.arrival_s, 0), config.market.timezone)
        departure = read_weekly_times("departure", setting("departure")).next_after(arrival)
        # A week in which the clocks go back is an hour too long.
        latest_s = arrival.timestamp() + MAX_STAY_DAYS * clock.DAY_S
        session = replace(
            session,
            departure_s=min(departure.timestamp(), latest_s),
            is_firm=config.site.departures != "learned" or bool(setting("firm")),
            energy_kwh=setting("energy_kwh"),
            min_kwh=setting("min_kwh") or 0.0,
            until_full=bool(of_need.until_full and setting("until_full")),
            battery_kwh=setting("battery_kwh"),
            target_percent=of_need.target_percent,
            min_percent=of_minimum.min_percent,
            discharge_kw=setting("discharge_kw") or 0.0,
            depth_kwh=setting("depth_kwh") or 0.0,
        )
        return self._in_kwh(self._with_usual_energy(session))

    def with_tag(self, session: Session, id_tag: str) -> Session:
        """`session` with its driver's needs, but with all that a person or the car has set."""
        name = self.driver_with(id_tag)
        # A tag may open doors too, so it is not stored.
        salted = self._config.server.token.get_secret_value() + id_tag.lower()
        user = f"driver {name}" if name else f"tag {hashlib.sha256(salted.encode()).hexdigest()}"
        known = replace(session, driver=name, user=user)
        anyone, driver = self.by_default(session), self.by_default(known)
        for fields in _FIELDS_THAT_GO_TOGETHER:
            is_default = all(getattr(session, field) == getattr(anyone, field) for field in fields)
            if is_default and not (session.is_own_need and "energy_kwh" in fields):
                known = replace(known, **{field: getattr(driver, field) for field in fields})
        return self._in_kwh(known)

    def as_asked(self, session: Session, asked: dict[str, Any]) -> Session:
        """`session` with the fields that a person has set. A new kind of need replaces the old."""
        if asked.get("until_full") and "target_percent" in asked:
            raise InputError("Give either until_full or target_percent, but not both.")
        if session.until_full and asked.get("until_full") is False:
            usual_kwh = next(t.energy_kwh for t in self._tables(session) if t.energy_kwh)
            session = replace(session, energy_kwh=usual_kwh)
        if asked.keys() & {"energy_kwh", "target_percent"}:
            session = replace(session, until_full=False, target_percent=None, is_full=False)
        if "min_kwh" in asked:
            session = replace(session, min_percent=None)
        if "soc_percent" in asked:
            session = _at_state_of_charge(session, asked["soc_percent"])
        session = replace(session, **asked)
        _check_percents(session, asked)
        if asked.get("until_full") and "energy_kwh" not in asked:
            session = self._with_usual_energy(session)
        return self._in_kwh(session)

    def as_reported(self, session: Session, soc_percent: float) -> Session:
        """`session` after its car has reported a state of charge, or itself if that is no news."""
        expected = self.likely_percent(session)
        if expected is not None and abs(soc_percent - expected) < _NOTABLE_PERCENT:
            target = session.target_percent
            if target is None or (soc_percent >= target) == (expected >= target - 1e-6):
                return session
        return self._in_kwh(_at_state_of_charge(session, soc_percent))

    def likely_percent(self, session: Session) -> float | None:
        """The state of charge now, from the last report and the energy that was drawn since."""
        if session.soc_percent is None or session.battery_kwh is None:
            return session.soc_percent
        drawn_kwh = session.gained_kwh - session.delivered_at_soc_kwh
        return min(session.soc_percent + drawn_kwh / self._kwh_per_percent(session), 100)

    def largest_need_kwh(self, session: Session) -> float:
        """How far feeding back may raise its need. Its floor is never below its minimum."""
        least_gain_kwh = session.min_kwh or -session.depth_kwh / self._config.site.efficiency
        if session.soc_percent is not None and session.battery_kwh is not None:
            spare_percent = session.soc_percent - (session.min_percent or 0)
            below_kwh = spare_percent * self._kwh_per_percent(session)
            least_gain_kwh = max(least_gain_kwh, session.delivered_at_soc_kwh - below_kwh)
        return max(session.energy_kwh - least_gain_kwh, 0)

    def _tables(self, session: Session) -> list[Needs]:
        """The settings that apply to `session`, the most particular first."""
        config = self._config
        own = [config.drivers.get(session.driver or ""), config.chargers.get(session.charger or "")]
        return [table for table in (*own, config.site) if table is not None]

    def _kwh_per_percent(self, session: Session) -> float:
        return (session.battery_kwh or 0) / 100 / self._config.site.efficiency

    def _in_kwh(self, session: Session) -> Session:
        """Turn the percents into energy at the meter, once the state of charge is known."""
        soc_percent = session.soc_percent
        if soc_percent is None or session.battery_kwh is None:
            return session

        def up_to_kwh(percent: float) -> float:
            more_kwh = max(percent - soc_percent, 0) * self._kwh_per_percent(session)
            return session.delivered_at_soc_kwh + more_kwh

        target_percent = 100 if session.until_full else session.target_percent
        if target_percent is not None:
            session = replace(session, energy_kwh=up_to_kwh(target_percent))
        if session.min_percent is not None:
            is_above = session.discharge_kw and soc_percent >= session.min_percent
            session = replace(session, min_kwh=0 if is_above else up_to_kwh(session.min_percent))
        return session

    def _with_usual_energy(self, session: Session) -> Session:
        if not session.until_full:
            return session
        # A car that left before it was full would have taken more, so it lowers no estimate.
        took_kwh = [
            past.gained_kwh
            if past.is_full
            else max(past.metered_kwh - past.refill_kwh, past.energy_kwh)
            for past in self._store.charges_until_full(session.user, _CHARGES_TO_GO_BY)
        ]
        if len(took_kwh) < _LEAST_CHARGES:
            return replace(session, energy_kwh=max([session.energy_kwh, *took_kwh]))
        return replace(session, energy_kwh=float(np.quantile(took_kwh, _USUAL_QUANTILE)))


def _at_state_of_charge(session: Session, percent: float) -> Session:
    at_kwh = session.gained_kwh
    return replace(
        session, soc_percent=percent, delivered_at_soc_kwh=at_kwh, is_full=percent >= 100
    )


def _check_percents(session: Session, asked: dict[str, Any]) -> None:
    for field in sorted(asked.keys() & {"min_percent", "soc_percent", "target_percent"}):
        if session.battery_kwh is None:
            raise InputError(f"{field} needs the size of the battery. Give battery_kwh too.")
        if session.soc_percent is None:
            raise InputError(f"{field} needs the state of charge. Give soc_percent too.")
    if asked.get("depth_kwh", 0) > (session.battery_kwh or math.inf):
        raise InputError("depth_kwh is more than battery_kwh. Give a smaller depth.")
    if asked.get("min_percent", 0) > (session.target_percent or 100):
        raise InputError("min_percent is above target_percent. Lower it.")
