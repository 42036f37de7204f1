"""Sorting the open sessions into those that need a decision and those that do not."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.clock import HOUR_S
from kilowait.control.allocator.setpoints import trickle_kw
from kilowait.live.config import Config
from kilowait.live.deciding import Cars, StayInputs
from kilowait.live.habits import Arrival
from kilowait.live.metering.watch import MEASURING_S
from kilowait.live.needs import CarNeeds
from kilowait.live.outlet import Outlet
from kilowait.live.outlets import Outlets
from kilowait.live.setpoints import Reason, Setpoint
from kilowait.live.store import Session
from kilowait.site.circuits import Circuits
from kilowait.site.loads import DUST_KWH
from kilowait.site.two_way import Discharge

_MOST_HANDOVERS = 4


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
        outlet = outlets.of(session)
        if session.id in unsteered_kw:
            settled[session.id] = Setpoint(unsteered_kw[session.id], Reason.UNSTEERED)
        elif session.need_kwh <= DUST_KWH and not _may_feed_back(session, outlet, step_end_s):
            settled[session.id] = Setpoint(0, Reason.FULL)
        elif session.awaits_driver or (outlet and outlet.refuses_start):
            settled[session.id] = Setpoint(0, Reason.UNAUTHORISED)
        elif outlet and outlet.watch.idle_s >= MEASURING_S:
            idle_min_kw[session.id] = _least_kw(outlet)
        elif session.arrival_s >= step_end_s:
            settled[session.id] = Setpoint(0, Reason.NOT_ARRIVED)
        else:
            to_decide.append(session)
    to_decide.sort(key=lambda session: session.arrival_s)
    return SortedSessions(settled, idle_min_kw, to_decide)


def as_cars(
    sessions: list[Session],
    config: Config,
    needs: CarNeeds,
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
        need_kwh=np.array([max(s.need_kwh, 0) for s in sessions], float),
        may_wait_kwh=np.array([_may_wait_kwh(s) for s in sessions], float),
        max_kw=np.array([_max_kw(*each) for each in at_outlet], float),
        min_kw=np.array([_min_kw(*each, config.site.min_kw) for each in at_outlet], float),
        on_since_s=np.array([on_since_s.get(s.id, math.nan) for s in sessions], float),
        charge_now=np.array([s.charge_now for s in sessions], bool),
        is_new=np.array([bool(outlet and outlet.watch.is_new) for _, outlet in at_outlet], bool),
        is_topping_up=np.array([s.is_topping_up for s in sessions], bool),
        may_be_full=np.array([_may_be_full(*each) for each in at_outlet], bool),
        can_regulate=np.array([_can_regulate(*each) for each in at_outlet], bool),
        use=use,
        discharge=_discharge(at_outlet, needs, now_s),
        stay_inputs=_stay_inputs(sessions) if config.site.departures == "learned" else None,
    )


def _may_feed_back(session: Session, outlet: Outlet | None, time_s: float) -> bool:
    """Only with its owner's leave, and not for a driver who is waiting for it."""
    is_willing = session.discharge_kw > 0 and not (session.charge_now or session.is_topping_up)
    is_able = outlet.can_feed_back if outlet else not session.charger
    has_known_floor = session.min_percent is None or session.soc_percent is not None
    return is_willing and is_able and has_known_floor and time_s < session.departure_s


def _discharge(
    at_outlet: list[tuple[Session, Outlet | None]], needs: CarNeeds, now_s: float
) -> Discharge | None:
    max_kw = [
        min(session.discharge_kw, outlet.charger.max_kw if outlet else session.max_kw)
        * _may_feed_back(session, outlet, now_s)
        for session, outlet in at_outlet
    ]
    if not any(max_kw):
        return None
    depth_kwh = [needs.largest_need_kwh(session) for session, _ in at_outlet]
    return Discharge(np.array(max_kw, float), np.array(depth_kwh, float))


def _can_regulate(session: Session, outlet: Outlet | None) -> bool:
    """At a charger, a driver who wants to charge now is not slowed down by a signal."""
    is_willing = bool(session.can_regulate) and not (session.charger and session.charge_now)
    return is_willing and not session.discharge_kw and (outlet is None or outlet.can_regulate)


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


def idle_setpoints(
    min_kw: Mapping[str, float], spare_kw: float, circuits: Circuits | None
) -> dict[str, Setpoint]:
    """A car that takes no power gets only spare capacity, with which it can start again."""
    power_kw = trickle_kw(np.array(list(min_kw.values()), float), spare_kw, circuits).tolist()
    return {id: Setpoint(kw, Reason.NOT_DRAWING) for id, kw in zip(min_kw, power_kw, strict=True)}


def _may_be_full(session: Session, outlet: Outlet | None) -> bool:
    """Whether a car with no readings has been offered its need."""
    if outlet is None or not outlet.watch.is_unread or session.charge_now:
        return False
    return session.metered_kwh + outlet.watch.unread_kwh >= session.whole_kwh


def _least_kw(outlet: Outlet) -> float:
    return outlet.charger.min_kw * outlet.watch.share_drawn


def _max_kw(session: Session, outlet: Outlet | None) -> float:
    if outlet and (outlet.most_kw < outlet.charger.max_kw or outlet.watch.is_unread):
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
    lacks_minimum = max(session.gained_kwh, 0) < min(session.min_kwh, session.energy_kwh)
    return max(session.energy_kwh - session.min_kwh, 0) if lacks_minimum else math.inf


def _stay_inputs(sessions: list[Session]) -> StayInputs:
    return StayInputs(
        arrivals=list(map(Arrival.of, sessions)),
        full_s=np.array([s.arrival_s + HOUR_S * s.energy_kwh / s.max_kw for s in sessions], float),
        is_firm=np.array([s.is_firm for s in sessions], bool),
    )
