"""The paper's numerical study: many simulated days of vehicles and independent normal prices."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Unpack

import numpy as np
import polars as pl
from scipy.special import stdtrit

from kilowait._support import clock
from kilowait._support.arrays import Floats
from kilowait._support.clock import DAY_S, HOUR_S
from kilowait._support.errors import InputError, check_keywords, keywords_of, number, numbers
from kilowait._support.jobs import run_jobs
from kilowait._support.progress import Progress
from kilowait.prices.series import PriceSeries
from kilowait.readers.prices import PriceOptions, Prices, Reserve, read_prices, read_reserve_prices
from kilowait.readers.sessions import SessionOptions, SessionSource, read_sessions
from kilowait.readers.tables.table import TextOptions
from kilowait.simulate.scenarios import MIN_STAY_HOURS, POLICIES, Batch, Design, Outcome, run_batch
from kilowait.simulate.synthetic import Stays, statistics

SIGMAS = (0.0, 2.0, 4.0, 6.0, 8.0, 10.0, 12.0)
# The scenarios of a batch share their vehicles, so intervals come from the spread of batches.
_BATCH_SCENARIOS = 25


class StudyOptions(PriceOptions, SessionOptions):
    """The keywords for a study's files."""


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
    spreads = [
        number("sigma", s, at_least=0) for s in np.unique(numbers("sigma", list(sigmas), (None,)))
    ]
    built_in, credits = statistics()["study"], statistics()["credits"]
    mean, reserve = np.array(built_in["mean_prices"]), np.array(built_in["reserve_prices"])
    sources = {
        "Prices": credits["2012"],
        "Reserve prices": credits["reserve"],
        "Vehicles": f"half like {credits['home']}, half like {credits['work']}",
    }
    currency: str | None = "USD"
    timezone, stays = options.get("timezone"), None
    notes: list[str] = []
    if prices is not None:
        series = read_prices(prices, **keywords_of(options, PriceOptions))
        timezone, currency = timezone or series.timezone, series.currency
        mean, sources["Prices"] = hourly_means(series, timezone), series.source
        notes += series.notes
    if reserve_prices is not None:
        both = read_reserve_prices(reserve_prices, **keywords_of(options, TextOptions))
        timezone = timezone or both.up.timezone
        reserve = (hourly_means(both.up, timezone) + hourly_means(both.down, timezone)) / 2
        sources["Reserve prices"] = both.up.source
    if sessions is not None:
        stays, sources["Vehicles"], left_out = _recorded(sessions, timezone, options)
        notes += left_out
    if reserve_scale != 1:
        sources["Reserve prices"] += f", times {reserve_scale:g}"
    elif reserve_prices is None and currency not in (None, "USD"):
        raise InputError(
            f"The prices are in {currency}, and the built-in reserve prices in USD. "
            "Give --reserve-prices, or the exchange rate as --reserve-scale."
        )
    reserve = reserve * number("reserve_scale", reserve_scale, at_least=0)

    design = Design(mean, reserve, spreads, vehicles, stays, int(number("seed", seed, at_least=0)))
    count = max(scenarios // _BATCH_SCENARIOS, min(scenarios // 2, 10), 1)
    sizes = np.diff(np.arange(count + 1) * scenarios // count)
    batches = [Batch(design, index, int(size)) for index, size in enumerate(sizes)]
    outcomes = run_jobs(run_batch, batches, scheduler, progress)
    return Study(
        _results(Outcome(*map(np.array, zip(*outcomes, strict=True))), sizes / scenarios, spreads),
        scenarios,
        vehicles,
        tuple(mean.tolist()),
        tuple(reserve.tolist()),
        currency,
        (*(f"{what}: {source}." for what, source in sources.items()), *notes),
    )


def hourly_means(series: PriceSeries, timezone: str | None) -> Floats:
    """The mean price in each local hour of the day."""
    hour = _time_of_day_s(series.starts_s, series.source, timezone) // HOUR_S
    priced = np.isfinite(series.values)
    if not (counts := np.bincount(hour[priced], minlength=24)).all():
        raise InputError(f"{series.source} has no price at {counts.argmin()}:00. Give whole days.")
    return np.asarray(np.bincount(hour[priced], series.values[priced]) / counts)


def _time_of_day_s(times_s: np.ndarray, source: str, timezone: str | None) -> np.ndarray:
    if timezone is None:
        raise InputError(f"It is unclear whose clock {source} follows. Give --timezone.")
    return clock.wall_clock_s(times_s, clock.zone(timezone).key) % DAY_S


def _recorded(
    source: SessionSource, timezone: str | None, options: StudyOptions
) -> tuple[Stays, str, tuple[str, ...]]:
    reading = keywords_of(options, SessionOptions)
    reading["timezone"] = timezone
    sessions = read_sessions(source, **reading)
    brief = sessions.departure_s - sessions.arrival_s < MIN_STAY_HOURS * HOUR_S
    if brief.all():
        raise InputError(
            f"{sessions.source} has no stay of {MIN_STAY_HOURS} hours. Give longer ones."
        )
    kept = sessions.without(brief, f"shorter than {MIN_STAY_HOURS} hours")
    arrival_s = _time_of_day_s(kept.arrival_s, kept.source, timezone or kept.timezone)
    stay_hours = (kept.departure_s - kept.arrival_s) / HOUR_S
    return (
        Stays(arrival_s / HOUR_S, stay_hours, kept.energy_kwh, kept.max_kw),
        kept.source,
        kept.notes,
    )


def _results(
    batches: Outcome, weights: Floats, sigmas: list[float]
) -> dict[float, dict[str, StudyResult]]:
    def margin(values: Floats) -> float | None:
        if (count := len(weights)) < 2:
            return None
        variance = ((weights * (values - weights @ values)) ** 2).sum() * count / (count - 1)
        return float(stdtrit(count - 1, 0.975) * np.sqrt(variance))

    def result(spread: int, policy: int) -> StudyResult:
        costs, peaks = (
            batches.cost[:, spread, policy],
            batches.daily_peak_to_average[:, spread, policy],
        )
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
