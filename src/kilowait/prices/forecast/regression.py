"""Linear regression on named columns that may have holes."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import BaseModel, FiniteFloat

from kilowait._support.arrays import Floats

Columns = Mapping[str, Floats]


class Regression(BaseModel, frozen=True):
    """A weighted sum of columns. A column or value that is missing counts as its usual self."""

    constant: FiniteFloat = 0.0
    terms: dict[str, tuple[FiniteFloat, FiniteFloat]] = {}  # each column's mean and weight

    @classmethod
    def fit(cls, columns: Columns, target: Floats, doubt_rows: float, rounds: int = 1) -> Self:
        """Least squares, with the weights held back as if `doubt_rows` more rows showed no effect.

        Each round after the first weighs outliers down further, toward Huber's estimate.
        """
        rows = np.array(list(columns.values())).reshape(len(columns), len(target))
        present = np.isfinite(rows)
        counts = np.maximum(present.sum(axis=1), 1)
        means = np.where(present, rows, 0).sum(axis=1) / counts
        rows = np.where(present, rows - means[:, None], 0)
        sizes = np.sqrt((rows**2).sum(axis=1) / counts)
        sizes[sizes < 1e-6] = np.inf
        rows = np.vstack([np.ones(len(target)), rows / sizes[:, None]])
        ridge = np.diag(np.append(0, np.full(len(columns), doubt_rows)))
        trust = np.ones(len(target))
        for _ in range(rounds):
            weighted = rows * trust
            weights = np.linalg.solve(weighted @ rows.T + ridge, weighted @ target)
            miss = np.abs(target - weights @ rows)
            trust = 1 / np.maximum(miss / (3 * np.median(miss) + 1e-9), 1)
        terms = zip(means.tolist(), (weights[1:] / sizes).tolist(), strict=True)
        return cls(constant=weights[0], terms=dict(zip(columns, terms, strict=True)))

    def part(self, columns: Columns, rows: int) -> Floats:
        """What `columns` add to the constant."""
        total = np.zeros(rows)
        for name in columns:
            if name in self.terms:
                mean, weight = self.terms[name]
                term = (columns[name] - mean) * weight
                np.add(total, term, out=total, where=term == term)
        return total
