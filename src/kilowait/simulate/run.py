"""What one policy did on one site."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats
from kilowait.billing.bill import Bill, Schedule, bill, penalty
from kilowait.billing.site_bill import AddedPrices, SiteBill, added_prices, site_bill
from kilowait.prices.model import Quote
from kilowait.simulate.reserve_market import ReserveLog
from kilowait.simulate.setup import Setup
from kilowait.site.connection import Site
from kilowait.site.loads import DUST_KWH
from kilowait.site.meter import Meter
from kilowait.site.session_slots import SessionSlots


class Accounts(NamedTuple):
    """The money and the energy of each session."""

    bill: Bill
    delivered_kwh: Floats
    shortfall_kwh: Floats


@dataclass(eq=False)
class Run:
    """A schedule with a row for each session and step of the site. A replay fills it in."""

    setup: Setup
    site: Site
    rows: SessionSlots
    schedule: Schedule
    reserve: ReserveLog = field(default_factory=ReserveLog)

    @classmethod
    def empty(cls, setup: Setup, site: Site) -> "Run":
        """A run in which nothing has been drawn yet."""
        rows = setup.rows(site)
        return cls(setup, site, rows, Schedule(*np.zeros((len(Schedule._fields), rows.size))))

    def fill_in(self, sessions: Bools, schedule: Schedule, reserve: ReserveLog) -> None:
        """Take over what a run of only these sessions did."""
        rows = sessions[self.rows.load]
        for whole, part in zip(self.schedule, schedule, strict=True):
            whole[rows] = part
        self.reserve = reserve  # a site with calls or a commitment is always replayed whole

    @property
    def steps_per_slot(self) -> int:
        """How many of the site's steps make a slot of the prices."""
        return self.setup.market.slot_s // self.site.steps.slot_s

    @property
    def prices(self) -> Quote:
        """The prices that came true in each row."""
        return self.setup.market.prices.at(self.rows.slot // self.steps_per_slot)

    @property
    def buying_prices(self) -> Floats:
        """The price of energy that is bought in each row, with any fees and VAT. [per MWh]"""
        meter, market_price = self.site.meter, self.prices.energy
        return meter.buying.at(market_price, self.rows.slot) if meter else market_price

    def need_met_kwh(self, energy_kwh: Floats) -> Floats:
        """By how much these energies lower a need."""
        return self.site.losses.need_met_kwh(energy_kwh) if self.site.losses else energy_kwh

    def accounts(self) -> Accounts:
        """Settle each session."""
        drawn_kwh = self.rows.by_load(self.need_met_kwh(self.schedule.energy_kwh))
        undrawn_kwh = self.rows.loads.need_kwh - drawn_kwh
        undrawn_kwh[undrawn_kwh < 10 * DUST_KWH] = 0
        by_session = bill(
            self.schedule,
            self.prices,
            self.site.product,
            added=self._added_prices(),
            undrawn_kwh=undrawn_kwh,
            shortfall_price=self.setup.shortfall_price,
            wear=self.site.losses.wear if self.site.losses else 0,
            by_account=self.rows.by_load,
        )
        if self.site.commitment:
            net_revenue = by_session.reserve_revenue - self._by_session(self.penalties())
            by_session = by_session._replace(reserve_revenue=net_revenue)
        efficiency = self.setup.efficiency
        return Accounts(by_session, drawn_kwh * efficiency, undrawn_kwh * efficiency)

    def not_held_kwh(self) -> Floats:
        """`[step, (up, down)]`: the committed reserve that the fleet did not offer."""
        committed_kw = self.reserve.committed_kw
        assert committed_kw is not None, "only a site with a commitment can miss it"
        offers = (self.schedule.reserve_up_kwh, self.schedule.reserve_down_kwh)
        held_kwh = np.transpose([np.bincount(self.rows.slot, x, len(committed_kw)) for x in offers])
        return np.asarray(np.maximum(committed_kw * self.site.steps.slot_hours - held_kwh, 0))

    def penalties(self) -> Floats:
        """What that cost in each step."""
        assert self.site.commitment is not None
        not_held_kwh = self.not_held_kwh()
        prices = self.setup.market.prices.at(np.arange(len(not_held_kwh)) // self.steps_per_slot)
        return penalty(not_held_kwh, prices, self.site.product, self.site.commitment)

    def _by_session(self, by_step: Floats) -> Floats:
        """Each day's amount is shared by those that came on it, or on the last day that any did."""
        day = self.site.steps.day
        days, day_of_session, counts = np.unique(
            day[self.rows.loads.first_slot], return_inverse=True, return_counts=True
        )
        payer = np.maximum(np.searchsorted(days, day[: len(by_step)], side="right") - 1, 0)
        return np.asarray((np.bincount(payer, by_step, len(days)) / counts)[day_of_session])

    def site_bill(self) -> SiteBill:
        """The monthly bills of the whole site."""
        return site_bill(self._meter, self.billed_kw(), self._billed_prices())

    def billed_kw(self) -> Floats:
        """The mean power of all loads together, in each step that the bill covers."""
        billed = self._meter.billed
        step_kwh = np.bincount(self.rows.slot - billed.start, self.schedule.energy_kwh, len(billed))
        return np.asarray(step_kwh / self.site.steps.slot_hours)

    def monthly_peaks_kw(self) -> Floats:
        """The highest mean power that the site bought over one step, in each month."""
        steps, meter = self.site.steps, self.site.meter
        span = np.array(meter.billed if meter else self.rows.loads.slots)
        step_kwh = np.bincount(self.rows.slot - span[0], self.schedule.energy_kwh, len(span))
        bought_kw = step_kwh / steps.slot_hours + (meter.base_kw[span] if meter else 0)
        _, first_steps = np.unique(steps.month[span], return_index=True)
        return np.asarray(np.maximum.reduceat(np.maximum(bought_kw, 0), first_steps))

    @property
    def _meter(self) -> Meter:
        assert self.site.meter is not None, "only a site with a tariff has a bill of its own"
        return self.site.meter

    def _billed_prices(self) -> Floats:
        slots = np.array(self._meter.billed) // self.steps_per_slot
        return np.asarray(self.setup.market.energy[slots])

    def _added_prices(self) -> AddedPrices | None:
        if self.site.meter is None:
            return None
        by_step = added_prices(self._meter, self.billed_kw(), self._billed_prices())
        return by_step.at(self.rows.slot - self._meter.billed.start)

    def slot_kw(self) -> Floats:
        """The mean power of all loads together, in each slot of the backtest."""
        slot = self.rows.slot // self.steps_per_slot - self.setup.slots.start
        return np.bincount(slot, self.schedule.energy_kwh) / self.setup.market.slot_hours

    def peak_kw(self) -> float:
        """The highest mean power of all loads together, over one step."""
        step_kwh = np.bincount(self.rows.slot, self.schedule.energy_kwh)
        return float(step_kwh.max() / self.site.steps.slot_hours)

    def starts(self) -> int:
        """How often a charger was switched on."""
        rows, energy_kwh = self.rows, self.schedule.energy_kwh
        least_kwh = self.site.min_kw * self.site.steps.slot_hours
        least_share = np.minimum(least_kwh / rows.loads.slot_kwh[rows.load], 1)
        is_on = energy_kwh > DUST_KWH
        # Below its least power, a charger stops before the step ends.
        stays_on = is_on & (energy_kwh >= least_share * rows.cap_kwh - DUST_KWH)
        goes_on = is_on[1:] & stays_on[:-1] & (np.diff(rows.load) == 0)
        return int(is_on.sum() - goes_on.sum())
