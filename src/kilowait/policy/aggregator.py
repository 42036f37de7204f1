"""A fleet whose loads come and go, deciding and bidding together."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from kilowait._support.arrays import Bools, Floats
from kilowait._support.errors import InputError, number
from kilowait._support.notebook import html_table
from kilowait.billing.bill import Schedule
from kilowait.policy import tables
from kilowait.policy.bids import Bid, bid, sum_of
from kilowait.policy.cache import TableCache
from kilowait.policy.decisions import Decision
from kilowait.policy.problem import DecisionProblem, ReservePrice
from kilowait.policy.records import TableIndex, Tables
from kilowait.policy.two_way.stay import TwoWayStay
from kilowait.prices.model import ObservedPrices, PriceModel
from kilowait.site.loads import DUST_KWH, EarlyLeaving, Load, Loads

# It stands in for a load that has no chance of leaving early.
_STAYS = Load(energy_kwh=0, max_kw=1, departure_minute=1)


class Decisions:
    """A `Decision` for each load of a fleet, as arrays in the order of `ids`."""

    def __init__(self, fleet: "Aggregator", observed: ObservedPrices, energy_kwh: Floats) -> None:
        self.ids: NDArray[np.object_] = fleet._ids
        self.energy_kwh = energy_kwh
        self._fleet_slot = fleet.slot
        self._product = fleet._problem.product
        self._slot_hours = fleet._problem.model.slot_minutes / 60
        self._loads = fleet._loads
        self._observed = observed

    def _repr_html_(self) -> str:
        return html_table(f"Decisions for slot {self._fleet_slot}", self.frame)

    @cached_property
    def power_kw(self) -> Floats:
        """The power, while the load is there."""
        return self.energy_kwh / self._hours

    @cached_property
    def reserve_up_kw(self) -> Floats:
        """How far it offers to lower that power."""
        return self._schedule.reserve_up_kwh / self._hours

    @cached_property
    def reserve_down_kw(self) -> Floats:
        """How far it offers to raise that power."""
        return self._schedule.reserve_down_kwh / self._hours

    @property
    def frame(self) -> pl.DataFrame:
        """A row for each load."""
        columns = {field.name: getattr(self, field.name) for field in fields(Decision)}
        return pl.DataFrame({"id": pl.Series(self.ids.tolist(), dtype=pl.String), **columns})

    @cached_property
    def _hours(self) -> Floats:
        presence = self._loads.presence(self._observed.first_slot)
        return np.maximum(presence, 1e-12) * self._slot_hours

    @cached_property
    def _schedule(self) -> Schedule:
        prices = self._observed.prices.at((0, 0))
        cap_kwh = self._loads.cap_kwh(self._observed.first_slot)
        return Schedule.offering_all(
            self._product, prices, self.energy_kwh, cap_kwh, self._loads.need_kwh
        )


class Aggregator:
    """The optimal policies of many loads, from shared tables.

    It begins in slot 0 of `prices`, and the minutes and the `leave_chance` of every `Load` count
    from there for good.
    In each slot, `bid` or `decide`, and then `advance`. It holds only the tables that its present
    loads read, so it can run for as long as `update_prices` keeps it supplied.

    Examples
    --------
    >>> from kilowait import models
    >>> fleet = Aggregator(models.known([20, 50, 10], slot_minutes=60))
    >>> fleet.add({"van": Load(10, 7, 120), "car": Load(5, 7, 180)})
    >>> decisions = fleet.decide(price=20)
    >>> decisions.power_kw
    array([7., 0.])
    >>> fleet.advance(decisions)
    {}
    """

    def __init__(self, prices: PriceModel, *, reserve: str = "none", price_known: str = "before"):
        self._problem = DecisionProblem.checked(prices, reserve, price_known)
        self._cache = TableCache(self._problem.costs)
        self._slot = 0
        self._origin = 0  # the slot in which the price model begins
        self._ids = np.empty(0, object)
        self._names: set[str] = set()
        self._efficiency = np.empty(0)
        self._loads = Loads.of([], prices.slot_minutes)  # counted from the origin
        self._may_leave: dict[str, Load] = {}  # those with a chance of leaving early
        self._two_way: dict[str, TwoWayStay] = {}  # each has a table of its own
        self._known_index: TableIndex | None = None

    def __len__(self) -> int:
        return len(self._ids)

    @property
    def slot(self) -> int:
        """The current slot."""
        return self._slot

    @property
    def need_kwh(self) -> dict[str, float]:
        """What each load has yet to receive."""
        return dict(zip(self._ids, (self._loads.need_kwh * self._efficiency).tolist(), strict=True))

    @property
    def table_bytes(self) -> int:
        """The memory that its tables take."""
        return self._cache.bytes + sum(x.table.thresholds.nbytes for x in self._two_way.values())

    def add(self, loads: Mapping[str, Load]) -> None:
        """Take on `loads` by id. They may be there already or arrive later."""
        if not isinstance(loads, Mapping) or not all(isinstance(name, str) for name in loads):
            raise InputError('Give the loads by text id, such as {"van": Load(...)}.')
        if taken := self._names & loads.keys():
            raise InputError(f"There is already a load {min(taken)!r}. Remove it or use a new id.")
        if not loads:
            return
        new = Loads.of(list(loads.values()), self._problem.model.slot_minutes).since(self._origin)
        gone = new.departure <= self._now
        if gone.any():
            raise InputError(
                f"Load {list(loads)[gone.argmax()]!r} leaves before the current slot, {self.slot}. "
                "Count its minutes from the start of the aggregator's first slot."
            )
        first_slot = max(int(new.first_slot.min()), self._now)
        ids = np.fromiter(loads, object)
        may_leave = {name: load for name, load in loads.items() if load.leave_chance}
        index = self._problem.index(new, self._leaving(ids, may_leave, self._origin))
        self._cache.tables(index, range(first_slot, self._problem.model.slots))
        self._two_way |= {
            name: TwoWayStay(self._problem, load, self._origin)
            for name, load in loads.items()
            if load.two_way
        }
        self._ids = np.append(self._ids, ids)
        self._may_leave |= may_leave
        self._names.update(loads)
        self._efficiency = np.append(self._efficiency, [load.efficiency for load in loads.values()])
        self._loads = Loads.joined([self._loads, new])
        self._known_index = None

    def remove(self, ids: Iterable[str]) -> dict[str, float]:
        """Let loads go early, and return what each still lacked. [kWh]"""
        leaving = {ids} if isinstance(ids, str) else set(ids)
        self._check_known(leaving)
        return self._drop(np.fromiter((name in leaving for name in self._ids), bool))

    def update_prices(self, prices: PriceModel) -> None:
        """Plan on `prices` from now on. Its slot 0 is the current slot."""
        problem = DecisionProblem.checked(prices, self._problem.product, self._problem.price_known)
        minutes = self._problem.model.slot_minutes
        if prices.slot_minutes != minutes:
            raise InputError(f"The new prices must have slots of {minutes:g} minutes, as before.")
        loads = self._loads.since(self._now)
        index = problem.index(loads, self._leaving(self._ids, self._may_leave, self._slot))
        cache = TableCache(problem.costs)
        cache.tables(index, range(prices.slots))
        two_way = {
            name: TwoWayStay(problem, stay.load, self._slot) for name, stay in self._two_way.items()
        }
        # Nothing changes until all that can fail has passed.
        self._problem, self._cache, self._two_way = problem, cache, two_way
        self._loads, self._known_index = loads, index
        self._origin = self._slot

    def decide(
        self,
        price: float | None = None,
        *,
        reserve_price: ReservePrice = None,
        state: float | None = None,
    ) -> Decisions:
        """What every load does in the current slot. The arguments are as for `Policy.decide`."""
        self._check_priced()
        observed = self._problem.observe(self._now, price, reserve_price, state)
        product = self._problem.product
        (energy_kwh,) = tables.decide(self._tables(), self._index, self._one_way, product, observed)
        for place, stay in self._numbered_two_way():
            energy_kwh[place] = stay.energy_kwh(observed, self._loads.need_kwh[place])
        return Decisions(self, observed, energy_kwh)

    def bid(self, *, reserve_price: ReservePrice = None) -> Bid:
        """The sum of the loads' bids for the current slot."""
        self._check_priced()
        now, need_kwh = self._now, self._loads.need_kwh
        one_way = bid(self._problem, self._tables(), self._index, self._one_way, now, reserve_price)
        two_way = [stay.bid(now, need_kwh[place]) for place, stay in self._numbered_two_way()]
        return sum_of([one_way, *two_way]) if two_way else one_way

    def advance(self, drawn: Decisions | Mapping[str, float]) -> dict[str, float]:
        """End the slot. The loads did as decided, or drew what their meters show by id. [kWh]

        What a two-way load has fed back is negative.
        Returns the loads that have now left, with what each still lacked. [kWh]
        """
        met_kwh = np.array(self._drawn_kwh(drawn))
        for place, stay in self._numbered_two_way():
            met_kwh[place] = stay.losses.need_met_kwh(met_kwh[place])
        need_kwh = self._loads.need_kwh - met_kwh
        self._loads = self._loads.needing(np.where(need_kwh > DUST_KWH, need_kwh, 0))
        self._slot += 1
        return self._drop(self._loads.departure <= self._now)

    @property
    def _now(self) -> int:
        """The current slot, counted from the origin."""
        return self._slot - self._origin

    @property
    def _one_way(self) -> Loads:
        """The loads as the shared tables see them, where two-way loads need nothing."""
        if not self._two_way:
            return self._loads
        is_two_way = [name in self._two_way for name in self._ids]
        return self._loads.needing(np.where(is_two_way, 0, self._loads.need_kwh))

    def _numbered_two_way(self) -> list[tuple[int, TwoWayStay]]:
        if not self._two_way:
            return []
        return [(n, self._two_way[id]) for n, id in enumerate(self._ids) if id in self._two_way]

    @property
    def _index(self) -> TableIndex:
        if self._known_index is None:
            leaving = self._leaving(self._ids, self._may_leave, self._origin)
            self._known_index = self._problem.index(self._loads, leaving)
        return self._known_index

    def _leaving(
        self, ids: NDArray[np.object_], may_leave: Mapping[str, Load], origin: int
    ) -> EarlyLeaving | None:
        """That of the loads with these ids, from the slot `origin` on."""
        if not may_leave:
            return None
        loads = [may_leave.get(name, _STAYS) for name in ids]
        return EarlyLeaving.of(loads, self._problem.model.slot_minutes, since=origin)

    def _tables(self) -> list[Tables]:
        return self._cache.tables(self._index, range(self._now, self._now + 1))

    def _drawn_kwh(self, drawn: Decisions | Mapping[str, float]) -> Floats:
        """What each present load drew, in order."""
        if isinstance(drawn, Decisions):
            if drawn._fleet_slot != self._slot:
                raise InputError(
                    f"These decisions are for slot {drawn._fleet_slot}, but the current slot is "
                    f"{self._slot}. Call decide once in each slot, and pass its result on."
                )
            if drawn.ids is self._ids:
                return drawn.energy_kwh
            # The fleet has changed since. A load that was removed is of no concern.
            drawn = dict(zip(drawn.ids, drawn.energy_kwh, strict=True))
        elif isinstance(drawn, Mapping):
            self._check_known(drawn)
        else:
            raise InputError("Give advance what decide returned, or the kWh drawn by id.")
        least_kwh = dict.fromkeys(self._two_way, -np.inf)
        return np.array(
            [
                number(f"drawn[{id!r}]", drawn.get(id, 0), at_least=least_kwh.get(id, 0))
                for id in self._ids
            ]
        )

    def _check_known(self, ids: Iterable[str]) -> None:
        if unknown := set(ids) - self._names:
            raise InputError(
                f"There is no load {unknown.pop()!r}. See need_kwh for those there are."
            )

    def _check_priced(self) -> None:
        if self._now >= self._problem.model.slots:
            raise InputError(f"The prices end before slot {self.slot}. Call update_prices.")

    def _drop(self, gone: Bools) -> dict[str, float]:
        lacking_kwh = (self._loads.need_kwh * self._efficiency)[gone]
        left = dict(zip(self._ids[gone], lacking_kwh.tolist(), strict=True))
        if left:
            self._names -= left.keys()
            for name in left:
                self._may_leave.pop(name, None)
                self._two_way.pop(name, None)
            self._ids, self._efficiency = self._ids[~gone], self._efficiency[~gone]
            self._loads, self._known_index = self._loads.take(~gone), None
            self._cache.keep_only(self._index)
        return left
