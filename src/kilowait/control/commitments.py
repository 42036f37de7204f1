"""Choosing the reserve to promise a day ahead, and keeping what was awarded."""

import math
from collections import defaultdict
from collections.abc import Mapping
from datetime import date, datetime, time, timedelta
from typing import NamedTuple

import numpy as np

from kilowait._support import clock
from kilowait._support.arrays import Floats, Ints
from kilowait._support.clock import HOUR_S, QUARTER_HOUR_S
from kilowait.prices.market import Market
from kilowait.prices.products import Product, UpDown
from kilowait.site.commitment import CommitmentTerms

DAYS_BACK = 28
_FEWEST_DAYS = 3
# Holding a promise costs energy, so an offer asks for this share of the usual energy price. A car
# must charge at half power to hold symmetric reserve. It holds one direction whether it charges or
# waits, which costs far less. The shares were chosen on the homes of 2023.
_ASKED_FOR_TWO_WAYS, _ASKED_FOR_ONE_WAY = 0.75, 0.1
# A promise must be held at whatever energy then costs. So only reserve that the loads would sell at
# this share of the asked pay counts as sellable.
_GLADLY_SOLD_AT = 0.5


class HourOffer(NamedTuple):
    """The reserve to offer for one hour."""

    start_s: int
    amount_kw: UpDown
    without_minimum_kw: UpDown  # what it would be, if the market took any size


class Awards(NamedTuple):
    """What the fleet must hold, as far as that is known at one moment."""

    by_quarter_kw: Mapping[int, UpDown]  # by the start of the quarter-hour
    open_from_s: float  # the auctions for earlier times have closed

    def committed_kw(self, times_s: Ints) -> Floats:
        """`[time, (up, down)]`. It is NaN where the auction is still to come."""
        nothing, unknown = UpDown(0, 0), UpDown(math.nan, math.nan)
        quarters_s = (times_s - times_s % QUARTER_HOUR_S).tolist()
        return np.array(
            [
                self.by_quarter_kw.get(each, nothing if each < self.open_from_s else unknown)
                for each in quarters_s
            ],
            np.float64,
        )


class Commitments:
    """What one fleet could have sold in each past quarter-hour, and what it has promised."""

    def __init__(self, terms: CommitmentTerms, timezone: str) -> None:
        self.terms = terms
        self.sellable_kwh: dict[int, Floats] = defaultdict(lambda: np.zeros(2))  # (up, down)
        self.awarded_kw: dict[int, UpDown] = {}
        self._zone = clock.zone(timezone)

    def note(self, start_s: float, end_s: float, sellable_kw: UpDown) -> None:
        """Record what the fleet could have sold in this time."""
        first_s = int(start_s - start_s % QUARTER_HOUR_S)
        for quarter_s in range(first_s, math.ceil(end_s), QUARTER_HOUR_S):
            seconds = min(end_s, quarter_s + QUARTER_HOUR_S) - max(start_s, quarter_s)
            self.sellable_kwh[quarter_s] += np.multiply(sellable_kw, seconds / HOUR_S)

    def award(self, start_s: int, amount_kw: UpDown) -> None:
        """The fleet must hold this much in the hour from `start_s` on."""
        self.awarded_kw |= dict.fromkeys(quarters_of_hour(start_s), amount_kw)

    def next_day(self, now_s: float) -> date:
        """The first day whose auction has not closed."""
        tomorrow = datetime.fromtimestamp(now_s, self._zone).date() + timedelta(days=1)
        return tomorrow if now_s < self.closes_s(tomorrow) else tomorrow + timedelta(days=1)

    def start_s(self, day: date) -> int:
        """When a day begins."""
        return int(datetime.combine(day, time(), self._zone).timestamp())

    def closes_s(self, day: date) -> float:
        """When the auction for `day` closes."""
        return datetime.combine(day - timedelta(days=1), self.terms.closes, self._zone).timestamp()

    def offer(self, day: date, now_s: float) -> list[HourOffer]:
        """The amounts for each hour of `day`, from the hours that were over before its auction."""
        from_s, until_s = min(self.sellable_kwh, default=math.inf), min(now_s, self.closes_s(day))
        offers = []
        for start_s in range(self.start_s(day), self.start_s(day + timedelta(days=1)), HOUR_S):
            past_kw = self._in_similar_hours_kw(start_s, from_s, until_s)
            amount_kw = self._best_kw(past_kw, self.terms.min_kw)
            offers.append(HourOffer(start_s, amount_kw, self._best_kw(past_kw, min_kw=0)))
        return offers

    def _best_kw(self, past_kw: Floats, min_kw: float) -> UpDown:
        return UpDown._make(best_amount_kw(each, self.terms, min_kw) for each in past_kw.T)

    def _in_similar_hours_kw(self, start_s: int, from_s: float, until_s: float) -> Floats:
        """`[quarter-hour, (up, down)]`: the same hour on past weekdays, or days of a weekend."""
        start = datetime.fromtimestamp(start_s, self._zone)
        earlier = (start - timedelta(days=back) for back in range(1, DAYS_BACK + 1))
        alike_s = [int(x.timestamp()) for x in earlier if _is_weekend(x) == _is_weekend(start)]
        recorded_s = [each for each in alike_s if from_s <= each <= until_s - HOUR_S]
        if len(recorded_s) < _FEWEST_DAYS:
            return np.zeros((1, 2))
        quarters_s = [quarter_s for each in recorded_s for quarter_s in quarters_of_hour(each)]
        past_kwh = [self.sellable_kwh.get(each, (0, 0)) for each in quarters_s]
        return np.asarray(np.array(past_kwh) * (HOUR_S / QUARTER_HOUR_S))


