import os
import shutil
from pathlib import Path

import pytest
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
