"""Linear regression on named columns that may have holes."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import BaseModel, FiniteFloat

from kilowait._support.arrays import Floats

Columns = Mapping[str, Floats]

# A row is an outlier if it misses by more than this many times the median miss.
_OUTLIER_MISSES = 3


class Regression(BaseModel, frozen=True):
    """A constant plus a weighted sum of columns. A missing value counts as its column's mean."""

    constant: FiniteFloat = 0.0
    terms: dict[str, tuple[FiniteFloat, FiniteFloat]] = {}  # each column's mean and weight

    @classmethod
    def fit(cls, columns: Columns, target: Floats, ridge_penalty: float, rounds: int = 1) -> Self:
        """Ridge regression, as if `ridge_penalty` more rows had shown no effect of any column.

        Each round after the first gives outliers less weight, and so nears Huber's estimate.
        """
        design, means, variances = _centred(columns, len(target))
        # The penalty grows with a column's variance, so that its unit does not matter.
        penalty = np.diag([0, *(ridge_penalty * variances)])
        gram, moments = design @ design.T + penalty, design @ target
        weights = np.linalg.solve(gram, moments)
        for _ in range(rounds - 1):
            miss = np.abs(target - weights @ design)
            tolerated = _OUTLIER_MISSES * np.median(miss) + 1e-9
            # Few rows are outliers, so their lost weight is taken off the sums over all rows.
            outliers = np.flatnonzero(miss > tolerated)
            rows = design.take(outliers, axis=1)
            lost = rows * (1 - tolerated / miss[outliers])
            weights = np.linalg.solve(gram - lost @ rows.T, moments - lost @ target[outliers])
        terms = zip(means.tolist(), weights[1:].tolist(), strict=True)
        return cls(constant=weights[0], terms=dict(zip(columns, terms, strict=True)))

    def effect_of(self, columns: Columns, rows: int) -> Floats:
        """What `columns` add to the constant."""
        total = np.zeros(rows)
        for name, values in columns.items():
            if name in self.terms:
                mean, weight = self.terms[name]
                term = values - mean
                term *= weight
                term[np.isnan(term)] = 0
                total += term
        return total


def _centred(columns: Columns, rows: int) -> tuple[Floats, Floats, Floats]:
    """`[column, row]` with mean 0 after a column of ones, and the means and variances."""
    design = np.empty((1 + len(columns), rows))
    design[0] = 1
    means, variances = np.empty((2, len(columns)))
    for index, (centred, values) in enumerate(zip(design[1:], columns.values(), strict=True)):
        holes = np.isnan(values).nonzero()
        count = max(rows - len(holes[0]), 1)
        centred[:] = values
        centred[holes] = 0
        means[index] = centred.sum() / count
        centred -= means[index]
        centred[holes] = 0
        variances[index] = centred @ centred / count
        if variances[index] < 1e-12:  # a constant column gets no weight
            centred[:], variances[index] = 0, 1
    return design, means, variances