def asked_price(terms: CommitmentTerms, product: Product, market: Market, slot: int) -> float:
    """What an offer in `slot` asks for a MW and an hour, before an intermediary's share.

    Under `up-down` it holds for each direction, and otherwise for the two together.
    """
    if terms.min_price is not None:
        return terms.min_price
    return _usual_net_pay(product, market, slot) / (1 - terms.share)


def sellable_pay(terms: CommitmentTerms, product: Product, market: Market, slot: int) -> float:
    """Reserve counts as sellable if the loads would offer it at this pay for each direction.

    To ask for less than the usual pay wins more hours. It must not make the amounts smaller.
    """
    asked_net_pay = (1 - terms.share) * (terms.min_price or 0)
    net_pay = max(asked_net_pay, _usual_net_pay(product, market, slot))
    return _GLADLY_SOLD_AT * net_pay / product.directions_per_offer


def _usual_net_pay(product: Product, market: Market, slot: int) -> float:
    share = _ASKED_FOR_ONE_WAY if product is Product.UP_DOWN else _ASKED_FOR_TWO_WAYS
    return share * market.usual_price(slot)


def _is_weekend(moment: datetime) -> bool:
    return moment.weekday() >= clock.SATURDAY


def quarters_of_hour(start_s: int) -> range:
    """The start of each quarter of the hour from `start_s` on."""
    return range(start_s, start_s + HOUR_S, QUARTER_HOUR_S)


def best_amount_kw(past_kw: Floats, terms: CommitmentTerms, min_kw: float) -> float:
    """The promise that would have earned most, if the fleet could hold each of `past_kw`.

    One more kW earns its pay where it is held, and costs the penalty where it is not. So the best
    amount is a quantile, as in the newsvendor problem.

    >>> best_amount_kw(np.array([10.0, 20.0, 90.0]), CommitmentTerms(penalty=1), min_kw=0)
    20.0
    """
    level = 1 / terms.worth_of_holding
    amount_kw = max(float(np.quantile(past_kw, level, method="inverted_cdf")), min_kw)
    held_kw = np.minimum(past_kw, amount_kw).mean()
    return amount_kw if held_kw > terms.penalty_per_pay * (amount_kw - held_kw) else 0.0
