"""Many backtests at once: several sites, or one site under several settings."""

import tomllib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from kilowait._support.errors import InputError
from kilowait._support.files import PathLike, read_bytes
from kilowait._support.jobs import run_jobs
from kilowait._support.progress import Progress
from kilowait.simulate.backtest import prepare, run
from kilowait.simulate.results import Backtest

_FILES = {
    "prices",
    "sessions",
    "day_ahead",
    "reserve_prices",
    "forecast",
    "building_load",
    "regulation_signal",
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
    settings = []
    for name, arguments in runs.items():
        try:
            settings.append(prepare(**arguments))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        except TypeError as error:
            raise InputError(f"{name}: {error}. Use the arguments of kilowait.backtest.") from None
    results = run_jobs(partial(run, progress=None), settings, scheduler, progress)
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

    def located(key: str, value: Any) -> Any:
        names = value if isinstance(value, list) else [value]
        return [Path(path).parent / str(name) for name in names] if key in _FILES else value

    return {
        name: {
            key: located(key, x)
            for written, x in (shared | table).items()
            if (key := written.replace("-", "_"))
        }
        for name, table in tables.items()
    }
