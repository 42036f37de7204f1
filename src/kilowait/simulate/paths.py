"""Running one fleet along many simulated price paths."""

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.threads import in_threads
from kilowait.policy import tables
from kilowait.policy.problem import DecisionProblem
from kilowait.policy.records import TableIndex, Tables
from kilowait.prices.model import ObservedPrices
from kilowait.site.loads import Loads

# Few enough that the counts of a batch stay in the processor's cache.
_PATHS_AT_ONCE = 256


class FleetPolicy:
    """The thresholds of a fleet, for all slots of one price model."""

    def __init__(self, problem: DecisionProblem, loads: Loads) -> None:
        self._product = problem.product
        self._loads = loads
        self.index: TableIndex = problem.index(loads)
        every_slot = range(problem.model.slots)
        self.tables: Tables = tables.compute(problem.costs, self.index.specs, every_slot)

    def energy_kwh(self, observed: ObservedPrices) -> Floats:
        """`[slot, path]`: what the whole fleet draws."""
        one_row_for_all = np.zeros(self._loads.size, np.int64)

        def batch(first_path: int) -> Floats:
            paths = np.s_[:, first_path : first_path + _PATHS_AT_ONCE]
            states = np.ascontiguousarray(observed.states[paths])
            part = ObservedPrices(observed.first_slot, states, observed.prices.at(paths))
            energy_kwh = np.zeros(states.shape)
            tables.follow(
                [self.tables],
                self.index,
                self._loads,
                self._product,
                part,
                one_row_for_all,
                energy_kwh,
            )
            return energy_kwh

        first_paths = range(0, observed.states.shape[1], _PATHS_AT_ONCE)
        return np.hstack(list(in_threads(batch, first_paths)))
