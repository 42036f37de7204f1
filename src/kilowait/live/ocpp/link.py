"""The exchange of messages with one charger, as far as all versions of OCPP agree on it."""

import asyncio
import json
from abc import ABC, abstractmethod
from collections.abc import Coroutine, Iterable
from contextlib import suppress
from typing import Any, ClassVar

from kilowait.live.config import log
from kilowait.live.controller import Controller
from kilowait.live.ocpp import samples
from kilowait.live.ocpp.charger_clock import TOLERATED_S, ChargerClock
from kilowait.live.ocpp.overlays import ChargerOverlays
from kilowait.live.ocpp.profiles import Abilities, Form, Period, Profile
from kilowait.live.ocpp.rpc import Handler, Rpc, Socket
from kilowait.live.ocpp.timing import Timing, began_s_of
from kilowait.live.ocpp.wire import ACCEPTED, Payload, amount, part, printable, stamp
from kilowait.live.outlet import OVERLAY_S, Fallback, Outlet
from kilowait.live.visits import Visits
from kilowait.prices.products import Product

Request = tuple[str, Payload]  # An action and its fields.

METER_INTERVAL_S = 60
HEARTBEAT_INTERVAL_S = 120
ANSWER_TIMEOUT_S = 20.0
# The service can steer without the answers of the set-up, so it waits less long for them.
SET_UP_TIMEOUT_S = 5.0
# A charger that connects again need not boot, nor say anything.
BOOT_WAIT_S = 2.0
# Many chargers refuse the whole list if they lack one of them. So shorter ones are tried in turn.
_MEASURANDS = [
    (samples.ENERGY, samples.CURRENT, samples.POWER, samples.SOC),
    (samples.ENERGY, samples.CURRENT, samples.POWER),
    (samples.ENERGY, samples.CURRENT),
    (samples.ENERGY,),
]


