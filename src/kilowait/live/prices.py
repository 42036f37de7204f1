"""The prices that the service has been given, and the model fitted to them."""

from collections.abc import Iterable
from typing import Literal, NamedTuple, get_args

import numpy as np

from kilowait._support.clock import DAY_S
from kilowait._support.errors import InputError
from kilowait.live.config import MarketTerms
from kilowait.live.store import Store
from kilowait.prices import grid
from kilowait.prices.fitted import MIN_HISTORY_DAYS, FittedModel, fit_model
from kilowait.prices.market import Market
from kilowait.prices.series import PriceSeries, ReservePrices
from kilowait.prices.walk import WalkForward

Kind = Literal["real-time", "day-ahead", "reserve-up", "reserve-down"]
Interval = tuple[int, int, float]  # start, end, price

KEPT_DAYS, AHEAD_DAYS = 400, 8


class Fit(NamedTuple):
    """A model, the start of the slot before which it was fitted, and how many prices it had."""

    model: FittedModel
    at_s: int
    prices: int


class Picture(NamedTuple):
    """The market as one slot sees it. It never changes, so other threads may read it."""

    market: Market
    slot: int
    stale: bool
    prices: int  # how many of all kinds there are before `slot`

    def walk(self, fit: Fit) -> WalkForward:
        """The plans that `fit` gives."""
        first = (fit.at_s - self.market.start_s) // self.market.slot_s
        return WalkForward(self.market, min(max(first, 1), self.slot), fit.model)

    def outgrows(self, fit: Fit | None) -> bool:
        """Whether to fit again: when a backtest would, or when much history has been added."""
        if (
            np.isfinite(self.market.energy[: self.slot]).sum()
            < MIN_HISTORY_DAYS * self.market.slots_a_day
        ):
            return False
        return (
            fit is None
            or self.prices > 1.5 * fit.prices
            or bool((self.walk(fit).refits[1:] <= self.slot).any())
        )

    def fit(self) -> Fit:
        """Fit to all that came before. This takes about a second."""
        return Fit(
            fit_model(self.market, self.slot, "markov"),
            int(self.market.time_s(self.slot)),
            self.prices,
        )


class PriceBook:
    """Keeps each kind of price, and lines them up."""

    def __init__(self, store: Store, terms: MarketTerms) -> None:
        self._store, self._terms, self._slot_s = store, terms, 60 * terms.slot_minutes
        self._rows = {kind: {row[0]: row for row in store.prices(kind)} for kind in get_args(Kind)}
        self._series: dict[str, PriceSeries | None] = {}
        self._picture: Picture | None = None

    def add(self, kind: Kind, intervals: Iterable[Interval], now_s: float) -> int:
        """Store prices, and return how many were new or changed."""
        known, oldest_s = self._rows[kind], now_s - KEPT_DAYS * DAY_S
        news = [row for row in intervals if known.get(row[0]) != row and row[0] >= oldest_s]
        if any(end_s > now_s + AHEAD_DAYS * DAY_S for _, end_s, _ in news):
            raise InputError(f"A price lies more than {AHEAD_DAYS} days ahead. Check its date.")
        if news:
            self._store.save_prices(kind, news, oldest_s)
            self._rows[kind] = {
                row[0]: row for row in (*known.values(), *news) if row[0] >= oldest_s
            }
            self._series.pop(kind, None)
            self._picture = None
        return len(news)

    def picture(self, now_s: float) -> Picture:
        """The market in the slot of `now_s`."""
        old = self._picture
        if old is None or old.market.position(np.array(now_s)) // 1 != old.slot:
            self._picture = old = self._draw(now_s)
        return old

    def _draw(self, now_s: float) -> Picture:
        terms, slot_s, paid = self._terms, self._slot_s, self._on_grid("real-time")
        # Slots follow the prices, which in some zones do not start on UTC's hours.
        phase_s = paid.start_s % slot_s if paid and paid.step_s >= slot_s else 0
        first_s = int(min(paid.start_s if paid else now_s, now_s - DAY_S))
        start_s = first_s - (first_s - phase_s) % slot_s
        slot, slots = (
            int(now_s - start_s) // slot_s,
            int(now_s - start_s + AHEAD_DAYS * DAY_S) // slot_s,
        )
        energy = paid.on_grid(start_s, slot_s, slots) if paid else np.full(slots, np.nan)
        priced = np.flatnonzero(np.isfinite(energy[: slot + 1]))
        missing = slot - priced[-1] if len(priced) else np.inf
        stale = (
            missing - (terms.price_known == "after")
        ) * terms.slot_minutes > terms.stale_minutes
        if not stale:  # a late price is bridged like a short gap in a file
            energy[priced[-1] : slot + 1] = energy[priced[-1]]
        up, down = self._on_grid("reserve-up"), self._on_grid("reserve-down")
        market = Market.of(
            PriceSeries(start_s, slot_s, energy),
            day_ahead=self._on_grid("day-ahead"),
            reserve=ReservePrices(up, down) if up and down else None,
            timezone=terms.timezone,
            published_at=terms.published_at,
            known_ahead=terms.price_known == "day-ahead",
        )
        kinds = [
            x[..., :slot]
            for x in (market.energy, market.day_ahead, market.reserve)
            if x is not None
        ]
        return Picture(market, slot, bool(stale), sum(int(np.isfinite(x).sum()) for x in kinds))

    def _on_grid(self, kind: str) -> PriceSeries | None:
        if kind not in self._series:
            self._series[kind] = None
            if rows := list(self._rows[kind].values()):
                start_s, end_s, prices = np.array(rows).T
                lined_up = grid.on_grid(
                    start_s.astype(np.int64), end_s.astype(np.int64), prices, kind
                )
                self._series[kind] = PriceSeries(*grid.filled(lined_up))
        return self._series[kind]
