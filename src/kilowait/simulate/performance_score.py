"""PJM's score of how well a resource follows a regulation signal in one hour.

It follows "Performance Score Calculation" in PJM's Manual 12, as it stood for the RegD signal.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kilowait._support.arrays import Floats

SAMPLE_S = 10
_FIVE_MINUTES = 300 // SAMPLE_S
_LATENCY = 1  # a response may lag by this many samples at no cost


class Score(NamedTuple):
    """Each part is from 0 to 1, and the score is their mean."""

    correlation: float
    delay: float
    precision: float


def performance_score(called_kw: Floats, response_kw: Floats) -> Score:
    """Score the samples of one hour. The response is the change from the planned power."""
    error_kw = np.abs(response_kw[_LATENCY:] - called_kw[:-_LATENCY]).mean()
    precision = max(1 - float(error_kw / np.abs(called_kw).mean()), 0)

    # Each five minutes of the signal are compared with the response, up to five minutes later.
    calls, responses = _standardised(called_kw), _standardised(response_kw)
    shifts = np.arange(min(_FIVE_MINUTES + 1, len(calls)))
    correlations = np.zeros((len(calls), len(shifts)))
    for shift in shifts.tolist():
        fitting = len(calls) - shift
        correlations[:fitting, shift] = (calls[:fitting] * responses[shift:]).sum(axis=1)
    # A flat signal has no correlation, and the answer to the last window lies beyond the hour.
    correlations = correlations[:-_LATENCY][calls[:-_LATENCY].any(axis=1)].clip(0, 1)
    if not len(correlations):
        return Score(correlation=precision, delay=precision, precision=precision)
    delays = np.minimum(1 - (shifts - _LATENCY) / _FIVE_MINUTES, 1) * (correlations > 0)
    best = np.arange(len(correlations)), (correlations + delays).argmax(axis=1)
    return Score(float(correlations[best].mean()), float(delays[best].mean()), precision)


def _standardised(power_kw: Floats) -> Floats:
    """`[window, sample]`, with a mean of 0 and a length of 1, or all 0 where the power is flat."""
    windows = sliding_window_view(power_kw, _FIVE_MINUTES + 1)
    centred = windows - windows.mean(axis=1, keepdims=True)
    length = np.linalg.norm(centred, axis=1, keepdims=True)
    return np.asarray(np.divide(centred, length, out=np.zeros_like(centred), where=length > 1e-9))
