"""95% confidence intervals. `scipy.stats` takes a while to load, so it loads on first use."""

import math

import numpy as np

from kilowait._support.arrays import Floats

_CONFIDENCE = 0.95
_RESAMPLES = 4000


def bootstrap_interval(parts: Floats) -> tuple[float, float]:
    """The interval of the sum of independent `parts`, from resampling them."""
    from scipy import stats

    total, count = float(parts.sum()), len(parts)
    if np.ptp(parts) == 0:
        return total, total
    resampled = stats.bootstrap(
        (parts,),
        np.sum,
        n_resamples=_RESAMPLES,
        confidence_level=_CONFIDENCE,
        method="percentile",
        rng=np.random.default_rng(0),
    ).confidence_interval
    # Resampling few parts understates their spread. This widens it as Student's t does.
    normal_margin = float(stats.norm.interval(_CONFIDENCE)[1])
    wider = t_margin(1, count) / normal_margin * math.sqrt(count / (count - 1))
    return (
        total + wider * float(resampled.low - total),
        total + wider * float(resampled.high - total),
    )


def t_margin(standard_error: float, count: int) -> float:
    """Half the width of the interval of a mean of `count` values."""
    from scipy import stats

    return float(stats.t.interval(_CONFIDENCE, df=count - 1)[1]) * standard_error
