"""The sentences with which a report leads."""

import math

from kilowait._support.clock import DAY_S
from kilowait.report import words
from kilowait.simulate.results import Backtest
from kilowait.simulate.study import Study

_SIMPLE = {
    "day-ahead": "charging in the cheapest day-ahead hours",
    "average-rate": "charging at a steady rate",
    "least-laxity": "serving the most urgent car first",
    "immediate": "charging on arrival",
}
# Sessions seldom say which car they belong to. This is about 14,000 km.
CAR_KWH_A_YEAR = 2500


def of_backtest(result: Backtest) -> list[str]:
    """The saving a year and a car: against today's way, and against the best simple plan."""
    if "optimal" not in result.policies:
        return [words.scope(result)]
    sessions, currency = result._setup.sessions, result._setup.market.currency
    days = float(sessions.departure_s.max() - sessions.arrival_s.min()) / DAY_S
    cars = sessions.energy_kwh.sum() / CAR_KWH_A_YEAR

    # Too few weeks say nothing about a year.
    yearly = result.policies["optimal"].saving_low is not None

    def compared(rival: str) -> str:
        saving = result.policies["optimal"].saving - result.policies[rival].saving
        interval = result.saving_interval("optimal", rival) or (0, 0)

        def scaled(factor: float, unit: str) -> str:
            ends = sorted(math.copysign(factor, saving) * end for end in interval)
            middle, low, high = (words.rounded(x, currency) for x in (abs(saving) * factor, *ends))
            return f"{middle} {unit} ({low} to {high})"

        amounts = f"{scaled(365 / days, 'a year')}, or {scaled(1 / cars, 'a car')},"
        if not yearly:
            amounts = (
                f"{words.rounded(abs(saving), currency)} on {words.count(len(sessions), 'session')}"
            )
        if abs(saving) < 0.005:
            return f"cost the same as {_SIMPLE[rival]}."
        return (
            f"saved {amounts} against {_SIMPLE[rival]}."
            if saving > 0
            else f"lost {amounts} against {_SIMPLE[rival]}."
        )

    sentences = [f"kilowait would have {compared(result.reference)}"]
    more_kwh = (
        result.policies["optimal"].shortfall_kwh - result.policies[result.reference].shortfall_kwh
    )
    if (share := more_kwh / sessions.energy_kwh.sum()) >= 0.0005:
        sentences[0] += f" It would have delivered {share:.1%} less energy."
    if rivals := [name for name in _SIMPLE if name in result.policies and name != result.reference]:
        # A plan that leaves cars short is cheap for the wrong reason.
        best = min(
            rivals,
            key=lambda name: (
                round(result.policies[name].shortfall_kwh / sessions.energy_kwh.sum(), 2),
                -result.policies[name].saving,
            ),
        )
        sentences.append(f"It would have {compared(best)} That is the best other simple plan.")
    basis = (
        f"Ranges are 95% intervals. The year is scaled from {days:,.0f} days, and a car is "
        f"{CAR_KWH_A_YEAR:,} kWh a year."
    )
    return [*sentences, basis if yearly else "Under four weeks is too short to speak of a year."]


def of_study(study: Study) -> list[str]:
    """What reserve saves, and what following prices does to the peak."""
    sigma, lead = words.nearest_sigma(study), "Even without reserve, the optimal cost is negative."
    ours, plain = study.results[sigma]["optimal"], study.results[sigma]["immediate"]
    ratios = [each["optimal"].normalised for each in study.results.values()]
    if shares := sorted(1 - ratio for ratio in ratios if ratio is not None):
        span = " to ".join(dict.fromkeys(map(words.percent, (shares[0], shares[-1]))))
        lead = f"Selling reserve lowers the optimal cost by {span}"
        lead += ", which is to say that it pays to charge" * (shares[-1] > 1)
        lead += ", at the spreads where that cost is positive" * (len(shares) < len(ratios)) + "."
    return [
        lead,
        f"At a spread of {sigma:g}, a single day peaks at {ours.daily_peak_to_average:.1f} times "
        f"its mean load, against {plain.daily_peak_to_average:.1f} for charging on arrival. The "
        f"average day shows {ours.peak_to_average:.1f}.",
        f"{words.count(study.scenarios, 'simulated scenario')} of "
        f"{words.count(study.vehicles, 'vehicle')}."
        + " Margins are 95% intervals."
        * (ours.cost_margin is not None),
    ]
