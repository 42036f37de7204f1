"""The state of a site, the ways to change it, and the step that decides.

All of it runs on the event loop. Only deciding and fitting go to threads, with copies.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait._support.errors import InputError
from kilowait.control.regulation import respond
from kilowait.live.config import Config, log
from kilowait.live.deciding import Cars, Decider, Outcome, Reason
from kilowait.live.outlets import Outlets
from kilowait.live.prices import Fit, Interval, Kind, Picture, PriceBook
from kilowait.live.store import Session, Store
from kilowait.site.loads import DUST_KWH

MAX_SESSIONS, MAX_STAY_DAYS = 50_000, 7
# A charger's car is not taken to be following its setpoint for longer than this without a reading.
_TRUSTED_S = 900
# A new car charges until its power is known, for at most this long. One that draws nothing for
# this long is taken to be full.
MEASURING_S = 300


class Setpoint(NamedTuple):
    """What one car is to do now."""

    power_kw: float
    reason: Reason
    energy_kwh: float = 0.0  # until the slot ends
    reserve_up_kw: float = 0.0
    reserve_down_kw: float = 0.0
    price_limit: float = math.nan


class Sample(NamedTuple):
    """A point on the dashboard's charts."""

    time_s: float
    price: float
    price_limit: float
    power_kw: float
    limit_kw: float


