"""Each kind of fault of real chargers, over a socket, judged by what the charger then draws."""

import asyncio
import json

import pytest
from nights import night
from quirky import Car, QuirkyCharger
from sites import EVENING_S, iso, running
from websockets.exceptions import InvalidStatus

from kilowait.live.config import Charger
from kilowait.live.config_file import read_config, write_config
from kilowait.live.metering.readings import Reading, Register
from kilowait.live.metering.registers import Registers
from kilowait.live.metering.watch import CarWatch, Limit
from kilowait.live.ocpp import endpoint, link

pytestmark = pytest.mark.anyio
KEY = "0123456789abcdef0123"
THREE, ONE = {"max_kw": 11.04, "phases": 3}, {"max_kw": 7.36, "wiring": "L1"}
both = pytest.mark.parametrize("version", ["1.6", "2.0.1"])


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(link, "SET_UP_TIMEOUT_S", 0.3)


def site_of(folder, tables, drivers=(), **site):
    tables = {name: {"password": KEY} | table for name, table in tables.items()}
    return running(folder, tables=tables, site=site, drivers=dict(drivers))


async def join(site, name, version, *quirks, car=None, password=KEY, **wiring):
    charger = QuirkyCharger(name, version, site.now_s, quirks, **wiring)
    site.chargers.append(charger)
    if "mid charge" in quirks:
        await charger.plug_in(car)
    await charger.connect(site.address, password)
    await site.steer()
    if car and "mid charge" not in quirks:
        await charger.plug_in(car)
        await settle(site)
    return charger


async def settle(site):
    for _ in range(2):
        await site.steer()
        await asyncio.gather(*(each.settled() for each in site.chargers))


