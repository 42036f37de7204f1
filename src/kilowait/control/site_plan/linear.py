"""A linear program that is put together piece by piece, and solved by HiGHS."""

import highspy
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from kilowait._support.arrays import Floats, Ints


class LinearProgram:
    """Variables and constraints are added in groups. Each is known by its number."""

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        self._highs.silent()
        self._variables: list[Floats] = []  # each [(cost, least, most), variable]
        self._whole: list[Ints] = []
        self._terms: list[tuple[Ints, Ints, Floats]] = []

    def variables(
        self, cost: Floats, most: ArrayLike = np.inf, least: ArrayLike = 0.0, *, whole: bool = False
    ) -> Ints:
        """New variables, one for each `cost`. If `whole`, they take only whole numbers."""
        first = sum(group.shape[1] for group in self._variables)
        self._variables.append(np.array(np.broadcast_arrays(cost, least, most), np.float64))
        numbers = np.arange(first, first + len(cost))
        if whole:
            self._whole.append(numbers)
        return numbers

    def most(self, variables: Ints) -> Floats:
        """The upper bounds of `variables`."""
        return np.concatenate([most for _, _, most in self._variables])[variables]

    def constraints(self, most: Floats, least: Floats | None = None) -> Ints:
        """New sums that must lie within these bounds. `add` gives them their terms."""
        first, none = self._highs.getNumRow(), np.zeros(0, np.int32)
        least = np.full(len(most), -np.inf) if least is None else least
        self._highs.addRows(len(most), least, most, 0, none, none, np.zeros(0))
        return np.arange(first, first + len(most))

    def add(self, constraints: Ints, variables: Ints, factor: ArrayLike = 1.0) -> None:
        """Add each of `variables`, times `factor`, to the constraint at the same place."""
        factors = np.broadcast_to(np.asarray(factor, np.float64), len(constraints))
        self._terms.append((constraints, variables, factors))

    def solve(self) -> Floats:
        """The value of each variable, at the least total cost."""
        highs = self._highs
        self._hand_over()
        if self._whole:
            whole = np.concatenate(self._whole).astype(np.int32)
            highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
            highs.setOptionValue("mip_rel_gap", 0.0)
        else:
            highs.setOptionValue("presolve", "off")  # it costs more here than it saves
        highs.run()
        status = highs.getModelStatus()
        if status != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(f"HiGHS did not solve the site's plan: {status}")
        return np.array(highs.getSolution().col_value)

    def _hand_over(self) -> None:
        """Give HiGHS the variables and their terms, and keep no copy."""
        cost, least, most = np.concatenate(self._variables, axis=1)
        constraints, variables, factors = map(np.concatenate, zip(*self._terms, strict=True))
        shape = (self._highs.getNumRow(), len(cost))
        matrix = scipy.sparse.csc_array((factors, (constraints, variables)), shape)
        starts, rows = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        self._highs.addCols(len(cost), cost, least, most, matrix.nnz, starts, rows, matrix.data)
        self._variables, self._terms = [], []
