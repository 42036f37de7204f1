"""Seeded nights on sites whose chargers have random quirks. Run: python tests/nights.py 1000

The frames pass in memory, to be quick. All is judged by what the simulated chargers really draw.
"""

import asyncio
import logging
import math
import sys
import tempfile
from collections import Counter
from datetime import UTC, datetime
from multiprocessing import get_context
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from ocpp import messages
from quirky import CLOCK_ERRORS_S, QUIRKS, VOLTS, Car, QuirkyCharger
from scipy.optimize import linprog

from kilowait.live.config import Config
from kilowait.live.ocpp import link as links
from kilowait.live.ocpp.endpoint import LINK_CLASSES
from kilowait.live.service import Service

EVENING_S = datetime(2025, 6, 10, 22, tzinfo=UTC).timestamp()
TICK_S, TICKS = 240, 120  # until 06:00
LAST_TROUBLE_TICK = 75
# A car could finish if a linear program fills all cars within this share of what is left of the
# limits. The rest is for what the program leaves out, such as the least current of 6 A.
SHARE_TO_COUNT_ON = 0.75
# One reading shows that a charger disobeys, and the next step makes room.
TICKS_TO_REACT = 3
MUST_SHOW = {
    "rejects": "{} rejects",
    "no meter": "{} sends no usable",
    "faulted": "{} reports a fault",
    "Wh called kWh": "{} seems to mix up",
    **dict.fromkeys([*CLOCK_ERRORS_S, "garbled"], "{} has a clock"),
}


