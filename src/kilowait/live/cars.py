"""Sorting the open sessions into those that need a decision and those that do not."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.clock import HOUR_S
from kilowait.control.allocator.setpoints import leftover_kw
from kilowait.live.config import Config
from kilowait.live.deciding import Cars, StayInputs
from kilowait.live.habits import Arrival
from kilowait.live.metering.watch import MEASURING_S
from kilowait.live.outlets import Outlet, Outlets
from kilowait.live.setpoints import Reason, Setpoint
from kilowait.live.store import Session
from kilowait.site.circuits import Circuits
from kilowait.site.loads import DUST_KWH

_MOST_HANDOVERS = 4


class LastInLine(NamedTuple):
    """A car that may be full. It gets only what the others leave, so that it can go on if not."""

    least_kw: float
    most_kw: float
    reason: Reason


class SortedSessions(NamedTuple):
    """The open sessions, by what is to be done with them."""

    settled: dict[str, Setpoint]  # their setpoints need no decision
    last_in_line: dict[str, LastInLine]
    to_decide: list[Session]  # in order of arrival


def sort_sessions(
    sessions: Iterable[Session],
    outlets: Outlets,
    unsteered_kw: Mapping[str, float],
    step_end_s: float,
    is_limited: bool,
) -> SortedSessions:
    """Sort `sessions` for the step that ends at `step_end_s`."""
    settled, not_drawing, unsure, to_decide = {}, {}, [], []
    for session in sessions:
        outlet = outlets.of(session)
        if session.id in unsteered_kw:
            settled[session.id] = Setpoint(unsteered_kw[session.id], Reason.UNSTEERED)
        elif session.need_kwh <= DUST_KWH:
            settled[session.id] = Setpoint(0, Reason.FULL)
        elif session.awaits_driver or (outlet and outlet.refuses_start):
            settled[session.id] = Setpoint(0, Reason.UNAUTHORISED)
        elif outlet and outlet.watch.idle_s >= MEASURING_S:
            least_kw = _least_kw(outlet)
            not_drawing[session.id] = LastInLine(least_kw, least_kw, Reason.NOT_DRAWING)
        elif outlet and _may_be_full_unread(session, outlet):
            unsure.append((session, outlet))
        elif session.arrival_s >= step_end_s:
            settled[session.id] = Setpoint(0, Reason.NOT_ARRIVED)
        else:
            to_decide.append(session)

    unmetered = {}
    if is_limited and to_decide:  # They give way, and the one that may lack most comes next.
        unsure.sort(key=lambda car: -car[0].need_kwh / car[0].energy_kwh)
        for session, outlet in unsure:
            most_kw = _max_kw(session, outlet)
            unmetered[session.id] = LastInLine(_least_kw(outlet), most_kw, Reason.UNMETERED)
    else:
        to_decide += [session for session, _ in unsure]
    to_decide.sort(key=lambda session: session.arrival_s)
    return SortedSessions(settled, unmetered | not_drawing, to_decide)


def as_cars(
    sessions: list[Session],
    config: Config,
    outlets: Outlets,
    on_since_s: Mapping[str, float],
    now_s: float,
    free: Floats,
) -> Cars:
    """The columns of `sessions`, which share what is `free` of each row."""
    at_outlet = [(session, outlets.of(session)) for session in sessions]
    use = use_of(sessions, outlets)
    flat_out_use = np.array([session.max_kw for session in sessions]) @ use
    rivals = len(sessions) - 1 if (flat_out_use > free + 1e-6).any() else 0
    # Each time that power passes from one car to another, it may wait for a profile.
    handing_over_s = 60 * config.profiles.min_interval_minutes * min(rivals, _MOST_HANDOVERS)

    margin_s = 60 * config.profiles.margin_minutes
    deadlines_s = [_deadline_s(*each, margin_s, handing_over_s, now_s) for each in at_outlet]
    return Cars(
        ids=np.array([s.id for s in sessions], object),
        arrival_s=np.array([s.arrival_s for s in sessions], float),
        departure_s=np.array(deadlines_s, float),
        need_kwh=np.array([s.need_kwh for s in sessions], float),
        may_wait_kwh=np.array([_may_wait_kwh(s) for s in sessions], float),
        max_kw=np.array([_max_kw(*each) for each in at_outlet], float),
        min_kw=np.array([_min_kw(*each, config.site.min_kw) for each in at_outlet], float),
        on_since_s=np.array([on_since_s.get(s.id, math.nan) for s in sessions], float),
        charge_now=np.array([s.charge_now for s in sessions], bool),
        is_new=np.array([bool(outlet and outlet.watch.is_new) for _, outlet in at_outlet], bool),
        is_topping_up=np.array([s.is_topping_up for s in sessions], bool),
        can_regulate=np.array([outlet is None for _, outlet in at_outlet], bool),
        use=use,
        stay_inputs=_stay_inputs(sessions) if config.site.departures == "learned" else None,
    )


def use_of(sessions: list[Session], outlets: Outlets) -> Floats:
    """`[session, row]`: what each kW that a car draws holds of the site's limits.

    A profile reserves the same, so the plan counts on no power that cannot be sent.
    """
    use = np.ones((len(sessions), 1 + len(outlets.wiring.row_amps)))
    for number, session in enumerate(sessions):
        if outlet := outlets.of(session):
            use[number] = outlet.use / outlet.watch.share_drawn
        elif use.shape[1] > 1:
            use[number] = outlets.wiring.use_of_session(session)
    return use


def leftover_setpoints(
    cars: Mapping[str, LastInLine], spare_kw: float, circuits: Circuits | None
) -> dict[str, Setpoint]:
    """Share what the other cars have left."""
    least_kw = np.array([car.least_kw for car in cars.values()])
    most_kw = np.array([car.most_kw for car in cars.values()])
    power_kw = leftover_kw(least_kw, np.maximum(most_kw, least_kw), spare_kw, circuits).tolist()
    return {id: Setpoint(kw, cars[id].reason) for id, kw in zip(cars, power_kw, strict=True)}


def _may_be_full_unread(session: Session, outlet: Outlet) -> bool:
    most_kwh = session.metered_kwh + outlet.watch.unread_kwh
    return outlet.watch.is_unread and most_kwh >= session.energy_kwh > 0 and not session.charge_now


def _least_kw(outlet: Outlet) -> float:
    return outlet.charger.min_kw * outlet.watch.share_drawn


def _max_kw(session: Session, outlet: Outlet | None) -> float:
    if outlet and outlet.most_kw < outlet.charger.max_kw:
        return min(session.max_kw, outlet.most_kw * outlet.watch.share_drawn)
    return session.max_kw


def _min_kw(session: Session, outlet: Outlet | None, site_min_kw: float) -> float:
    least_kw = _least_kw(outlet) if outlet else site_min_kw
    return min(least_kw, session.max_kw)


def _deadline_s(
    session: Session, outlet: Outlet | None, margin_s: float, handing_over_s: float, now_s: float
) -> float:
    """A charger's car aims to finish early, because profiles change seldom.

    It also starts soon enough for the least power that it may turn out to take.
    """
    if outlet is None:
        return session.departure_s
    aim_s = session.departure_s - margin_s
    max_kw = _max_kw(session, outlet)
    flat_out_s = HOUR_S * session.need_kwh / max_kw
    slowly_s = HOUR_S * session.need_kwh / min(outlet.watch.sure_kw, max_kw)
    early_s = aim_s - (slowly_s - flat_out_s) - handing_over_s
    return min(aim_s, max(early_s, now_s + flat_out_s))


def _may_wait_kwh(session: Session) -> float:
    lacks_minimum = session.delivered_kwh < min(session.min_kwh, session.energy_kwh)
    return max(session.energy_kwh - session.min_kwh, 0) if lacks_minimum else math.inf


def _stay_inputs(sessions: list[Session]) -> StayInputs:
    return StayInputs(
        arrivals=list(map(Arrival.of, sessions)),
        full_s=np.array([s.arrival_s + HOUR_S * s.energy_kwh / s.max_kw for s in sessions], float),
        is_firm=np.array([s.is_firm for s in sessions], bool),
    )
