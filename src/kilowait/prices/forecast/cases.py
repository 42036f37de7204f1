"""A *case* is one forecast of one slot. It says at which slots the features are to be read."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Ints
from kilowait._support.clock import HOUR_S
from kilowait.prices.market import Market

REPLAN_HOURS = 2
_OLDEST_ANCHOR_DAYS = 7


class Published(IntEnum):
    """What is published about the slot to forecast. Each has regressions of its own."""

    ITS_DAY = 0
    EARLIER_DAY = 1
    NOTHING = 2


class Cases(NamedTuple):
    """Many cases, as columns."""

    issued: Ints  # the slot at whose start the forecast is made
    target: Ints  # the slot to forecast
    hour_of_week: Ints  # of the target
    ahead: Ints  # the target's time of day, on the latest day that is published
    past: Ints  # the target's time of day, on the latest day that has seen it
    published: Ints  # a value of `Published`


class CaseMaker:
    """Makes the cases of one market, so that none reads a feature before it is known."""

    def __init__(self, market: Market) -> None:
        self._market = market
        # With no anchor, the reserve prices are all that is published a day ahead.
        series = market.prices.up if market.anchor is None else market.anchor
        given = market.anchor is not None or market.reserve is not None
        self._has_ahead = np.isfinite(series) & given
        self._ahead = market.daily(series, self._has_ahead)

    def forecasts(self, issued: Ints, target: Ints, hour_of_week: Ints) -> Cases:
        """The forecasts of the slots `target` that are made as the slots `issued` start."""
        day = self._market.slots_a_day
        ahead = self._ahead.latest_known(issued, target)
        days_back = np.maximum(target - issued, 0) // day + 1
        past = np.maximum(target - days_back * day, 0)
        usable = self._has_ahead[ahead] & (target - ahead <= _OLDEST_ANCHOR_DAYS * day)
        which_day = np.where(ahead < target, Published.EARLIER_DAY, Published.ITS_DAY)
        published = np.where(usable, which_day, Published.NOTHING)
        return Cases(issued, target, hour_of_week, ahead, past, published)

    def last_forecasts(self, slots: Ints) -> Cases:
        """For each of `slots`, the last forecast that was made while its price was uncertain."""
        market = self._market
        day_before = np.maximum(slots - market.slots_a_day, 0)
        # On a dynamic tariff a price is certain as soon as its own day is published.
        pays_day_ahead = market.publication.pays_day_ahead
        ahead = day_before if pays_day_ahead else slots
        which_day = Published.EARLIER_DAY if pays_day_ahead else Published.ITS_DAY
        slots_since_replan = market.wall_clock_s[slots] % (REPLAN_HOURS * HOUR_S) // market.slot_s
        return Cases(
            issued=np.maximum(slots - slots_since_replan, 0),
            target=slots,
            hour_of_week=market.hour_of_week[slots],
            ahead=ahead,
            past=day_before,
            published=np.where(self._has_ahead[ahead], which_day, Published.NOTHING),
        )

    def for_training(self, slots: Ints, published: Published) -> Cases:
        """Forecasts of those `slots` that can be made as if only `published` had been there."""
        back = self._market.slots_a_day if published is Published.EARLIER_DAY else 0
        if published is not Published.NOTHING:
            slots = slots[self._has_ahead[slots - back]]
        cases = self.last_forecasts(slots)
        return cases._replace(ahead=slots - back, published=np.full(len(slots), published))