class Controller:
    """Every change is stored before it takes effect, and repeating one does no harm."""

    def __init__(self, config: Config, store: Store, now: Callable[[], float] = time.time) -> None:
        self.config, self.store, self.now = config, store, now
        self.book = PriceBook(store, config.market)
        self.sessions = {session.id: session for session in store.open_sessions()}
        self.outlets = Outlets(config, store, self.sessions.values())
        self.setpoints: dict[str, Setpoint] = {}
        self.outcome: Outcome | None = None
        self.faults: dict[str, str] = {}
        self.history: deque[Sample] = deque(maxlen=DAY_S // 60)
        self.step_seconds, self.decided_s = 0.0, now()
        self.limit_falls_s = math.inf
        self.fit: Fit | None = None
        self.fitting: asyncio.Task[None] | None = None
        self.changed = asyncio.Event()
        self._decider, self._deciding = Decider(config), asyncio.Lock()
        self._decided: list[str] = []
        self._on_since_s: dict[str, float] = {}
        self._accrued_s, self._checked = now(), self.book.picture(now())._replace(slot=-1)
        self._past: tuple[float, Floats] = (-math.inf, np.empty((4, 0)))
        self._decider.limit_kw(self._checked)  # refuses a badly written limit at the start

    def add_prices(self, kind: Kind, intervals: Iterable[Interval]) -> int:
        """Store prices, and return how many were news."""
        if count := self.book.add(kind, intervals, self.now()):
            self.changed.set()
        return count

    def find(self, id: str) -> Session | None:
        """A session, ended or not."""
        return self.sessions.get(id) or self.store.session(id)

    def put(self, sessions: list[Session]) -> None:
        """Store new or changed sessions."""
        if (
            len(self.sessions) + sum(s.id not in self.sessions and not s.ended_s for s in sessions)
            > MAX_SESSIONS
        ):
            raise InputError(f"There would be over {MAX_SESSIONS:,} open sessions. End some.")
        for session in sessions:
            if not session.arrival_s < session.departure_s <= self.now() + MAX_STAY_DAYS * DAY_S:
                raise InputError(
                    f"The departure of {session.id!r} must come after its arrival, and within "
                    f"{MAX_STAY_DAYS} days from now."
                )
        self.store.save(sessions)
        for session in sessions:
            if session.ended_s is None:
                self.sessions[session.id] = session
            else:
                self.sessions.pop(session.id, None)
        self.outlets.note(sessions)
        self.changed.set()

    def change(self, session: Session, **changes: Any) -> Session:
        """Store `session` with some fields changed."""
        self.put([changed := replace(session, **changes)])
        return changed

    def end(self, session: Session, at_s: float | None = None) -> Session:
        """The car has left."""
        return session if session.ended_s else self.change(session, ended_s=at_s or self.now())

    def meter(self, session: Session, delivered_kwh: float, at_s: float | None = None) -> Session:
        """Take a reading of all that `session` has drawn. One that is out of date is ignored."""
        at_s = min(at_s or math.inf, self.now())
        same = delivered_kwh == session.metered_kwh and at_s <= (session.metered_s or -math.inf)
        if same or delivered_kwh < session.metered_kwh:
            return session
        since_h = (self._accrued_s - at_s) / HOUR_S
        power_kw = self.setpoints.get(session.id, Setpoint(0, Reason.WAITING)).power_kw
        # The next step adds the time since the last one, of which this reading covers a part.
        assumed_kwh = power_kw * min(since_h, _TRUSTED_S / HOUR_S)
        return self.change(
            session, metered_kwh=delivered_kwh, metered_s=at_s, assumed_kwh=assumed_kwh
        )

    def regulate(self, signal: float) -> dict[str, float]:
        """Each car's power under a call from -1, draw more, to 1, draw less. [kW]"""
        powers_kw = {id: setpoint.power_kw for id, setpoint in self.setpoints.items()}
        if self.outcome:
            changes_kw = respond(self.outcome.orders_kw, np.array([signal])).change_kwh
            for id, change_kw in zip(self._decided, changes_kw.tolist(), strict=True):
                powers_kw[id] += change_kw
        return powers_kw

    async def refresh(self) -> None:
        """Decide again if anything has changed, or if the last decision is growing old."""
        async with self._deciding:
            slot_s = 60 * self.config.market.slot_minutes
            aged = (
                self.now() - self.decided_s >= 10
                or self.now() // slot_s != self.decided_s // slot_s
            )
            if self.changed.is_set() or aged or not self.history:
                await self._step()

    async def _step(self) -> None:
        started, now_s = time.perf_counter(), self.now()
        self.changed.clear()
        picture = self.book.picture(now_s)
        self._accrue(now_s)
        if picture is not self._checked:
            await self._upon_news(picture, now_s)
        limit_kw = self._decider.limit_kw(picture)
        unsteered, held_kw = self.outlets.beyond_control(now_s, limit_kw is not None)
        room_kw = None if limit_kw is None else np.maximum(limit_kw - held_kw, 0)
        self.limit_falls_s = _next_fall_s(limit_kw, picture)

        setpoints, cars = self._sort(unsteered, float(picture.market.time_s(picture.slot + 1)))
        ids, outcome = [session.id for session in cars], None
        if cars:
            columns = self._columns(cars)
            outcome = await self._decide(now_s, columns, picture, self.fit, room_kw, self._past[1])
            setpoints |= zip(ids, self._setpoints(cars, outcome), strict=True)
        self._on_since_s = dict(
            zip(ids, outcome.orders_kw.on_since if outcome else [], strict=True)
        )
        # A resting car gets only spare room, with which it can show that it wants more.
        spare_kw = math.inf if room_kw is None else room_kw[picture.slot]
        spare_kw -= sum(setpoints[id].power_kw for id in ids)
        for id, setpoint in setpoints.items():
            if (
                setpoint.reason is Reason.NOT_DRAWING
                and (spare_kw := spare_kw - setpoint.power_kw) < 0
            ):
                setpoints[id] = setpoint._replace(power_kw=0)
        self.setpoints, self.outcome, self._decided, self.decided_s = setpoints, outcome, ids, now_s
        self._record(now_s, picture, math.inf if limit_kw is None else limit_kw[picture.slot])
        self.step_seconds = time.perf_counter() - started

    def _sort(
        self, unsteered_kw: dict[str, float], slot_end_s: float
    ) -> tuple[dict[str, Setpoint], list[Session]]:
        """The setpoints that need no policy, and the other sessions in order of arrival."""
        plain, cars = {}, []
        for id, session in self.sessions.items():
            outlet = self.outlets.get(session.charger, session.connector)
            if id in unsteered_kw:
                plain[id] = Setpoint(unsteered_kw[id], Reason.UNSTEERED)
            elif session.energy_kwh - session.delivered_kwh <= DUST_KWH:
                plain[id] = Setpoint(0, Reason.FULL)
            elif outlet and outlet.idle_s >= MEASURING_S:
                plain[id] = Setpoint(outlet.charger.min_kw, Reason.NOT_DRAWING)
            elif session.arrival_s >= slot_end_s:
                plain[id] = Setpoint(0, Reason.NOT_ARRIVED)
            else:
                cars.append(session)
        return plain, sorted(cars, key=lambda session: session.arrival_s)

    def _setpoints(self, cars: list[Session], outcome: Outcome) -> Iterator[Setpoint]:
        orders = outcome.orders_kw
        columns = [
            orders.energy_kwh,
            outcome.energy_kwh,
            orders.up_kwh,
            orders.down_kwh,
            outcome.price_limit,
        ]
        for car, reason, (kw, *rest) in zip(
            cars, outcome.reasons, np.transpose(columns).tolist(), strict=True
        ):
            unasked = reason is Reason.CHARGE_NOW and not car.charge_now
            yield Setpoint(kw, Reason.MEASURING if unasked else reason, *rest)

    async def _decide(
        self, now_s: float, cars: Cars, picture: Picture, fit: Fit | None, *more: Any
    ) -> Outcome:
        try:
            outcome = await asyncio.to_thread(
                self._decider.decide, now_s, cars, picture, fit, *more
            )
        except Exception:  # whatever went wrong with the prices, the cars must still charge
            log.exception("The policy failed")
            self.report("policy", "The policy failed, so cars charge without waiting. See the log.")
            return await asyncio.to_thread(self._decider.decide, now_s, cars, picture, None, *more)
        self.report("policy", None)
        return outcome

    def report(self, source: str, fault: str | None) -> None:
        """Show or clear a fault, and log it if it is new."""
        if fault is None:
            self.faults.pop(source, None)
        elif self.faults.get(source) != fault:
            self.faults[source] = fault
            log.warning(fault)

    def _accrue(self, now_s: float) -> None:
        hours, self._accrued_s = max(now_s - self._accrued_s, 0) / HOUR_S, now_s
        for id, setpoint in self.setpoints.items():
            if not setpoint.power_kw or (session := self.sessions.get(id)) is None:
                continue
            session.assumed_kwh += setpoint.power_kw * hours
            if session.charger:
                # Only the meter may say that a charger's car is full.
                left_kwh = session.energy_kwh - session.metered_kwh
                most_kwh = min(session.max_kw * _TRUSTED_S / HOUR_S, 0.9 * max(left_kwh, 0))
                session.assumed_kwh = min(session.assumed_kwh, most_kwh)

    async def _upon_news(self, picture: Picture, now_s: float) -> None:
        self._checked = picture
        self.store.save(s for s in self.sessions.values() if s.assumed_kwh and not s.charger)
        if now_s - self._past[0] >= HOUR_S and self.config.site.limit_kw is not None:
            self._past = now_s, self.store.arrivals(now_s - 22 * DAY_S)
        if (self.fitting is None or self.fitting.done()) and picture.outgrows(self.fit):
            self.fitting = asyncio.create_task(self._refit(picture))
            if self.fit is None:  # a moment's wait spares every charger a needless profile
                await asyncio.wait([self.fitting], timeout=3)
        stale = "Prices are stale, so cars charge without waiting. Check the price feed."
        self.report("prices", stale if picture.stale else None)
        young = "Until there are 7 days of prices for a model, cars charge without waiting."
        self.report("model", young if self.fit is None else None)

    async def _refit(self, picture: Picture) -> None:
        try:
            self.fit = await asyncio.to_thread(picture.fit)
        except InputError as error:
            self.report("model", str(error))
        else:
            log.info("Fitted the price model to %d prices", picture.prices)
            self.report("model", None)
            self.changed.set()

    def _is_new(self, session: Session) -> bool:
        outlet = self.outlets.get(session.charger, session.connector)
        return bool(
            outlet and not outlet.is_measured and self.now() - session.arrival_s < MEASURING_S
        )

    def _columns(self, sessions: list[Session]) -> Cars:
        config, rows = self.config, []
        for s in sessions:
            charger = config.chargers.get(s.charger or "")
            margin_s = 60 * config.profiles.margin_minutes if charger else 0
            min_kw = min(charger.min_kw if charger else config.site.min_kw, s.max_kw)
            since_s = self._on_since_s.get(s.id, math.nan)
            need_kwh = s.energy_kwh - s.delivered_kwh
            rows.append(
                (
                    s.arrival_s,
                    s.departure_s - margin_s,
                    need_kwh,
                    s.max_kw,
                    min_kw,
                    since_s,
                    s.charge_now or self._is_new(s),
                    not charger,
                )
            )
        *amounts, charge_now, regulates = np.array(rows).T.copy()
        return Cars._make([*amounts, charge_now > 0, regulates > 0])

    def _record(self, now_s: float, picture: Picture, limit_kw: float) -> None:
        limits = [s.price_limit for s in self.setpoints.values() if math.isfinite(s.price_limit)]
        sample = Sample(
            now_s,
            math.nan if picture.stale else picture.market.energy[picture.slot],
            float(np.median(limits)) if limits else math.nan,
            sum(setpoint.power_kw for setpoint in self.setpoints.values()),
            limit_kw,
        )
        if self.history and self.history[-1].time_s // 60 == now_s // 60:
            self.history.pop()
        self.history.append(sample)


def _next_fall_s(limit_kw: Floats | None, picture: Picture) -> float:
    if limit_kw is None or not (falls := np.diff(limit_kw[picture.slot :]) < 0).any():
        return math.inf
    return float(picture.market.time_s(picture.slot + 1 + int(falls.argmax())))