class Night:
    def __init__(self, seed, folder):
        self.rng, self.folder, self.now_s = np.random.default_rng(seed), folder, EVENING_S
        rng, self.service, self.links, self.shown = self.rng, None, {}, set()
        self.limit_amps, self.garage_amps = (
            rng.choice([20, 25, 32, 40, 50]),
            rng.choice([16, 20, 32]),
        )
        self.bays = [self._bay(f"c{number}") for number in range(rng.integers(3, 6))]
        self.down, self.disk_full = self._trouble(0.4, 25), self._trouble(0.3, 8)
        cheap = rng.choice(["22:00-23:00", "00:00-03:00", "03:00-06:00", "05:00-08:00"])
        periods = f'[{{per_kwh = -0.2, hours = "{cheap}"}}]'
        (folder / "tariff.toml").write_text(
            f'currency = "EUR"\nimport = {{per_kwh = 0.3, periods = {periods}}}'
        )
        self.config = Config(
            server={"token": "token-of-the-test-site"},
            market={"tariff": "tariff.toml", "timezone": "UTC"},
            site={
                "limit_amps": self.limit_amps,
                "circuits": {"garage": self.garage_amps},
                "departure": "06:00",
            },
            chargers={bay.charger.name: bay.settings for bay in self.bays},
        )

    def _trouble(self, chance, most_ticks):
        start = self.rng.integers(2, LAST_TROUBLE_TICK - most_ticks)
        return (
            range(start, start + self.rng.integers(1, most_ticks))
            if self.rng.random() < chance
            else range(0)
        )

    def _bay(self, name):
        rng = self.rng
        quirks = {str(rng.choice(group)) for group in QUIRKS if rng.random() < 0.3}
        wiring = tuple(np.roll([0, 1, 2], rng.integers(3))[: rng.choice([1, 3, 3])].tolist())
        max_amps, need_kwh = rng.choice([16, 16, 32]), rng.uniform(3, 11)
        settings = {
            "password": "password-of-a-charger",
            "max_kw": max_amps * VOLTS * len(wiring) / 1000,
            "phases": len(wiring),
            "wiring": "".join(f"L{phase + 1}" for phase in wiring) if rng.random() < 0.85 else None,
            "circuit": "garage" if rng.random() < 0.4 else None,
            "remote_start": "needs start" in quirks,
            "energy_kwh": need_kwh,
        }
        return SimpleNamespace(
            charger=QuirkyCharger(
                name, rng.choice(["1.6", "2.0.1"]), self.now_s, quirks, wiring, max_amps
            ),
            car=Car(need_kwh + rng.uniform(0, 15), rng.choice([1, 3]), rng.choice([16, 16, 32])),
            settings=settings,
            arrives=0 if "mid charge" in quirks else rng.integers(1, 45),
            offline=self._trouble(0.25, 30),
            resets=rng.integers(45, TICKS) if "resets" in quirks else None,
            seen_to_disobey=0,
            unstored_kwh=0,
        )

    async def run(self):
        """Returns what went wrong, and whether the cars could finish."""
        wrongs, troubles = [], [self.down, self.disk_full, *(bay.offline for bay in self.bays)]
        calm_tick = max(max(each.stop for each in troubles) + TICKS_TO_REACT, TICKS_TO_REACT)
        for tick in range(TICKS):
            await self._happen(tick)
            # A car that charged before the night began draws what it likes until it is reached.
            wrongs += self._overloads(tick, is_steered=False) if tick else []
            await self._steer()
            wrongs += self._overloads(tick, is_steered=True)
            if tick == calm_tick:
                could_finish = self._could_finish(tick)
            self.now_s += TICK_S
            for bay in self.bays:
                await bay.charger.advance(self.now_s)
        wrongs += self._wrong_energies(could_finish) + self._wrong_notices()
        await self._stop()
        return wrongs, could_finish

    async def _happen(self, tick):
        if tick in self.down and self.service:
            # Of a car that came while the disk was full, a killed service can remember nothing.
            # Its count begins again at the first reading in the charger's queue.
            for bay in self.bays:
                if bay.arrives in self.disk_full and tick - 1 in self.disk_full:
                    bay.unstored_kwh = bay.car.drawn_kwh + bay.charger.power_kw * TICK_S / 3600
            await self._stop()
        if tick not in self.down and self.service is None:
            self.service = Service(self.config, self.folder, lambda: self.now_s)
        if self.service:
            self.service.controller.store._db.execute(f"PRAGMA query_only={tick in self.disk_full}")
        for bay in self.bays:
            if tick == bay.arrives == 0:
                await bay.charger.plug_in(bay.car)
            is_reachable = self.service is not None and tick not in bay.offline
            if is_reachable != (bay.charger.name in self.links):
                await (self._connect if is_reachable else self._disconnect)(bay.charger)
            if tick == bay.arrives > 0:
                await bay.charger.plug_in(bay.car)
            if tick == bay.resets:
                bay.charger.reset_register()

    async def _connect(self, charger):
        kind = LINK_CLASSES["ocpp1.6" if charger.is_16 else "ocpp2.0.1"]
        link = kind(charger.name, SimpleNamespace(send=charger.receive), self.service.controller)
        self.links[charger.name], charger.send = link, link.receive
        link.open()
        if "deaf until boot" in charger.quirks:
            await self._steer()
        await charger.greet()

    async def _disconnect(self, charger):
        charger.go_offline()
        self.links.pop(charger.name).close()

    async def _stop(self):
        """As if it were killed."""
        for bay in self.bays:
            if bay.charger.name in self.links:
                await self._disconnect(bay.charger)
        self.service.controller.store.close()
        self.service = None

    async def _steer(self):
        """The service steers every second. So it goes on here until it has nothing more to send."""
        for _ in range(8 if self.service else 0):
            await self.service.tick()
            self.shown.update(self.service.controller.faults)
            if not self.service.steering.sending and not self.service.controller.changed.is_set():
                return
            await asyncio.gather(*self.service.steering.sending)
            await asyncio.gather(*(bay.charger.settled() for bay in self.bays))

    def _circuits(self):
        garage = [bay for bay in self.bays if bay.settings["circuit"]]
        return [(self.bays, self.limit_amps), (garage, self.garage_amps)]

    def _overloads(self, tick, is_steered):
        for bay in self.bays if is_steered else ():
            is_shown = (
                bay.charger.send and _disobeys(bay.charger) and _readings_show_it(bay.charger)
            )
            bay.seen_to_disobey = bay.seen_to_disobey + 1 if is_shown else 0
        wrongs, drawn = [], {id(bay): bay.charger.amps for bay in self.bays}
        for bays, limit_amps in self._circuits():
            for phase in range(3):
                on_it = [bay for bay in bays if drawn[id(bay)] and phase in bay.charger.phases]
                obedient = [bay for bay in on_it if not _disobeys(bay.charger)]
                known = [bay for bay in on_it if bay.seen_to_disobey > TICKS_TO_REACT]
                could_give_way = is_steered and any(bay.charger.send for bay in obedient)
                counted = obedient + [
                    bay for bay in known if could_give_way and _disobeys(bay.charger)
                ]
                if (amps := sum(drawn[id(bay)] for bay in counted)) > limit_amps + 1e-6:
                    wrongs.append(
                        f"overload at tick {tick}: {amps:.1f} A of {limit_amps} on L{phase + 1}"
                    )
        return wrongs

    def _could_finish(self, tick):
        """From the end of the last outage on. A charger that may disobey holds all its power."""
        ticks = np.arange(tick, TICKS - 4)
        held = {
            id(bay)
            for bay in self.bays
            if bay.charger.quirks & {"rejects", "ignores", "no default"}
        }
        bounds, rows, limits = [], [], []
        for number, bay in enumerate(self.bays):
            amps = min(bay.charger.max_amps, bay.car.max_amps)
            if "mid charge" in bay.charger.quirks and bay.charger.quirks & CLOCK_ERRORS_S.keys():
                amps = 6  # No profile can be timed for it, so it is held to its share.
            bounds += [(0, amps * (each > bay.arrives + TICKS_TO_REACT)) for each in ticks]
            kwh_per_amp = min(bay.car.phases, len(bay.charger.wiring)) * VOLTS * TICK_S / 3.6e6
            rows.append(
                -kwh_per_amp
                * np.kron(np.arange(len(self.bays)) == number, np.ones(len(ticks)))[None]
            )
            limits.append([bay.car.drawn_kwh - bay.settings["energy_kwh"]])
        for bays, limit_amps in self._circuits():
            for phase in range(3):
                use = [
                    _reserves(bay, phase) * (id(bay) not in held) * any(bay is b for b in bays)
                    for bay in self.bays
                ]
                left = limit_amps - sum(
                    _held_amps(bay, limit_amps / len(bays), phase) for bay in bays
                )
                rows.append(np.kron(use, np.eye(len(ticks))))
                limits.append(np.full(len(ticks), SHARE_TO_COUNT_ON * left * (left >= 8)))
        return linprog(
            np.zeros(len(bounds)), np.vstack(rows), np.concatenate(limits), bounds=bounds
        ).success

    def _wrong_energies(self, could_finish):
        wrongs, sessions = [], {s.charger: s for s in self.service.controller.sessions.values()}
        for bay in self.bays:
            name, quirks, drawn_kwh = bay.charger.name, bay.charger.quirks, bay.car.drawn_kwh
            if could_finish and drawn_kwh < bay.settings["energy_kwh"] - 0.1:
                wrongs.append(
                    f"short: {name} has {drawn_kwh:.1f} of {bay.settings['energy_kwh']:.1f} kWh"
                )
            # These hide what was drawn in an interval or two. Power is only a rough measure.
            has_gaps = bool(quirks & {"resets", "mid charge", "Wh called kWh", "stray zero"})
            slack_kwh = 0.1 + has_gaps * 2 * bay.settings["max_kw"] * TICK_S / 3600
            is_rough = quirks & {"no meter", "only power"}
            counted_kwh = sessions[name].metered_kwh if name in sessions else math.nan
            least_kwh = drawn_kwh - slack_kwh - bay.unstored_kwh
            is_right = least_kwh <= counted_kwh <= drawn_kwh + slack_kwh
            if name not in sessions or not (is_right or is_rough):
                wrongs.append(f"metering: {name} drew {drawn_kwh:.1f} kWh, not {counted_kwh:.1f}")
        return wrongs

    def _wrong_notices(self):
        due, shown, wrongs = set(), " ".join(self.shown), []
        for bay in self.bays:
            name, quirks = bay.charger.name, bay.charger.quirks
            hidden = {"no meter", "Wh called kWh"} if bay.car.drawn_kwh < 2 else set()
            due |= {MUST_SHOW[quirk].format(name) for quirk in (quirks - hidden) & MUST_SHOW.keys()}
            due |= {f"{name} is offline"} if set(bay.offline) - set(self.down) else set()
            for quirk in {"rejects", "ignores"} - quirks:
                if f"{name} {quirk}" in shown and "no default" not in quirks:
                    wrongs.append(f"false notice: {name} {quirk}")
            wrongs += [f"refused: {name} got {code}" for code in bay.charger.errors]
        return wrongs + [f"not shown: {words}" for words in due if words not in shown]


