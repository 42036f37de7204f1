import os
import shutil
from datetime import timedelta
from pathlib import Path

import polars as pl
import pytest
from brokers import Broker
from fleets import START
from hypothesis import HealthCheck, settings
from playwright.sync_api import sync_playwright

import kilowait
from kilowait.cli import main

ROOT = Path(__file__).parents[1]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference cases beside the checkout."""
    folder = ROOT.parent / "shared"
    if not (folder / "cases").is_dir():
        stop = pytest.fail if os.environ.get("KILOWAIT_REQUIRE_SHARED") else pytest.skip
        stop("the real data in ../shared is not here")
    return folder


@pytest.fixture(scope="session")
def sample():
    return kilowait.sample_data()


@pytest.fixture(scope="session")
def market(sample):
    """The sample's prices around the evening of `fleets.START`, as keywords of `backtest`."""

    def near(frame):
        return frame.filter(pl.col("start").is_between(START - timedelta(9), START + timedelta(5)))

    return {
        "prices": kilowait.read_prices(near(sample.prices)),
        "day_ahead": kilowait.read_prices(near(sample.day_ahead)),
        "reserve_prices": kilowait.read_reserve_prices(near(sample.reserve_prices)),
        "timezone": "America/Chicago",
    }


@pytest.fixture(scope="session")
def run(market):
    """A backtest of some sessions on `market`."""
    return lambda sessions, **options: kilowait.backtest(sessions=sessions, **market | options)


@pytest.fixture
def tariff(tmp_path):
    """Write a tariff in dollars with these lines of TOML, and give its path."""

    def write(*lines):
        path = tmp_path / "tariff.toml"
        path.write_text("\n".join(['currency = "USD"', *lines]))
        return path

    return write


@pytest.fixture(autouse=True)
def _no_proxy(monkeypatch):
    """Tests talk only to servers on loopback."""
    for name in ("NO_PROXY", "no_proxy"):
        monkeypatch.setenv(name, "127.0.0.1")


@pytest.fixture
def mosquitto():
    """The path of the MQTT broker."""
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
    return shutil.which("mosquitto", path=path) or lacking("no mosquitto")


@pytest.fixture
def broker(mosquitto, tmp_path, monkeypatch):
    monkeypatch.setattr("kilowait.live.mqtt.bridge.STATE_EVERY_S", 0.1)
    started = Broker(mosquitto, tmp_path)
    started.start()
    yield started
    started.stop()


def lacking(reason):
    (pytest.fail if os.environ.get("KILOWAIT_REQUIRE_TOOLS") else pytest.skip)(reason)


@pytest.fixture
def node_environment():
    """For running scripts that use the OCPP client that `make test` installs."""
    modules = ROOT / "build/node_modules"
    if not (modules / "ocpp-rpc").is_dir():
        lacking("no ocpp-rpc: install npm, and run make test")
    return os.environ | {"NODE_PATH": str(modules)}


@pytest.fixture
def page():
    """A phone-sized page in headless Chromium, which notes its `errors` and `requests`."""
    program = shutil.which("chromium") or shutil.which("google-chrome") or lacking("no Chromium")
    with sync_playwright() as playwright:
        # Chromium's sandbox cannot start as root.
        browser = playwright.chromium.launch(
            executable_path=program, chromium_sandbox=os.geteuid() != 0
        )
        page = browser.new_page(viewport={"width": 390, "height": 800})
        page.errors, page.requests = [], []
        page.on("console", lambda line: line.type == "error" and page.errors.append(line.text))
        page.on("pageerror", lambda error: page.errors.append(error))
        page.on("request", lambda request: page.requests.append(request.url))
        yield page
        browser.close()


@pytest.fixture
def command(capsys):
    """Run `kilowait ...` and give its exit code, output and error output."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return (stopped.value.code, *capsys.readouterr())

    return run
