"""Today's code against the first release. Each function returns (ours, theirs) in seconds.

Both run in fresh processes and take turns. The release is unpacked from the git history.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

RELEASE = "1e7371a"
ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("DATA", ROOT.parent / "shared/data")).resolve()
HOMES = {
    "prices": str(DATA / "ercot/realtime_2022_2024.csv"),
    "day_ahead": str(DATA / "ercot/dayahead_2022_2024.csv"),
    "sessions": str(DATA / "charging/home_2024.csv"),
    "timezone": "America/Chicago",
}
# A short backtest first loads the libraries and the kernels.
TIMED_CALL = f"""
import time, kilowait
kilowait.backtest(**{HOMES}, end="2024-02-10")
started = time.perf_counter()
kilowait.backtest(**{HOMES})
print(time.perf_counter() - started)
"""


class MissingInputError(Exception):
    """The real data or the git history is not here."""


def year_vs_first_release() -> list[float]:
    """`kilowait.backtest` of every policy on a year, from reading the files to the result."""
    _need_data()
    return _best_of(3, lambda source: float(_python(source, "-c", TIMED_CALL)))


def year_command_vs_first_release() -> list[float]:
    """The same as a command, with the time that Python and the libraries take to load."""
    return _backtest_command(rounds=5)


def limit_vs_first_release() -> list[float]:
    """That command under a limit of 65 kW."""
    return _backtest_command("--site-limit=65", rounds=2)


def first_demo_vs_first_release() -> list[float]:
    """`kilowait demo` with nothing compiled yet."""

    def first_demo(source: Path) -> float:
        with tempfile.TemporaryDirectory() as empty:
            started = time.perf_counter()
            _python(source, "-m", "kilowait", "demo", NUMBA_CACHE_DIR=empty)
            return time.perf_counter() - started

    return _best_of(3, first_demo)


def _backtest_command(*more: str, rounds: int) -> list[float]:
    _need_data()
    options = [f"--{name.replace('_', '-')}={value}" for name, value in HOMES.items()]
    costs = []

    def backtest(source: Path) -> float:
        started = time.perf_counter()
        printed = _python(source, "-m", "kilowait", "backtest", "--json", *options, *more)
        costs.append(json.loads(printed)["policies"]["optimal"]["cost"])
        return time.perf_counter() - started

    best = _best_of(rounds, backtest)
    assert max(costs) - min(costs) < 0.01, costs
    return best


def _best_of(rounds: int, seconds_of: Callable[[Path], float]) -> list[float]:
    sources = [ROOT / "src", _released_source()]
    times = [[seconds_of(source) for source in sources] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def _python(source: Path, *arguments: str, **variables: str) -> str:
    environment = os.environ | {"PYTHONPATH": str(source)} | variables
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, check=True).stdout.decode()


def _need_data() -> None:
    if not Path(HOMES["sessions"]).exists():
        raise MissingInputError("it needs the real data; run make bench DATA=folder")


@cache
def _released_source() -> Path:
    folder = ROOT / "build" / RELEASE
    archive = subprocess.run(["git", "archive", RELEASE, "src"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise MissingInputError(f"it needs the commit {RELEASE} in the git history")
    folder.mkdir(parents=True, exist_ok=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder / "src"
