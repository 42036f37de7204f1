"""`kilowait commission`, against simulated chargers on loopback."""

import asyncio
import json
import re
import signal
import sys
import tomllib

import pytest
from quirky import Car, QuirkyCharger
from sites import running

from kilowait.live import commissioning
from kilowait.live.config import Charger
from kilowait.live.ocpp.transcript import Transcript

pytestmark = pytest.mark.anyio
KEY = "password-of-a-charger"


async def findings_of(folder, version, quirks, monkeypatch):
    monkeypatch.setattr(commissioning, "_POLL_S", 0.005)
    table = {"password": KEY, "max_kw": 11.04, "phases": 3}
    async with running(folder, tables={"a": table}, site={"limit_amps": 6}) as site:
        site.chargers.append(charger := QuirkyCharger("a", version, site.now_s, quirks))
        await charger.connect(site.address, KEY)
        trial = commissioning.Trial(site.service, 600, say=lambda line: None)
        trying = asyncio.create_task(trial.run())
        await site.steer()
        await charger.plug_in(Car(30))
        while not trying.done():
            await asyncio.sleep(0.05)
            await site.advance(60)
        await trying
        return trial.findings, charger


@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
@pytest.mark.parametrize(
    ("quirks", "words", "is_ready"),
    [
        ([], "it keeps to 6 A. Its meter shows 4.1 kW", True),
        (["needs start", "watts"], "limits in W", True),
        (["slow", "no currents"], "a clock that is 60 minutes behind", True),
        (["rejects"], "Fails: it rejects", False),
        (["ignores"], "Fails: it draws more", False),
        (["no meter"], "Fails: its meter shows no energy", False),
    ],
)
async def test_a_trial_tells_what_works(tmp_path, monkeypatch, version, quirks, words, is_ready):
    findings, charger = await findings_of(tmp_path, version, quirks, monkeypatch)
    assert words in " ".join(findings.lines)
    assert findings.is_ready == is_ready
    assert findings.needs_remote_start == ("needs start" in quirks)
    assert charger.profiles == []


async def test_the_command_prints_settings_and_saves_no_secret_even_if_stopped(tmp_path):
    saved = tmp_path / "messages.jsonl"
    options = ["--state", tmp_path, "--port", 0, "--max-kw", 11, "--phases", 3, "--save", saved]
    child = await asyncio.create_subprocess_exec(
        *map(str, [sys.executable, "-m", "kilowait", "commission", "a", *options]),
        "--wait-minutes=0.05",
        stdout=asyncio.subprocess.PIPE,
    )
    first_line = (await child.stdout.readline()).decode()
    address, password = re.search(r"ws(\S+)/ocpp.* (\w+)$", first_line).groups()
    charger = QuirkyCharger("a", "1.6", 0, ["needs start"])
    await charger.connect(f"http{address}", password)
    await charger.call("Authorize", {"idTag": charger.id_tag})
    await charger.plug_in(Car(30))
    await child.stdout.readuntil(b"Waiting for its meter")
    child.send_signal(signal.SIGINT)
    printed = (await child.communicate())[0].decode()

    assert (child.returncode, charger.profiles) == (1, [])
    assert "the trial was stopped" in printed
    table = tomllib.loads(printed[printed.index("[chargers") :])["chargers"]["a"]
    assert Charger(**table) == Charger(password=password, max_kw=11, phases=3, remote_start=True)
    assert "SetChargingProfile" in saved.read_text()
    assert not re.search(f"{password}|{charger.id_tag}|sssss", saved.read_text())


def test_a_transcript_hides_keys_and_keeps_what_steers():
    transcript = Transcript(lambda: 0)
    keys = [
        {"key": "WifiKey", "value": "SECRET"},
        {"key": "ChargingScheduleMaxPeriods", "value": "9"},
    ]
    for payload in (
        {"configurationKey": keys},
        {"idToken": {"idToken": "SECRET"}, "modem": {"iccid": "SECRET"}, "data": "SECRET"},
    ):
        transcript.record("a", True, json.dumps([3, "1", payload]))
    transcript.record("a", True, "[2, SECRET")
    assert "SECRET" not in str(transcript)
    assert '"value": "9"' in str(transcript)


@pytest.mark.parametrize(
    ("options", "words"),
    [(["a"], "--max-kw"), (["a", "--max-kw=11", "--phases=5"], "phases"), (["a/b"], "name")],
)
def test_bad_options_are_refused(tmp_path, command, options, words):
    code, _, error = command("commission", *options, "--state", tmp_path, "--port", "0")
    assert code == 2
    assert words in error
