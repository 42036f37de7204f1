"""Takes a battery through history, with the controller that the service uses too."""

from collections.abc import Iterator

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control.battery.controller import BatteryController, Operation, Present
from kilowait.control.calls import PastCalls
from kilowait.control.readings import MeterReadings
from kilowait.prices.forecasters import Forecaster
from kilowait.simulate.battery.run import BatteryRun
from kilowait.site.two_way import Battery, fed_back_kwh


def walk_forward(run: BatteryRun, forecaster: Forecaster) -> Iterator[int]:
    """Fill in `run`. Before each decision it yields the step, so that runs can keep pace."""
    setup, site = run.setup, run.setup.site
    readings, calls = MeterReadings(site.meter) if site.meter else None, PastCalls()
    controller = BatteryController(run.battery, site, setup.market, forecaster, readings)
    hours, first, others_kw = site.steps.slot_hours, setup.steps.start, setup.others_kw
    # It rests while there is no price.
    has_price = np.isfinite(setup.prices.energy)
    feedable_kw = np.where(has_price, np.inf, 0)
    spare_kw = np.where(has_price, site.capacity_kwh(first, len(setup.steps)) / hours, 0)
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
        if readings:  # they count all that is steered as cars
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
