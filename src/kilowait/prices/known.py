"""The prices that are known at one moment, and no others."""

import math
from datetime import datetime

import numpy as np

from kilowait._support import clock
from kilowait._support.arrays import Floats
from kilowait.prices.market import Market


class KnownPrices:
    """What had been published when the current slot began.

    Your own strategy and your own forecast function get this, so that they cannot look ahead.
    Energy prices are per MWh, and reserve prices per MW per hour. Each array has one price for
    each slot, with NaN in gaps. It is empty if those prices were not given.
    """

    def __init__(self, market: Market, slot: int) -> None:
        self._market = market
        self._slot = slot

    def __repr__(self) -> str:
        return f"KnownPrices({self._market.spell(self._slot)})"

    @property
    def time(self) -> datetime:
        """The start of the current slot, on the market's clock."""
        start_s = int(self._market.time_s(self._slot))
        return clock.moment(start_s, self._market.timezone)

    @property
    def slot_minutes(self) -> float:
        """The length of a slot."""
        return self._market.slot_minutes

    @property
    def current(self) -> float:
        """The price paid in the current slot, or NaN if it is known only after the slot."""
        if self._market.publication.latest_real_time(self._slot) < self._slot:
            return math.nan
        return float(self._market.energy[self._slot])

    @property
    def past(self) -> Floats:
        """The prices paid in all earlier slots. The last is that of the slot before this one."""
        return _part(self._market.energy, 0, self._slot)

    @property
    def past_day_ahead(self) -> Floats:
        """The day-ahead prices of the same slots as `past`."""
        return _part(self._market.day_ahead, 0, self._slot)

    @property
    def day_ahead(self) -> Floats:
        """The day-ahead prices from the current slot on, as far as they are published."""
        return self._published(self._market.day_ahead)

    @property
    def reserve_up(self) -> Floats:
        """The prices of up reserve from the current slot on, as far as they are published."""
        return self._published(None if self._market.reserve is None else self._market.reserve[0])

    @property
    def reserve_down(self) -> Floats:
        """The prices of down reserve from the current slot on, as far as they are published."""
        return self._published(None if self._market.reserve is None else self._market.reserve[1])

    def _published(self, prices: Floats | None) -> Floats:
        return _part(prices, self._slot, int(self._market.published_until[self._slot]))


def _part(prices: Floats | None, start: int, stop: int) -> Floats:
    """A copy, because a view would still lead to the later prices."""
    return np.empty(0) if prices is None else prices[start:stop].copy()
