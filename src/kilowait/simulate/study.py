"""The paper's numerical study: many simulated days of vehicles and independent normal prices."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Unpack

import numpy as np
import polars as pl

from kilowait._support.arrays import Floats, Ints
from kilowait._support.errors import check_keywords, number, numbers
from kilowait._support.intervals import t_margin
from kilowait._support.jobs import run_jobs
from kilowait._support.notebook import html_table
from kilowait._support.progress import Progress
from kilowait.readers.prices import Prices, Reserve
from kilowait.readers.sessions import SessionSource
from kilowait.simulate.scenarios import (
    POLICIES,
    Batch,
    Design,
    Outcome,
    run_batch,
    stacked,
)
from kilowait.simulate.study_input import StudyOptions, read_study_input

SIGMAS = (0.0, 2.0, 4.0, 6.0, 8.0, 10.0, 12.0)
# The scenarios of a batch share their vehicles, so intervals come from the spread of batches.
_BATCH_SCENARIOS = 25


@dataclass(frozen=True)
class StudyResult:
    """One policy at one price spread. Margins are half a 95% interval; None with one batch.

    Attributes
    ----------
    cost
        The mean net cost of a session.
    normalised
        `cost` over that of `optimal-energy-only`; None where that is not positive.
    peak_to_average, daily_peak_to_average
        Of the average day's load, and the mean of that ratio over single days.
    load_kw
        The average day's load, by hour.
    """

    cost: float
    cost_margin: float | None
    normalised: float | None
    normalised_margin: float | None
    peak_to_average: float
    daily_peak_to_average: float
    daily_peak_to_average_margin: float | None
    load_kw: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Study:
    """The outcome of `study`. `results[sigma][policy]` is a `StudyResult`."""

    results: Mapping[float, Mapping[str, StudyResult]]
    scenarios: int
    vehicles: int
    mean_prices: tuple[float, ...]
    reserve_prices: tuple[float, ...]
    currency: str | None
    notes: tuple[str, ...]

    def _repr_html_(self) -> str:
        caption = f"Study of {self.scenarios:,} simulated scenarios of {self.vehicles:,} vehicles"
        table = self.summary.drop("load_kw")
        return html_table(caption, table, most_rows=len(table))

    @property
    def summary(self) -> pl.DataFrame:
        """`results` as a data frame, a row for each spread and policy."""
        return pl.DataFrame(
            {"sigma": sigma, "policy": name, **asdict(result)}
            for sigma, policies in self.results.items()
            for name, result in policies.items()
        )

    def to_json(self) -> str:
        """What `kilowait study --json` prints."""
        fields = asdict(self)
        results = [{"sigma": sigma, "policies": each} for sigma, each in fields["results"].items()]
        return json.dumps(
            fields | {"results": results, "simulated": True}, indent=2, allow_nan=False
        )


def study(
    *,
    scenarios: int = 10_000,
    vehicles: int = 1000,
    sigmas: Iterable[float] = SIGMAS,
    seed: int = 0,
    prices: Prices | None = None,
    reserve_prices: Reserve | None = None,
    reserve_scale: float = 1.0,
    sessions: SessionSource | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: Unpack[StudyOptions],
) -> Study:
    """Simulate `scenarios` days of `vehicles` under each standard deviation of the price.

    Parameters
    ----------
    prices, reserve_prices
        Your own history, whose means by hour replace the built-in ones.
    reserve_scale
        A factor on the reserve prices.
    sessions
        Your own sessions, from which the vehicles are drawn.
    scheduler
        The address of a Dask scheduler to run on. The numbers do not depend on it.
    """
    check_keywords(options, StudyOptions)
    scenarios = int(number("scenarios", scenarios, at_least=1, at_most=10**6))
    vehicles = int(number("vehicles", vehicles, at_least=1, at_most=10**6))
    distinct_sigmas = np.unique(numbers("sigma", list(sigmas), (None,)))
    spreads = [number("sigma", sigma, at_least=0) for sigma in distinct_sigmas]
    given = read_study_input(prices, reserve_prices, reserve_scale, sessions, options)
    design = Design(
        mean_prices=given.mean_prices,
        reserve_prices=given.reserve_prices,
        sigmas=spreads,
        vehicles=vehicles,
        stays=given.stays,
        seed=int(number("seed", seed, at_least=0)),
    )
    sizes = _batch_sizes(scenarios)
    batches = [Batch(design, index, int(size)) for index, size in enumerate(sizes)]
    outcomes = stacked(run_jobs(run_batch, batches, scheduler, progress))
    return Study(
        results=_results(outcomes, sizes / scenarios, spreads),
        scenarios=scenarios,
        vehicles=vehicles,
        mean_prices=tuple(given.mean_prices.tolist()),
        reserve_prices=tuple(given.reserve_prices.tolist()),
        currency=given.currency,
        notes=given.notes,
    )


def _batch_sizes(scenarios: int) -> Ints:
    """Nearly equal batches. A small study still gets up to ten, so that it has an interval."""
    count = max(scenarios // _BATCH_SCENARIOS, min(scenarios // 2, 10), 1)
    return np.diff(np.arange(count + 1) * scenarios // count)


def _results(
    batches: Outcome, weights: Floats, sigmas: list[float]
) -> dict[float, dict[str, StudyResult]]:
    """The means of `batches[batch, sigma, policy]`, where each batch counts by its weight."""

    def margin(values: Floats) -> float | None:
        count = len(weights)
        if count < 2:
            return None
        variance = ((weights * (values - weights @ values)) ** 2).sum() * count / (count - 1)
        return t_margin(float(np.sqrt(variance)), count)

    def result(spread: int, policy: int) -> StudyResult:
        costs = batches.cost[:, spread, policy]
        peaks = batches.daily_peak_to_average[:, spread, policy]
        bases = batches.cost[:, spread, POLICIES.index("optimal-energy-only")]
        cost, base = float(weights @ costs), float(weights @ bases)
        load_kw = weights @ batches.load_kw[:, spread, policy]
        return StudyResult(
            cost=cost,
            cost_margin=margin(costs),
            normalised=cost / base if base > 0 else None,
            normalised_margin=margin((costs - cost / base * bases) / base) if base > 0 else None,
            peak_to_average=float(load_kw.max() / load_kw.mean()),
            daily_peak_to_average=float(weights @ peaks),
            daily_peak_to_average_margin=margin(peaks),
            load_kw=tuple(load_kw.tolist()),
        )

    return {
        sigma: {name: result(spread, policy) for policy, name in enumerate(POLICIES)}
        for spread, sigma in enumerate(sigmas)
    }
