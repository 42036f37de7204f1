"""Home Assistant's view of the site, through a real broker on loopback."""

import asyncio
import json
from contextlib import asynccontextmanager, suppress

import aiomqtt
import jinja2
import pytest
from brokers import until
from sites import EVENING_S, iso, running
from websockets.exceptions import InvalidStatus

pytestmark = pytest.mark.anyio

PRICES = [
    {"start": iso(EVENING_S + 3600 * hour), "minutes": 60, "price": price}
    for hour, price in enumerate([90, 80, 10, 20, *[70] * 20])
]


class Assistant:
    """It knows only what discovery tells it."""

    def __init__(self, client):
        self.client, self.topics = client, {}

    @property
    def devices(self):
        configs = (
            text for topic, text in self.topics.items() if topic.startswith("homeassistant/device/")
        )
        return {
            device["device"]["name"]: device for device in map(json.loads, filter(None, configs))
        }

    def entity(self, device, name):
        config = self.devices.get(device, {"components": {}})
        return next((config | e for e in config["components"].values() if e["name"] == name), None)

    def shows(self, device, name):
        entity = self.entity(device, name)
        if not (entity and entity["state_topic"] in self.topics):
            return None
        if self.topics.get(entity["availability_topic"]) != "online":
            return "unavailable"
        template = jinja2.Template(entity["value_template"], undefined=jinja2.StrictUndefined)
        return template.render(value_json=json.loads(self.topics[entity["state_topic"]]))

    async def sees(self, device, name, value):
        await until(lambda: self.shows(device, name) == value)

    async def sets(self, device, name, value, **options):
        await self.client.publish(self.entity(device, name)["command_topic"], value, 1, **options)

    async def listen(self):
        with suppress(aiomqtt.MqttError):
            async for message in self.client.messages:
                self.topics[message.topic.value] = message.payload.decode()


@asynccontextmanager
async def assistant(broker):
    async with aiomqtt.Client("127.0.0.1", broker.port) as client:
        await client.subscribe("#")
        home = Assistant(client)
        listening = asyncio.create_task(home.listen())
        yield home
        listening.cancel()


def site_on(broker, folder, **settings):
    market = {"price_known": "day-ahead", "currency": "USD"}
    return running(folder, mqtt=broker.settings, market=market, **settings)


async def test_a_charger_appears_with_its_plan_and_takes_commands(broker, tmp_path):
    async with assistant(broker) as home:
        async with site_on(
            broker, tmp_path, chargers=["garage"], site={"energy_kwh": 14.72}
        ) as site:
            await site.ask("POST", "/v1/prices/real-time", PRICES)
            charger = await site.charger("garage", "1.6")
            await home.sees("garage", "State", "unplugged")
            names = [each["name"] for each in home.devices["garage"]["components"].values()]
            assert all(home.shows("garage", name) is not None for name in names)

            await charger.plug_in(50)
            await home.sees("garage", "Plan", "Charges 22:00 to 00:00")
            assert [home.shows("garage", name) for name in ("Cost", "Departure")] == [
                "0.22",
                "07:00",
            ]
            await home.sets("garage", "Target", "7.3")
            await home.sets("garage", "Departure", "5:30")
            await home.sees("garage", "Departure", "05:30")
            await home.sees("garage", "Plan", "Charges 22:00 to 23:00")
            await home.sets("garage", "Charge now", "ON")
            await home.sees("garage", "Charge now", "ON")
            (session,) = await site.ask("GET", "/v1/sessions")
            assert (session["energy_kwh"], session["charge_now"]) == (7.3, True)
            assert session["departure"] == "2025-06-11T10:30:00Z"
        await home.sees("garage", "State", "unavailable")


@pytest.mark.parametrize(
    ("field", "value", "words"),
    [
        ("energy_kwh", "-1", "greater than or equal to 0"),
        ("energy_kwh", "NaN", "finite"),
        ("departure", "2025-07-11T07:00Z", "within 7 days"),
        ("departure", "25:99", "Write it like"),
        ("target_percent", "80", "needs the size of the battery"),
        ("colour", "red", "names no field"),
        ("charge_now", "x" * 2000, "limit is 1,000 bytes"),
    ],
    ids=lambda value: value[:20],
)
async def test_a_bad_command_is_shown_and_changes_nothing(broker, tmp_path, field, value, words):
    async with assistant(broker) as home, site_on(broker, tmp_path, chargers=["garage"]) as site:
        await (await site.charger("garage", "2.0.1")).plug_in(50)
        await home.sees("garage", "Charge now", "OFF")
        before = await site.ask("GET", "/v1/sessions")
        await home.client.publish(f"kilowait/garage/set/{field}", value)
        (refusal,) = await until(lambda: list(site.service.controller.faults.incidents()))
        assert words in refusal
        assert await site.ask("GET", "/v1/sessions") == before


