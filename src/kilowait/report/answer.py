"""The sentences with which a report leads."""

import math

from kilowait._support.clock import DAY_S
from kilowait.report import words
from kilowait.simulate.results import Backtest
from kilowait.simulate.study import Study

_SIMPLE_PLANS = {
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
    lead = f"kilowait would have {_compared(result, result.reference)}"
    less_delivered = _share_short(result, "optimal") - _share_short(result, result.reference)
    if less_delivered >= 0.0005:
        lead += f" It would have delivered {less_delivered:.1%} less energy."
    sentences = [lead]
    if rival := _best_other_simple_plan(result):
        sentences.append(
            f"It would have {_compared(result, rival)} That is the best other simple plan."
        )
    if result.policies["optimal"].saving_low is None:
        return [*sentences, "Under four weeks is too short to speak of a year."]
    basis = (
        f"Ranges are 95% intervals. The year is scaled from {_days(result):,.0f} days, and a car "
        f"is {CAR_KWH_A_YEAR:,} kWh a year."
    )
    return [*sentences, basis]


def of_study(study: Study) -> list[str]:
    """What reserve saves, and what following prices does to the peak."""
    sigma = words.nearest_sigma(study)
    ours, plain = study.results[sigma]["optimal"], study.results[sigma]["immediate"]
    peaks = (
        f"At a spread of {sigma:g}, a single day peaks at {ours.daily_peak_to_average:.1f} times "
        f"its mean load, against {plain.daily_peak_to_average:.1f} for charging on arrival. The "
        f"average day shows {ours.peak_to_average:.1f}."
    )
    scenarios = words.count(study.scenarios, "simulated scenario")
    size = f"{scenarios} of {words.count(study.vehicles, 'vehicle')}."
    if ours.cost_margin is not None:
        size += " Margins are 95% intervals."
    return [_gain_from_reserve(study), peaks, size]


def _compared(result: Backtest, rival: str) -> str:
    """How `optimal` did against `rival`, as the words that follow "would have"."""
    saving = result.policies["optimal"].saving - result.policies[rival].saving
    if abs(saving) < 0.005:
        return f"cost the same as {_SIMPLE_PLANS[rival]}."
    sessions, currency = result.setup.sessions, result.setup.market.currency
    interval = result.saving_interval("optimal", rival)
    if interval is None:  # too few weeks say nothing about a year
        total = words.rounded(abs(saving), currency)
        amounts = f"{total} on {words.count(len(sessions), 'session')}"
    else:
        cars = sessions.energy_kwh.sum() / CAR_KWH_A_YEAR
        a_year = _scaled(saving, interval, 365 / _days(result), "a year", currency)
        a_car = _scaled(saving, interval, 1 / cars, "a car", currency)
        amounts = f"{a_year}, or {a_car},"
    verb = "saved" if saving > 0 else "lost"
    return f"{verb} {amounts} against {_SIMPLE_PLANS[rival]}."


def _scaled(
    saving: float, interval: tuple[float, float], factor: float, unit: str, currency: str | None
) -> str:
    """The size of a saving or a loss times `factor`, with its interval."""
    factor = math.copysign(factor, saving)
    low, high = (words.rounded(end, currency) for end in sorted(factor * end for end in interval))
    return f"{words.rounded(factor * saving, currency)} {unit} ({low} to {high})"


def _best_other_simple_plan(result: Backtest) -> str | None:
    def rank(name: str) -> tuple[float, float]:
        # A plan that leaves cars short is cheap for the wrong reason.
        return round(_share_short(result, name), 2), -result.policies[name].saving

    rivals = [name for name in _SIMPLE_PLANS if name in result.policies]
    return min((name for name in rivals if name != result.reference), key=rank, default=None)


def _share_short(result: Backtest, policy: str) -> float:
    return result.policies[policy].shortfall_kwh / float(result.setup.sessions.energy_kwh.sum())


def _days(result: Backtest) -> float:
    sessions = result.setup.sessions
    return float(sessions.departure_s.max() - sessions.arrival_s.min()) / DAY_S


def _gain_from_reserve(study: Study) -> str:
    ratios = [of_spread["optimal"].normalised for of_spread in study.results.values()]
    gains = [1 - ratio for ratio in ratios if ratio is not None]
    if not gains:
        return "Even without reserve, the optimal cost is negative."
    least, most = words.percent(min(gains)), words.percent(max(gains))
    sentence = f"Selling reserve lowers the optimal cost by {least}"
    if most != least:
        sentence += f" to {most}"
    if max(gains) > 1:
        sentence += ", which is to say that it pays to charge"
    if len(gains) < len(ratios):
        sentence += ", at the spreads where that cost is positive"
    return sentence + "."
