"""The two-way table against other ways to get it, and a battery's year of 5-minute prices."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse
from quantecon.markov import DiscreteDP, backward_induction

from benchmarks.measure import chain, seconds, with_blanks_as_zero
from benchmarks.peers import SHORTFALL, SLOTS
from kilowait._support.arrays import Floats
from kilowait.policy.two_way._kernels import Grid, Pieces
from kilowait.policy.two_way.table import TwoWayTable, transitions_of
from kilowait.site.two_way import Losses

# A battery of two hours, with as many states and cells as `battery` gives it on 15-minute prices.
# Both of its amounts are whole cells, so that a table of states and actions has the same answer.
MODEL = chain(SLOTS, states=20)
PRICE, TRANSITION = MODEL.prices.energy[0, 0], MODEL.transitions[0]
LOSSES = Losses(round_trip=0.8, wear=10.0)
CELLS, DRAWN, FED = 36, 4, 5
SELLING = np.minimum((PRICE - LOSSES.wear) * LOSSES.round_trip, PRICE)
PIECES = Pieces(
    edges_kwh=np.tile([-FED * LOSSES.round_trip, 0, DRAWN], (SLOTS, 1)),
    prices=MODEL.prices.energy[:, :, None].repeat(2, axis=2),
)
MOVES, GRID = transitions_of(MODEL), Grid(1.0, np.full(SLOTS, float(CELLS)), SHORTFALL)


def our_table() -> Floats:
    return TwoWayTable.of(PIECES, MOVES, LOSSES, GRID, range(SLOTS)).thresholds.swapaxes(1, 2)


def two_way_vs_quantecon() -> list[float]:
    need, state, action = np.indices((CELLS + 1, len(PRICE), FED + DRAWN + 1)).reshape(3, -1)
    left = need - (action - FED)
    need, state, action, left = (
        x[(left >= 0) & (left <= CELLS)] for x in (need, state, action, left)
    )
    met = need - left
    moves = scipy.sparse.kron(scipy.sparse.eye(CELLS + 1), TRANSITION, "csr")[
        left * len(PRICE) + state
    ]
    reward = -met * np.where(met > 0, PRICE[state], SELLING[state])
    problem = DiscreteDP(reward, moves, 1 - 1e-16, need * len(PRICE) + state, action)
    final = np.repeat(-SHORTFALL * np.arange(CELLS + 1), len(PRICE))

    def theirs() -> Floats:
        return backward_induction(problem, SLOTS, final)[0]

    values = -theirs().reshape(SLOTS + 1, CELLS + 1, -1)
    np.testing.assert_allclose(our_table(), np.diff(values[1:], axis=1) @ TRANSITION.T, atol=1e-7)
    return seconds(our_table, theirs, rounds=200)


def two_way_vs_numpy() -> list[float]:
    """The same two merges and the shift, in place, with no array made in the loop."""
    averages = np.ascontiguousarray(TRANSITION.T)

    def theirs() -> Floats:
        table = np.empty((SLOTS, CELLS, len(PRICE)))
        later, once = np.empty((2, DRAWN + CELLS + FED, len(PRICE)))
        later[:DRAWN], later[DRAWN + CELLS :], table[-1] = -np.inf, np.inf, SHORTFALL
        inside, twice = later[DRAWN : DRAWN + CELLS], np.empty((CELLS, len(PRICE)))
        once = once[DRAWN:]
        for slot in range(SLOTS - 1, 0, -1):
            inside[:] = table[slot]
            np.minimum(np.maximum(PRICE, later[:-DRAWN], out=once), later[DRAWN:], out=once)
            np.minimum(np.maximum(SELLING, once[:-FED], out=twice), once[FED:], out=twice)
            np.dot(twice, averages, out=table[slot - 1])
        return table

    np.testing.assert_allclose(our_table(), theirs(), atol=1e-7)
    return seconds(our_table, theirs, rounds=200)


def battery_year() -> dict[str, object]:
    """The whole command on New York's prices of 2018, in a process of its own."""
    data, results = Path(os.environ.get("DATA", "../shared/data")), {}
    if not (data / "nyiso").is_dir():
        return {"skipped": f"there are no prices in {data / 'nyiso'}"}
    with tempfile.TemporaryDirectory() as folder:
        paid, day_ahead = Path(folder, "paid.csv"), Path(folder, "day_ahead.csv")
        with_blanks_as_zero(data, "realtime_2017", "realtime_2018").write_csv(paid)
        with_blanks_as_zero(data, "dayahead_2017_2019").write_csv(day_ahead)
        command = [sys.executable, "-m", "kilowait", "battery", "--json", "--prices", str(paid)]
        command += ["--day-ahead", str(day_ahead), "--timezone", "America/New_York"]
        command += ["--capacity-kwh", "1000", "--max-kw", "500", "--start", "2018-01-01"]
        subprocess.run(
            [*command, "--end", "2018-01-02"], check=True, capture_output=True
        )  # compile
        for name, options in {"optimal": ["--policy", "optimal"], "all policies": []}.items():
            started = time.perf_counter()
            with subprocess.Popen(command + options, stdout=subprocess.PIPE) as child:
                json.load(child.stdout)
                peak_kb = os.wait4(child.pid, 0)[2].ru_maxrss
            results[name] = {"seconds": time.perf_counter() - started, "peak_mb": peak_kb / 1000}
    return results
