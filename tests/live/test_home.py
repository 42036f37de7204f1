"""docs/home.md, from its questions to a steered charge, and the dashboard that shows it."""

import asyncio
import re
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from pathlib import Path

import pytest
from playwright.sync_api import expect
from providers import COPENHAGEN, Answer, danish_price, energinet, playing
from sites import Site, process, serving

from kilowait.live.config_file import read_config

GUIDE = (Path(__file__).parents[2] / "docs/home.md").read_text()
DIALOGUE = re.search(r"```text\n(.*?)```", GUIDE, re.DOTALL)[1]
QUESTION = r"(?m)^(.*\?(?: \[.*\]| \(yes or no\))?) ?(.*)$"
EVENING = datetime(2026, 1, 20, 20, tzinfo=COPENHAGEN)


@pytest.fixture
def answer(monkeypatch, command):
    """Run `serve --init` with these answers. Returns the questions too."""

    def run(folder, url, answers):
        asked, left = [], list(answers)

        def reply(prompt):
            asked.append(prompt.strip())
            if not left:
                raise EOFError
            return left.pop(0)

        monkeypatch.setattr("builtins.input", reply)
        return *command("serve", "--init", "--ask", "--state", folder, "--base-url", url), asked

    return run


@pytest.fixture
def home(tmp_path, answer):
    """The folder that the guide's answers give. Only its host is changed, to stay on loopback."""
    questions, answers = zip(*re.findall(QUESTION, DIALOGUE), strict=True)
    answers = ["no" if "reach this" in q else a for q, a in zip(questions, answers, strict=True)]
    with playing(energinet()) as provider:
        code, out, error, asked = answer(tmp_path, provider.url, answers)
        assert (code, asked) == (0, list(questions)), error
        password = read_config(tmp_path / "kilowait.toml").chargers["garage"].password
        assert f"the password {password.get_secret_value()}" in out
        yield tmp_path


def evening_at(folder):
    config = read_config(folder / "kilowait.toml")
    return Site(folder, EVENING.timestamp(), config)


async def plug_in(site):
    controller = site.service.controller
    async with asyncio.timeout(60):
        while controller.book.first_gap_s("real-time", site.now_s - 30 * 86400) < site.now_s:
            await asyncio.sleep(0.05)
    charger = await site.charger("garage", "1.6")
    await charger.plug_in(60)
    return charger


