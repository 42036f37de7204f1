"""What each policy asks for in a slot, when loads must share a site.

A rule sees the loads that are there, with time counted from the current slot. It returns claims,
`[rank, load]`: ever larger amounts, which the site meets in turn for as long as it has room.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control import _kernels
from kilowait.control.arrivals import Arrivals, joined, thinned
from kilowait.control.planners import Belief, Planner
from kilowait.control.program import cheapest, cheapest_alone
from kilowait.policy.solver import Sight, Solver
from kilowait.prices.model import PriceModel, Quote
from kilowait.prices.products import Product
from kilowait.site.connection import Site
from kilowait.site.loads import Loads
from kilowait.site.session_slots import SessionSlots

# The prices at which bids are read, above the going one, in typical prices.
_OUTBID = np.array([8, 2, 1, 0.5, 0.25, 0.12, 0.06, 0.03, 0])
# Prices and arrivals will differ from those expected, so plans count on only part of the room.
_PLANNED_SHARE, _GUARDED_SHARE = 0.85, 0.9
# Larger fleets are represented by samples of this size.
_MOST_PLANNED, _MOST_GUARDED = 60, 500


class Claims(NamedTuple):
    """What a rule asks for."""

    ranked: Floats
    vital: Floats | None = (
        None  # what must be drawn now for all to finish; None if it does not care
    )


Rule = Callable[[int, Loads], Claims]


def flat_out(loads: Loads) -> Floats:
    """The most that each can draw in this slot."""
    return np.minimum(loads.need_kwh, loads.presence(0) * loads.slot_kwh)


def least_laxity(slot: int, loads: Loads) -> Claims:
    """All ask for everything, and the site serves the most urgent first."""
    return Claims(flat_out(loads)[None])


def immediate(site: Site) -> Rule:
    """First come, first served. The loads are in order of arrival."""

    def rule(slot: int, loads: Loads) -> Claims:
        wanted = flat_out(loads)
        return Claims(np.clip(site.room_from(slot, 1) - wanted.cumsum() + wanted, 0, wanted)[None])

    return rule


def average_rate(site: Site) -> Rule:
    """The steady power that finishes on departure, cut for all alike if it does not fit."""

    def rule(slot: int, loads: Loads) -> Claims:
        share = loads.presence(0) / (loads.departure - loads.arrival)
        wanted = np.minimum(loads.need_kwh * share, flat_out(loads))
        return Claims(wanted[None] * np.minimum(site.room_from(slot, 1) / wanted.sum(), 1))

    return rule


def rolling_plan(planner: Planner, site: Site) -> Rule:
    """In every slot, the cheapest plan for the loads that are there, on one forecast."""

    def rule(slot: int, loads: Loads) -> Claims:
        start, slots = planner.replan_before(slot), int(loads.deadline.max())
        prices = _expected(planner.believe(range(start, slot + 1), slot + slots))
        problem = (SessionSlots.of(loads), prices, site.room_from(slot, slots), planner.product)
        if (energy_kwh := cheapest_alone(*problem)) is None:
            energy_kwh = cheapest(*problem).energy_kwh
        return Claims(energy_kwh[problem[0].row_of][None])

    return rule


class Bidding:
    """The threshold policy on a shared connection.

    Later slots cost extra where they are likely to be full, so that cars do not all wait for the
    same hour. The slot's room goes to the highest bids. Before either comes what cannot wait.
    """

    def __init__(self, planner: Planner, site: Site, arrivals: Arrivals) -> None:
        self.planner, self.site, self.arrivals = planner, site, arrivals
        self._plan: tuple[int, ...] = ()
        self._hour, self._replaced = -1, False
        self._congestion = np.zeros(0)
        self._coming: list[Loads] = []  # on each like day, counted from `_looked`
        self._looked = 0
        self.solver: Solver
        self.sight: Sight

    def __call__(self, slot: int, loads: Loads) -> Claims:
        start, slots = self.planner.replan_before(slot), int(loads.deadline.max())
        belief = self.planner.believe(range(start, slot + 1), slot + slots)
        now, room_kwh = slot - start + 1, self.site.room_from(slot, slots + 1)
        plan, hour = (start, belief.model.states), int(slot * belief.model.slot_minutes // 60)
        stale = plan != self._plan or self._replaced or belief.model.slots > self.solver.model.slots
        if self.site.room_kwh is not None and (plan != self._plan or hour != self._hour):
            stale |= bool(self._congestion.any())
            self._look_ahead(slot, loads, belief)
            stale |= bool(self._congestion.any())
        if stale:
            self.solver = Solver(_dearer(belief.model, self._congestion), self.planner.product)
        self._plan, self._hour, self._replaced = plan, hour, False
        self.sight = Sight(now, belief.sight.states[-1:], belief.sight.prices.at(np.s_[-1:]))

        outbid = np.zeros(1)
        if flat_out(loads).sum() > room_kwh[0]:
            outbid = (
                _OUTBID * np.abs(belief.model.prices.energy[:, 0, belief.model.states // 2]).mean()
            )
        vital = np.zeros(len(loads.need_kwh))
        for coming in self._coming:
            due = _kernels.due_with(
                loads[:4], coming[:4], slot - self._looked, room_kwh * _GUARDED_SHARE
            )
            vital = np.maximum(vital, due)
        return Claims(
            self._bids(loads.since(-now), outbid), vital * np.isinf(loads.shortfall_price)
        )

    def replace_planner(self, planner: Planner) -> None:
        """Go on with a planner that has newer prices."""
        self.planner, self._replaced = planner, True

    def _look_ahead(self, slot: int, loads: Loads, belief: Belief) -> None:
        like_days = self.arrivals.like(slot, int(loads.deadline.max()))
        self._coming, self._looked = [thinned(day, _MOST_GUARDED) for day in like_days], slot
        prices = self.planner.product.piece_prices(_expected(belief)).mean(axis=0)
        room_kwh, hour = (
            self.site.room_from(slot, len(prices)),
            int(60 // belief.model.slot_minutes),
        )
        worth = _congestion(loads, like_days, prices, room_kwh, hour)
        self._congestion = np.append(np.zeros(belief.sight.slots[-1]), worth)

    def _bids(self, loads: Loads, outbid: Floats) -> Floats:
        """`[i, load]`: what each would draw if this slot alone were dearer by `outbid[i]`."""
        now, paths = self.sight.first_slot, np.zeros((1, len(outbid)))
        prices = Quote(*(price + paths for price in self.sight.prices))
        sight = Sight(
            now, self.sight.states + paths, prices._replace(energy=prices.energy + outbid)
        )
        index = self.solver.index(loads)
        self.solver.prepare(index, range(now, self.solver.model.slots))
        energy_kwh = np.zeros((len(loads.need_kwh), len(outbid)))
        self.solver.follow(loads, index, sight, np.arange(len(energy_kwh)) - now, energy_kwh)
        return energy_kwh.T


def _congestion(
    here: Loads, like_days: list[Loads], prices: Floats, room_kwh: Floats, hour: int
) -> Floats:
    """What room is worth in each slot, by a plan in hours of `hour` slots for all who may come."""
    slots, fleet = len(prices), [thinned(here, _MOST_PLANNED)]
    if like_days:
        coming = thinned(joined(like_days), _MOST_PLANNED, 1 / len(like_days))
        # Of a stay that outlasts the plan, only its share counts.
        departure = np.minimum(coming.departure, slots)
        share = (departure - coming.arrival) / (coming.departure - coming.arrival)
        fleet.append(coming._replace(departure=departure, need_kwh=coming.need_kwh * share))
    arrival, departure, need_kwh, slot_kwh, shortfall_price = joined(fleet)
    visits = SessionSlots.of(
        Loads(arrival / hour, departure / hour, need_kwh, slot_kwh * hour, shortfall_price)
    )
    hour_of = np.arange(slots) // hour
    price, room = (
        np.bincount(hour_of, x[:slots]) / np.bincount(hour_of) for x in (prices, room_kwh)
    )
    problem = (
        visits,
        Quote(price, 0 * price, 0 * price),
        _PLANNED_SHARE * hour * room,
        Product.NONE,
    )
    if cheapest_alone(*problem) is not None:
        return np.zeros(slots)
    return cheapest(*problem, penalty=price.max() + np.abs(price).mean()).congestion[hour_of]


def _expected(belief: Belief) -> Quote:
    """The prices from the latest slot of the sight on: that one as seen, the others as expected."""
    model, sight = belief
    now = sight.slots[-1]
    energy = model.mean_energy(now, sight.states[-1])[now:, 0]
    prices = np.array([energy, model.prices.up[now:, 0, 0], model.prices.down[now:, 0, 0]])
    prices[:, 0] = sight.prices.at((-1, 0))
    return Quote(*np.nan_to_num(prices))


def _dearer(model: PriceModel, extra: Floats) -> PriceModel:
    if not extra.any():
        return model
    added = np.zeros(model.slots)
    added[: len(extra)] = extra[: model.slots]
    return replace(
        model, prices=model.prices._replace(energy=model.prices.energy + added[:, None, None])
    )
