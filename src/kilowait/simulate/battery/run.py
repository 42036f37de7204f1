"""What one battery did under one policy, and what that earned."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait._support.clock import month_of
from kilowait.billing.bill import Schedule, bill
from kilowait.billing.site_bill import site_bill
from kilowait.control.battery.controller import BatteryController, Operation, Present
from kilowait.control.battery.reserve import BatteryReserve
from kilowait.control.calls import PastCalls
from kilowait.control.readings import MeterReadings
from kilowait.control.site_plan.two_way_program import KnownConnection, cheapest_two_way
from kilowait.prices.forecasters import Forecaster
from kilowait.prices.model import Quote
from kilowait.prices.products import Product
from kilowait.simulate.battery.setup import BatterySetup
from kilowait.site.loads import Loads
from kilowait.site.meter import KWH_PER_MWH
from kilowait.site.session_slots import SessionSlots
from kilowait.site.two_way import Battery, Discharge, fed_back_kwh


class Earnings(NamedTuple):
    """The amounts of each period, against the same site without the battery."""

    energy_saving: Floats  # with fees, VAT and the pay for exports
    demand_saving: Floats
    reserve_revenue: Floats
    wear_cost: Floats

    @property
    def profit(self) -> Floats:
        """What is left after wear."""
        return self.energy_saving + self.demand_saving + self.reserve_revenue - self.wear_cost


@dataclass(eq=False)
class BatteryRun:
    """It has an entry for each step of its setup. The battery begins at its floor."""

    setup: BatterySetup
    battery: Battery
    schedule: Schedule  # its energy is the net at the meter
    fed_kwh: Floats  # under calls, power may flow both ways within a step

    @classmethod
    def empty(cls, setup: BatterySetup, battery: Battery) -> "BatteryRun":
        """A run in which the battery has done nothing yet."""
        steps = len(setup.steps)
        return cls(setup, battery, Schedule(*np.zeros((3, steps))), np.zeros(steps))

    @property
    def power_kw(self) -> Floats:
        """Its mean power in each step."""
        return self.schedule.energy_kwh / self.setup.site.steps.slot_hours

    @property
    def stored_kwh(self) -> Floats:
        """What it holds after each step."""
        drawn_kwh = self.schedule.energy_kwh + self.fed_kwh
        met_kwh = drawn_kwh - self.fed_kwh / self.battery.losses.round_trip
        return self.battery.stored_kwh(self.battery.depth_kwh - met_kwh.cumsum())

    def at_market_prices(self, period: Ints) -> Earnings:
        """Settle each `period[step]` as if the site had no tariff."""

        def by_period(amounts: Floats) -> Floats:
            return np.bincount(period - period[0], amounts).astype(np.float64)

        prices = Quote(*np.nan_to_num(self.setup.prices))
        paid = bill(self.schedule, prices, self.setup.site.product, by_account=by_period)
        return Earnings(
            energy_saving=-paid.energy_cost,
            demand_saving=np.zeros(len(paid.energy_cost)),
            reserve_revenue=paid.reserve_revenue,
            wear_cost=by_period(self.fed_kwh) * self.battery.wear / KWH_PER_MWH,
        )

    def earnings(self) -> Earnings:
        """Settle each month."""
        setup, meter = self.setup, self.setup.site.meter
        earnings = self.at_market_prices(month_of(setup.days))
        if meter is None:
            return earnings
        price = np.nan_to_num(setup.prices.energy)
        before, after = (site_bill(meter, kw, price) for kw in (0 * self.power_kw, self.power_kw))
        demand_saving = before.demand - after.demand
        return earnings._replace(
            energy_saving=before.total - after.total - demand_saving, demand_saving=demand_saving
        )


def walk_forward(run: BatteryRun, forecaster: Forecaster) -> Iterator[int]:
    """Fill in `run`. Before each decision it yields the step, so that runs can keep pace."""
    setup, site = run.setup, run.setup.site
    readings, calls = MeterReadings(site.meter) if site.meter else None, PastCalls()
    controller = BatteryController(run.battery, site, setup.market, forecaster, readings)
    hours, first, others_kw = site.steps.slot_hours, setup.steps.start, setup.others_kw
    # It rests while there is no price.
    feedable_kw = np.where(np.isnan(setup.prices.energy), 0, np.inf)
    spare_kw = np.minimum(site.capacity_kwh(first, len(setup.steps)) / hours, feedable_kw)
    # A new peak or a call changes what it knows, so then it takes one step at a time.
    most_steps = 1 if site.has_demand_charge or setup.signal else len(setup.steps)

    now, need_kwh = first, run.battery.depth_kwh
    while now < setup.steps.stop:
        yield now
        stop = min(controller.steps_of_one_plan(now).stop, now + most_steps, setup.steps.stop)
        rows = np.s_[now - first : stop - first]
        present = Present(
            range(now, stop), others_kw[rows], spare_kw[rows], hours, feedable_kw[rows]
        )
        operation = controller.follow(present, need_kwh)
        power_kw, need_kwh = operation.power_kw[:, None], operation.need_kwh
        if setup.signal:
            signal = setup.signal.during(int(site.steps.time_s(now)), site.steps.slot_s)
            power_kw, need_kwh = _called(operation, signal, run.battery, hours)
            calls.add(signal, site.steps.slot_s)
            controller.mean_calls = calls.mean
        run.schedule.energy_kwh[rows] = power_kw.mean(axis=1) * hours
        run.fed_kwh[rows] = fed_back_kwh(power_kw * hours).mean(axis=1)
        run.schedule.reserve_up_kwh[rows], run.schedule.reserve_down_kwh[rows] = (
            operation.reserve_kw * hours
        )
        if readings:
            readings.cars_kw[now:stop] = power_kw.mean(axis=1)
        now = stop


def _called(
    operation: Operation, signal: Floats, battery: Battery, hours: float
) -> tuple[Floats, float]:
    """The power of one step under each value of the signal, and the need afterwards."""
    (up_kw,), (down_kw,) = operation.reserve_kw
    power_kw = operation.power_kw[:, None] - signal * np.where(signal > 0, up_kw, down_kw)
    planned_kwh, met_kwh = (
        battery.losses.need_met_kwh(kw * hours).mean() for kw in (operation.power_kw, power_kw)
    )
    return power_kw, float(operation.need_kwh + planned_kwh - met_kwh)


def with_hindsight(run: BatteryRun) -> None:
    """Fill in `run` with the best that anyone could have done. Its reserve is never called."""
    setup, battery, site = run.setup, run.battery, run.setup.site
    hours = site.steps.slot_hours
    load = Loads(
        arrival=np.zeros(1),
        departure=np.array([len(setup.steps)], np.float64),
        need_kwh=np.array([battery.depth_kwh]),
        slot_kwh=np.array([battery.max_kw * hours]),
        shortfall_price=np.zeros(1),  # what it holds at the end is worth nothing
    )
    reserve = None
    if site.product is not Product.NONE:
        reserve = BatteryReserve.of(battery, site.product, setup.prices, hours, call_cost=0)
    run.schedule = cheapest_two_way(
        SessionSlots.of(load),
        Discharge(max_kw=np.array([battery.max_kw], np.float64), depth_kwh=load.need_kwh),
        battery.losses,
        KnownConnection.of(site, setup.steps, setup.prices.energy),
        reserve=reserve,
    )
    run.fed_kwh = fed_back_kwh(run.schedule.energy_kwh)