def _disobeys(charger):
    is_unlimited = charger.limit_amps is None and charger.quirks & {"rejects", "no default"}
    is_foreign = "no default" in charger.quirks and charger.limit_amps == 32
    return bool(is_unlimited or is_foreign or charger.quirks & {"ignores", "rejects"})


def _readings_show_it(charger):
    if charger.quirks & {"rejects", "no default"}:
        return True
    if "no meter" in charger.quirks:
        return False
    # Without currents, a car on one phase looks like one that draws a third on each.
    share = len(charger.phases) / len(charger.wiring) if "no currents" in charger.quirks else 1
    return charger.amps * share > 1.2 * (charger.limit_amps or 0) + 3


def _reserves(bay, phase):
    """The amps to keep free on a phase for each that the car draws, given what can be known."""
    charger, is_wired = bay.charger, bay.settings["wiring"]
    if not charger.quirks & {"no currents", "no meter"}:
        return float(phase in charger.wiring[: bay.car.phases] or not is_wired)
    return float(phase in charger.wiring or not is_wired) * max(
        charger.max_amps / bay.car.max_amps, 1
    )


def _held_amps(bay, share_amps, phase):
    charger = bay.charger
    if bay.settings["wiring"] and phase not in charger.wiring:
        return 0
    if charger.quirks & {"rejects", "ignores", "no default"}:
        return charger.max_amps
    return max(share_amps, 6) if "one period" in charger.quirks else 0


