"""The sentences with which a report leads."""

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
    sessions, currency = result._setting.sessions, result._setting.market.currency
    days = float(sessions.departure_s.max() - sessions.arrival_s.min()) / DAY_S
    cars = sessions.energy_kwh.sum() / CAR_KWH_A_YEAR

    def compared(rival: str) -> str:
        saving = result.policies["optimal"].saving - result.policies[rival].saving
        interval = result.saving_interval("optimal", rival)

        def scaled(factor: float, unit: str) -> str:
            low, high = sorted(x * factor * (1 if saving >= 0 else -1) for x in interval or (0, 0))
            middle, low_text, high_text = (
                words.rounded(x, currency) for x in (abs(saving) * factor, low, high)
            )
            return f"{middle} {unit}" + (f" ({low_text} to {high_text})" if interval else "")

        verb, link = ("saved", "against") if saving >= 0 else ("cost", "more than")
        amounts = f"{scaled(365 / days, 'a year')}, or {scaled(1 / cars, 'a car')}"
        return f"{verb} {amounts}, {link} {_SIMPLE[rival]}."

    rivals = [name for name in _SIMPLE if name in result.policies and name != result.reference]
    sentences = [f"kilowait would have {compared(result.reference)}"]
    if rivals:
        best = max(rivals, key=lambda name: result.policies[name].saving)
        sentences.append(f"It would have {compared(best)} That is the best other simple plan.")
    ranges = "Ranges are 95% intervals"
    if result.policies["optimal"].saving_low is None:
        ranges = "Under four weeks is too short for an interval"
    basis = f"The year is scaled from {days:,.0f} days, and a car is {CAR_KWH_A_YEAR:,} kWh a year"
    return [*sentences, f"{ranges}. {basis}."]


def of_study(study: Study) -> list[str]:
    """What reserve saves, and what following prices does to the peak."""
    sigma, lead = words.nearest_sigma(study), "Even without reserve, the optimal cost is negative."
    ours, plain = study.results[sigma]["optimal"], study.results[sigma]["immediate"]
    ratios = [each["optimal"].normalised for each in study.results.values()]
    if shares := sorted(1 - ratio for ratio in ratios if ratio is not None):
        span = " to ".join(dict.fromkeys(map(words.percent, (shares[0], shares[-1]))))
        lead = f"Selling reserve lowers the optimal cost by {span}."
    return [
        lead,
        f"At a spread of {sigma:g}, a single day peaks at {ours.daily_peak_to_average:.1f} times "
        f"its mean load, against {plain.daily_peak_to_average:.1f} for charging on arrival. The "
        f"average day shows {ours.peak_to_average:.1f}.",
        f"{words.count(study.scenarios, 'simulated scenario')} of "
        f"{words.count(study.vehicles, 'vehicle')}. Margins are 95% intervals.",
    ]
