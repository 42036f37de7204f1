"""Planning one car that may feed back: by thresholds, or under a tariff as a schedule."""

import math
from dataclasses import replace

import numpy as np
import polars as pl

from kilowait._support import clock
from kilowait._support.arrays import Floats
from kilowait._support.errors import InputError
from kilowait.control.site_plan.two_way_program import KnownConnection, cheapest_two_way
from kilowait.policy.problem import DecisionProblem
from kilowait.policy.two_way.policy import TwoWayPolicy
from kilowait.prices.products import Product
from kilowait.simulate.planning.by_schedule import course_of, rows_of
from kilowait.simulate.planning.by_thresholds import cost_at_once, cost_range_of, likely_need_kwh
from kilowait.simulate.planning.metered import MeteredWindow
from kilowait.simulate.planning.result import SIMULATED_FUTURES, Course
from kilowait.simulate.planning.window import Window
from kilowait.site.connection import Site
from kilowait.site.loads import DUST_KWH, Load
from kilowait.site.two_way import Discharge, FeedingBack, TwoWay


def two_way_course(
    window: Window, load: Load, site: MeteredWindow | None, terms: FeedingBack
) -> Course:
    """The cheapest way to fill `load`, which may feed back meanwhile."""
    max_kw = terms.max_kw or load.max_kw
    depth_kwh = (load.energy_kwh + terms.below_arrival_kwh) / load.efficiency
    if site is not None:
        return _by_schedule(
            window, load, site, terms, Discharge(np.array([max_kw]), np.array([depth_kwh]))
        )
    # A load loses the same share each way. Its needs at the meter must stay as they are.
    one_way = math.sqrt(terms.losses.round_trip)
    two_way = TwoWay(
        max_kw=max(min(max_kw, terms.export_limit_kw), DUST_KWH),
        depth_kwh=(depth_kwh + DUST_KWH) * one_way,
        wear=terms.losses.wear,
    )
    energy_kwh = load.energy_kwh / load.efficiency * one_way
    same = replace(load, energy_kwh=energy_kwh, efficiency=one_way, two_way=two_way)
    problem = DecisionProblem(window.outlook, Product.NONE, window.market.publication.price_known)
    policy = TwoWayPolicy(problem, same)
    slots = _coming_slots(policy, window, load.efficiency)
    return Course(
        decision=policy.decide(0, float(slots["expected_price"][0]), state=window.mean_state),
        expected_cost=policy.expected_cost,
        cost_range=cost_range_of(policy, window),
        slots=slots,
        cost_at_once=cost_at_once(window, load, policy.stay.car.cap_kwh(np.array(policy.slots))),
    )


def _coming_slots(policy: TwoWayPolicy, window: Window, efficiency: float) -> pl.DataFrame:
    stay, slots = policy.stay, np.array(policy.slots)
    energy_kwh = policy._simulation(SIMULATED_FUTURES, seed=0).energy_kwh
    first_need_kwh = stay.car.need_kwh.item()
    need_kwh = likely_need_kwh(first_need_kwh, stay.losses.need_met_kwh(energy_kwh))

    def limits(needs_kwh: Floats) -> Floats:
        return np.transpose([stay.limits_at(slot, needs_kwh[slot]) for slot in policy.slots])

    buying, selling = limits(need_kwh)
    return pl.DataFrame(
        {
            "start": clock.datetimes(
                window.market.time_s(window.first_slot + slots), window.market.timezone
            ),
            "expected_price": window.outlook.expected_prices.energy,
            "expected_kw": energy_kwh.mean(axis=1)
            / (stay.car.presence(slots) * window.market.slot_hours),
            "need_kwh": need_kwh * efficiency,
            "price_limit": buying,
            "price_limit_if_waited": limits(np.full(len(slots), first_need_kwh))[0],
            "selling_limit": selling,
        }
    )


def _by_schedule(
    window: Window, load: Load, site: MeteredWindow, terms: FeedingBack, discharge: Discharge
) -> Course:
    if load.leave_chance:
        raise InputError(
            "Under a tariff, --two-way plans a fixed schedule. Leave out --leave-chance."
        )
    meter = replace(site.meter, export_limit_kw=terms.export_limit_kw)
    connection = KnownConnection.of(
        Site(
            meter.steps, meter=meter.without_demand_charges(), export_limit_kw=terms.export_limit_kw
        ),
        meter.billed,
        window.outlook.expected_prices.energy[site.slot],
    )
    # The peak counts what is expected to be bought, and the margin for the error of that.
    connection = connection._replace(
        base_kwh=connection.base_kwh * (1 - site.share_over),
        peak_costs=site.peak_costs(site.cautious_kw - site.base_load.expected_kw),
    )
    rows = rows_of(window, load, meter)
    schedule = cheapest_two_way(rows, discharge, terms.losses, connection.preferring_sooner())
    return course_of(schedule, window, load, Product.NONE, site._replace(meter=meter), terms.losses)
