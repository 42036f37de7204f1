"""The state of a site, and the step that decides.

All of it runs on the event loop. Only deciding and fitting go to threads, with copies.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait._support.errors import InputError
from kilowait.control.regulation import mean_change_kw
from kilowait.live.battery import BatterySituation, SiteBattery
from kilowait.live.cars import as_cars, idle_setpoints, sort_sessions, use_of
from kilowait.live.config import Config, log
from kilowait.live.costs import CostLog
from kilowait.live.deciding import Decider, Outcome, Situation
from kilowait.live.exports import surely_drawn_kw, within_export_room
from kilowait.live.faults import Faults
from kilowait.live.feeding import Feeding
from kilowait.live.habits import Habits
from kilowait.live.limits import SiteLimit
from kilowait.live.meter import MeanPower, MeterLog
from kilowait.live.needs import CarNeeds
from kilowait.live.outlet import Outlet
from kilowait.live.outlets import Outlets
from kilowait.live.paid_prices import PaidPrices
from kilowait.live.past_sessions import PastSessions
from kilowait.live.prices import Fit, Kind, MarketSnapshot, PriceBook
from kilowait.live.reserve import CommitmentLog, SignalLog
from kilowait.live.sessions import Sessions
from kilowait.live.setpoints import Reason, Setpoint
from kilowait.live.store import Session, Store
from kilowait.live.wiring import Wiring
from kilowait.prices.grid import Interval
from kilowait.prices.products import UpDown
from kilowait.site.tariff import Tariff

# Without a reading, a charger's car is taken to follow its setpoint for at most this long.
_TRUSTED_S = 900
_OLDEST_DECISION_S = 10
_CLOCK_SLACK_S = 60
_LONGEST_SILENCE_S = 3600
_RESTING = (Reason.WAITING, Reason.FULL)
_NO_SESSIONS = np.empty((4, 0))


class Sample(NamedTuple):
    """A point on the dashboard's charts."""

    time_s: float
    price: float
    price_limit: float  # the median of the cars'
    power_kw: float
    limit_kw: float
    cap_kw: float


