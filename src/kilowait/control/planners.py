"""Ways to look ahead. Each sets up the same solver with its own belief about coming prices.

A plan for `slots` counts time from the slot before them, whose price is the last one that is
always known. It looks as far as `stop`, the last deadline.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.policy.solver import Sight
from kilowait.prices.forecast.features import smoothed
from kilowait.prices.market import Market, ends
from kilowait.prices.model import PriceModel, Quote, between_states
from kilowait.prices.products import PriceKnown, Product
from kilowait.prices.walk import WalkForward


class Belief(NamedTuple):
    """The prices that a policy expects, and what it learns as each slot of the plan begins."""

    model: PriceModel
    sight: Sight


class Planner(NamedTuple):
    """A policy that plans ahead."""

    product: Product
    replans: Ints
    believe: Callable[[range, int], Belief]

    def replan_before(self, slot: int) -> int:
        """Where the plan that holds in `slot` begins."""
        return int(self.replans[np.searchsorted(self.replans, slot, side="right") - 1])


def optimal(walk: WalkForward, product: Product, price_known: PriceKnown) -> Planner:
    """Thresholds from the whole distribution of coming prices."""

    def believe(slots: range, stop: int) -> Belief:
        model = walk.outlook(slots.start, stop)
        lag = price_known.lag
        latest = walk.market.energy[slots.start - lag : slots.stop - lag]
        # The states of an outlook are steps of a rising price.
        ladders, rungs = model.prices.energy[1 - lag :, 0], np.arange(model.states)
        states = np.array([np.interp(p, at, rungs) for p, at in zip(latest, ladders, strict=False)])
        states[np.isnan(states)] = model.states // 2  # in a gap in the prices
        seen = Quote(*np.nan_to_num(walk.market.prices.at(np.s_[slots.start : slots.stop])))
        if price_known is PriceKnown.AFTER:
            model = model.foreseen()
            expected = map(between_states, model.prices.energy[1:, 0], states)
            seen = seen._replace(energy=np.array(list(expected)))
        return Belief(model, Sight(1, states[:, None], seen.at(np.s_[:, None])))

    return Planner(product, walk.replans, believe)


def certainty_equivalent(walk: WalkForward, product: Product, price_known: PriceKnown) -> Planner:
    """A new plan in every slot, on the mean of what `optimal` expects there."""
    stochastic = optimal(walk, product, price_known)

    def believe(slots: range, stop: int) -> Belief:
        model, sight = stochastic.believe(slots, stop)
        means = model.mean_energy(sight.first_slot, sight.states[:, 0])
        up, down = (np.broadcast_to(r[:, 0, :1], means.shape) for r in model.prices[1:])
        forecasts = PriceModel.of_forecasts(model.slot_minutes, Quote(means, up, down))
        return Belief(forecasts, sight._replace(states=np.arange(float(len(slots)))[:, None]))

    return Planner(product, walk.replans, believe)


def day_ahead(walk: WalkForward, product: Product) -> Planner:
    """The cheapest slots by the day-ahead price net of reserve, planned on each publication."""
    market, prices = walk.market, walk.market.day_ahead
    assert prices is not None
    has = ends(np.isfinite(prices))
    # Within an hour, the end next to the cheaper neighbour is the better bet.
    ranked = prices + 1e-4 * (smoothed(market, prices) - prices) * (not market.known_ahead)

    def believe(slots: range, stop: int) -> Belief:
        coming = np.arange(slots.start - 1, stop)
        energy = market.extended(ranked, has, slots.start, coming)
        expected = market.with_reserve(energy[:, None], slots.start, coming)
        return _certain(market, expected.at(np.s_[:, 0, 0]), len(slots))

    published = np.flatnonzero(np.diff(market.published_until)) + 1
    return Planner(
        product, np.append(walk.first_slot, published[published > walk.first_slot]), believe
    )


def hindsight(market: Market, product: Product, first_slot: int) -> Planner:
    """The best that anyone could have done, knowing every price."""

    def believe(slots: range, stop: int) -> Belief:
        return _certain(market, market.prices.at(np.s_[slots.start - 1 : stop]), len(slots))

    return Planner(product, np.arange(first_slot, len(market.energy), market.slots_a_day), believe)


def _certain(market: Market, prices: Quote, slots: int) -> Belief:
    # Prices can be missing only where no load is plugged in, so any number will do there.
    column: list[Floats] = [np.nan_to_num(values)[:, None] for values in prices]
    model = PriceModel.of_forecasts(market.slot_s / 60, Quote(*column))
    return Belief(model, Sight(1, np.zeros((slots, 1)), Quote(*column).at(np.s_[1 : slots + 1])))
