"""What one battery did under one policy, and what that earned."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait._support.clock import month_of
from kilowait.billing.bill import Schedule, bill
from kilowait.billing.site_bill import site_bill
from kilowait.prices.model import Quote
from kilowait.simulate.battery.setup import BatterySetup
from kilowait.site.meter import KWH_PER_MWH
from kilowait.site.two_way import Battery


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