class Controller:
    """What the API, the chargers and the control loop share."""

    def __init__(
        self,
        config: Config,
        store: Store,
        now: Callable[[], float] = time.time,
        tariff: Tariff | None = None,
    ) -> None:
        self.config = config
        self.store = store
        self.now = now
        kept_share = 1 - config.commitment.share if config.commitment else 1
        self.book = PriceBook(store, config.market, tariff, kept_share)
        self.meter_log = MeterLog(store, tariff, now()) if tariff else None
        self.faults = Faults(now)
        self.sessions = Sessions(store, Wiring(config), self.faults, now, self._note_changes)
        self.outlets = Outlets(config, store, self.sessions.values(), now())
        self.needs = CarNeeds(config, store)
        self.costs = CostLog(store, self.faults, self.sessions.values())
        self.feeding = Feeding(config.site.losses, self.faults)
        self.battery = None
        if config.battery:
            outlet = self.outlets.get(config.battery.charger, connector=1)
            self.battery = SiteBattery(config.battery, outlet, now)
        self.signal = SignalLog()
        self.commitment_log = (
            CommitmentLog(config, store, self.faults) if config.commitment else None
        )
        self.fit: Fit | None = None
        self.fitting: asyncio.Task[None] | None = None
        self.changed = asyncio.Event()

        # What the last step decided.
        self.setpoints: dict[str, Setpoint] = {}
        self.outcome: Outcome | None = None
        self.history: deque[Sample] = deque(maxlen=DAY_S // 60)
        self.decided_s = now()
        self.step_seconds = 0.0
        self.limit_falls_s = math.inf

        self._habits = Habits(config, store) if config.site.departures == "learned" else None
        self._decider = Decider(config, self._habits)
        self._deciding = asyncio.Lock()
        self._accrued_s = now()
        self._snapshot: MarketSnapshot | None = None
        # Made here already, so that a badly written limit is refused at the start.
        market = self.book.snapshot(now()).market
        self._limit = SiteLimit.of(config, market)
        self.paid_prices = PaidPrices.of(market, self._limit.steps, tariff, self.book.currency)
        self._past_sessions = PastSessions(store)

    def add_prices(
        self, kind: Kind, intervals: Iterable[Interval], currency: str | None = None
    ) -> int:
        """Store prices, and return how many were new or changed."""
        self.book.note_currency(kind, currency)
        self.paid_prices = self.paid_prices._replace(currency=self.book.currency)
        count = self.book.add(kind, intervals, self.now())
        if count:
            self.changed.set()
        return count

    def withdraw_prices(self, kind: Kind, intervals: Iterable[Interval]) -> int:
        """Forget those of these prices that are still to come, and return how many those were."""
        count = self.book.withdraw(kind, intervals, self.now())
        if count:
            self.changed.set()
        return count

    def _note_changes(self, sessions: list[Session]) -> None:
        self.costs.note_ends(s for s in sessions if s.id in self.sessions)
        if self._habits:
            self._habits.note_ended(s for s in sessions if s.id in self.sessions)
        if self.meter_log and any(session.id not in self.sessions for session in sessions):
            self._past_sessions.note_arrival()
        self.outlets.note(sessions)
        self.changed.set()

    def metered(
        self,
        session: Session,
        delivered_kwh: float,
        at_s: float | None = None,
        fed_back_kwh: float | None = None,
    ) -> Session:
        """`session` after a reading of all that it has drawn, or itself if that is out of date."""
        at_s, last_s = min(at_s or math.inf, self.now()), session.metered_s or -math.inf
        is_repeat = delivered_kwh == session.metered_kwh and at_s <= last_s
        if is_repeat or delivered_kwh < session.metered_kwh:
            return session
        setpoint = self.setpoints.get(session.id)
        power_kw = setpoint.power_kw if setpoint and not session.ended_s else 0
        # The next step adds the time since the last one. If this reading covers a part of that
        # time, the amount here is negative, so that the part is not counted twice.
        unaccrued_s = min(max(self._accrued_s - at_s, -_LONGEST_SILENCE_S), _LONGEST_SILENCE_S)
        since_kwh = power_kw * unaccrued_s / HOUR_S
        if fed_back_kwh is not None:
            fed_since_kwh = -since_kwh if power_kw < 0 else 0
            session = self.feeding.as_reported(session, max(fed_back_kwh + fed_since_kwh, 0))
        has_resumed = bool(session.charger) and delivered_kwh > session.metered_kwh
        return replace(
            session,
            metered_kwh=delivered_kwh,
            metered_s=at_s,
            assumed_kwh=since_kwh if power_kw > 0 else 0.0,
            is_full=session.is_full and not has_resumed,
        )

    def catch_up(self) -> None:
        """Count what the setpoints have done until now, before a reading takes their place."""
        self._accrue(self.now())

    def read_site_meter(self, means: list[MeanPower], present_kw: float | None) -> int:
        """Store readings of the site's meter, and return how many were new or changed."""
        if self.meter_log is None:
            raise InputError("The site's meter counts only under a tariff. Set market.tariff.")
        now_s = self.now()
        self._accrue(now_s)
        count = self.meter_log.add(means, present_kw, self._steered_kw(), now_s)
        self.faults.report("meter", self.meter_log.fault(now_s))
        self.changed.set()
        return count

    def peaks_kw(self) -> list[float]:
        """For each demand charge, the peak of its billing period so far."""
        if self.meter_log is None:
            return []
        now_s = self.decided_s
        return self.meter_log.readings(self._limit.steps, now_s).peaks_kw(
            self._limit.step_at(now_s)
        )

    @property
    def cap_kw(self) -> float:
        """What the cars that are steered are held to for the sake of the peak."""
        return self.outcome.cap_kw if self.outcome else math.inf

    def likely_kw(self) -> dict[str, float]:
        """What each car is probably drawing. A charger's profile may lag behind its setpoint."""
        powers_kw = {id: setpoint.power_kw for id, setpoint in self.setpoints.items()}
        for outlet in self.outlets:
            if outlet.session:
                powers_kw[outlet.session.id] = outlet.likely_kw(self.now())
        return {id: kw for id, kw in powers_kw.items() if id in self.sessions}

    def _steered_kw(self) -> float:
        """The same for all cars and the battery together."""
        is_apart = self.battery is not None and self.battery.outlet is None
        return sum(self.likely_kw().values()) + (
            self.battery.power_kw if self.battery and is_apart else 0
        )

    def regulate(self, signal: float) -> dict[str, float]:
        """Each car's power under a call from -1, draw more, to 1, draw less. [kW]"""
        powers_kw = {id: setpoint.power_kw for id, setpoint in self.setpoints.items()}
        if self.outcome:
            changes_kw = mean_change_kw(self.outcome.reserve, np.array([signal]))
            for id, change_kw in zip(self.outcome.setpoints, changes_kw.tolist(), strict=True):
                powers_kw[id] += change_kw
        return powers_kw

    async def refresh(self) -> None:
        """Decide again if anything has changed, or if the last decision is growing old."""
        async with self._deciding:
            now_s, step_at = self.now(), self._limit.step_at
            is_old = abs(now_s - self.decided_s) >= _OLDEST_DECISION_S
            is_new_step = step_at(now_s) != step_at(self.decided_s)
            if self.changed.is_set() or is_old or is_new_step or not self.history:
                started = time.perf_counter()
                await self._step(now_s)
                self.step_seconds = time.perf_counter() - started

    async def _step(self, now_s: float) -> None:
        self.changed.clear()
        snapshot = self.book.snapshot(now_s)
        self._accrue(now_s)
        if snapshot is not self._snapshot:
            await self._take_in(snapshot, now_s)
        limit = self._limit
        self.feeding.note_price(
            snapshot.market, limit.steps, limit.step_at(now_s), self.book.tariff
        )
        resting = {id for id, last in self.setpoints.items() if last.reason in _RESTING}
        unsteered_kw, held = self.outlets.beyond_control(now_s, resting)
        step_end_s = float(limit.steps.time_s(limit.step_at(now_s) + 1))
        sessions = sort_sessions(self._cars(), self.outlets, unsteered_kw, step_end_s)
        self._note_full_cars(sessions.idle_min_kw)
        idle_use = use_of([self.sessions[id] for id in sessions.idle_min_kw], self.outlets)

        # The cars that are steered go first, then those that draw nothing, and then the battery.
        outcome, setpoints, left, under_cap_kw = None, sessions.settled, limit.less(held), math.inf
        if sessions.to_decide:
            situation = self._situation(sessions.to_decide, snapshot, held, now_s)
            outcome = await self._decide(self._with_readings(situation, sum(unsteered_kw.values())))
            drawn_kw = _drawn_kw(outcome.setpoints)
            setpoints, left = (
                setpoints | outcome.setpoints,
                left.less(drawn_kw @ situation.cars.use),
            )
            under_cap_kw = outcome.cap_kw - drawn_kw.sum()
        if sessions.idle_min_kw:
            spare_kw = min(under_cap_kw, left.kw_at(now_s))
            circuits = left.circuits(idle_use, left.step_at(now_s))
            trickles = idle_setpoints(sessions.idle_min_kw, spare_kw, circuits)
            setpoints, left = setpoints | trickles, left.less(_drawn_kw(trickles) @ idle_use)
        self.setpoints = await self._with_two_way_power(setpoints, snapshot, left, now_s)

        self.outcome = outcome
        self.decided_s = now_s
        self.limit_falls_s = limit.next_fall_s(now_s)
        self._record(now_s)
        self._note_reserve(now_s)
        self.costs.note(self.sessions.values(), self.paid_prices, now_s)
        self.sessions.save_the_rest()
        self._report_faults(snapshot, sessions.to_decide, now_s)

    def _cars(self) -> list[Session]:
        """The open sessions, without that of a battery at a charger."""
        battery_id = self.battery.session_id if self.battery else None
        return [session for session in self.sessions.values() if session.id != battery_id]

    def _situation(
        self, sessions: list[Session], snapshot: MarketSnapshot, held: Floats, now_s: float
    ) -> Situation:
        """That of `sessions`, if so much of each row is `held` for cars that are not steered."""
        limit, on_since_s = self._limit, self.outcome.on_since_s if self.outcome else {}
        free = self.outlets.wiring.limits(limit.kw_at(now_s)) - held
        cars = as_cars(sessions, self.config, self.needs, self.outlets, on_since_s, now_s, free)
        past_sessions = self._arrivals(snapshot, now_s)
        situation = Situation(now_s, cars, snapshot, self.fit, limit.less(held), past_sessions)
        return self._with_reserve(situation)

    async def _with_two_way_power(
        self, cars: dict[str, Setpoint], snapshot: MarketSnapshot, left: SiteLimit, now_s: float
    ) -> dict[str, Setpoint]:
        """Hold the cars to the export limit, and then steer the battery in what they leave."""
        battery = self.battery
        if battery is None and all(setpoint.power_kw >= 0 for setpoint in cars.values()):
            return cars
        readings = self.meter_log.readings(left.steps, now_s) if self.meter_log else None
        base_kw = readings.present_base_kw(left.step_at(now_s)) if readings else 0.0
        drawn_kw = surely_drawn_kw(cars, self.outlets, now_s)
        cars = within_export_room(cars, room_kw=left.export_limit_kw + base_kw + drawn_kw)
        if battery is None:
            return cars
        cars_kw = drawn_kw + sum(min(setpoint.power_kw, 0) for setpoint in cars.values())
        await battery.decide(BatterySituation(now_s, snapshot, self.fit, left, cars_kw, readings))
        self.faults.report("battery", battery.fault)
        id = battery.session_id
        return cars | {id: Setpoint(battery.power_kw, Reason.BATTERY)} if id else cars

    def _report_faults(
        self, snapshot: MarketSnapshot, steered: list[Session], now_s: float
    ) -> None:
        last_departure_s = max((each.departure_s for each in steered), default=snapshot.soon_s)
        self.faults.report("prices", snapshot.fault(self.fit, last_departure_s))
        self.faults.advise(snapshot.advice(self.fit))
        for outlet in self.outlets:
            self.faults.report(f"outlet {outlet.key}", outlet.fault(now_s))

    def _note_full_cars(self, ids: Iterable[str]) -> None:
        """They have stopped drawing by themselves, so they will not count as short."""
        for id in ids:
            if not self.sessions[id].is_full:
                self.sessions.record(self.sessions[id], is_full=True)

    def _arrivals(self, snapshot: MarketSnapshot, now_s: float) -> Floats:
        """The past sessions. They matter only if cars share a limit or a bill."""
        if self._limit.limit_kw is None and self.meter_log is None:
            return _NO_SESSIONS
        period = (snapshot.market.start_s, snapshot.market.period_of(snapshot.slot))
        return self._past_sessions.as_of(now_s, period)

    def _with_reserve(self, situation: Situation) -> Situation:
        awards = self.commitment_log.awards(situation.now_s) if self.commitment_log else None
        return situation._replace(mean_calls=self.signal.calls.mean, awards=awards)

    def _note_reserve(self, now_s: float) -> None:
        if self.commitment_log is None:
            return
        sellable_kw = offered_kw = UpDown(0, 0)
        if outcome := self.outcome:
            sellable_kw = outcome.sellable_kw
            offered_kw = UpDown(outcome.reserve.up_kw.sum(), outcome.reserve.down_kw.sum())
        self.commitment_log.note(sellable_kw, offered_kw, now_s)

    def _with_readings(self, situation: Situation, unsteered_kw: float) -> Situation:
        if self.meter_log is None:
            return situation
        readings = self.meter_log.readings(situation.limit.steps, situation.now_s, unsteered_kw)
        return situation._replace(readings=readings, readings_revision=self.meter_log.revision)

    async def _decide(self, situation: Situation) -> Outcome:
        try:
            outcome = await asyncio.to_thread(self._decider.decide, situation)
        except Exception:  # whatever went wrong with the prices, the cars must still charge
            log.exception("The policy failed")
            self.faults.report(
                "policy", "The policy failed, so cars charge without waiting. See the log."
            )
            return await asyncio.to_thread(
                self._decider.decide, situation._replace(has_failed=True)
            )
        self.faults.report("policy", None)
        return outcome

    def distrust_the_past(self, now_s: float) -> None:
        """The clock has stepped, so no time that was noted by it tells how long ago it was."""
        self._accrued_s = now_s
        for outlet in self.outlets:
            outlet.profile_kw = max(outlet.profile_kw, outlet.fallback_kw)
            outlet.until_s = now_s + 60 * self.config.profiles.valid_minutes
            outlet.has_fallback = False
            outlet.forget_profile()
            outlet.watch.restart()

    def _accrue(self, now_s: float) -> None:
        """Credit each car with what its setpoint has delivered since the last step."""
        # After a long silence or a step of the clock, nobody knows what the cars have done.
        seconds = now_s - self._accrued_s
        if not -_CLOCK_SLACK_S < seconds <= _LONGEST_SILENCE_S:
            self.distrust_the_past(now_s)
            seconds = min(seconds, _TRUSTED_S)
        seconds = max(seconds, 0)
        hours, self._accrued_s = seconds / HOUR_S, now_s
        if self.meter_log:
            with self.faults.despite_failed_writes():
                self.meter_log.count_cars(self._steered_kw(), now_s - seconds, now_s)
        for outlet in self.outlets:
            if outlet.link and outlet.transaction is not None and outlet.allowed_kw(now_s):
                outlet.watch.offer(outlet.allowed_kw(now_s), seconds, now_s)
        for id, setpoint in self.setpoints.items():
            session = self.sessions.get(id)
            if session is None or not (setpoint.power_kw or session.discharge_kw):
                continue
            outlet_of_car, power_kw = self.outlets.of(session), setpoint.power_kw
            if power_kw > 0:
                session.assumed_kwh = _assumed_kwh(session, outlet_of_car, power_kw, hours)
            if self.feeding.accrue(session, outlet_of_car, power_kw, now_s - seconds, now_s):
                self.sessions.save_later([session])
        if self.battery:
            self.battery.accrue(now_s - seconds, now_s)

    async def _take_in(self, snapshot: MarketSnapshot, now_s: float) -> None:
        """Do what is due when a slot begins, or when new prices have come."""
        self._snapshot = snapshot
        self._limit = SiteLimit.of(self.config, snapshot.market)
        self.paid_prices = PaidPrices.of(
            snapshot.market, self._limit.steps, self.book.tariff, self.book.currency
        )
        self.sessions.save_later(
            each for each in self.sessions.values() if each.assumed_kwh and not each.charger
        )
        is_fitting = self.fitting is not None and not self.fitting.done()
        if not is_fitting and snapshot.needs_new_fit(self.fit):
            self.fitting = asyncio.create_task(self._refit(snapshot))
            if self.fit is None:  # a moment's wait spares every charger a needless profile
                await asyncio.wait([self.fitting], timeout=3)
        self.faults.report("meter", self.meter_log.fault(now_s) if self.meter_log else None)

    async def _refit(self, snapshot: MarketSnapshot) -> None:
        try:
            self.fit = await asyncio.to_thread(snapshot.fit)
        except InputError as error:
            self.faults.report("model", str(error))
        else:
            log.info("Fitted the price model to %d prices", snapshot.known_prices)
            self.faults.report("model", None)
            self.changed.set()

    def _record(self, now_s: float) -> None:
        """Keep the latest sample of each minute."""
        limits = [s.price_limit for s in self.setpoints.values() if math.isfinite(s.price_limit)]
        sample = Sample(
            time_s=now_s,
            price=float(self.paid_prices.price[self._limit.step_at(now_s)]),
            price_limit=float(np.median(limits)) if limits else math.nan,
            power_kw=sum(setpoint.power_kw for setpoint in self.setpoints.values()),
            limit_kw=self._limit.kw_at(now_s),
            cap_kw=self.cap_kw,
        )
        if self.history and self.history[-1].time_s // 60 == now_s // 60:
            self.history.pop()
        self.history.append(sample)


def _drawn_kw(setpoints: dict[str, Setpoint]) -> Floats:
    """A car that feeds back makes no room for others."""
    return np.array([max(setpoint.power_kw, 0) for setpoint in setpoints.values()], float)


def _assumed_kwh(session: Session, outlet: Outlet | None, power_kw: float, hours: float) -> float:
    """What a car has drawn since its last reading, after `hours` more at `power_kw`."""
    if not session.charger:
        return session.assumed_kwh + power_kw * hours
    # Only the meter may say that a charger's car is full.
    most_kwh = 0.9 * max(session.whole_kwh - session.metered_kwh, 0)
    if outlet and outlet.watch.is_unread:
        power_kw = outlet.watch.surely_drawn_kw(min(power_kw, outlet.profile_kw))
    else:
        most_kwh = min(session.max_kw * _TRUSTED_S / HOUR_S, most_kwh)
    return min(session.assumed_kwh + power_kw * hours, most_kwh)
