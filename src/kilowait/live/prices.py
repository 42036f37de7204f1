"""The prices that the service has been given, and the model fitted to them."""

import math
from collections.abc import Iterable
from typing import Literal, NamedTuple, get_args

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait._support.errors import InputError
from kilowait.control.site_plan.past_days import PAST_DAYS
from kilowait.live.config import MarketTerms
from kilowait.live.store import Store
from kilowait.prices import grid
from kilowait.prices.fitted import MIN_HISTORY_DAYS, FittedModel, fit_model
from kilowait.prices.forecast.chains import Chain
from kilowait.prices.forecasters import Basis, Forecaster, KnownForecaster, forecasters_of
from kilowait.prices.grid import Interval
from kilowait.prices.market import Market
from kilowait.prices.products import Product
from kilowait.prices.publication import Publication
from kilowait.prices.series import MarketSeries, PriceSeries, ReservePrices
from kilowait.prices.walk import WalkForward
from kilowait.site.tariff import Tariff

Kind = Literal["real-time", "day-ahead", "reserve-up", "reserve-down"]

_PAID = "paid"  # the prices of whichever kind the site pays

KEPT_DAYS, AHEAD_DAYS = 400, 8
# The model is fitted again early if the history has grown by this factor.
_MUCH_MORE_HISTORY = 1.5
# A real-time price is never known for so long ahead.
_AHEAD_OF_REAL_TIME_S = 3 * HOUR_S

_STALE = "Prices are stale, so cars charge without waiting. Check the price feed."
_NO_MODEL = "Until there are 7 days of prices for a model, cars charge without waiting."
_ONLY_DAY_AHEAD = (
    "Only day-ahead prices have come, so cars charge without waiting. If those are what you pay, "
    'set price_known = "day-ahead" in [market].'
)
_KNOWN_AHEAD = (
    "Prices have come for the hours ahead, but are used only as their time comes. If they are "
    'final, set price_known = "day-ahead" in [market].'
)


class Fit(NamedTuple):
    """A fitted model, and what it was fitted to."""

    model: FittedModel
    at_s: int  # the end of its history
    known_prices: int


class MarketSnapshot(NamedTuple):
    """The market as it stands in one slot. It never changes, so other threads may read it."""

    market: Market
    slot: int
    is_stale: bool  # whether the latest price is too old to go by
    known_prices: int  # how many of all kinds there are before `slot`

    def walk(self, fit: Fit, chain: Chain = Chain.CHARGING) -> WalkForward:
        """The outlooks of `fit`, from when it was made."""
        fitted_in = (fit.at_s - self.market.start_s) // self.market.slot_s
        return WalkForward(self.market, min(max(fitted_in, 1), self.slot), fit.model, chain=chain)

    def forecasters(
        self, fit: Fit | None, chain: Chain = Chain.CHARGING
    ) -> dict[Basis, Forecaster]:
        """There are none while a model is needed and missing."""
        if not self.market.has_prices:
            return forecasters_of(WalkForward(self.market, self.slot))
        return forecasters_of(self.walk(fit, chain)) if fit else {}

    def known_forecasters(self) -> dict[Basis, Forecaster]:
        """Those that need no model."""
        return dict.fromkeys(Basis, KnownForecaster(self.market, self.slot))

    @property
    def priced_until_s(self) -> float:
        """When the prices end that have come for the present and for the time after it."""
        return float(self.market.time_s(self.market.priced_until(self.slot)))

    def goes_by_known_prices(self, fit: Fit | None, last_departure_s: float) -> bool:
        """Whether to decide on the prices that have come, and not on a model.

        That is exact if they cover every stay. On a day-ahead tariff with no model, it is also the
        best there is if they do not.
        """
        rules, is_covered = self.market.publication, last_departure_s <= self.priced_until_s
        if self.is_stale or not self.market.has_prices:
            return False
        if rules.pays_day_ahead:
            return is_covered or fit is None
        return is_covered and fit is None and not rules.price_known.lag

    def lacks_model(self, fit: Fit | None) -> bool:
        """Whether there is no model, although the prices would have one."""
        return fit is None and self.market.has_prices

    def fault(self, fit: Fit | None, last_departure_s: float) -> str | None:
        """What keeps cars from following the prices as well as they could."""
        market = self.market
        if self.is_stale:
            has_day_ahead = market.day_ahead is not None and np.isfinite(
                market.day_ahead[self.slot]
            )
            has_no_other = has_day_ahead and np.isnan(market.energy).all()
            return _ONLY_DAY_AHEAD if has_no_other else _STALE
        needs_model = not self.goes_by_known_prices(fit, last_departure_s)
        return _NO_MODEL if needs_model and self.lacks_model(fit) else None

    @property
    def soon_s(self) -> float:
        """A time for which no real-time price can be known yet."""
        return float(self.market.time_s(self.slot)) + _AHEAD_OF_REAL_TIME_S

    def advice(self, fit: Fit | None) -> str | None:
        """What to change, if prices that have come ahead of their time are not used."""
        is_real_time = self.market.has_prices and not self.market.publication.pays_day_ahead
        is_unused = not self.goes_by_known_prices(fit, self.soon_s)
        return (
            _KNOWN_AHEAD
            if is_real_time and self.priced_until_s > self.soon_s and is_unused
            else None
        )

    def needs_new_fit(self, fit: Fit | None) -> bool:
        """Whether to fit again: when a backtest would, or when much history has been added."""
        days = np.isfinite(self.market.energy[: self.slot]).sum() / self.market.slots_a_day
        if days < MIN_HISTORY_DAYS or not self.market.has_prices:
            return False
        if fit is None or self.known_prices > _MUCH_MORE_HISTORY * fit.known_prices:
            return True
        later_refits = self.walk(fit).refits[1:]
        return bool((later_refits <= self.slot).any())

    def fit(self) -> Fit:
        """Fit the model to all that came before this slot. It takes up to a second."""
        model = fit_model(self.market, self.slot, "markov")
        return Fit(model, int(self.market.time_s(self.slot)), self.known_prices)


