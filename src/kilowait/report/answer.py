"""The sentences with which the report of a study leads."""

from kilowait.report import words
from kilowait.simulate.study import Study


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
