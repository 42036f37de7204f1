"""The site's stationary battery: what it holds, and what it is to do."""

import asyncio
import math
from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from kilowait._support.clock import HOUR_S
from kilowait.control.battery.controller import BatteryController, Present
from kilowait.control.readings import MeterReadings
from kilowait.live.config import BatteryTerms, log
from kilowait.live.limits import SiteLimit
from kilowait.live.metering.readings import Reading
from kilowait.live.outlet import Outlet
from kilowait.live.prices import Fit, MarketSnapshot
from kilowait.prices.forecast.chains import Chain
from kilowait.prices.forecasters import Basis, Forecaster
from kilowait.site.connection import Site

# A setpoint holds for this long, and a report of the charge for the second.
SETPOINT_HOLDS_S, _REPORT_HOLDS_S = 60, 300
_LEAST_KW = 0.01


class BatteryReason(StrEnum):
    """Why the battery charges, feeds back or rests."""

    CHARGING = "charging"
    FEEDING_BACK = "feeding-back"
    WAITING = "waiting"
    NOT_ALLOWED = "not-allowed"
    CHARGE_UNKNOWN = "charge-unknown"
    NO_PRICES = "no-prices"
    FAILED = "failed"


_FAULTS = {
    BatteryReason.NOT_ALLOWED: "The battery rests. To use it, set battery.may_discharge = true.",
    BatteryReason.CHARGE_UNKNOWN: "The battery rests. Report its charge each minute.",
    BatteryReason.NO_PRICES: "The battery rests until it has fresh prices, and a model for them.",
    BatteryReason.FAILED: "The battery rests, because its policy failed. See the log.",
}


class BatterySituation(NamedTuple):
    """All that one decision rests on, besides the charge."""

    now_s: float
    snapshot: MarketSnapshot
    fit: Fit | None
    limit: SiteLimit  # what the cars leave of it
    cars_kw: float  # the least that they take
    readings: MeterReadings | None


class SiteBattery:
    """Its charge is not stored. After a restart it rests until that is reported again.

    Attributes
    ----------
    outlet
        The connector that it hangs on, if any.
    power_kw
        Its setpoint, which is negative while it feeds back.
    """

    def __init__(
        self, terms: BatteryTerms, outlet: Outlet | None, now: Callable[[], float]
    ) -> None:
        self.terms = terms
        self.outlet = outlet
        self.power_kw = 0.0
        self.reason = BatteryReason.CHARGE_UNKNOWN
        self._battery = terms.battery
        self._now = now
        self._need_kwh, self._reported_s = math.nan, -math.inf
        self._prices: tuple[MarketSnapshot, Fit | None] | None = None
        self._forecaster: Forecaster | None = None

    @property
    def soc_percent(self) -> float | None:
        """The last report, moved on by the setpoints since. None if that is too old."""
        if not 0 <= self._now() - self._reported_s <= _REPORT_HOLDS_S:
            return None
        stored_kwh = self._battery.stored_kwh(np.array(self._need_kwh))
        return float(100 * stored_kwh / self._battery.capacity_kwh)

    @property
    def session_id(self) -> str | None:
        """That of its session, if it hangs on a charger."""
        return self.outlet.session_id if self.outlet else None

    @property
    def fault(self) -> str | None:
        """What keeps it from working."""
        return _FAULTS.get(self.reason)

    def report(self, soc_percent: float) -> None:
        """Take note of its state of charge."""
        self._need_kwh = self._battery.need_kwh(soc_percent / 100 * self._battery.capacity_kwh)
        self._reported_s = self._now()

    def take_reading(self, reading: Reading) -> None:
        """The same from a reading of its charger."""
        if reading.soc_percent is not None and 0 <= reading.soc_percent <= 100:
            self.report(reading.soc_percent)

    def accrue(self, from_s: float, until_s: float) -> None:
        """Count what its setpoint has done in this time, as far as no report covers it."""
        hours = max(until_s - max(from_s, self._reported_s), 0) / HOUR_S
        met_kwh = self._battery.losses.need_met_kwh(np.array(self.power_kw * hours))
        self._need_kwh = max(self._need_kwh - float(met_kwh), 0)

    async def decide(self, situation: BatterySituation) -> None:
        """Work out a new setpoint."""
        power_kw, reason = 0.0, self._reason_to_rest(situation)
        if reason is None:
            try:
                power_kw = await asyncio.to_thread(self._best_kw, situation, self._need_kwh)
            except Exception:  # whatever went wrong, the cars must still be steered
                log.exception("The battery's policy failed")
                reason = BatteryReason.FAILED
        least_kw = self.outlet.charger.min_kw if self.outlet else _LEAST_KW
        self.power_kw = power_kw if abs(power_kw) >= least_kw else 0.0
        moving = BatteryReason.CHARGING if power_kw > 0 else BatteryReason.FEEDING_BACK
        self.reason = reason or (moving if self.power_kw else BatteryReason.WAITING)

    def _reason_to_rest(self, situation: BatterySituation) -> BatteryReason | None:
        snapshot, fit = situation.snapshot, situation.fit
        lacks_model = snapshot.lacks_model(fit) and not snapshot.market.publication.pays_day_ahead
        if not self.terms.may_discharge:
            return BatteryReason.NOT_ALLOWED
        if self.soc_percent is None:
            return BatteryReason.CHARGE_UNKNOWN
        return BatteryReason.NO_PRICES if snapshot.is_stale or lacks_model else None

    def _best_kw(self, situation: BatterySituation, need_kwh: float) -> float:
        limit, readings, now_s = situation.limit, situation.readings, situation.now_s
        meter = readings.meter if readings else None
        site = Site(
            limit.steps,
            capacity_kw=limit.limit_kw,
            meter=meter,
            export_limit_kw=limit.export_limit_kw,
        )
        controller = BatteryController(
            self._battery,
            site,
            situation.snapshot.market,
            self._forecaster_for(situation),
            readings,
        )
        step = limit.step_at(now_s)
        base_kw = readings.present_base_kw(step) if readings else 0.0
        can_feed_back = self.outlet is None or self.outlet.can_feed_back
        wired_kw = limit.kw_within_amps(self.outlet.use) if self.outlet else math.inf
        present = Present(
            steps=range(step, step + 1),
            others_kw=np.array([base_kw + situation.cars_kw]),
            spare_kw=np.array([min(limit.kw_at(now_s), wired_kw)]),
            # Its setpoint may outlast the step, and must not take it below its floor then.
            hours=max(float(limit.steps.time_s(step + 1)) - now_s, SETPOINT_HOLDS_S) / HOUR_S,
            feedable_kw=wired_kw if can_feed_back else 0.0,
        )
        return float(controller.follow(present, need_kwh).power_kw.item())

    def _forecaster_for(self, situation: BatterySituation) -> Forecaster:
        snapshot, fit = situation.snapshot, situation.fit
        last_snapshot, last_fit = self._prices or (None, None)
        if self._forecaster is None or snapshot is not last_snapshot or fit is not last_fit:
            forecasters = snapshot.forecasters(fit, Chain.TRADING) or snapshot.known_forecasters()
            self._prices, self._forecaster = (snapshot, fit), forecasters[Basis.DISTRIBUTION]
        return self._forecaster