class PriceBook:
    """Keeps each kind of price, and lines them up."""

    def __init__(
        self,
        store: Store,
        terms: MarketTerms,
        tariff: Tariff | None = None,
        kept_share: float = 1.0,
    ) -> None:
        self._kept_share = kept_share  # of the pay for reserve
        self._store = store
        self._terms = terms
        self.tariff = tariff
        self.currency = tariff.currency if tariff else terms.currency
        self._needs_prices = not tariff or tariff.follows_market or terms.reserve != Product.NONE
        self._publication = Publication.of(terms.price_known, terms.published_at)
        self._intervals = {kind: _by_start(_apart(store.prices(kind))) for kind in get_args(Kind)}
        self._series: dict[str, PriceSeries | None] = {}
        self._snapshot: MarketSnapshot | None = None

    def add(self, kind: Kind, intervals: Iterable[Interval], now_s: float) -> int:
        """Store prices in the place of older ones, and return how many were new or changed."""
        known, oldest_s = self._intervals[kind], now_s - KEPT_DAYS * DAY_S
        news = [
            (start_s, end_s, price)
            for start_s, end_s, price in _apart(intervals)
            if start_s >= oldest_s and known.get(start_s) != (start_s, end_s, price)
        ]
        if any(end_s > now_s + AHEAD_DAYS * DAY_S for _, end_s, _ in news):
            raise InputError(f"A price lies more than {AHEAD_DAYS} days ahead. Check its date.")
        self._lay_over(kind, news, oldest_s)
        return len(news)

    def note_currency(self, kind: Kind, currency: str | None) -> None:
        """Take on the currency of new prices. Refuse it if the site has another."""
        is_paid = kind == "real-time" or (kind == "day-ahead" and self._publication.pays_day_ahead)
        if not (is_paid or self.tariff or self._terms.currency):
            return  # Only the prices that are paid can tell the site's currency.
        if self.currency and currency not in (None, self.currency):
            raise InputError(
                f"The prices are in {currency}, but the site's currency is {self.currency}. "
                "Correct their unit, or give their feed an exchange_rate."
            )
        self.currency = self.currency or currency

    def withdraw(self, kind: Kind, intervals: Iterable[Interval], now_s: float) -> int:
        """Forget those of these prices that are still to come. Returns how many there were."""
        known = self._intervals[kind]
        blanks = [
            (start_s, end_s, math.nan)
            for start_s, end_s, price in sorted(intervals)
            if end_s > now_s and known.get(start_s) == (start_s, end_s, price)
        ]
        self._lay_over(kind, blanks, oldest_s=now_s - KEPT_DAYS * DAY_S)
        return len(blanks)

    def intervals(self, kind: Kind) -> list[Interval]:
        """The prices of one kind, in order of time."""
        return sorted(self._intervals[kind].values())

    def first_gap_s(self, kind: Kind, from_s: float) -> float:
        """The first moment from `from_s` on that has no price."""
        for start_s, end_s, _ in self.intervals(kind):
            if start_s <= from_s < end_s:
                from_s = end_s
        return from_s

    def _lay_over(self, kind: Kind, news: list[Interval], oldest_s: float) -> None:
        """`news` are in order of time. One with no price only cuts away what it covers."""
        if not news:
            return
        known, from_s, until_s = self._intervals[kind], news[0][0], news[-1][1]
        touched = _by_start(
            each for each in known.values() if each[1] > from_s and each[0] < until_s
        )
        laid = [
            each
            for each in grid.without_overlaps([*touched.values(), *news])
            if math.isfinite(each[2])
        ]
        span_s = (
            min([from_s, *touched]),
            max([until_s, *(end_s for _, end_s, _ in touched.values())]),
        )
        self._store.replace_prices(kind, span_s, laid, oldest_s)
        kept = {s: each for s, each in known.items() if s >= oldest_s and s not in touched}
        self._intervals[kind] = kept | _by_start(laid)
        self._series.pop(kind, None)
        self._series.pop(_PAID, None)
        self._snapshot = None

    def snapshot(self, now_s: float) -> MarketSnapshot:
        """The market in the slot of `now_s`. It is the same object until something changes."""
        old = self._snapshot
        if old is not None and math.floor(old.market.position(np.array(now_s))) == old.slot:
            return old
        self._snapshot = self._take_snapshot(now_s)
        return self._snapshot

    def _take_snapshot(self, now_s: float) -> MarketSnapshot:
        if not self._needs_prices:
            zeros = PriceSeries.of_zeros(self._oldest_needed_s(now_s), now_s + AHEAD_DAYS * DAY_S)
            series = MarketSeries(zeros, has_prices=False)
            market = Market.of(series, self._terms.timezone, Publication())
            slot = int(now_s - zeros.start_s) // zeros.step_s
            return MarketSnapshot(market, slot, is_stale=False, known_prices=0)
        paid = self._paid_prices(now_s)
        slot = int(now_s - paid.start_s) // paid.step_s
        is_stale = self._bridge_late_price(paid.values, slot)
        up, down = self._on_grid("reserve-up"), self._on_grid("reserve-down")
        series = MarketSeries(
            paid,
            day_ahead=self._on_grid("day-ahead"),
            reserve=ReservePrices(up, down) if up and down else None,
        )
        market = Market.of(series, self._terms.timezone, self._publication)
        market = market.paying(self._terms.reserve, self._terms.reserve_pay, self._kept_share)
        kinds = [x for x in (market.energy, market.day_ahead, market.reserve) if x is not None]
        known_prices = sum(int(np.isfinite(prices[..., :slot]).sum()) for prices in kinds)
        return MarketSnapshot(market, slot, is_stale, known_prices)

    def _oldest_needed_s(self, now_s: float) -> float:
        """How far back the site's steps must reach. Under a tariff, it moves only once a day."""
        if self.tariff is None:
            return now_s - DAY_S
        days = max(self.tariff.longest_period_days, PAST_DAYS + 2)
        return (now_s // DAY_S - days) * DAY_S

    def _paid_prices(self, now_s: float) -> PriceSeries:
        """The prices that are paid, in the service's slots."""
        slot_s, given = 60 * self._terms.slot_minutes, self._on_grid(_PAID)
        # Slots follow the prices, which in some zones do not start on UTC's hours.
        phase_s = given.start_s % slot_s if given and given.step_s >= slot_s else 0
        first_s = int(min(given.start_s if given else now_s, self._oldest_needed_s(now_s)))
        start_s = first_s - (first_s - phase_s) % slot_s
        slots = int(now_s - start_s + AHEAD_DAYS * DAY_S) // slot_s
        prices = given.on_grid(start_s, slot_s, slots) if given else np.full(slots, np.nan)
        return PriceSeries(start_s, slot_s, prices)

    def _bridge_late_price(self, prices: Floats, slot: int) -> bool:
        """Carry the last price up to `slot`, as in a short gap. Returns whether it is too old."""
        priced = np.flatnonzero(np.isfinite(prices[: slot + 1]))
        if not len(priced):
            return True
        slots_late = self._publication.latest_real_time(slot) - priced[-1]
        if slots_late * self._terms.slot_minutes > self._terms.stale_minutes:
            return True
        prices[priced[-1] : slot + 1] = prices[priced[-1]]
        return False

    def _paid_intervals(self) -> list[Interval]:
        """On a day-ahead tariff, they may have come as either kind."""
        real_time = [*self._intervals["real-time"].values()]
        if not self._publication.pays_day_ahead:
            return real_time
        return grid.without_overlaps([*self._intervals["day-ahead"].values(), *real_time])

    def _on_grid(self, kind: str) -> PriceSeries | None:
        if kind not in self._series:
            intervals = (
                self._paid_intervals() if kind == _PAID else [*self._intervals[kind].values()]
            )
            self._series[kind] = _lined_up(intervals, kind) if intervals else None
        return self._series[kind]


def _apart(intervals: Iterable[Interval]) -> list[Interval]:
    """Of two that overlap, the one that starts later holds, or else the shorter, as in a file."""
    return grid.without_overlaps(
        sorted(intervals, key=lambda interval: (interval[0], -interval[1]))
    )


def _by_start(intervals: Iterable[Interval]) -> dict[int, Interval]:
    return {start_s: (start_s, end_s, price) for start_s, end_s, price in intervals}


def _lined_up(intervals: list[Interval], kind: str) -> PriceSeries:
    start_s, end_s, prices = np.array(intervals).T
    whole = grid.filled(
        grid.on_grid(start_s.astype(np.int64), end_s.astype(np.int64), prices, kind)
    )
    return PriceSeries(whole.start_s, whole.step_s, whole.values)
