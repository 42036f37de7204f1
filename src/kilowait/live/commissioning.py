"""Tries out one charger, with the same service that will later steer it."""

import asyncio
import math
import signal
import socket
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from kilowait.live.config import MIN_AMPS, Charger, Config, Server
from kilowait.live.metering.watch import CarWatch
from kilowait.live.ocpp.link import METER_INTERVAL_S, ChargerLink
from kilowait.live.outlet import Fallback, Outlet
from kilowait.live.service import Service

_POLL_S = 0.2
# A charger that starts by itself has done so after this long.
_STARTING_S = 20
_NEED_KWH = 1000
_FALLBACKS = {
    Fallback.WAITS_THEN_SHARE: "Works: a default profile keeps the limit if the service stops.",
    Fallback.SHARE: "Works: a default of one period. Its share is held free even with no car.",
    Fallback.FULL_POWER: "Fails: it takes no default profile, so its full power is held free.",
}


@dataclass
class Findings:
    """What a trial has shown so far."""

    lines: list[str] = field(default_factory=list)
    needs_remote_start: bool = False

    @property
    def is_ready(self) -> bool:
        """Whether nothing has failed or is left untried."""
        return not any(line.startswith(("Fails", "Not tried")) for line in self.lines)


def trial_config(server: Server, name: str, charger: Charger) -> Config:
    """A site of this one charger, whose car charges at once and at the least current."""
    keys = {"password", "weak_password", "max_kw", "volts", "connectors"}
    table = {key: getattr(charger, key) for key in keys} | {"phases": charger.phase_count}
    return Config.model_validate(
        {
            "server": server,
            "site": {"limit_amps": MIN_AMPS, "volts": charger.volts, "energy_kwh": _NEED_KWH},
            "profiles": {"min_interval_minutes": 1, "valid_minutes": 10},
            "chargers": {name: table},
        }
    )


