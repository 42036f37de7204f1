"""The service on loopback: in this process on a clock that the test moves, or in its own."""

import asyncio
import re
import subprocess
import sys
import tomllib
from contextlib import asynccontextmanager, contextmanager
from datetime import UTC, datetime
from functools import wraps
from types import SimpleNamespace

import httpx

from kilowait.live import service
from kilowait.live.config import Config
from kilowait.live.simulated import SimulatedCharger

TOKEN, PASSWORD = "token-of-the-test-site", "password-of-a-charger"
EVENING_S = datetime(2025, 6, 11, 1, tzinfo=UTC).timestamp()  # 20:00 in Chicago


def asynchronous(test):
    return wraps(test)(lambda **fixtures: asyncio.run(test(**fixtures)))


def iso(time_s):
    return datetime.fromtimestamp(time_s, UTC).isoformat()


def client_options(address, token):
    return {
        "base_url": address,
        "headers": {"Authorization": f"Bearer {token}"},
        "trust_env": False,
        "timeout": 90,
    }


class Site:
    def __init__(self, folder, now_s, config):
        self.now_s, self.chargers, self.config = now_s, [], config
        self.service = service.Service(config, folder, lambda: self.now_s)

    async def ask(self, method, path, body=None):
        answer = await self.client.request(method, path, json=body)
        assert answer.status_code == 200, answer.text
        return answer.json()

    async def push(self, kind, frame, minutes, column="price"):
        rows = [
            {"start": t.isoformat(), "minutes": minutes, "price": p}
            for t, p in frame.select("start", column).rows()
        ]
        await self.ask("POST", f"/v1/prices/{kind}", rows)

    async def charger(self, name, version, kind=SimulatedCharger):
        self.chargers.append(charger := kind(name, self.config.chargers[name], version, self.now_s))
        await charger.connect(self.address)
        return charger

    async def steer(self):
        """Two rounds: room is first given up, and then given out."""
        for _ in range(2):
            await self.service.tick()
            await asyncio.gather(*self.service.steering.sending)

    async def advance(self, seconds):
        self.now_s += seconds
        for charger in self.chargers:
            await charger.advance(self.now_s)


def site_with(folder, now_s=EVENING_S, chargers=(), **settings):
    listed = {name: {"password": PASSWORD + name, "max_kw": 7.36} for name in chargers}
    listed |= settings.pop("tables", {})
    market = {"timezone": "America/Chicago"} | settings.pop("market", {})
    config = Config(server={"token": TOKEN}, chargers=listed, market=market, **settings)
    return Site(folder, now_s, config)


def running(*arguments, **settings):
    return serving(site_with(*arguments, **settings))


@asynccontextmanager
async def serving(site):
    listener, token = service.listen("127.0.0.1", 0), site.config.server.token.get_secret_value()
    site.address, server = service.address(site.config, listener), site.service.server([])
    task = asyncio.create_task(server.serve([listener]))
    try:
        async with httpx.AsyncClient(**client_options(site.address, token)) as site.client:
            yield site
    finally:
        for charger in site.chargers:
            await charger.disconnect()
        server.should_exit = True
        await task


@contextmanager
def process(folder, *arguments):
    command = [
        sys.executable,
        "-m",
        "kilowait",
        "serve",
        "--state",
        folder,
        "--port",
        "0",
        *arguments,
    ]
    with (
        (folder / "log").open("a") as log,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True) as child,
    ):
        try:
            address = re.search(r"http://[\d.:]+", child.stdout.readline())[0]
            token = tomllib.loads((folder / "kilowait.toml").read_text())["server"]["token"]
            with httpx.Client(**client_options(address, token)) as client:
                yield SimpleNamespace(child=child, address=address, token=token, client=client)
        finally:
            child.kill()