async def pass_time(site, charger, minutes):
    """Returns what the car has drawn in each five minutes, by their start."""
    drawn_kwh = {}
    for _ in range(minutes // 5):
        await site.steer()
        start, before_kwh = datetime.fromtimestamp(site.now_s, COPENHAGEN), charger.register_kwh
        await site.advance(300)
        drawn_kwh[start] = charger.register_kwh - before_kwh
    await site.steer()
    return drawn_kwh


@pytest.mark.anyio
async def test_the_guide_leads_to_a_charge_in_the_cheapest_hours(home):
    async with serving(evening_at(home)) as site:
        charger = await plug_in(site)
        drawn_kwh = await pass_time(site, charger, minutes=12 * 60)
        await charger.unplug()
        (past,) = await site.ask("GET", "/v1/history")
        assert (await site.ask("GET", "/status"))["faults"] == []

    def paid(start):
        return 1.25 * (danish_price(start) / 1000 + 0.9)

    _, *after_measuring = drawn_kwh
    assert {start.hour for start in after_measuring if drawn_kwh[start]} == {2, 3}
    assert sum(drawn_kwh.values()) == pytest.approx(20, abs=0.4)
    cost = sum(kwh * paid(start) for start, kwh in drawn_kwh.items())
    on_arrival = paid(EVENING) * sum(drawn_kwh.values())
    assert (past["cost"], past["saving"]) == pytest.approx((cost, on_arrival - cost), abs=0.02)
    assert past["currency"] == "DKK"


def test_the_command_serves_those_settings_and_has_prices_at_once(home):
    with process(home) as site:
        until_s = time.time() + 90
        while site.client.get("/status").json()["price"] is None:
            assert time.time() < until_s
            time.sleep(0.1)
        assert site.client.get("/status").json()["unit"] == "DKK/kWh"


def test_bad_answers_are_asked_again_and_an_early_end_writes_nothing(tmp_path, answer, monkeypatch):
    monkeypatch.delenv("TIBBER_TOKEN", raising=False)
    secret = 'a"b\\c'
    today = [{"startsAt": f"2025-01-02T0{h}:00:00Z", "total": 1, "currency": "NOK"} for h in (0, 1)]
    answers = [
        *("nordpool", "tibber", "", "Mars", "Europe/Oslo", "wrong", "no"),
        *("tibber", "", "Europe/Oslo", secret, ""),
        *("my garage", "låve.1", "much", "7,4", "", "no", "25:00", "6:30", "", "no"),
        *("127.0.0.1:99999", "127.0.0.1:1884", "me", "pw"),
    ]
    with playing(Answer(status=401), {"today": today}) as provider:
        assert answer(tmp_path, provider.url, answers)[0] == 0
        code, _, error, _ = answer(tmp_path / "other", provider.url, answers[:3])
    assert (code, "nothing was written" in error, (tmp_path / "other").exists()) == (2, True, False)
    config = read_config(tmp_path / "kilowait.toml")
    assert (config.feeds[0].token.get_secret_value(), config.market.currency) == (secret, "NOK")
    assert (config.chargers["låve.1"].max_kw, config.mqtt.port) == (7.4, 1884)
    assert (config.market.tariff, str(config.site.departure)) == (None, "06:30:00")


def contrast(page, selector):
    """Of an element's text against the panel that it stands on, as WCAG defines it."""

    def luminance(colour):
        parts = [int(part) / 255 for part in re.findall(r"\d+", colour)[:3]]
        linear = [p / 12.92 if p <= 0.04045 else ((p + 0.055) / 1.055) ** 2.4 for p in parts]
        return 0.2126 * linear[0] + 0.7152 * linear[1] + 0.0722 * linear[2] + 0.05

    colours = page.locator(selector).first.evaluate(
        "e => [getComputedStyle(e).color, getComputedStyle(e.closest('.panel')).backgroundColor]"
    )
    darker, lighter = sorted(map(luminance, colours))
    return lighter / darker, luminance(colours[1]) < 0.2


@pytest.fixture
def second_evening(home):
    """The home with one night behind it, and a car that waits. It runs in a thread of its own."""
    ready, is_over = [], []

    async def run():
        async with serving(evening_at(home)) as site:
            charger = await plug_in(site)
            await site.ask(
                "PATCH",
                f"/v1/sessions/{next(iter(site.service.controller.sessions))}",
                {"energy_kwh": 1},
            )
            await pass_time(site, charger, minutes=10)
            await charger.unplug()
            await charger.plug_in(60)
            await pass_time(site, charger, minutes=10)
            ready.append(site)
            while not is_over:
                await asyncio.sleep(0.05)

    with ThreadPoolExecutor() as thread:
        running = thread.submit(asyncio.run, run())
        while not (ready or running.done()):
            time.sleep(0.05)
        yield ready[0] if ready else running.result()
        is_over.append(True)


def test_the_pages_fit_a_phone_and_a_desk_in_light_and_dark(second_evening, home, page):
    address = second_evening.address
    token = tomllib.loads((home / "kilowait.toml").read_text())["server"]["token"]
    page.set_default_timeout(60_000)
    for width, scheme in ((390, "light"), (390, "dark"), (1280, "light"), (1280, "dark")):
        page.set_viewport_size({"width": width, "height": 800})
        page.emulate_media(color_scheme=scheme)
        page.goto(f"{address}/login")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.fill("#token", token)
        page.click("button")
        expect(page.locator("#chart .legend")).to_contain_text("Planned", timeout=60_000)
        card = page.locator(".car")
        expect(card.locator(".plan")).to_have_text("Charges 02:00 to 03:45")
        expect(card.locator(".cost")).to_contain_text("DKK")
        expect(page.locator("#price")).to_contain_text("3.62 DKK a kWh now, with fees")
        expect(page.locator("#sessions tbody tr")).to_have_count(1)
        box = card.bounding_box()
        assert box["y"] + box["height"] < 800  # The whole card is on the first screen.
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        for part in (".plan", ".why", ".saving", ".now", "#sessions td"):
            ratio, is_dark = contrast(page, part)
            assert (ratio >= 4.5, is_dark) == (True, scheme == "dark"), part
    assert (page.errors, {url[: len(address)] for url in page.requests}) == ([], {address})

    card.get_by_label("Target, kWh").fill("10")
    card.get_by_text("Save", exact=True).click()
    expect(card.locator(".plan")).to_have_text("Charges 02:00 to 03:00")
    card.get_by_label("Leaves").fill(f"{EVENING + timedelta(days=9):%Y-%m-%dT%H:%M}")
    card.get_by_text("Save", exact=True).click()
    expect(card.get_by_role("alert")).to_contain_text("within 7 days")
    with page.expect_download() as download:
        page.get_by_text("All as CSV").click()
    assert Path(download.value.path()).read_text().count("garage") == 2