class Trial:
    """Watches the only charger of a service. `say` gets each finding as it is made."""

    def __init__(self, service: Service, wait_s: float, say: Callable[[str], None]) -> None:
        self.findings = Findings()
        self._service = service
        self._controller = service.controller
        self._outlets = list(service.controller.outlets)
        self._wait_s = wait_s
        self._say = say
        self._is_stopped = False

    async def run_on(self, listener: socket.socket) -> None:
        """Serve until the trial is over."""
        server = self._service.server([])
        serving = asyncio.create_task(server.serve([listener]))
        await asyncio.sleep(_POLL_S)
        # The server would hang up at Ctrl-C, but the trial must first clear its limit.
        signal.signal(signal.SIGINT, lambda *_: setattr(self, "_is_stopped", True))
        try:
            await self.run()
        finally:
            server.should_exit = True
            await serving

    async def run(self) -> None:
        """Go through the steps. Each needs the one before it."""
        try:
            link = await self._connection()
            outlet = await self._car() if link and await self._takes_a_profile(link) else None
            if outlet and await self._starts(outlet):
                await self._check_meter(outlet)
        except InterruptedError:
            self._find("Not tried: the rest, because the trial was stopped.")
        if isinstance(last_link := self._outlets[0].link, ChargerLink):
            if last_link.clock.fault:
                self._find(f"Note: it {last_link.clock.fault}")
            await self._clear_profiles(last_link)

    async def _connection(self) -> ChargerLink | None:
        first = self._outlets[0]
        await self._until(lambda: first.link is not None and first.link.is_ready)
        link = first.link
        if not isinstance(link, ChargerLink):
            self._find("Fails: it did not connect. Check its address, its password and the host.")
            return None
        self._find(f"Works: {link.model or 'it'} connects with OCPP {link.version}.")
        return link

    async def _takes_a_profile(self, link: ChargerLink) -> bool:
        first = self._outlets[0]
        await self._until(lambda: first.has_fallback or first.rejects)
        if not first.has_fallback and link.form is None:
            self._find("Fails: it rejects or does not answer profiles. Turn on smart charging.")
            return False
        self._find(_FALLBACKS[first.fallback])
        return True

    async def _car(self) -> Outlet | None:
        self._say("Plug in a car that is not full. It will charge at 6 A for a few minutes.")
        await self._until(lambda: any(outlet.session for outlet in self._outlets))
        outlet = next((outlet for outlet in self._outlets if outlet.session), None)
        if outlet is None:
            self._find("Not tried: the limit and the meter, because no car was plugged in.")
        return outlet

    async def _starts(self, outlet: Outlet) -> bool:
        def has_started() -> bool:
            session = outlet.session
            return session is None or (outlet.transaction is not None and session.is_authorised)

        await self._until(has_started, _STARTING_S)
        if outlet.session and not has_started():
            self._say("It has not started by itself, so it is asked to. That may take a minute.")
            self._controller.sessions.record(outlet.session, may_start=True)
            outlet.request_profile()
            await self._until(has_started)
            self.findings.needs_remote_start = has_started()
        if outlet.transaction is None:
            self._find("Fails: it does not start, even when it is asked to. Try it with a card.")
            return False
        how = "when it is asked to" if self.findings.needs_remote_start else "without being asked"
        self._find(f"Works: it starts {how}.")
        return True

    async def _check_meter(self, outlet: Outlet) -> None:
        watch, link = outlet.watch, outlet.link
        self._say("Waiting for its meter readings.")
        await self._until(lambda: outlet.disobeys or (watch.is_measured and watch.measured_kw > 0))
        await self._until(lambda: outlet.disobeys or bool(watch.phases), 1.5 * METER_INTERVAL_S)
        if outlet.rejects or not isinstance(link, ChargerLink) or link.form is None:
            self._find("Fails: it rejects every form of profile. Turn on its smart charging.")
            return
        self._find(
            f"Works: it accepts limits in {link.form.unit}, at level {link.form.stack_level}."
        )
        for line in _about_the_meter(watch, outlet.charger):
            self._find(line)

    async def _clear_profiles(self, link: ChargerLink) -> None:
        """Otherwise the charger would stay at 6 A."""
        await asyncio.gather(*self._service.steering.sending)
        try:
            answers = [
                await link.ask_briefly(link.clear_request(outlet.connector, None))
                for outlet in self._outlets
            ]
        except OSError:
            answers = [{}]
        if link.form and not all(answers):
            self._find("Note: it did not clear the trial's limit. The service will replace it.")

    async def _until(self, is_done: Callable[[], bool], most_s: float = math.inf) -> None:
        end_s = self._controller.now() + min(self._wait_s, most_s)
        while not is_done() and self._controller.now() < end_s:
            if self._is_stopped:
                raise InterruptedError
            await self._service.tick()
            for words in self._controller.faults.incidents():
                if f"Note: {words}" not in self.findings.lines:
                    self._find(f"Note: {words}")
            await asyncio.sleep(_POLL_S)

    def _find(self, line: str) -> None:
        self.findings.lines.append(line)
        self._say(line)


def _about_the_meter(watch: CarWatch, charger: Charger) -> Iterator[str]:
    if watch.ignores:
        yield (
            f"Fails: it draws more than the {charger.min_kw:.1f} kW that {MIN_AMPS} A should give. "
            "It ignores its profiles, or it has more phases than you gave."
        )
    elif not watch.measured_kw:
        yield "Fails: its meter shows no energy. Check its meter values, and that the car has room."
    else:
        yield f"Works: it keeps to {MIN_AMPS} A. Its meter shows {watch.measured_kw:.1f} kW."
        if watch.phases:
            yield f"Works: it reports currents. This car uses {len(watch.phases)} of its phases."
        elif charger.phase_count > 1:
            yield "Note: no current of each phase was seen, so its cars count on all phases."


def settings_table(name: str, charger: Charger, findings: Findings, password: str | None) -> str:
    """The charger's table for the settings file. Only a new `password` is written in it."""
    lines = [
        f'[chargers."{name}"]' if "." in name or not name.isascii() else f"[chargers.{name}]",
        f'password = "{password}"' if password else '# password = "write the one that it has here"',
        *["weak_password = true"] * charger.weak_password,
        f"max_kw = {charger.max_kw:g}",
        f"phases = {charger.phase_count}",
        *[f"connectors = {charger.connectors}"] * (charger.connectors > 1),
        *["remote_start = true"] * findings.needs_remote_start,
    ]
    return "\n".join(lines)
