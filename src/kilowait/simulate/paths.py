"""Running one fleet along many simulated price paths."""

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.threads import in_threads
from kilowait.policy.solver import Sight, Solver
from kilowait.site.loads import Loads

# Few enough that the counts of a batch stay in the processor's cache.
_PATHS_AT_ONCE = 256


def fleet_energy(solver: Solver, loads: Loads, sight: Sight) -> Floats:
    """`[slot, path]`: what the whole fleet draws under the policy of `solver`. [kWh]"""
    index, shared_row = solver.index(loads), np.zeros(len(loads.need_kwh), np.int64)
    solver.prepare(index, sight.slots)

    def batch(first_path: int) -> Floats:
        paths = np.s_[:, first_path : first_path + _PATHS_AT_ONCE]
        part = Sight(0, np.ascontiguousarray(sight.states[paths]), sight.prices.at(paths))
        energy_kwh = np.zeros(part.states.shape)
        solver.follow(loads, index, part, shared_row, energy_kwh)
        return energy_kwh

    return np.hstack(list(in_threads(batch, range(0, sight.states.shape[1], _PATHS_AT_ONCE))))
