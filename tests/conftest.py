import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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


@pytest.fixture
def command(capsys):
    """Run `kilowait ...` and give its exit code, output and error output."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return (stopped.value.code, *capsys.readouterr())

    return run