async def go_on(site, minutes, step=2):
    """Returns the most current that any phase has carried."""
    most_amps = 0
    for _ in range(minutes // step):
        await site.advance(60 * step)
        await settle(site)
        by_phase = zip(*(each.site_amps for each in site.chargers), strict=True)
        most_amps = max(most_amps, *map(sum, by_phase))
    return most_amps


def shown(site):
    return " ".join(site.service.controller.faults)


def session(site):
    (only,) = site.service.controller.sessions.values()
    return only


# Phases


@both
async def test_chargers_of_one_phase_and_of_three_keep_each_phase(tmp_path, version):
    async with site_of(tmp_path, {"a": ONE, "b": THREE}, limit_amps=16, energy_kwh=3) as site:
        a = await join(site, "a", version, car=Car(9, 1, 32), wiring=(0,), max_amps=32)
        b = await join(site, "b", version, car=Car(9))
        assert 15 < await go_on(site, 160, step=4) <= 16
        assert min(a.car.drawn_kwh, b.car.drawn_kwh) >= 2.99


async def test_a_limit_in_kw_alone_gets_a_warning_with_mixed_phases(tmp_path):
    async with site_of(tmp_path, {"a": ONE, "b": THREE}, limit_kw=11) as site:
        assert "Set site.limit_amps" in shown(site)


@both
@pytest.mark.parametrize("quirks", [(), ("no currents",)])
async def test_two_cars_of_one_phase_on_large_chargers_finish(tmp_path, version, quirks):
    async with site_of(tmp_path, {"a": THREE, "b": THREE}, limit_kw=11.1, energy_kwh=15) as site:
        chargers = [await join(site, name, version, *quirks, car=Car(30, 1)) for name in "ab"]
        await go_on(site, 11 * 60, step=10)
        assert min(each.car.drawn_kwh for each in chargers) >= 14.99


@both
async def test_a_large_charger_with_no_phases_keeps_the_limit(tmp_path, version):
    async with site_of(tmp_path, {"a": {"max_kw": 11}, "b": {"max_kw": 11}}, limit_kw=11) as site:
        for name in "ab":
            await join(site, name, version, car=Car(30))
        assert 10 < await go_on(site, 10) * 0.69 <= 11
        assert "Set its phases" in shown(site)


# Visits


@both
@pytest.mark.parametrize("remote_start", [True, False])
async def test_a_car_that_waits_is_started_or_shown(tmp_path, version, remote_start):
    async with site_of(tmp_path, {"a": THREE | {"remote_start": remote_start}}) as site:
        a = await join(site, "a", version, "needs start", car=Car(30))
        await go_on(site, 4)
        assert (a.amps > 0) == remote_start
        assert ("waiting for authorisation" in shown(site)) != remote_start
        assert session(site).energy_kwh == 20


@both
async def test_a_charger_that_stops_at_zero_is_started_again(tmp_path, version):
    async with site_of(tmp_path, {"a": THREE, "b": THREE}, limit_amps=8, energy_kwh=1) as site:
        chargers = [await join(site, n, version, "stops at zero", car=Car(9)) for n in "ab"]
        assert await go_on(site, 60) <= 8
        assert all(1 <= each.car.drawn_kwh < 1.5 for each in chargers)
        assert len(site.service.controller.sessions) == 2
        assert any("Start" in action for action, _ in chargers[1].received)


@both
async def test_a_running_transaction_is_adopted(tmp_path, version):
    async with site_of(tmp_path, {"a": THREE}, limit_amps=10, energy_kwh=2) as site:
        a = await join(site, "a", version, "mid charge", car=Car(30))
        assert await go_on(site, 40) == 10
        assert (session(site).transaction, a.amps) == ("77", 0)
        assert 2 <= a.car.drawn_kwh < 2.7


async def test_a_free_second_plug_ends_nothing(tmp_path):
    async with site_of(tmp_path, {"a": THREE, "b": THREE}, limit_amps=16) as site:
        for name in "ab":
            await join(site, name, "2.0.1", "second plug", car=Car(30))
        assert await go_on(site, 10) == 16
        assert len(site.service.controller.sessions) == 2


async def test_the_cars_own_report_stands_when_an_id_tag_comes(tmp_path):
    drivers = {"van": {"id_tag": "VAN", "energy_kwh": 9}}
    async with site_of(tmp_path, {"a": THREE}, drivers) as site:
        a = await join(site, "a", "2.0.1", car=Car(60))
        needs = {"acChargingParameters": {"energyAmount": 40_000}}
        await a.call("NotifyEVChargingNeeds", {"evseId": 1, "chargingNeeds": needs})
        await a.report_event("Updated", idToken={"idToken": "VAN", "type": "ISO14443"})
        assert (session(site).driver, session(site).energy_kwh) == ("van", 40)


@both
@pytest.mark.parametrize("tag", ["VAN", "STRANGER", "kilowait"])
async def test_only_known_tags_charge_if_that_is_set(tmp_path, version, tag):
    drivers = {"van": {"id_tag": "VAN"}}
    async with site_of(tmp_path, {"a": THREE}, drivers, known_tags_only=True) as site:
        a = await join(site, "a", version)
        a.id_tag = tag
        await a.plug_in(Car(30))
        await settle(site)
        assert (await go_on(site, 4) > 0) == (tag == "VAN")
        assert ("unknown card" in shown(site)) == (tag != "VAN")


async def test_an_unknown_tag_is_remembered_until_its_evse_is_named(tmp_path):
    drivers, table = {"van": {"id_tag": "VAN"}}, THREE | {"connectors": 2}
    async with site_of(tmp_path, {"a": table}, drivers, known_tags_only=True) as site:
        a = await join(site, "a", "2.0.1")
        event = {"transactionInfo": {"transactionId": "t"}}
        await a.call(
            "TransactionEvent", event | {"eventType": "Started", "idToken": {"idToken": "X"}}
        )
        await a.call("TransactionEvent", event | {"eventType": "Updated", "evse": {"id": 2}})
        assert not session(site).is_authorised


async def test_a_strangers_tag_does_not_stop_a_known_driver(tmp_path):
    drivers = {"van": {"id_tag": "04A2B3C4"}}
    async with site_of(tmp_path, {"a": THREE}, drivers, known_tags_only=True) as site:
        a = await join(site, "a", "2.0.1", car=Car(30))
        await a.report_event("Updated", idToken={"idToken": "STRANGER"})
        await go_on(site, 14)
        assert a.amps == 16


async def test_a_reading_of_an_old_transaction_ends_nothing(tmp_path):
    async with site_of(tmp_path, {"a": THREE}) as site:
        a = await join(site, "a", "1.6", car=Car(30))
        id = session(site).id
        await a.call(
            "MeterValues", {"connectorId": 1, "transactionId": 5, "meterValue": a.samples()}
        )
        assert (session(site).id, "another transaction" in shown(site)) == (id, True)


@pytest.mark.parametrize("boots", [True, False])
async def test_a_transaction_that_ended_without_a_word_is_started_again(tmp_path, boots):
    async with site_of(tmp_path, {"a": THREE}) as site:
        a = await join(site, "a", "1.6", car=Car(30))
        await a.disconnect()
        a.transaction, a.has_booted = None, not boots
        await a.connect(site.address, KEY)
        await go_on(site, 6)
        assert a.amps == 16


@both
async def test_a_car_that_was_slow_for_a_while_gets_its_power_again(tmp_path, version):
    async with site_of(tmp_path, {"a": THREE}, energy_kwh=60) as site:
        a = await join(site, "a", version, car=Car(70))
        for a.car.max_amps, minutes in ((16, 15), (3, 35), (16, 45)):
            await go_on(site, minutes, step=5)
        assert a.amps > 15.5


# Registers


@both
async def test_one_stray_value_among_frequent_readings_is_not_counted(tmp_path, version):
    async with site_of(tmp_path, {"a": THREE}) as site:
        a = await join(site, "a", version, car=Car(30))
        for stray_kwh in (0, 0, 30, -30, 0):
            a.register_kwh += stray_kwh
            await site.advance(10)
        assert session(site).metered_kwh == pytest.approx(a.car.drawn_kwh, abs=0.1)


@both
@pytest.mark.parametrize(
    "quirk",
    ["only L1", "by phase", "from zero", "kWh", "Wh called kWh", "only power", "stray zero"],
)
async def test_any_register_is_counted(tmp_path, version, quirk):
    async with site_of(tmp_path, {"a": THREE}, energy_kwh=6) as site:
        a = await join(site, "a", version, quirk, car=Car(30))
        await go_on(site, 45, step=3)
        assert a.amps == 0
        assert 6 <= a.car.drawn_kwh < 7.3
        assert "ignores" not in shown(site)


@both
async def test_a_register_that_is_reset_goes_on_counting(tmp_path, version):
    async with site_of(tmp_path, {"a": THREE}) as site:
        a = await join(site, "a", version, car=Car(30))
        await go_on(site, 10)
        a.reset_register()
        await go_on(site, 10)
        assert session(site).metered_kwh == pytest.approx(a.car.drawn_kwh, abs=0.01)


@both
async def test_no_usable_reading_is_a_fault(tmp_path, version):
    async with site_of(tmp_path, {"a": THREE}) as site:
        await join(site, "a", version, "no meter", car=Car(30))
        await go_on(site, 8)
        assert "a sends no usable meter reading" in shown(site)
        assert "kilowait_cars_without_readings 1" in (await site.client.get("/metrics")).text


# Clocks


@both
@pytest.mark.parametrize("quirk", ["local time", "slow", "fast", "epoch", "garbled"])
async def test_a_wrong_clock_changes_no_decision_and_is_shown(tmp_path, version, quirk):
    async with site_of(tmp_path, {"a": THREE, "b": THREE}, limit_amps=40, energy_kwh=2) as site:
        a = await join(site, "a", version, quirk, "goes by its clock")
        b = await join(site, "b", version)
        await go_on(site, 2)
        for charger in (a, b):
            await charger.plug_in(Car(30))
        await settle(site)
        await go_on(site, 16)
        wrong, right = site.service.controller.sessions.values()
        assert (wrong.departure_s, a.amps) == (right.departure_s, 0)
        assert a.car.drawn_kwh == pytest.approx(b.car.drawn_kwh)
        assert "a has a clock" in shown(site)
        assert "b has a clock" not in shown(site)


@both
async def test_a_slow_clock_does_not_hide_that_profiles_are_ignored(tmp_path, version):
    async with site_of(tmp_path, {"a": THREE}, limit_amps=8) as site:
        await join(site, "a", version, "slow", "ignores", "no currents", car=Car(30))
        await go_on(site, 4)
        assert "a ignores its profiles" in shown(site)


async def test_a_step_of_our_own_clock_credits_little(tmp_path):
    async with site_of(tmp_path, {}) as site:
        car = {"id": "van", "departure": iso(EVENING_S + 36_000), "energy_kwh": 40, "max_kw": 11}
        await site.ask("POST", "/v1/sessions", car)
        await site.steer()
        await site.advance(3 * 3600)
        await site.steer()
        assert 0 < session(site).delivered_kwh <= 11 / 4


# Loose messages


@both
async def test_loose_and_chatty_messages_are_read(tmp_path, version):
    async with site_of(tmp_path, {"a": THREE}) as site:
        a = await join(site, "a", version, "loose", "chatty", "faulted", car=Car(30))
        for action in {
            "1.6": ["DiagnosticsStatusNotification", "SecurityEventNotification"],
            "2.0.1": ["SecurityEventNotification", "NotifyChargingLimit", "ClearedChargingLimit"],
        }[version]:
            await a.call(action, {})
        await a.call("MeterValues", {"connectorId": 1, "evseId": 1, "meterValue": []})
        await go_on(site, 4)
        assert not a.errors
        assert session(site).metered_kwh == pytest.approx(a.car.drawn_kwh, abs=0.01)
        assert "a reports a fault of its own" in (await site.client.get("/status")).text


@both
async def test_a_refused_message_reaches_log_metrics_and_dashboard(tmp_path, version, caplog):
    async with site_of(tmp_path, {"a": THREE}) as site:
        a = await join(site, "a", version)
        await a.call("StatusNotification", {"connectorId": "left", "evseId": "left"})
        assert a.errors
        assert "A message from a was refused" in caplog.text
        assert "A message from a was refused" in (await site.client.get("/status")).text
        metrics = (await site.client.get("/metrics")).text
        assert 'kilowait_incidents_total{kind="refused_message"} 1' in metrics


# Profiles


@both
@pytest.mark.parametrize(
    "quirk", ["foreign", "foreign for good", "no phases", "one period", "watts", "level 0", "mute"]
)
async def test_the_limit_holds_with_any_form_even_after_we_go_silent(tmp_path, version, quirk):
    async with site_of(tmp_path, {"a": THREE, "b": THREE}, limit_amps=16) as site:
        chargers = [await join(site, name, version, quirk, car=Car(30)) for name in "ab"]
        assert 15.8 < await go_on(site, 6) <= 16
        assert "rejects" not in shown(site)
        await site.advance(2 * 3600)
        assert [each.limit_amps for each in chargers] == pytest.approx([8, 8])


@both
async def test_a_form_that_works_is_remembered_after_a_restart(tmp_path, version):
    tries = []
    for _ in range(2):
        async with site_of(tmp_path, {"a": THREE}, limit_amps=16) as site:
            a = await join(site, "a", version, "watts", "no phases")
            tries.append(sum(action == "SetChargingProfile" for action, _ in a.received))
    assert tries[0] > tries[1] == 1


@both
async def test_nothing_is_held_against_a_charger_that_is_deaf_until_it_boots(
    tmp_path, version, monkeypatch
):
    monkeypatch.setattr(link, "BOOT_WAIT_S", 0)
    async with site_of(tmp_path, {"a": THREE}, limit_amps=10) as site:
        site.chargers.append(a := QuirkyCharger("a", version, site.now_s, ["deaf until boot"]))
        await a.connect(site.address, KEY, greets=False)
        while not any(action == "SetChargingProfile" for action, _ in a.received):
            await site.service.tick()
            await asyncio.sleep(0.02)
        await a.greet()
        await a.plug_in(Car(30))
        await settle(site)
        assert (a.amps, "rejects" in shown(site)) == (10, False)


# Transport


async def test_a_charger_that_answers_no_ping_is_kept_and_a_silent_one_is_dropped(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(endpoint, "SILENCE_S", 0.2)
    async with site_of(tmp_path, {"a": THREE}) as site:
        assert site.service.server([]).config.ws_ping_timeout is None
        a = await join(site, "a", "1.6")
        await asyncio.sleep(0.6)
        assert await a.call("Heartbeat", {})
        a.quirks.add("mute")
        await a.socket.wait_closed()


@both
async def test_hours_of_samples_in_one_message_are_read(tmp_path, version):
    async with site_of(tmp_path, {"a": THREE}) as site:
        a = await join(site, "a", version, car=Car(30))
        await go_on(site, 4)
        samples = a.samples() * 480
        assert len(json.dumps(samples)) > 96_000
        extra = {"transactionData": samples} if a.is_16 else {"meterValue": samples}
        id = session(site).id
        await a.stop("EVDisconnected", **extra)
        ended = site.service.controller.sessions.find(id)
        assert (bool(ended.ended_s), a.errors) == (True, [])
        assert ended.metered_kwh == pytest.approx(a.car.drawn_kwh, abs=0.01)


@both
async def test_a_hex_password_may_come_as_bytes(tmp_path, version):
    async with site_of(tmp_path, {"a": THREE}) as site:
        assert (await join(site, "a", version, car=Car(9), password=bytes.fromhex(KEY))).amps
        with pytest.raises(InvalidStatus):
            await QuirkyCharger("a", version, 0).connect(site.address, bytes.fromhex(KEY)[1:])
        assert "a was refused for a wrong password" in shown(site)


def settings_with(folder, table):
    path = write_config(folder)
    path.write_text(f"{path.read_text()}\n{table}")
    return read_config(path)


@pytest.mark.parametrize("password", ["12345678", ""])
async def test_a_weak_password_needs_an_opt_in(tmp_path, password):
    table = f'[chargers.a]\nmax_kw = 7\npassword = "{password}"\n'
    with pytest.raises(ValueError, match="weak_password = true"):
        settings_with(tmp_path / "strict", table)
    assert settings_with(tmp_path / "weak", table + "weak_password = true").chargers
    weak = THREE | {"password": password, "weak_password": True}
    async with site_of(tmp_path, {"a": weak, "b": THREE}) as site:
        assert (await join(site, "a", "1.6", car=Car(9), password=password)).amps
        with pytest.raises(InvalidStatus):
            await QuirkyCharger("b", "1.6", 0).connect(site.address, password)


def test_one_table_describes_like_chargers(tmp_path):
    table = f'[chargers.bay]\ncount = 3\nmax_kw = 7\npassword = "{KEY}"\nwiring = ["L1", "L2"]'
    chargers = settings_with(tmp_path, table).chargers
    wirings = {name: charger.wiring for name, charger in chargers.items()}
    assert wirings == {"bay-1": "L1", "bay-2": "L2", "bay-3": "L1"}


# Our own faults


def fill_disk(site, is_full):
    site.service.controller.store._db.execute(f"PRAGMA query_only={is_full}")


@both
async def test_a_full_disk_across_a_renewal_is_survived(tmp_path, version):
    async with site_of(tmp_path, {"a": THREE, "b": THREE}, limit_amps=16) as site:
        await join(site, "b", version)
        a = await join(site, "a", version, car=Car(30))
        await go_on(site, 22)
        fill_disk(site, True)
        await go_on(site, 4)
        fill_disk(site, False)
        await go_on(site, 14)
        assert a.amps == 16


@both
async def test_a_car_that_comes_while_the_disk_is_full_gets_its_share(tmp_path, version, caplog):
    async with site_of(tmp_path, {"a": THREE, "b": THREE}, limit_amps=16) as site:
        await join(site, "b", version)
        fill_disk(site, True)
        assert (await join(site, "a", version, car=Car(30))).amps == 8
        assert "The database could not be written" in shown(site)
        assert "The database could not be written" in caplog.text
        fill_disk(site, False)
        await go_on(site, 2)
        assert site.service.controller.store.session(session(site).id)


HARD_NIGHTS = {
    "only power, across a restart": 954,
    "a share that would leave another under 6 A": 258,
    "one reading of a car's phases": 406,
    "a car with no meter beside others": 523,
    "a one-phase car with no meter": 947,
    "a charger that goes on under a limit of zero": 1096,
    "a charger that passes a low limit by less than a meter's step": 1210,
    "a car that comes just before an offline charger falls back": 2256,
    "a lost stop in 1.6": 605,
    "a lost stop in 2.0.1": 944,
}


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, id=name) for name, seed in HARD_NIGHTS.items())]
)
def test_a_night_of_random_quirks(seed):
    wrongs, _ = night(seed)
    assert not wrongs


def test_a_stuck_register_is_not_counted_again_after_a_restart():
    registers, stuck = Registers(11, 0, start_kwh=0, at_s=0), {Register(): 3.0}
    for minute in range(20, 60):
        registers.read(Reading(registers_kwh=stuck, power_kw=11), 60 * minute)
    counted_kwh = registers.delivered_kwh
    resumed = Registers(11, counted_kwh, registers.zero_kwh + counted_kwh, at_s=3600)
    resumed.read(Reading(registers_kwh=stuck), 4200)
    assert resumed.delivered_kwh == counted_kwh > 8


@pytest.mark.parametrize(("drawn_kwh", "phases"), [(0.1, None), (0.3, (0,))])
def test_one_reading_tells_the_phases_only_after_a_while(drawn_kwh, phases):
    watch = CarWatch(Charger(password="", max_kw=11, phases=3), max_kw=11)
    watch.restart(now_s=0)
    watch.read(Reading(amps={0: 6, 1: 0, 2: 0}), drawn_kwh, Limit(11, 11, 0), now_s=25)
    assert watch.phases == phases
