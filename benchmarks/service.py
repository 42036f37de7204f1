"""The service with 500 chargers on WebSockets and 10,000 sessions from the API, on loopback."""

import asyncio
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx
import numpy as np

import kilowait
from kilowait.live.config_file import read_config
from kilowait.live.ocpp.wire import stamp
from kilowait.live.simulated import SimulatedCharger

CHARGERS, SESSIONS, ROUNDS, SECRET = 500, 10_000, 20, "only-for-this-benchmark"


@contextmanager
def served(*settings: str) -> Iterator[tuple[str, Path]]:
    """The address of a service with 500 chargers in its own process, and its settings file."""
    with tempfile.TemporaryDirectory() as folder:
        chargers = f'chargers.c = {{password = "{SECRET}", max_kw = 7.36, count = {CHARGERS}}}'
        path = Path(folder) / "kilowait.toml"
        path.write_text("\n".join([f'server.token = "{SECRET}"', chargers, *settings]))
        command = [sys.executable, "-m", "kilowait", "serve", "--state", folder, "--port", "0"]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
        ) as server:
            try:
                yield re.search(r"http://[\d.:]+", server.stdout.readline())[0], path
            finally:
                server.terminate()


def full_house() -> dict[str, float]:
    """In each round every charger reports its meter, and a tenth of the API's sessions are new."""
    with served("site.limit_kw = 15000") as (address, path):
        return asyncio.run(_load(address, path))


async def _load(address: str, path: Path) -> dict[str, float]:
    rng, now_s, headers = (
        np.random.default_rng(0),
        time.time(),
        {"Authorization": f"Bearer {SECRET}"},
    )
    async with httpx.AsyncClient(
        base_url=address, headers=headers, trust_env=False, timeout=120
    ) as api:

        async def add(numbers: range) -> None:
            cars = [
                {
                    "id": str(n),
                    "departure": stamp(now_s + 3600 * rng.uniform(6, 24)),
                    "energy_kwh": rng.uniform(2, 20),
                    "max_kw": 7.2,
                }
                for n in numbers
            ]
            (await api.post("/v1/sessions", json=cars)).raise_for_status()

        async def metrics() -> dict[str, float]:
            (await api.get("/v1/bid")).raise_for_status()
            return {
                k: float(v)
                for k, v in re.findall(r"(?m)^(\w+) (\S+)$", (await api.get("/metrics")).text)
            }

        history = enumerate(kilowait.sample_data().prices["price"])
        prices = [
            {"start": stamp(now_s // 900 * 900 - 900 * n), "minutes": 15, "price": p}
            for n, p in history
        ]
        (await api.post("/v1/prices/real-time", json=prices)).raise_for_status()
        chargers = [
            SimulatedCharger(name, c, ("1.6", "2.0.1")[n % 2], now_s)
            for n, (name, c) in enumerate(read_config(path).chargers.items())
        ]
        for charger in chargers:
            await charger.connect(address)
            await charger.plug_in(50)
        await add(range(SESSIONS))
        rounds = []
        for first in range(0, ROUNDS * SESSIONS // 10, SESSIONS // 10):
            await asyncio.gather(*(charger.advance(time.time()) for charger in chargers))
            for n in range(first, first + SESSIONS // 10):
                (await api.delete(f"/v1/sessions/{n}")).raise_for_status()
            await add(range(first + SESSIONS, first + SESSIONS * 11 // 10))
            rounds.append(await metrics())
        last = rounds[-1]
        assert (last["kilowait_connectors_online"], last["kilowait_faults"]) == (CHARGERS, 0)
        assert last["kilowait_sessions"] == CHARGERS + SESSIONS
        assert all("TxProfile" in charger.profiles for charger in chargers)
        await asyncio.gather(*(charger.disconnect() for charger in chargers))
    steps_s = [each["kilowait_step_seconds"] for each in rounds]
    memory_mb = [each.get("process_resident_memory_bytes", 0) / 1e6 for each in rounds]
    return {
        "median_step_s": float(np.median(steps_s)),
        "slowest_step_s": max(steps_s),
        "halfway_mb": memory_mb[ROUNDS // 2],
        "last_mb": memory_mb[-1],
    }