async def _at_once(work, *arguments):
    return work(*arguments)


def night(seed):
    """To be quick, it waits little for a mute charger, and decides without a thread."""
    memory = "/dev/shm" if Path("/dev/shm").is_dir() else None
    with (
        patch.object(links, "SET_UP_TIMEOUT_S", 0.002),
        patch.object(asyncio, "to_thread", _at_once),
        tempfile.TemporaryDirectory(dir=memory) as folder,
    ):
        return asyncio.run(Night(seed, Path(folder)).run())


def quietly(seed):
    """The tests check what is sent against the schemas. That would take a third of the time."""
    logging.disable(logging.WARNING)
    with patch.object(messages, "_validate_payload", lambda *_: None):
        return seed, *night(seed)


if __name__ == "__main__":
    seeds, totals = range(*map(int, sys.argv[1:])), Counter()
    with get_context("spawn").Pool() as pool:
        for done, (seed, wrongs, could_finish) in enumerate(pool.imap_unordered(quietly, seeds), 1):
            totals.update({"could finish": could_finish, "failed": bool(wrongs)})
            if wrongs:
                print(f"Night {seed}: {len(wrongs)} wrong. {'; '.join(wrongs[:2])}", flush=True)
            if done % 100 == 0 or done == len(seeds):
                print(f"{done} of {len(seeds)} nights: {dict(totals)}", flush=True)
    sys.exit(bool(totals["failed"]))
