"""Planning one car as the cheapest schedule at the expected prices, by the site's program."""

from typing import NamedTuple

import numpy as np
import polars as pl

from kilowait._support import clock
from kilowait._support.arrays import Floats
from kilowait.billing.bill import Schedule
from kilowait.billing.site_bill import added_prices
from kilowait.control.site_plan.program import ReserveSale, cheapest_schedule
from kilowait.control.site_plan.supply import Supply
from kilowait.policy.decisions import decision_of
from kilowait.prices.model import Quote
from kilowait.prices.products import Product
from kilowait.simulate.planning.costs import at_once, chance_of_being_there, expected_cost
from kilowait.simulate.planning.metered import MeteredWindow
from kilowait.simulate.planning.result import COST_RANGE_LEVELS, SIMULATED_FUTURES, Course
from kilowait.simulate.planning.window import Window
from kilowait.site.loads import DUST_KWH, Load, Loads
from kilowait.site.meter import KWH_PER_MWH, Meter
from kilowait.site.session_slots import SessionSlots
from kilowait.site.two_way import NO_LOSSES, Losses


class _Costs(NamedTuple):
    car_kw: Floats  # [step]
    total: float
    demand: float


def by_schedule(
    window: Window, load: Load, product: Product, site: MeteredWindow, min_kw: float
) -> Course:
    """The schedule that weighs the peak and the solar surplus against the price of energy."""
    meter, steps = site.meter, np.array(site.meter.billed)
    rows, prices = rows_of(window, load, meter), window.outlook.expected_prices.at(site.slot)
    surplus_left_kw = meter.base_kw[steps] * (1 - site.share_over)
    no_limit_kwh = np.full(len(steps), np.inf)
    supply = Supply.at_meter(meter, steps, prices.energy, surplus_left_kw, no_limit_kwh)
    peak_costs = site.peak_costs(site.cautious_kw)
    is_there = chance_of_being_there(window, load)[site.slot]
    sale = ReserveSale(product, Quote._make(is_there * price for price in prices))
    schedule = cheapest_schedule(rows, _at_risk(supply, is_there, load), sale, peak_costs)
    if min_kw:
        schedule = _above_least_power(schedule, product, rows.cap_kwh * min_kw / load.max_kw)
    return course_of(schedule, window, load, product, site)


def rows_of(window: Window, load: Load, meter: Meter) -> SessionSlots:
    """The steps in which the car is there, counted from the first that `meter` bills."""
    arrival, departure = np.array(window.position_in(meter.steps))[:, None] - meter.billed.start
    car = Loads.of([load], meter.steps.slot_minutes)._replace(arrival=arrival, departure=departure)
    return SessionSlots.of(car)


def course_of(
    schedule: Schedule,
    window: Window,
    load: Load,
    product: Product,
    site: MeteredWindow,
    losses: Losses = NO_LOSSES,
) -> Course:
    """What `schedule` is expected to cost."""
    meter, steps = site.meter, site.meter.billed
    rows, prices = rows_of(window, load, meter), window.outlook.expected_prices.at(site.slot)
    is_there = chance_of_being_there(window, load)[site.slot]

    def costs(schedule: Schedule, product: Product) -> _Costs:
        car_kw = np.bincount(rows.slot, schedule.energy_kwh, len(steps)) / meter.steps.slot_hours
        added = added_prices(meter.without_demand_charges(), car_kw, prices.energy)
        energy_cost = expected_cost(
            schedule,
            is_there[rows.slot],
            prices.at(rows.slot),
            product,
            load,
            added.at(rows.slot),
            losses,
        )
        demand_cost = site.demand_cost(car_kw, site.base_load.expected_kw)
        return _Costs(car_kw, total=energy_cost + demand_cost, demand=demand_cost)

    car_kw, cost, demand_cost = costs(schedule, product)
    low_cost, high_cost = cost + np.quantile(_surprises(window, site, car_kw), COST_RANGE_LEVELS)
    first_hours = rows.loads.presence(rows.slot[0]).item() * meter.steps.slot_hours
    met_kwh = losses.need_met_kwh(schedule.energy_kwh)
    need_kwh = rows.need_kwh(met_kwh) * load.efficiency
    return Course(
        decision=decision_of(Schedule._make(column[0] for column in schedule), first_hours),
        expected_cost=cost,
        cost_range=(float(low_cost), float(high_cost)),
        slots=_coming_slots(rows, schedule.energy_kwh, need_kwh, meter, prices.energy),
        cost_at_once=costs(at_once(load, rows.cap_kwh), Product.NONE).total,
        demand_cost=demand_cost,
        left_out_kwh=load.energy_kwh - met_kwh.sum() * load.efficiency,
    )


def _above_least_power(schedule: Schedule, product: Product, least_kwh: Floats) -> Schedule:
    """Only the reserve that a charger can give without going below its least power."""
    is_steady = schedule.energy_kwh >= least_kwh - DUST_KWH
    up_kwh = np.clip(schedule.energy_kwh - least_kwh, 0, schedule.reserve_up_kwh)
    down_kwh = schedule.reserve_down_kwh * is_steady if product is Product.UP_DOWN else up_kwh
    return schedule._replace(reserve_up_kwh=up_kwh, reserve_down_kwh=down_kwh)


def _at_risk(supply: Supply, is_there: Floats, load: Load) -> Supply:
    """Energy that is planned for after the car has left costs the shortfall price instead."""
    if (is_there == 1).all():
        return supply
    if_gone = (1 - is_there) * load.shortfall_price
    surplus = supply.surplus
    surplus = surplus and surplus._replace(price=is_there * surplus.price + if_gone)
    return supply._replace(price=is_there * supply.price + if_gone, surplus=surplus)


def _coming_slots(
    rows: SessionSlots, energy_kwh: Floats, need_kwh: Floats, meter: Meter, market_price: Floats
) -> pl.DataFrame:
    """`Plan.slots`, with a row for each step."""
    step, steps = meter.billed.start + rows.slot, meter.steps
    no_limit = pl.lit(None, pl.Float64)
    slots = pl.DataFrame(
        {
            "start": clock.datetimes(steps.time_s(step), steps.timezone),
            "expected_price": meter.buying.at(market_price[rows.slot], step),
            "expected_kw": energy_kwh / (rows.loads.presence(rows.slot) * steps.slot_hours),
            "need_kwh": np.where(need_kwh < DUST_KWH, 0, need_kwh),
        }
    )
    return slots.with_columns(price_limit=no_limit, price_limit_if_waited=no_limit)


def _surprises(window: Window, site: MeteredWindow, car_kw: Floats) -> Floats:
    """How much more than expected the energy costs, in each simulated future of the prices."""
    # The bill is linear in the market price of each step, so a price of 1 gives its slope.
    meter = site.meter.without_demand_charges()
    at_one, at_zero = (added_prices(meter, car_kw, np.full(len(car_kw), p)) for p in (1.0, 0.0))
    slope = (at_one.energy - at_zero.energy) * car_kw * meter.steps.slot_hours / KWH_PER_MWH
    _, futures = window.futures.sample(SIMULATED_FUTURES, np.random.default_rng(0))
    errors = futures.energy - window.outlook.expected_prices.energy[:, None]
    return np.asarray(np.bincount(site.slot, slope, len(errors)) @ errors)
