"""Runs the service on a simulated site, with a fast clock."""

import asyncio
import secrets
from datetime import datetime
from itertools import cycle
from pathlib import Path

import numpy as np
from pydantic import SecretStr

from kilowait._support import clock
from kilowait.live.config import Charger, Config, MarketTerms, SiteTerms, log
from kilowait.live.feeds import intervals
from kilowait.live.service import Service
from kilowait.live.simulated import SimulatedCharger
from kilowait.prices.grid import Interval
from kilowait.readers.prices import read_prices
from kilowait.simulate.demo import TIMEZONE, sample_data

_CHARGERS = 8
# Each step moves the simulated clock by `_STEP_S`, and takes about `_PAUSE_S` of real time.
_STEP_S = 60
_PAUSE_S = 0.2
_SLOT_S = 900
_START = datetime(2025, 5, 1, 17, tzinfo=clock.zone(TIMEZONE))


class Demo:
    """Cars come in the evening and leave in the morning. An hour passes in about twelve seconds."""

    def __init__(self, config: Config, folder: Path) -> None:
        chargers = {
            f"bay-{number}": Charger(password=SecretStr(secrets.token_hex(10)), max_kw=7.36)
            for number in range(1, _CHARGERS + 1)
        }
        server = config.server.model_copy(update={"certificate": None, "private_key": None})
        demo_config = Config(
            server=server,
            market=MarketTerms(timezone=TIMEZONE, currency="USD"),
            site=SiteTerms(limit_kw=30),
            chargers=chargers,
        )
        self._now_s = _START.timestamp()
        self.service = Service(demo_config, folder, lambda: self._now_s, simulated=True)

    async def run(self, address: str) -> None:
        """Move the clock, the prices and the cars until the simulated prices run out."""
        rng = np.random.default_rng(0)
        data = await asyncio.to_thread(sample_data)
        real_time = intervals(read_prices(data.prices))
        day_ahead = intervals(read_prices(data.day_ahead))
        last_start_s, _, _ = real_time[-1]
        chargers = await self._connect_chargers(address)
        # This is when the car of each bay next arrives or leaves.
        next_move_s = self._now_s + clock.HOUR_S * rng.uniform(-2, 4, _CHARGERS)

        while self._now_s < last_start_s:
            if self._now_s % _SLOT_S == 0:
                self._publish_prices(real_time, day_ahead)
            for bay in np.flatnonzero(next_move_s <= self._now_s):
                if chargers[bay].plugged:
                    next_move_s[bay] = await self._leave(chargers[bay], rng)
                else:
                    next_move_s[bay] = await self._arrive(chargers[bay], rng)
            await self.service.tick()
            await asyncio.sleep(_PAUSE_S)
            self._now_s += _STEP_S
            await asyncio.gather(*(charger.advance(self._now_s) for charger in chargers))
        log.info("The simulated prices have run out")
        await self.service.control()

    async def _connect_chargers(self, address: str) -> list[SimulatedCharger]:
        """Connect a simulated charger for each bay. They alternate between the OCPP versions."""
        versions = cycle(["1.6", "2.0.1"])
        chargers = []
        for name, settings in self.service.config.chargers.items():
            charger = SimulatedCharger(name, settings, next(versions), self._now_s)
            await charger.connect(address)
            chargers.append(charger)
        return chargers

    def _publish_prices(self, real_time: list[Interval], day_ahead: list[Interval]) -> None:
        """Give the controller the real-time prices up to now, and two days of day-ahead prices."""
        horizon_s = self._now_s + 2 * clock.DAY_S
        past = [
            (start_s, end_s, price) for start_s, end_s, price in real_time if start_s <= self._now_s
        ]
        ahead = [
            (start_s, end_s, price) for start_s, end_s, price in day_ahead if start_s < horizon_s
        ]
        self.service.controller.add_prices("real-time", past)
        self.service.controller.add_prices("day-ahead", ahead)

    async def _arrive(self, charger: SimulatedCharger, rng: np.random.Generator) -> float:
        """Plug in a car with a random need, and return when it will leave."""
        need_kwh = float(rng.integers(8, 32))
        await charger.plug_in(need_kwh)
        stay_slots = int(rng.integers(32, 56))  # This is 8 to 14 hours.
        departure_s = self._now_s + _SLOT_S * stay_slots
        controller = self.service.controller
        outlet = controller.outlets.get(charger.name, 1)
        if outlet and outlet.session:
            controller.sessions.change(outlet.session, energy_kwh=need_kwh, departure_s=departure_s)
        return departure_s

    async def _leave(self, charger: SimulatedCharger, rng: np.random.Generator) -> float:
        """Unplug a car, and return when the next one will arrive."""
        await charger.unplug()
        return self._now_s + clock.HOUR_S * rng.uniform(3, 12)