class ChargerLink(ABC):
    """The connection to one charger. There is a subclass for each version of OCPP."""

    version: ClassVar[str]
    # Notifications that need only an empty answer.
    acknowledged: ClassVar[tuple[str, ...]]
    # Whether it has profiles that are made for frequent updates.
    has_dynamic_profiles: ClassVar[bool] = False

    def __init__(self, name: str, socket: Socket, controller: Controller) -> None:
        self.name = name
        self.controller = controller
        self.charger = controller.config.chargers[name]
        connectors = (controller.outlets.get(name, n + 1) for n in range(self.charger.connectors))
        self.outlets = [outlet for outlet in connectors if outlet]
        self.clock = ChargerClock(min(each.heard_s for each in self.outlets), controller.now())
        self.visits = Visits(name, controller)
        self.is_ready = False
        self.model = ""
        self.abilities = Abilities()
        stored_form = controller.store.profile_form(name)
        self.form = Form(*json.loads(stored_form)) if stored_form else None  # the last that worked
        regulates = self.charger.regulation
        if regulates is None:
            sells_reserve = controller.config.market.reserve is not Product.NONE
            regulates = sells_reserve and self.has_dynamic_profiles
        self.regulates = regulates
        self.feeds_back = self.charger.two_way and self.has_dynamic_profiles
        self.overlays = None
        if self.regulates or self.feeds_back:
            self.overlays = ChargerOverlays(self, self.outlets, controller.now())
        self._is_cleared: set[int] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self._preparing: asyncio.Task[None] | None = None
        handlers: dict[str, Handler] = dict.fromkeys(self.acknowledged, lambda message: {})
        handlers |= {
            "BootNotification": self._boot_notification,
            "Heartbeat": lambda message: {"currentTime": stamp(controller.now())},
            "DataTransfer": lambda message: {"status": "UnknownVendorId"},
        }
        self._rpc = Rpc(name, self.version, socket, handlers | self.handlers(), controller.faults)

    @abstractmethod
    def handlers(self) -> dict[str, Handler]:
        """Those of the messages that differ between the versions."""

    @abstractmethod
    async def ask_abilities(self) -> list[str]:
        """The top stack level, the units and the most periods, as the charger writes them."""

    @abstractmethod
    async def configure(self, setting: str, value: str) -> bool:
        """Set the meter's `interval` or `measurands`, and return whether the charger accepts."""

    @abstractmethod
    async def ask_whether_it_runs(self, outlet: Outlet) -> None:
        """Ask after the connector's transaction, and tell `visits` if the charger has ended it."""

    @abstractmethod
    def profile_request(self, profile: Profile, form: Form) -> Request:
        """Build the request that sets a profile."""

    @abstractmethod
    def clear_request(self, connector: int, purpose: str | None) -> Request:
        """Build the request that clears the profiles of one purpose, or all."""

    @abstractmethod
    def clear_by_id_request(self, id: int) -> Request:
        """Build the request that clears one profile."""

    @abstractmethod
    def start_request(self, connector: int, profile: tuple[Profile, Form] | None) -> Request:
        """Build the request that starts a transaction."""

    @abstractmethod
    def state_requests(self) -> list[Request]:
        """Build the requests that make the charger say what is going on."""

    def open(self) -> None:
        """The charger has connected. It gets no request before it has booted or spoken."""
        for outlet in self.outlets:
            outlet.link, outlet.has_fallback = self, False
            outlet.forget_profile()
            outlet.watch.restart()
        self.controller.changed.set()
        self.visits.doubt_transactions(self.outlets)
        self._in_background(self._begin_anyway())

    def close(self) -> None:
        """The charger has gone."""
        self._stop_asking()
        for outlet in self.outlets:
            if outlet.link is self:  # Otherwise the charger has already connected again.
                outlet.link = None
                self.controller.faults.report(f"{self.name} clock", None)
        self.controller.changed.set()

    async def receive(self, frame: str) -> None:
        """Handle one frame."""
        await self._rpc.receive(frame)
        self.visits.end_lost_transactions()
        for outlet in self.outlets:
            outlet.heard_s = self.controller.now()
        if not self.is_ready:
            self._begin()

    def ask_for_a_sign_of_life(self) -> None:
        """Any answer will do, even an error."""

        async def ask() -> None:
            with suppress(OSError):
                await self.ask(("TriggerMessage", {"requestedMessage": "Heartbeat"}))

        self._in_background(ask())

    def note_time(self, timestamp: object) -> None:
        """Compare the timestamp of a message with our clock."""
        if self.clock.note(timestamp, self.controller.now()):
            self._send_profiles_again()
        for outlet in self.outlets:
            is_datable = outlet.late_start_s and not self.clock.is_catching_up(
                self.controller.now()
            )
            if outlet.session and is_datable:
                began_s, outlet.late_start_s = began_s_of(outlet, self.clock), None
                self.controller.sessions.record(outlet.session, transaction_s=began_s)
        fault = self.clock.fault
        self.controller.faults.report(f"{self.name} clock", fault and f"{self.name} {fault}")

    def note_time_of_status(self, timestamp: object) -> None:
        """This is all that an idle charger tells of its clock."""
        if self.clock.doubt(timestamp, self.controller.now()):
            self._send_profiles_again()

    def can_time(self, outlet: Outlet) -> bool:
        """Whether a profile for this connector will expire when it should."""
        is_off = abs(self.clock.ahead_s) > TOLERATED_S and self.controller.config.site.is_limited
        return not is_off or outlet.transaction is None or bool(began_s_of(outlet, self.clock))

    async def ask(self, request: Request) -> Payload:
        """The answer, which is empty if it is an error. Raises `OSError` if none comes."""
        return await self._rpc.call(*request, ANSWER_TIMEOUT_S) or {}

    async def ask_briefly(self, request: Request) -> Payload:
        """The same for a request of the set-up."""
        return await self._rpc.call(*request, SET_UP_TIMEOUT_S) or {}

    async def ask_if_it_can(self, request: Request) -> Payload:
        """The same for a request that a charger may leave unanswered."""
        with suppress(TimeoutError):
            return await self.ask_briefly(request)
        return {}

    async def send_limit(
        self, outlet: Outlet, power_kw: float, now_s: float, until_s: float
    ) -> bool:
        """Allow `power_kw` until `until_s`, and the connector's share after that.

        Returns whether the charger accepted. Raises `OSError` if it does not answer.
        """
        if self._preparing:
            await asyncio.wait([self._preparing])
        config, session = self.controller.config, outlet.session
        timing = Timing(now_s, until_s, int(60 * config.profiles.valid_minutes), self.clock)
        is_idle = outlet.transaction is None
        # The transaction's own limit comes first, so that it holds while the default is replaced.
        is_limited = is_idle or await self._limit_transaction(outlet, timing, power_kw)
        if outlet.connector not in self._is_cleared:
            await self.ask_if_it_can(self.clear_request(outlet.connector, "TxDefaultProfile"))
            self._is_cleared.add(outlet.connector)
        if not is_limited:
            outlet.has_fallback = False
            if config.site.is_limited:
                await self._set(timing.share(outlet))
            return False
        if config.site.is_limited and (is_idle or not outlet.has_fallback):
            outlet.fallback, outlet.has_fallback = await self._set_default(outlet, timing), True
        is_unlimited = is_idle and outlet.fallback is Fallback.FULL_POWER
        # A charger may stop at 0 A. It is then started again only when its car is to charge.
        if (
            session
            and session.may_start
            and (power_kw or is_unlimited or not session.start_message)
        ):
            outlet.refuses_start = not await self._start(outlet, timing, power_kw)
        return not is_unlimited

    async def send_overlay(
        self, outlet: Outlet, power_kw: float, form: Form, now_s: float, is_update: bool
    ) -> bool:
        """Without dynamic profiles, each overlay is a whole profile that needs a right clock."""
        if self.clock.is_wrong:
            return False
        start_s, periods = int(now_s - TOLERATED_S), [Period(0, power_kw)]
        duration_s = int(now_s) + OVERLAY_S - start_s
        overlay = Profile(
            outlet.connector, start_s, periods, outlet.transaction, duration_s, is_overlay=True
        )
        return await self._is_accepted_at_once(self.profile_request(overlay, form))

    async def clear_profile(self, id: int) -> bool:
        """Return whether the charger surely has no profile with this id any more."""
        answer = await self.ask_if_it_can(self.clear_by_id_request(id))
        return answer.get("status") in ("Accepted", "Unknown")

    async def _limit_transaction(self, outlet: Outlet, timing: Timing, power_kw: float) -> bool:
        """One that began without the service may hold another controller's profile."""
        is_adopted = outlet.session is not None and outlet.session.start_message is None
        if is_adopted and outlet.cleared_session != outlet.session_id:
            await self.ask_if_it_can(self.clear_request(outlet.connector, "TxProfile"))
            outlet.cleared_session = outlet.session_id
        is_accepted = await self._set(timing.of_transaction(outlet, power_kw))
        if is_accepted and self.overlays:
            self.overlays.note_ceiling(outlet, power_kw, self.form, timing.until_s)
            is_accepted = await self.overlays.make_room(outlet, timing.now_s)
        if not is_accepted and self.visits.is_doubted(outlet):
            await self.ask_whether_it_runs(outlet)
        return is_accepted

    def _boot_notification(self, message: Payload) -> Payload:
        """Accept the charger. It may have lost its profiles, so they are all sent again."""
        station = part(message, "chargingStation")
        names = [message.get("chargePointVendor"), message.get("chargePointModel")]
        names += [station.get("vendorName"), station.get("model")]
        self.model = " ".join(filter(None, map(printable, names)))
        self._stop_asking()
        self.is_ready = False
        self.visits.doubt_transactions(self.outlets)
        for outlet in self.outlets:
            outlet.has_fallback = outlet.rejects = False
            outlet.forget_profile()
        now = stamp(self.controller.now())
        return ACCEPTED | {"currentTime": now, "interval": HEARTBEAT_INTERVAL_S}

    def _send_profiles_again(self) -> None:
        for outlet in self.outlets:
            outlet.has_fallback = False
            outlet.forget_profile()
        self.controller.changed.set()

    def _in_background(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    def _stop_asking(self) -> None:
        for task in self._tasks:
            task.cancel()
        self._rpc.abandon()

    async def _begin_anyway(self) -> None:
        await asyncio.sleep(BOOT_WAIT_S)
        self._begin()

    def _begin(self) -> None:
        self._stop_asking()
        self.is_ready, self._is_cleared = True, set()
        self._preparing = self._in_background(self._prepare_for_profiles())
        self._in_background(self._set_up(after=self._preparing))
        self.controller.changed.set()

    async def _prepare_for_profiles(self) -> None:
        """Ask what it supports, and clear its common default. An installer's maximum stays."""
        with suppress(ConnectionError):
            top_level, units, periods = await self.ask_abilities()
            takes_amps = not units or any(word in units.lower() for word in ("a", "current"))
            self.abilities = Abilities(
                top_stack_level=_count(top_level),
                units=("A", "W") if takes_amps else ("W", "A"),
                most_periods=_count(periods),
            )
            await self.ask_if_it_can(self.clear_request(0, "TxDefaultProfile"))

    async def _set_up(self, after: asyncio.Task[None]) -> None:
        """Ask for regular readings, and for what has happened. A charger may refuse all that."""
        await asyncio.wait([after])
        with suppress(OSError):
            has_interval = await self.configure("interval", str(METER_INTERVAL_S))
            with_export = [(*each, samples.EXPORT) for each in _MEASURANDS if self.feeds_back]
            for measurands in with_export + _MEASURANDS:
                if await self.configure("measurands", ",".join(measurands)):
                    break
            if not has_interval:
                log.info("%s keeps its own interval between meter readings", self.name)
            for request in self.state_requests():
                await self.ask_briefly(request)

    async def _set_default(self, outlet: Outlet, timing: Timing) -> Fallback:
        may_take_two = self.abilities.most_periods != 1 and outlet.fallback is not Fallback.SHARE
        if may_take_two and await self._set(timing.waiting_then_share(outlet)):
            return Fallback.WAITS_THEN_SHARE
        return Fallback.SHARE if await self._set(timing.share(outlet)) else Fallback.FULL_POWER

    async def _set(self, profiles: Iterable[Profile]) -> bool:
        """Try each profile in each form until the charger accepts one."""
        forms = list(dict.fromkeys(filter(None, [self.form, *self.abilities.forms()])))
        if self.overlays and (top := self.abilities.top_stack_level):  # They need the top level.
            forms = [form for form in forms if form.stack_level < top]
        for profile in profiles:
            for form in forms:
                if await self._is_accepted(self.profile_request(profile, form)):
                    self._remember(form)
                    return True
        return False

    def _remember(self, form: Form) -> None:
        if form != self.form:
            self.form = form
            with self.controller.faults.despite_failed_writes():
                self.controller.store.save_profile_form(self.name, json.dumps(form))

    async def _start(self, outlet: Outlet, timing: Timing, power_kw: float) -> bool:
        """Start a transaction, if possible with its first limit."""
        outlet.was_asked_to_start = True
        if self.form and outlet.transaction is None:
            profile = next(timing.of_transaction(outlet, power_kw))
            if await self._is_accepted(self.start_request(outlet.connector, (profile, self.form))):
                return True
        return await self._is_accepted(self.start_request(outlet.connector, None))

    async def _is_accepted(self, request: Request) -> bool:
        return (await self.ask(request)).get("status") == "Accepted"

    async def _is_accepted_at_once(self, request: Request) -> bool:
        return (await self.ask_if_it_can(request)).get("status") == "Accepted"


def _count(written: str) -> int | None:
    number = amount(written)
    return None if number is None or not 0 <= number < 2**31 else int(number)
