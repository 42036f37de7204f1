"""Reading the thresholds of the loads in one step, from tables by blocks or on a grid."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats
from kilowait.control.observation import Observation
from kilowait.policy import tables
from kilowait.policy._kernels import TIE
from kilowait.policy.bids import Bid, BidParts, bid
from kilowait.policy.grid import Curves, GridTables
from kilowait.policy.problem import DecisionProblem
from kilowait.policy.records import TableIndex
from kilowait.policy.tables import TableStack
from kilowait.prices.forecast.cases import REPLAN_HOURS
from kilowait.prices.model import ObservedPrices, Quote
from kilowait.prices.products import Product, UpDown
from kilowait.site.loads import DUST_KWH, EarlyLeaving, Loads

# To hold a commitment, loads are asked what they would offer at these shares of the most that a
# unit of it is worth.
_SHARES_OF_WORTH = (0, 0.125, 0.25, 0.5, 0.75, 1)
# The directions whose pay is searched together. More of one takes from the other.
_BOTH_AT_ONCE, _EACH_TWICE = ([0, 1],), ([0], [1], [0], [1])


class Outlook(NamedTuple):
    """The loads of one step, and the prices at the meter that they face."""

    observation: Observation
    problem: DecisionProblem
    loads: Loads  # timed in the slots of the price model
    observed: ObservedPrices
    weighs_leaving: bool

    @property
    def slot(self) -> int:
        """The model's slot that this step lies in."""
        return self.observed.first_slot

    @property
    def price(self) -> float:
        """The energy price of this slot."""
        return float(self.observed.prices.energy.item())

    @property
    def hours(self) -> Floats:
        """The thresholds give the energy for the rest of the slot, which may have several steps."""
        if self.observation.steps_per_slot == 1:
            return self.observation.hours
        return self.loads.presence(self.slot) * self.problem.model.slot_minutes / 60

    @property
    def slots_until_replan(self) -> range:
        """The slots for which tables are worth keeping."""
        count = int(60 * REPLAN_HOURS // self.problem.model.slot_minutes)
        return range(self.slot, self.slot + count)

    def may_reuse(self, last: "Outlook", slots: range) -> bool:
        """Whether tables that were made for `last` and for `slots` still hold."""
        return last.problem is self.problem and self.slot in slots

    def leaving(self) -> EarlyLeaving | None:
        """The chances of leaving early that the thresholds weigh."""
        origin = self.observation.slot - self.slot
        return self.observation.leaving(origin) if self.weighs_leaving else None


class Demand(NamedTuple):
    """What the loads want."""

    power_kw: Floats  # [surcharge, load]
    offers_reserve: Bools | bool = True  # at the last surcharge
    sellable_kw: UpDown | None = None  # as in `Request`


class BlockLookup(NamedTuple):
    """The exact thresholds of loads whose slots all divide into equal pieces."""

    outlook: Outlook
    stack: TableStack
    table_index: TableIndex

    @classmethod
    def of(cls, outlook: Outlook, last: "Lookup | None") -> "BlockLookup":
        """Tables are computed again for a new problem, or for a load that finds none in them."""
        observation, problem = outlook.observation, outlook.problem
        if isinstance(last, cls) and outlook.may_reuse(last.outlook, last.stack.slots):
            # Needs only fall, so the same loads read the same tables.
            if observation.id_array is last.outlook.observation.id_array:
                return cls(outlook, last.stack, last.table_index)
            shares_tables = observation.drivers.stays is None or not outlook.weighs_leaving
            if shares_tables and (index := last.stack.index(outlook.loads)):
                return cls(outlook, last.stack, index)
        slots = outlook.slots_until_replan
        stack = TableStack(problem.costs, outlook.loads, slots, outlook.leaving())
        return cls(outlook, stack, stack.first_index)

    def demand(self, surcharges: Floats) -> Demand:
        """What each load wants if this slot is so much dearer. The state stays as it is."""
        outlook, observed = self.outlook, self.outlook.observed
        prices = observed.prices._replace(energy=observed.prices.energy + surcharges[None])
        dearer = ObservedPrices(outlook.slot, observed.states.repeat(surcharges.size, 1), prices)
        energy_kwh = tables.decide(
            [self.stack.tables], self.table_index, outlook.loads, outlook.problem.product, dearer
        )
        return Demand(energy_kwh / outlook.hours)

    def price_limits(self) -> Floats:
        """The highest price at which each load would charge in this slot.

        A low price may foretell still lower ones. Then no one limit tells all that a load would do,
        and it gets the one that holds under the present outlook.
        """
        outlook, prices = self.outlook, self.outlook.observed.prices.at((0, 0))
        tables_and_loads = ([self.stack.tables], self.table_index, outlook.loads)
        usual, at_present = (
            BidParts.of(
                outlook.problem, *tables_and_loads, outlook.slot, prices, state
            ).highest_limit
            for state in (None, outlook.observed.states.item())
        )
        agree = (outlook.price <= usual + TIE) == (outlook.price <= at_present + TIE)
        return np.where(agree, usual, at_present)

    def bid(self, need_kwh: Floats) -> Bid:
        """The demand curve of the loads for this slot, if they needed only `need_kwh`."""
        outlook, prices = self.outlook, self.outlook.observed.prices
        bidders, stacks = outlook.loads.needing(need_kwh), [self.stack.tables]
        reserve_price = (prices.up.item(), prices.down.item())
        return bid(outlook.problem, stacks, self.table_index, bidders, outlook.slot, reserve_price)


@dataclass(frozen=True, eq=False)
class GridLookup:
    """The thresholds of loads that sell reserve under real calls, or with a least power."""

    outlook: Outlook
    grid: GridTables
    tables: list[Floats]
    later: Floats  # [load, need]

    @classmethod
    def of(cls, outlook: Outlook, last: "Lookup | None") -> "GridLookup":
        """The mean calls are taken anew whenever the tables are."""
        observation, problem, tables = outlook.observation, outlook.problem, None
        if isinstance(last, cls) and outlook.may_reuse(last.outlook, last.grid.slots):
            grid = last.grid
            if observation.id_array is last.outlook.observation.id_array:
                tables = last.tables
        else:
            slots = outlook.slots_until_replan
            grid = GridTables(problem.model, problem.product, observation.mean_calls, slots)
        if tables is None:
            least = observation.least_kw / observation.max_kw
            tables = grid.of(outlook.loads, least, observation.can_regulate, outlook.leaving())
        later = grid.cost_left(tables, outlook.slot, outlook.observed.states.item())
        return cls(outlook, grid, tables, later)

    def demand(self, surcharges: Floats) -> Demand:
        """What each load wants if this slot is so much dearer."""
        outlook, committed_kw = self.outlook, self.outlook.observation.committed_kw
        operation = self._curves(self._pay).at(outlook.price + surcharges)
        offers_reserve = operation.up_kwh[-1] + operation.down_kwh[-1] > DUST_KWH
        sellable_kw = None
        if committed_kw is not None:  # a call on a part of an offer costs little
            offers_reserve = True
            pay = outlook.observation.sellable_pay
            sellable_kw = self._offered_kw(UpDown(up=pay, down=pay))
        return Demand(operation.energy_kwh / outlook.hours, offers_reserve, sellable_kw)

    def price_limits(self) -> Floats:
        """The highest price at which each load would charge, under the present outlook."""
        return self._curves(self._pay).highest_limit

    def bid(self, need_kwh: Floats) -> Bid:
        """The demand curve of the loads for this slot, if they needed only `need_kwh`."""
        curves = self._curves(self._pay, self.outlook.loads.needing(need_kwh))
        return curves.bid(slot_hours=self.outlook.problem.model.slot_minutes / 60)

    def _curves(self, pay: UpDown, loads: Loads | None = None) -> Curves:
        outlook, observation = self.outlook, self.outlook.observation
        least, can_offer = observation.least_kw / observation.max_kw, observation.can_offer
        loads = loads or outlook.loads
        return self.grid.curves(loads, least, can_offer, outlook.slot, self.later, pay)

    def _listed_pay(self) -> UpDown:
        prices: Quote = self.outlook.observed.prices.at((0, 0))
        return UpDown(*np.maximum(self.outlook.problem.product.rates(prices), 0).tolist())

    @cached_property
    def _pay(self) -> UpDown:
        """Under a commitment, the least pay at which the loads hold it, at most its worth."""
        observation, listed = self.outlook.observation, self._listed_pay()
        committed_kw, terms = observation.committed_kw, observation.site.commitment
        if committed_kw is None or terms is None:
            return listed
        worth, pay = np.multiply(listed, terms.worth_of_holding), np.zeros(2)
        is_symmetric = self.outlook.problem.product is not Product.UP_DOWN
        offered_kw = cache(self._offered_kw)
        for sides in _BOTH_AT_ONCE if is_symmetric else _EACH_TWICE:
            for share in _SHARES_OF_WORTH:
                pay[sides] = share * worth[sides]
                lacking_kw = np.subtract(committed_kw, offered_kw(UpDown(*pay)))
                if (lacking_kw[sides] <= DUST_KWH).all():
                    break
        return UpDown(*pay)

    def _offered_kw(self, pay: UpDown) -> UpDown:
        """What all loads would offer together at this pay, within the site's limit."""
        outlook, observation = self.outlook, self.outlook.observation
        operation = self._curves(pay).at(np.array([outlook.price]))
        presence = observation.hours / observation.hours_left
        power_kw, up_kw, down_kw = (float((kwh / outlook.hours) @ presence) for (kwh,) in operation)
        spare_kw = observation.capacity_kwh[0] / observation.hours_left - power_kw
        if spare_kw <= 0:  # a full site offers none
            return UpDown(0, 0)
        if outlook.problem.product.takes_capacity:
            down_kw = min(down_kw, spare_kw)
        return UpDown(up_kw if outlook.problem.product is Product.UP_DOWN else down_kw, down_kw)


Lookup = BlockLookup | GridLookup


def look_up(outlook: Outlook, last: Lookup | None) -> Lookup:
    """The thresholds of these loads. The tables of the `last` lookup serve as far as they can."""
    observation = outlook.observation
    has_unequal_pieces = outlook.problem.product is not Product.NONE and (
        any(observation.mean_calls or ())
        or observation.least_kw.any()
        or not observation.can_regulate.all()
        or observation.site.commitment is not None
    )
    return (GridLookup if has_unequal_pieces else BlockLookup).of(outlook, last)
