"""`kilowait serve` as an operator runs it."""

import asyncio
import json
import random
import re
import subprocess
import threading
import time
from contextlib import suppress
from itertools import count
from pathlib import Path

import httpx
import pytest
from playwright.sync_api import expect
from sites import PASSWORD, TOKEN, iso, process

from kilowait.live.config_file import read_config
from kilowait.live.simulated import SimulatedCharger

SETTINGS = f"""
server.token = "{TOKEN}"
site = {{ limit_kw = 9.2, energy_kwh = 3 }}
profiles.min_interval_minutes = 0
chargers.old = {{ password = "{PASSWORD}", max_kw = 4.6 }}
chargers.new = {{ password = "{PASSWORD}", max_kw = 4.6 }}
"""


def test_an_independent_client_completes_a_steered_charge(tmp_path, node_environment):
    (tmp_path / "kilowait.toml").write_text(
        SETTINGS.replace("energy_kwh = 3", "energy_kwh = 3, departure = '12:00'")
        + "profiles.margin_minutes = 0"
    )
    with process(tmp_path) as site:
        for name, version in (("old", "1.6"), ("new", "2.0.1")):
            arguments = [f"ws{site.address[4:]}/ocpp", name, PASSWORD, version]
            command = ["node", Path(__file__).with_name("charger.cjs"), *arguments]
            done = subprocess.run(
                command, capture_output=True, text=True, env=node_environment, timeout=120
            )
            assert done.returncode == 0, done.stderr
            limits = json.loads(done.stdout)
            assert (limits[0], limits[-1]) == (20, 0)
        ended = site.client.get("/v1/sessions/new.t1").json()
        assert (ended["energy_kwh"], ended["metered_kwh"], bool(ended["ended"])) == (2, 2, True)
        site.child.terminate()
        assert site.child.wait(20) == 0
    log = (tmp_path / "log").read_text()
    assert log.endswith("Stopped\n")
    assert not re.search(f"{TOKEN}|{PASSWORD}|Traceback|tag", log)


def test_kill_9_loses_no_acknowledged_write_and_charging_goes_on(tmp_path):
    (tmp_path / "kilowait.toml").write_text(SETTINGS)
    rng, acknowledged, numbers = random.Random(0), {}, count()
    car = {"departure": iso(time.time() + 7200), "energy_kwh": 9, "max_kw": 2}
    charger = SimulatedCharger(
        "old", read_config(tmp_path / "kilowait.toml").chargers["old"], "1.6", time.time()
    )

    async def charge_a_kwh(address, is_full):
        charger.profiles.clear()
        await charger.connect(address)
        if not charger.plugged:
            await charger.plug_in(50)
        charger.register_kwh += 1
        await charger.advance(time.time())
        async with asyncio.timeout(90):
            # A profile may go out before the reading arrives, and then another follows it.
            while "TxProfile" not in charger.profiles or (charger.allowed_kw == 0) != is_full:
                await asyncio.sleep(0.05)
        await charger.disconnect()

    for metered_kwh in range(3):
        with process(tmp_path) as site:
            stored = {
                s["charger"] or s["id"]: s["metered_kwh"]
                for s in site.client.get("/v1/sessions").json()
            }
            assert stored.get("old", 0) == pytest.approx(metered_kwh, abs=0.1)
            assert all(stored[id] >= kwh for id, kwh in acknowledged.items())
            for id in stored.keys() - {"old"}:
                site.client.delete(f"/v1/sessions/{id}").raise_for_status()
            acknowledged.clear()
            asyncio.run(charge_a_kwh(site.address, is_full=metered_kwh == 2))
            assert (charger.allowed_kw > 0) == (metered_kwh < 2)
            threading.Timer(rng.uniform(0.2, 0.6), site.child.kill).start()
            with suppress(httpx.TransportError):
                for id in map(str, numbers):
                    site.client.post("/v1/sessions", json=car | {"id": id}).raise_for_status()
                    acknowledged[id] = 0
                    site.client.put(
                        f"/v1/sessions/{id}/meter", json={"delivered_kwh": 4}
                    ).raise_for_status()
                    acknowledged[id] = 4
            assert acknowledged


def test_the_demo_needs_the_token_and_its_dashboard_steers(tmp_path, page):
    with process(tmp_path, "--demo") as site:
        assert (tmp_path / "kilowait.toml").stat().st_mode & 0o077 == 0
        assert httpx.get(f"{site.address}/v1/sessions", trust_env=False).status_code == 401
        page.set_default_timeout(90_000)
        page.goto(f"{site.address}/login")
        page.fill("#token", site.token)
        page.click("button")
        page.wait_for_selector("#chart .cartesianlayer")
        markup = '<img src=x onerror="window.hit=1">/?'
        car = {"id": markup, "departure": "2025-05-03T07:00-05:00", "energy_kwh": 90, "max_kw": 3}
        site.client.post("/v1/sessions", json=car).raise_for_status()
        card = page.locator(".car", has_text=markup)
        card.get_by_label("Leaves").fill("2025-05-04T09:30")
        card.get_by_text("Save", exact=True).click()
        card.get_by_text("Charge now").click()
        expect(card).to_contain_text("asked to charge now", timeout=30_000)
        expect(card).to_contain_text("Charges from now to")
        expect(page.locator(".car", has_text="bay-").first).to_be_visible()
        (changed,) = (s for s in site.client.get("/v1/sessions").json() if s["id"] == markup)
        assert changed["departure"] == "2025-05-04T14:30:00Z"
        assert (page.errors, page.evaluate("window.hit")) == ([], None)
        assert all(request.startswith(site.address) for request in page.requests)
        assert page.evaluate("document.documentElement.scrollWidth") <= 390


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (("limit_kw", "limit"), "site.limit"),
        (("9.2", '"7:00=a"'), "Write it like"),
        ((PASSWORD, "short"), "chargers.old.password"),
        (("= 0", "="), "line 4"),
    ],
)
def test_bad_settings_are_explained_without_their_secrets(tmp_path, command, change, words):
    (tmp_path / "kilowait.toml").write_text(SETTINGS.replace(*change))
    code, _, error = command("serve", "--state", tmp_path, "--port", 0)
    assert (code, words in error, TOKEN in error) == (2, True, False)


def test_every_commented_setting_is_a_real_one(tmp_path, command):
    command("serve", "--init", "--state", tmp_path)
    path = tmp_path / "kilowait.toml"
    path.write_text(re.sub(r"(?m)^# (?=\[|\w+ = )", "", path.read_text()))
    config = read_config(path)
    assert (config.site.limit_kw, len(config.chargers), len(config.drivers), len(config.feeds)) == (
        50,
        1,
        1,
        1,
    )
