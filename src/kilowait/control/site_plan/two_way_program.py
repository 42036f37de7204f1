"""The cheapest schedule of loads that may feed back, at known prices, as a linear program."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.billing.bill import Schedule
from kilowait.control.battery.reserve import BatteryReserve
from kilowait.control.site_plan.linear import LinearProgram
from kilowait.control.site_plan.peak_costs import PeakCost, add_peak_cost
from kilowait.control.site_plan.program import SOONER_IS_BETTER, add_circuits, sure_kwh
from kilowait.control.site_plan.supply import Supply
from kilowait.site.circuits import Circuits
from kilowait.site.connection import Site
from kilowait.site.session_slots import SessionSlots
from kilowait.site.two_way import Discharge, Losses


class KnownConnection(NamedTuple):
    """A site in some steps, with all that came true in them. Each array has an entry for each."""

    buying: Floats  # [per MWh]
    selling: Floats
    capacity_kwh: Floats  # the most that the loads may draw together
    base_kwh: Floats
    export_limit_kwh: float
    step_hours: float
    peak_costs: Sequence[PeakCost]
    is_priced: Floats  # 0 where there is no price, so that nothing may flow, and else 1

    @classmethod
    def of(cls, site: Site, span: range, market_price: Floats) -> "KnownConnection":
        """That of `site`. Under a demand charge, `span` must be the steps of its bill."""
        step, meter, hours = np.array(span), site.meter, site.steps.slot_hours
        buying = selling = np.nan_to_num(market_price)
        base_kwh, peak_costs = np.zeros(len(span)), []
        if meter:
            buying, selling = meter.buying.at(buying, step), meter.selling.at(selling, step)
            base_kwh = meter.base_kw[step] * hours
            billed = (PeakCost.as_billed(meter, metering) for metering in meter.meterings)
            peak_costs = [cost._replace(base_kw=np.zeros(len(span))) for cost in billed]
        return cls(
            buying,
            selling=np.minimum(selling, buying),  # or else it would pay to do both at once
            capacity_kwh=site.capacity_kwh(span.start, len(span)),
            base_kwh=base_kwh,
            export_limit_kwh=site.export_limit_kw * hours,
            step_hours=hours,
            peak_costs=peak_costs,
            is_priced=np.isfinite(market_price).astype(np.float64),
        )

    def preferring_sooner(self) -> "KnownConnection":
        """Of two schedules that cost the same, a person would rather have the earlier."""
        later = SOONER_IS_BETTER * np.arange(len(self.buying))
        return self._replace(buying=self.buying + later, selling=self.selling - later)

    @property
    def has_one_price(self) -> bool:
        """Whether each kWh costs the same, whichever way it flows through the meter."""
        is_curtailed = (self.base_kwh < -self.export_limit_kwh).any()
        return not (self.peak_costs or is_curtailed) and np.array_equal(self.buying, self.selling)


class _Flows(NamedTuple):
    """The variables of each row."""

    drawn: Ints
    fed: Ints
    need_left: Ints


def cheapest_two_way(
    rows: SessionSlots,
    discharge: Discharge,
    losses: Losses,
    connection: KnownConnection,
    circuits: Circuits | None = None,
    reserve: BatteryReserve | None = None,
) -> Schedule:
    """Deliver as much as the site allows, and then pay the least. Only a battery sells reserve."""
    program, slot = LinearProgram(), rows.slot
    flows = _add_loads(program, rows, discharge, losses, connection, circuits)
    feedable_kwh = np.maximum(connection.export_limit_kwh + connection.base_kwh, 0)
    if np.isfinite(connection.capacity_kwh).any() or np.isfinite(feedable_kwh).any():
        _add_net(program, program.constraints(connection.capacity_kwh, -feedable_kwh)[slot], flows)
    if not connection.has_one_price:
        _add_meter(program, connection, rows, flows)
    if circuits:
        for one_way in (flows.drawn, flows.fed):
            add_circuits(program, circuits.take(rows.load), slot, [one_way])
    offers = _add_reserve(program, reserve, connection, rows, flows) if reserve else None
    solution = program.solve()

    met_kwh = solution[flows.drawn] - solution[flows.fed] / losses.round_trip
    up_kwh, down_kwh = np.zeros((2, rows.size)) if offers is None else solution[offers]
    return Schedule(losses.energy_kwh(met_kwh), reserve_up_kwh=up_kwh, reserve_down_kwh=down_kwh)


def _add_loads(
    program: LinearProgram,
    rows: SessionSlots,
    discharge: Discharge,
    losses: Losses,
    connection: KnownConnection,
    circuits: Circuits | None,
) -> _Flows:
    loads, slot = rows.loads, rows.slot
    price = connection.buying[slot] if connection.has_one_price else np.zeros(rows.size)
    # At a negative price, it must not pay to lose energy by drawing and feeding back at once.
    wear = np.maximum(losses.wear, connection.selling * (1 - 1 / losses.round_trip))[slot]
    cap_kwh = rows.cap_kwh * connection.is_priced[slot]
    feeding_share = discharge.max_kw * connection.step_hours / loads.slot_kwh

    last_row = rows.first_row + loads.deadline - loads.first_slot - 1
    most_left_kwh, price_of_left = discharge.depth_kwh[rows.load], np.zeros(rows.size)
    supply = Supply(connection.buying, connection.capacity_kwh)
    most_left_kwh[last_row] = loads.need_kwh - sure_kwh(rows, supply, circuits) + 1e-9
    price_of_left[last_row] = np.where(np.isinf(loads.shortfall_price), 0, loads.shortfall_price)
    flows = _Flows(
        drawn=program.variables(price, most=cap_kwh),
        fed=program.variables(wear - price, most=cap_kwh * feeding_share[rows.load]),
        need_left=program.variables(price_of_left, most=most_left_kwh),
    )
    at_arrival_kwh = np.zeros(rows.size)
    at_arrival_kwh[rows.first_row] = loads.need_kwh
    balance = program.constraints(at_arrival_kwh, least=at_arrival_kwh)
    program.add(balance, flows.drawn)
    program.add(balance, flows.fed, -1 / losses.round_trip)
    program.add(balance, flows.need_left)
    goes_on = np.flatnonzero(np.diff(rows.load) == 0)
    program.add(balance[goes_on + 1], flows.need_left[goes_on], -1)
    return flows


def _add_net(program: LinearProgram, constraints: Ints, flows: _Flows, sign: float = 1) -> None:
    program.add(constraints, flows.drawn, sign)
    program.add(constraints, flows.fed, -sign)


def _add_meter(
    program: LinearProgram, connection: KnownConnection, rows: SessionSlots, flows: _Flows
) -> None:
    """What passes the meter is bought, sold or curtailed."""
    base_kwh, limit_kwh = connection.base_kwh, connection.export_limit_kwh
    most_kwh = np.maximum(base_kwh + np.bincount(rows.slot, rows.cap_kwh, len(base_kwh)), 0)
    bought = program.variables(connection.buying, most=most_kwh)
    sold = program.variables(-connection.selling, most=limit_kwh)
    curtailed = program.variables(0 * base_kwh, most=np.maximum(-base_kwh - limit_kwh, 0))
    balance = program.constraints(base_kwh, least=base_kwh)
    program.add(balance, bought)
    program.add(balance, sold, -1)
    program.add(balance, curtailed, -1)
    _add_net(program, balance[rows.slot], flows, sign=-1)
    for cost in connection.peak_costs:
        add_peak_cost(program, cost, np.arange(len(base_kwh)), bought, surplus=None)


def _add_reserve(
    program: LinearProgram,
    reserve: BatteryReserve,
    connection: KnownConnection,
    rows: SessionSlots,
    flows: _Flows,
) -> Ints:
    """Returns the variables `[(up, down), step]` of one battery, which begins empty."""
    if reserve.is_symmetric:
        up = down = program.variables(-reserve.up_pay - reserve.down_pay)
    else:
        up, down = program.variables(-reserve.up_pay), program.variables(-reserve.down_pay)
    cap_kwh = rows.cap_kwh * connection.is_priced
    feedable_kwh = np.clip(connection.export_limit_kwh + connection.base_kwh, 0, cap_kwh)
    drawable_kwh = np.minimum(connection.capacity_kwh, cap_kwh)
    for offer, most_kwh, sign in ((up, feedable_kwh, -1), (down, drawable_kwh, 1)):
        within_power = program.constraints(most_kwh)
        program.add(within_power, offer)
        _add_net(program, within_power, flows, sign)

    # Its energy backs each offer, as the step begins and as it ends.
    depth_kwh, steps_of_delivery = reserve.battery.depth_kwh, reserve.hours / connection.step_hours
    for offered, left in ((np.s_[:], np.s_[:]), (np.s_[1:], np.s_[:-1])):
        need_left = flows.need_left[left]
        stored, free = (program.constraints(np.full(len(need_left), x)) for x in (depth_kwh, 0))
        program.add(stored, up[offered], steps_of_delivery / reserve.battery.losses.round_trip)
        program.add(stored, need_left)
        program.add(free, down[offered], steps_of_delivery)
        program.add(free, need_left, -1)
    program.add(program.constraints(np.zeros(1)), up[:1])
    return np.array([up, down])
