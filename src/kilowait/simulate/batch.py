"""Many backtests at once: several sites, or one site under several settings."""

import inspect
from collections.abc import Mapping
from typing import Any

from kilowait._support.errors import InputError
from kilowait._support.jobs import run_jobs
from kilowait._support.progress import Progress
from kilowait.simulate.backtest import backtest
from kilowait.simulate.prepare import prepare
from kilowait.simulate.replay import replay
from kilowait.simulate.results import Backtest
from kilowait.simulate.setup import Setup


def backtests(
    runs: Mapping[str, Mapping[str, Any]],
    *,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> dict[str, Backtest]:
    """A backtest for each name in `runs`, which holds the arguments of `backtest`.

    The files are read here. With `scheduler`, the address of a Dask scheduler, the replays run on
    its workers, and give the same numbers. Each run gets its own copy of a `Strategy` object.
    """
    setups = [_prepared(name, arguments) for name, arguments in runs.items()]
    return dict(zip(runs, run_jobs(replay, setups, scheduler, progress), strict=True))


def _prepared(name: str, arguments: Mapping[str, Any]) -> Setup:
    if not {"prices", "tariff"} & arguments.keys():
        raise InputError(f"{name} has no prices. Give its file, or a tariff.")
    if not {"sessions", "fleet"} & arguments.keys():
        raise InputError(f"{name} has no sessions. Give its file, or a fleet to simulate them.")
    if shared := {"scheduler", "progress"} & arguments.keys():
        raise InputError(f"{name} has {min(shared)}. Give that once, for all runs together.")
    try:
        bound = inspect.signature(backtest).bind(**arguments)
        bound.apply_defaults()
        setup = prepare(bound.arguments)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except TypeError as error:
        raise InputError(f"{name}: {error}. Use the arguments of kilowait.backtest.") from None
    return setup.with_own_copies()
