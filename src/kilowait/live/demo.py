"""A simulated site on a fast clock."""

import asyncio
import secrets
from datetime import datetime
from pathlib import Path

import numpy as np
from pydantic import SecretStr

from kilowait._support import clock
from kilowait.live.config import Charger, Config, MarketTerms, SiteTerms, log
from kilowait.live.feeds import intervals
from kilowait.live.service import Service
from kilowait.live.simulated import SimulatedCharger
from kilowait.readers.prices import read_prices
from kilowait.simulate.demo import TIMEZONE, sample_data

_CHARGERS, _STEP_S, _PAUSE_S = 8, 60, 0.2
_START = datetime(2025, 5, 1, 17, tzinfo=clock.zone(TIMEZONE))


class Demo:
    """Cars come in the evening and leave in the morning. An hour passes in about twelve seconds."""

    def __init__(self, config: Config, folder: Path) -> None:
        chargers = {
            f"bay-{n + 1}": Charger(password=SecretStr(secrets.token_hex(10)), max_kw=7.36)
            for n in range(_CHARGERS)
        }
        server = config.server.model_copy(update={"certificate": None, "private_key": None})
        simulated = Config(
            server=server,
            market=MarketTerms(timezone=TIMEZONE),
            site=SiteTerms(limit_kw=30),
            chargers=chargers,
        )
        self._now_s = _START.timestamp()
        self.service = Service(simulated, folder, lambda: self._now_s, simulated=True)

    async def run(self, address: str) -> None:
        """Move the clock, the prices and the cars until the simulated prices run out."""
        controller, rng = self.service.controller, np.random.default_rng(0)
        data = await asyncio.to_thread(sample_data)
        paid, ahead = (intervals(read_prices(frame)) for frame in (data.prices, data.day_ahead))
        chargers = [
            SimulatedCharger(name, charger, ("1.6", "2.0.1")[n % 2], self._now_s)
            for n, (name, charger) in enumerate(controller.config.chargers.items())
        ]
        for charger in chargers:
            await charger.connect(address)
        # When each bay's car next comes or goes.
        next_s = self._now_s + 3600 * rng.uniform(-2, 4, _CHARGERS)
        while self._now_s < paid[-1][0]:
            if self._now_s % 900 == 0:
                controller.add_prices("real-time", [row for row in paid if row[0] <= self._now_s])
                controller.add_prices(
                    "day-ahead", [row for row in ahead if row[0] < self._now_s + 2 * clock.DAY_S]
                )
            for bay in np.flatnonzero(next_s <= self._now_s):
                next_s[bay] = await self._come_or_go(chargers[bay], rng)
            await self.service.tick()
            await asyncio.sleep(_PAUSE_S)
            self._now_s += _STEP_S
            await asyncio.gather(*(charger.advance(self._now_s) for charger in chargers))
        log.info("The simulated prices have run out")
        await self.service.control()

    async def _come_or_go(self, charger: SimulatedCharger, rng: np.random.Generator) -> float:
        if charger.plugged:
            await charger.unplug()
            return self._now_s + 3600 * rng.uniform(3, 12)
        await charger.plug_in(need_kwh := float(rng.integers(8, 32)))
        controller, leaves_s = (
            self.service.controller,
            self._now_s + 900 * int(rng.integers(32, 56)),
        )
        if (outlet := controller.outlets.get(charger.name, 1)) and outlet.session:
            controller.change(outlet.session, energy_kwh=need_kwh, departure_s=leaves_s)
        return leaves_s
