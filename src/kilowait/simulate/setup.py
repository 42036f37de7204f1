"""What a backtest is run on, checked so that every session has the prices it needs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kilowait._support import clock
from kilowait._support.errors import InputError
from kilowait.control.regulation import Signal
from kilowait.prices.fitted import MIN_HISTORY_DAYS
from kilowait.prices.market import Market
from kilowait.prices.products import PriceKnown, Product
from kilowait.prices.series import PriceSeries
from kilowait.site.connection import Site
from kilowait.site.session_slots import SessionSlots
from kilowait.site.sessions import Sessions


@dataclass(frozen=True, eq=False)
class Setup:
    """The prices, the sessions and the terms."""

    market: Market
    sessions: Sessions
    product: Product
    price_known: PriceKnown = PriceKnown.BEFORE
    shortfall_price: float = math.inf
    efficiency: float = 1.0
    model: str = "markov"
    notes: tuple[str, ...] = ()
    policies: tuple[str, ...] = ()
    site: Site = field(default_factory=Site)
    signal: Signal | None = None
    sizes: Mapping[float, Site] = field(default_factory=dict)  # other limits to try, by kW
    inputs: Mapping[str, PriceSeries | Sessions] = field(default_factory=dict)

    @property
    def reference(self) -> str:
        """The policy from which savings are measured."""
        return "immediate" if self.site.room_kwh is None else "least-laxity"

    @cached_property
    def visits(self) -> SessionSlots:
        """The slots in which each session is plugged in."""
        return SessionSlots.of(
            self.sessions.loads(self.market, self.shortfall_price, self.efficiency)
        )

    @cached_property
    def slots(self) -> range:
        """From the first arrival to the last departure."""
        return range(int(self.visits.slot.min()), int(self.visits.slot.max()) + 1)


def covered(sessions: Sessions, market: Market, values: np.ndarray, source: str) -> Sessions:
    """The sessions that touch no gap in `values`. Any outside their span are refused."""
    priced = np.flatnonzero(np.isfinite(values))
    first, stop = (priced[0], priced[-1] + 1) if len(priced) else (0, 0)
    early = sessions.arrival_s < market.time_s(first)
    outside = early | (sessions.departure_s > market.time_s(stop))
    if outside.any():
        session = int(outside.argmax())
        arrival, departure = (
            clock.spell(times_s[session], market.timezone)
            for times_s in (sessions.arrival_s, sessions.departure_s)
        )
        span = f"{market.spell(first)} to {market.spell(stop)}" if stop else "none of that time"
        skip = f", or leave them out with {'--start' if early[session] else '--end'} DATE"
        raise InputError(
            f"{sessions.origins[session]}: the session runs from {arrival} to {departure}, but "
            f"{source} covers {span}. {outside.sum():,} of {len(sessions):,} sessions lie outside. "
            f"Give prices that cover them{'' if outside.all() else skip}."
        )
    loads, missing = sessions.loads(market, math.inf, 1), np.append(0, np.isnan(values).cumsum())
    touching = missing[loads.deadline] > missing[loads.first_slot]
    if touching.all():
        raise InputError(f"Every session touches a long gap in {source}. Fill in the prices.")
    return sessions.without(touching, f"touching a long gap in {source}")


def check_history(sessions: Sessions, market: Market, source: str) -> None:
    """Refuse to start before there are enough prices to fit a model to."""
    session = int(sessions.arrival_s.argmin())
    days = np.isfinite(market.energy).cumsum() / market.slots_a_day
    ready = int(np.searchsorted(days, MIN_HISTORY_DAYS)) + 1
    first = int(market.position(sessions.arrival_s)[session])
    if first < ready:
        day = clock.moment(int(market.time_s(ready - 1)) + clock.DAY_S, market.timezone).date()
        later = f", or begin later with --start {day}" if ready < len(days) else ""
        raise InputError(
            f"{sessions.origins[session]}: only {days[first - 1] if first else 0:.1f} days of "
            f"prices in {source} come before this session, and the price model needs "
            f"{MIN_HISTORY_DAYS} days of history. Give earlier prices{later}."
        )
