"""A user's own probabilistic forecast, as quantiles of each slot's price.

Quantiles give the distribution of each slot alone. They do not say how an error carries over from
one slot to the next, so that still comes from the fitted Markov chain. Each state of the chain
stands for a level of probability, and it gets the user's quantile at that level as its price.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from kilowait._support.arrays import Floats
from kilowait._support.errors import InputError, numbers
from kilowait.prices.known import KnownPrices
from kilowait.prices.market import Market
from kilowait.prices.model import PriceModel, middle_levels

# It returns the prices from the current slot on by level, as a mapping or as a data frame.
ForecastFunction = Callable[[KnownPrices], Any]

_QUANTILE_TITLE = re.compile(
    r"(?i)(?:.*[\s_])?(?P<prefix>q|p|quantile|percentile)?[\s_]?"
    r"(?P<number>\d*\.?\d+)\s*(?P<percent>%)?"
)
_RETURN_QUANTILES = "Return prices by level, such as {0.1: low, 0.5: middle, 0.9: high}."


def level_in(title: str) -> float | None:
    """The level of probability that a column's title names, if it names one.

    >>> [level_in(title) for title in ("q10", "P90", "price_q0.25", "0.5", "5%", "median", "NO1")]
    [0.1, 0.9, 0.25, 0.5, 0.05, 0.5, None]
    """
    if title.strip().lower() == "median":
        return 0.5
    match = _QUANTILE_TITLE.fullmatch(title.strip())
    if match is None:
        return None
    number = float(match["number"])
    if 0 < number < 1 and not match["percent"]:
        return number
    return number / 100 if (match["prefix"] or match["percent"]) and 0 < number < 100 else None


def check_levels(levels: Sequence[float]) -> None:
    """Refuse levels that leave out the middle of the distribution. They were probably misread."""
    if not min(levels) <= 0.5 <= max(levels):
        listed = ", ".join(f"{level:g}" for level in sorted(levels))
        raise InputError(
            f"the levels {listed} all lie on one side of the median. Give quantiles on both "
            "sides of it, such as q25 and q75."
        )


def at_levels(levels: Floats, quantiles: Floats, wanted: Floats) -> Floats:
    """`[wanted, slot]`: other quantiles of the distributions given by `quantiles[level, slot]`.

    They lie on straight lines over the normal scores of the levels, which is exact for a normal
    distribution. Past the outermost levels, the last line goes on.
    """
    if len(levels) == 1:
        return np.repeat(quantiles, len(wanted), axis=0)
    ordered = np.sort(quantiles, axis=0)  # quantiles that were fitted one by one may cross
    scores, wanted_scores = ndtri(levels), ndtri(wanted)
    upper = np.clip(np.searchsorted(scores, wanted_scores), 1, len(scores) - 1)
    lower = upper - 1
    weight = (wanted_scores - scores[lower]) / (scores[upper] - scores[lower])
    return np.asarray(ordered[lower] + weight[:, None] * (ordered[upper] - ordered[lower]))


def own_quantiles(
    market: Market, issued: int, function: ForecastFunction | None
) -> tuple[Floats, Floats] | None:
    """The user's levels and `[level, slot]` from the slot before `issued` on, if there are any."""
    if function is not None:
        known = KnownPrices(market, issued)
        try:
            levels, quantiles = _checked(function(known))
        except InputError as error:
            raise InputError(f"The forecast function, at {market.spell(issued)}: {error}") from None
        # The function starts at the current slot, whose distribution stands in for the last one's.
        return levels, np.hstack([quantiles[:, :1], quantiles])
    if market.quantiles is None:
        return None
    published = market.quantiles[:, issued - 1 : market.published_until[issued]]
    return np.array(market.quantile_levels), published


def with_quantiles(outlook: PriceModel, levels: Floats, quantiles: Floats) -> PriceModel:
    """`outlook` with the user's distribution in each slot that has one and is still uncertain."""
    state_prices = at_levels(
        levels, quantiles[:, : outlook.slots], middle_levels(outlook.initial)
    ).T
    # The state is read off the price, so no two states may have the same one.
    state_prices += (
        1e-9 * (1 + np.abs(state_prices).max(axis=1, keepdims=True)) * np.arange(outlook.states)
    )
    energy = outlook.prices.energy.copy()
    covered = energy[: len(state_prices), 0]
    replaced = np.isfinite(state_prices).all(axis=1) & (np.ptp(covered, axis=1) > 0)
    covered[replaced] = state_prices[replaced]
    return outlook.with_energy(energy)


def _checked(answer: Any) -> tuple[Floats, Floats]:
    if not isinstance(answer, Mapping) and not hasattr(answer, "columns"):
        raise InputError(f"it returned {type(answer).__name__}. {_RETURN_QUANTILES}")
    titles = list(answer) if isinstance(answer, Mapping) else list(answer.columns)
    by_level = {}
    for title in titles:
        level = level_in(str(title))
        if level is None or level in by_level:
            raise InputError(f"{title!r} is not a new level between 0 and 1. {_RETURN_QUANTILES}")
        by_level[level] = numbers(f"quantile {title}", answer[title], (None,))
    if len({len(prices) for prices in by_level.values()}) != 1:
        raise InputError(f"it needs quantiles that are all of one length. {_RETURN_QUANTILES}")
    levels = sorted(by_level)
    check_levels(levels)
    return np.array(levels), np.array([by_level[level] for level in levels])
