"""Tables that are kept for as long as their price model holds, and shared by loads."""

from typing import NamedTuple

import numpy as np

from kilowait._support.threads import in_threads
from kilowait.policy import tables
from kilowait.policy.records import StageCosts, TableIndex, Tables, TableSpecs

# Below this many multiplications, starting threads costs more than it saves.
_WORTH_THREADS = 50_000_000
# Averaging over an outcome takes about as long as this many multiplications in a matrix.
_MULTIPLICATIONS_PER_OUTCOME = 30


class _Key(NamedTuple):
    deadline: int
    last_piece: int
    shortfall_price: float
    leave_chance: bytes = b""  # of each slot; empty if the load stays until its deadline


class _Job(NamedTuple):
    key: _Key
    slots: range  # the rows to compute
    blocks: int
    later: Tables | None = None  # the rows after those, if they are there already


class TableCache:
    """Computes each table when it is first needed. Each can be dropped on its own."""

    def __init__(self, costs: StageCosts) -> None:
        self._costs = costs
        self._tables: dict[_Key, Tables] = {}

    @property
    def bytes(self) -> int:
        """The memory that the tables take."""
        return sum(table.thresholds.nbytes for table in self._tables.values())

    def tables(self, index: TableIndex, slots: range) -> list[Tables]:
        """The tables of `index`, with rows for `slots`."""
        keys = _keys(index)
        wanted: dict[_Key, int] = {}
        for key, blocks in zip(keys, index.specs.blocks.tolist(), strict=True):
            wanted[key] = max(blocks, wanted.get(key, 0))
        jobs = [job for key, blocks in wanted.items() if (job := self._job(key, blocks, slots))]
        if jobs:
            each = in_threads if self._checked_multiplications(jobs) > _WORTH_THREADS else map
            for job, table in zip(jobs, each(self._run, jobs), strict=True):
                self._tables[job.key] = table
        return [self._tables[key] for key in keys]

    def keep_only(self, index: TableIndex) -> None:
        """Drop the tables that `index` does not read."""
        self._tables = {key: self._tables[key] for key in _keys(index) if key in self._tables}

    def _job(self, key: _Key, blocks: int, slots: range) -> _Job | None:
        """What is missing of one table."""
        table = self._tables.get(key)
        if table is None:
            return _Job(key, slots, blocks)
        rows, kept_blocks, _ = table.thresholds.shape
        # The last slot has no row, because after it everything costs the shortfall price.
        ends_too_soon = table.first_slot + rows < min(slots.stop, key.deadline - 1)
        if kept_blocks < blocks or ends_too_soon:
            return _Job(key, slots, max(blocks, kept_blocks))
        if table.first_slot > slots.start:
            earlier = range(slots.start, table.first_slot)
            return _Job(key, earlier, kept_blocks, later=table if rows else None)
        return None

    def _run(self, job: _Job) -> Tables:
        if job.later is not None:
            return tables.extend_back(self._costs, job.later, job.slots.start)
        specs = TableSpecs(
            deadline=np.array([job.key.deadline]),
            last_piece=np.array([job.key.last_piece]),
            shortfall_price=np.array([job.key.shortfall_price]),
            blocks=np.array([job.blocks]),
        )
        if job.key.leave_chance:
            chance = np.frombuffer(job.key.leave_chance).reshape(1, -1).copy()
            specs = specs._replace(leave_chance=chance, leave_price=specs.shortfall_price)
        return tables.compute(self._costs, specs, job.slots)

    def _checked_multiplications(self, jobs: list[_Job]) -> int:
        _, _, outcomes, states = self._costs.piece_prices.shape
        replaced = {job.key for job in jobs if job.later is None}
        kept = (table for key, table in self._tables.items() if key not in replaced)
        held = sum(table.thresholds.size for table in kept)
        computed = 0
        for job in jobs:
            row_size = job.blocks * states
            held += (min(job.slots.stop, job.key.deadline) - job.slots.start) * row_size
            computed += (job.key.deadline - job.slots.start) * row_size
        multiplications = computed * (states + _MULTIPLICATIONS_PER_OUTCOME * (outcomes - 1))
        tables.check_size(held, multiplications)
        return int(multiplications)


def _keys(index: TableIndex) -> list[_Key]:
    specs = index.specs
    columns = (specs.deadline.tolist(), specs.last_piece.tolist(), specs.shortfall_price.tolist())
    if not len(specs.leave_price):
        return list(map(_Key, *columns))
    chances = [
        chance[:deadline].tobytes() if chance.any() else b""
        for chance, deadline in zip(specs.leave_chance, specs.deadline, strict=True)
    ]
    return list(map(_Key, *columns, chances))