async def test_all_comes_back_after_a_restart_of_the_broker_or_of_home_assistant(broker, tmp_path):
    async with site_on(broker, tmp_path, chargers=["garage"]) as site:
        faults = site.service.controller.faults
        await (await site.charger("garage", "1.6")).plug_in(50)
        async with assistant(broker) as home:
            await home.sees("garage", "Charge now", "OFF")
        broker.stop()
        await until(lambda: "MQTT broker" in " ".join(faults))
        broker.start()
        async with assistant(broker) as home:
            await home.sees("garage", "Charge now", "OFF")
            await home.sets("garage", "Charge now", "ON")
            await home.sees("garage", "Charge now", "ON")
            home.topics.clear()
            await home.client.publish("homeassistant/status", "online")
            await home.sees("garage", "Charge now", "ON")
        assert "MQTT broker" not in " ".join(faults)


async def test_a_start_removes_old_devices_and_obeys_no_old_command(broker, tmp_path):
    async with assistant(broker) as home:
        async with site_on(broker, tmp_path, chargers=["garage", "old"]) as site:
            await (await site.charger("garage", "1.6")).plug_in(50)
            await home.sees("garage", "Charge now", "OFF")
        await home.sets("garage", "Charge now", "ON", retain=True)
        async with site_on(broker, tmp_path, chargers=["garage"]) as site:
            await until(lambda: list(home.devices) == ["garage"])
            await until(lambda: "It is retained" in " ".join(site.service.controller.faults))
            assert not (await site.ask("GET", "/v1/sessions"))[0]["charge_now"]


async def test_a_charger_without_ocpp_is_steered_within_the_limit(broker, tmp_path):
    settings = {
        "tables": {"shed": {"protocol": "mqtt", "max_kw": 7.36}},
        "site": {"limit_kw": 4.6, "energy_kwh": 9.2},
    }
    async with assistant(broker) as home, site_on(broker, tmp_path, **settings) as site:
        await site.ask("POST", "/v1/prices/real-time", PRICES)
        await home.sees("shed", "State", "offline")
        outlet, register_kwh, amps = site.service.controller.outlets.get("shed", 1), 500.0, []
        for _ in range(5 * 12):
            outlet.heard_s -= 1
            report = {"plugged": True, "energy_kwh": register_kwh}
            await home.client.publish("kilowait/shed/report", json.dumps(report))
            await until(lambda: outlet.heard_s == site.now_s)
            await site.steer()
            await until(
                lambda: home.shows("shed", "Current limit") == f"{outlet.profile_kw / 0.23:.1f}"
            )
            amps.append(float(home.shows("shed", "Current limit")))
            register_kwh += amps[-1] * 0.23 / 12
            await site.advance(300)

        assert register_kwh - 500 == pytest.approx(9.2, abs=0.25)
        assert (max(amps), set(amps[3:24]), set(amps[25:36])) == (20, {0}, {20})
        await site.advance(400)
        await until(lambda: outlet.link is None)
        await home.client.publish("kilowait/shed/report", '{"plugged": false}')
        await home.sees("shed", "State", "unplugged")
        (past,) = await site.ask("GET", "/v1/history")
        assert past["energy_kwh"] == pytest.approx(register_kwh - 500, abs=0.01)
        with pytest.raises(InvalidStatus, match="401"):
            await site.charger("shed", "1.6")


@pytest.mark.parametrize("method", ["subscribe", "publish"])
async def test_the_service_stops_though_the_client_swallows_a_cancellation(
    broker, tmp_path, monkeypatch, method
):
    real, calls = getattr(aiomqtt.Client, method), []

    async def ends_as_it_is_cancelled(*arguments, **keywords):
        await real(*arguments, **keywords)
        calls.append(arguments)
        if len(calls) == 1:
            with suppress(asyncio.CancelledError):
                await asyncio.Event().wait()

    async def start_and_stop():
        async with site_on(broker, tmp_path, chargers=["garage"]):
            await until(lambda: calls)

    monkeypatch.setattr(aiomqtt.Client, method, ends_as_it_is_cancelled)
    _, hanging = await asyncio.wait([asyncio.create_task(start_and_stop())], timeout=20)
    assert calls
    assert not hanging
