"""Many backtests at once: several sites, or one site under several settings."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kilowait._support.errors import InputError
from kilowait._support.files import PathLike, read_bytes
from kilowait._support.jobs import run_jobs
from kilowait._support.progress import Progress
from kilowait.simulate.backtest import prepare
from kilowait.simulate.replay import run
from kilowait.simulate.results import Backtest

_FILES = {
    "prices",
    "sessions",
    "day_ahead",
    "reserve_prices",
    "forecast",
    "regulation_signal",
}
_LISTS = {*_FILES, "policies", "sweep_limits"}
_NOT_TEXT = {
    "start",
    "end",
    "published_at",
    "strict",
    "shortfall_price",
    "efficiency",
    "max_kw",
    "site_limit",
    "building_load",
    "sweep_limits",
    "min_kw",
    "min_run_minutes",
}


def backtests(
    runs: Mapping[str, Mapping[str, Any]],
    *,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> dict[str, Backtest]:
    """A backtest for each name in `runs`, which holds the arguments of `backtest`.

    The files are read here. With `scheduler`, the address of a Dask scheduler, the replays run on
    its workers, and give the same numbers.
    """
    setups = []
    for name, arguments in runs.items():
        if missing := {"prices", "sessions"} - arguments.keys():
            raise InputError(f"{name} has no {min(missing)}. Give its file.")
        try:
            setups.append(prepare(**arguments))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        except TypeError as error:
            raise InputError(f"{name}: {error}. Use the arguments of kilowait.backtest.") from None
    results = run_jobs(run, setups, scheduler, progress)
    return dict(zip(runs, results, strict=True))


def read_runs(path: PathLike) -> dict[str, dict[str, Any]]:
    """The runs of a TOML file: a table for each, and above them what they share."""
    try:
        document = tomllib.loads(read_bytes(path, 1).decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: {error}. Give a TOML file.") from None
    tables = {name: x for name, x in document.items() if isinstance(x, dict) and name != "columns"}
    if not tables:
        raise InputError(f"{path} has no runs. Begin each with a line like [north].")
    shared = {name: value for name, value in document.items() if name not in tables}

    folder = Path(path).parent
    return {
        name: dict(
            _argument(f"{path}, [{name}]", folder, *pair) for pair in (shared | table).items()
        )
        for name, table in tables.items()
    }


def _argument(place: str, folder: Path, written: str, value: Any) -> tuple[str, Any]:
    key, items = written.replace("-", "_"), value if isinstance(value, list) else [value]
    if key == "columns":
        fine = isinstance(value, dict) and all(isinstance(name, str) for name in value.values())
    else:
        fine = key in _NOT_TEXT or all(isinstance(item, str) for item in items)
        fine &= key in _LISTS or not isinstance(value, list)
    if not fine:
        raise InputError(
            f"{place}: {written} is {value!r}. See kilowait.backtest for what it takes."
        )
    power_file = key in ("site_limit", "building_load") and re.search(r"\.[a-z]+$", str(value))
    return key, [folder / item for item in items] if key in _FILES or power_file else value
