"""What a backtest runs on, once its input has been read and checked."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from kilowait._support.arrays import Bools, Floats
from kilowait.control.strategy import Strategy
from kilowait.prices.fitted import FittedModel
from kilowait.prices.forecast.quantiles import ForecastFunction
from kilowait.prices.forecasters import Basis, Forecaster, forecasters_of
from kilowait.prices.market import Market
from kilowait.prices.products import PayRule
from kilowait.prices.series import PriceSeries
from kilowait.prices.walk import WalkForward
from kilowait.simulate.departures import DriverTerms
from kilowait.site.connection import Site
from kilowait.site.session_slots import SessionSlots
from kilowait.site.sessions import Sessions
from kilowait.site.signal import CarResponse, Signal
from kilowait.site.two_way import Discharge, FeedingBack


@dataclass(frozen=True, eq=False, kw_only=True)
class Setup:
    """The prices, the sessions, the site, and the policies to compare."""

    market: Market
    model: str | FittedModel
    forecast_function: ForecastFunction | None
    sessions: Sessions
    shortfall_price: float
    efficiency: float
    drivers: DriverTerms
    site: Site
    pay_rule: PayRule
    feeding_back: FeedingBack | None  # if the cars may
    signal: Signal | None
    response: CarResponse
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

    @cached_property
    def beyond_reach_kwh(self) -> Floats:
        """What each session lacks even after charging flat out."""
        loads = self.rows(self.site).loads
        return np.maximum(loads.need_kwh - loads.deliverable_kwh(), 0) * self.efficiency

    @property
    def share_of_bill_with_sessions(self) -> float:
        """How much of the billed time lies between the first arrival and the last departure."""
        meter = self.site.meter
        return len(self.rows(self.site).loads.slots) / len(meter.billed) if meter else 1.0

    def discharge_of_sessions(self) -> Discharge:
        """How far each car may feed back. It keeps the minimum that its driver wants at once."""
        assert self.feeding_back is not None
        sessions, below_kwh = self.sessions, self.feeding_back.below_arrival_kwh
        depth_kwh = sessions.energy_kwh + below_kwh
        if self.drivers.min_kwh:
            depth_kwh = np.maximum(sessions.energy_kwh - self.drivers.min_kwh, 0)
        max_kw = np.broadcast_to(self.feeding_back.max_kw or sessions.max_kw, len(sessions))
        return Discharge(np.array(max_kw, np.float64), depth_kwh / self.efficiency)

    def forecasters(self) -> dict[Basis, Forecaster]:
        """New ones, which move forward from the first slot."""
        return forecasters_of(
            WalkForward(self.market, self.slots.start, self.model, self.forecast_function)
        )

    def of_sessions(self, kept: Bools) -> "Setup":
        """The same setup with only some of the sessions."""
        if kept.all():
            return self
        return replace(
            self, sessions=self.sessions.take(kept), drivers=self.drivers.of_sessions(kept)
        )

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
