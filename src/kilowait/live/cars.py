"""Sorting the open sessions into those that need a decision and those that do not."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from kilowait._support.clock import HOUR_S
from kilowait.live.config import Config
from kilowait.live.deciding import Cars, StayInputs
from kilowait.live.habits import Arrival
from kilowait.live.outlets import Outlets
from kilowait.live.setpoints import Reason, Setpoint
from kilowait.live.store import Session
from kilowait.site.loads import DUST_KWH

# A new car charges until its power is known, for at most this long. One that draws nothing for
# this long is taken to be full.
MEASURING_S = 300


class SortedSessions(NamedTuple):
    """The open sessions, by what is to be done with them."""

    settled: dict[str, Setpoint]  # their setpoints need no decision
    idle_min_kw: dict[str, float]  # cars that take no power, with their chargers' least power
    to_decide: list[Session]  # in order of arrival


def sort_sessions(
    sessions: Iterable[Session],
    outlets: Outlets,
    unsteered_kw: Mapping[str, float],
    step_end_s: float,
) -> SortedSessions:
    """Sort `sessions` for the step that ends at `step_end_s`."""
    settled, idle_min_kw, to_decide = {}, {}, []
    for session in sessions:
        outlet = outlets.get(session.charger, session.connector)
        if session.id in unsteered_kw:
            settled[session.id] = Setpoint(unsteered_kw[session.id], Reason.UNSTEERED)
        elif session.need_kwh <= DUST_KWH:
            settled[session.id] = Setpoint(0, Reason.FULL)
        elif outlet and outlet.idle_s >= MEASURING_S:
            idle_min_kw[session.id] = outlet.charger.min_kw
        elif session.arrival_s >= step_end_s:
            settled[session.id] = Setpoint(0, Reason.NOT_ARRIVED)
        else:
            to_decide.append(session)
    to_decide.sort(key=lambda session: session.arrival_s)
    return SortedSessions(settled, idle_min_kw, to_decide)


def as_cars(
    sessions: list[Session],
    config: Config,
    outlets: Outlets,
    on_since_s: Mapping[str, float],
    now_s: float,
) -> Cars:
    """The columns of `sessions`."""

    def min_kw(session: Session) -> float:
        charger = config.chargers.get(session.charger or "")
        return min(charger.min_kw if charger else config.site.min_kw, session.max_kw)

    def is_new(session: Session) -> bool:
        outlet = outlets.get(session.charger, session.connector)
        return bool(outlet and not outlet.is_measured and now_s - session.arrival_s < MEASURING_S)

    def may_wait_kwh(session: Session) -> float:
        lacks_minimum = session.delivered_kwh < min(session.min_kwh, session.energy_kwh)
        return max(session.energy_kwh - session.min_kwh, 0) if lacks_minimum else math.inf

    # Profiles change seldom. So a charger's car aims to finish early, and follows no signal.
    has_charger = np.array([session.charger in config.chargers for session in sessions])
    margin_s = np.where(has_charger, 60 * config.profiles.margin_minutes, 0)
    return Cars(
        ids=np.array([s.id for s in sessions], object),
        arrival_s=np.array([s.arrival_s for s in sessions], float),
        departure_s=np.array([s.departure_s for s in sessions], float) - margin_s,
        need_kwh=np.array([s.need_kwh for s in sessions], float),
        may_wait_kwh=np.array([may_wait_kwh(s) for s in sessions], float),
        max_kw=np.array([s.max_kw for s in sessions], float),
        min_kw=np.array([min_kw(s) for s in sessions], float),
        on_since_s=np.array([on_since_s.get(s.id, math.nan) for s in sessions], float),
        charge_now=np.array([s.charge_now for s in sessions], bool),
        is_new=np.array([is_new(s) for s in sessions], bool),
        is_topping_up=np.array([s.is_topping_up for s in sessions], bool),
        can_regulate=~has_charger,
        stay_inputs=_stay_inputs(sessions) if config.site.departures == "learned" else None,
    )


def _stay_inputs(sessions: list[Session]) -> StayInputs:
    return StayInputs(
        arrivals=list(map(Arrival.of, sessions)),
        full_s=np.array([s.arrival_s + HOUR_S * s.energy_kwh / s.max_kw for s in sessions], float),
        is_firm=np.array([s.is_firm for s in sessions], bool),
    )
