"""What a backtest runs on, once its input has been read and checked."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property

from kilowait._support.arrays import Bools
from kilowait.control.strategy import Strategy
from kilowait.prices.fitted import FittedModel
from kilowait.prices.forecast.quantiles import ForecastFunction
from kilowait.prices.market import Market
from kilowait.prices.series import PriceSeries
from kilowait.site.connection import Site
from kilowait.site.session_slots import SessionSlots
from kilowait.site.sessions import Sessions
from kilowait.site.signal import Signal


@dataclass(frozen=True, eq=False, kw_only=True)
class Setup:
    """The prices, the sessions, the site, and the policies to compare."""

    market: Market
    model: str | FittedModel
    forecast_function: ForecastFunction | None
    sessions: Sessions
    shortfall_price: float
    efficiency: float
    site: Site
    signal: Signal | None
    swept_sites: Mapping[float, Site]  # by their limit in kW
    policies: tuple[str, ...]
    own_strategies: Mapping[str, Strategy]  # those of `policies` that are the user's
    notes: tuple[str, ...]
    inputs: Mapping[str, PriceSeries | Sessions]  # as they were read, by title
    _rows: dict[int, SessionSlots] = field(default_factory=dict, init=False)  # by step length

    @property
    def reference(self) -> str:
        """The policy from which savings are measured."""
        return reference_policy(self.site)

    @cached_property
    def slots(self) -> range:
        """The market's slots from the first arrival to the last departure."""
        return self.sessions.loads(self.market).slots

    def of_sessions(self, kept: Bools) -> "Setup":
        """The same setup with only some of the sessions."""
        return self if kept.all() else replace(self, sessions=self.sessions.take(kept))

    def with_own_copies(self) -> "Setup":
        """The same setup with copies of the user's strategies, whose state no other run shares."""
        return replace(self, own_strategies=deepcopy(self.own_strategies))

    def rows(self, site: Site) -> SessionSlots:
        """A row for each step of `site` in which each session is plugged in."""
        if site.steps.slot_s not in self._rows:
            loads = self.sessions.loads(site.steps, self.shortfall_price, self.efficiency)
            self._rows[site.steps.slot_s] = SessionSlots.of(loads)
        return self._rows[site.steps.slot_s]


def reference_policy(site: Site) -> str:
    """What a site does without smart charging."""
    return "least-laxity" if site.is_limited else "immediate"
