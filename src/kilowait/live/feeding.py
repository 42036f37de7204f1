"""Counts what cars feed back, so that they draw it again before they leave."""

from dataclasses import dataclass, replace

import numpy as np

from kilowait._support.clock import HOUR_S
from kilowait.live.faults import Faults, Incident
from kilowait.live.outlet import OVERLAY_S, Outlet
from kilowait.live.store import Session
from kilowait.prices.market import Market
from kilowait.prices.timeline import Timeline
from kilowait.site.meter import KWH_PER_MWH, StepPrices
from kilowait.site.tariff import Tariff
from kilowait.site.two_way import Losses

# A register may be off by this much, and still be believed.
_TOLERATED_KWH = 1.0
_LAGS = (
    "{} reports far less exported energy than it was told to feed back, so the orders are counted. "
    "Check its export register, and that its car can feed back."
)


@dataclass
class _Register:
    """A charger's last reading of what it has fed back."""

    session_id: str
    value_kwh: float
    fed_back_kwh: float  # what its session had fed back by then


class Feeding:
    """It goes by the orders that were given, and corrects that by any readings."""

    def __init__(self, losses: Losses, faults: Faults) -> None:
        self._losses = losses
        self._faults = faults
        self._registers: dict[Outlet, _Register] = {}
        self._net_price = 0.0  # what a MWh earns now, after wear

    def note_price(self, market: Market, steps: Timeline, step: int, tariff: Tariff | None) -> None:
        """A car is credited with the export price, even if the building uses its energy."""
        price = np.nan_to_num(market.energy[step * steps.slot_s // market.slot_s])
        if tariff:
            now = steps.part(range(step, step + 1))
            price = StepPrices.of(tariff.selling, now, vat=0).at(price, np.array(0))
        self._net_price = float(price) - self._losses.wear

    def accrue(
        self,
        session: Session,
        outlet: Outlet | None,
        power_kw: float,
        from_s: float,
        until_s: float,
    ) -> bool:
        """Count this time, in which its setpoint was `power_kw`. Returns whether it fed back."""
        if outlet:  # A charger does what it was last told, until that expires.
            power_kw, until_s = outlet.overlay_kw or 0, min(until_s, outlet.overlay_s + OVERLAY_S)
        fed_kwh = max(-power_kw, 0) * max(until_s - from_s, 0) / HOUR_S
        if fed_kwh:
            self._count(session, fed_kwh)
        return fed_kwh > 0

    def as_reported(self, session: Session, fed_back_kwh: float) -> Session:
        """`session`, if it has fed back so much in all."""
        corrected = replace(session)
        self._count(corrected, fed_back_kwh - session.fed_back_kwh)
        return corrected

    def as_metered(self, session: Session, outlet: Outlet, register_kwh: float) -> Session:
        """`session` after a reading of its charger's register. One that jumps is not counted."""
        last = self._registers.get(outlet)
        if last and last.session_id == session.id:
            ordered_kwh = session.fed_back_kwh - last.fed_back_kwh
            rise_kwh = register_kwh - last.value_kwh
            # A register may lag or be stuck. To believe it could take the car below its floor.
            if 0 <= rise_kwh < ordered_kwh / 2:
                if ordered_kwh - rise_kwh > _TOLERATED_KWH:
                    self._faults.count(
                        Incident.ODD_READING, outlet.label, _LAGS.format(outlet.label)
                    )
                return session
            if 0 <= rise_kwh <= 2 * ordered_kwh + _TOLERATED_KWH:
                session = self.as_reported(session, last.fed_back_kwh + rise_kwh)
        self._registers[outlet] = _Register(session.id, register_kwh, session.fed_back_kwh)
        return session

    def _count(self, session: Session, fed_kwh: float) -> None:
        session.fed_back_kwh += fed_kwh
        session.refill_kwh = session.fed_back_kwh / self._losses.round_trip
        session.earned += fed_kwh * self._net_price / KWH_PER_MWH
        # A car that was full has room again.
        session.is_full = session.is_full and fed_kwh <= 0
