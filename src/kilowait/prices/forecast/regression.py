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
        design, means, sizes = _standardised(columns, len(target))
        penalty = np.diag(np.append(0, np.full(len(columns), ridge_penalty)))
        gram, moments = design @ design.T + penalty, design @ target
        weights = np.linalg.solve(gram, moments)
        for _ in range(rounds - 1):
            miss = np.abs(target - weights @ design)
            tolerated = _OUTLIER_MISSES * np.median(miss) + 1e-9
            # Few rows are outliers, so their lost weight is taken off the sums over all rows.
            outliers = np.flatnonzero(miss > tolerated)
            rows = design[:, outliers]
            lost = rows * (1 - tolerated / miss[outliers])
            weights = np.linalg.solve(gram - lost @ rows.T, moments - lost @ target[outliers])
        terms = zip(means.tolist(), (weights[1:] / sizes).tolist(), strict=True)
        return cls(constant=weights[0], terms=dict(zip(columns, terms, strict=True)))

    def effect_of(self, columns: Columns, rows: int) -> Floats:
        """What `columns` add to the constant."""
        total = np.zeros(rows)
        for name, values in columns.items():
            if name in self.terms:
                mean, weight = self.terms[name]
                term = (values - mean) * weight
                term[np.isnan(term)] = 0
                total += term
        return total


def _standardised(columns: Columns, rows: int) -> tuple[Floats, Floats, Floats]:
    """`[column, row]` with mean 0 and size 1 after a column of ones, and the means and sizes."""
    design = np.ones((1 + len(columns), rows))
    means, sizes = np.empty((2, len(columns)))
    for index, values in enumerate(columns.values()):
        present = np.isfinite(values)
        count = max(np.count_nonzero(present), 1)
        means[index] = np.where(present, values, 0).sum() / count
        centred = np.where(present, values - means[index], 0)
        size = np.sqrt(centred @ centred / count)
        sizes[index] = size if size >= 1e-6 else np.inf  # a constant column gets no weight
        np.divide(centred, sizes[index], out=design[1 + index])
    return design, means, sizes
