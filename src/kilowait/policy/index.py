"""Finding the threshold tables that loads read.

Need is counted in blocks, so no charger's power appears in a table, and all loads with one deadline
and one shortfall price share it. A load that may leave early has tables of its own.
"""

import math
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.policy import _kernels
from kilowait.policy._kernels import ENDINGS_A_SLOT
from kilowait.policy.records import ALL_PIECES, TableIndex, TableSpecs
from kilowait.site.loads import EarlyLeaving, Loads

_STRETCHES = 3


class Endings(NamedTuple):
    """Tables by the number of their *ending*, which `_kernels.find_endings` explains."""

    of_stretch: Ints  # [load, stretch]
    share: Floats  # [load, stretch]
    own_blocks: Ints  # [load]
    blocks: Ints  # [ending]; 0 if no load reads it

    @classmethod
    def of(cls, loads: Loads, pieces: int, last_deadline: int) -> "Endings":
        """Those that `loads` read."""
        shape = (loads.size, _STRETCHES)
        of_stretch, share = np.empty(shape, np.int64), np.empty(shape)
        own_blocks = np.empty(loads.size, np.int64)
        blocks = np.zeros(ENDINGS_A_SLOT * last_deadline + 1, np.int64)
        _kernels.find_endings(loads, pieces, of_stretch, share, own_blocks, blocks)
        return cls(of_stretch, share, own_blocks, blocks)


def index_of(loads: Loads, pieces: int, leaving: EarlyLeaving | None = None) -> TableIndex:
    """The tables that `loads` read, if a slot has this many pieces."""
    prices = loads.shortfall_price
    if leaving is None and not np.count_nonzero(prices != prices[:1]):
        return _of_shared_tables(loads, pieces)
    may_leave = np.asarray(leaving.chance.any(axis=1)) if leaving else np.zeros(loads.size, bool)
    if leaving and may_leave.all():
        return _of_own_tables(loads, pieces, leaving)

    staying = np.flatnonzero(~may_leave)
    by_price = staying[np.argsort(prices[staying])]
    _, group_starts = np.unique(prices[by_price], return_index=True)
    groups = np.split(by_price, group_starts[1:])
    parts = [_of_shared_tables(loads.take(group), pieces) for group in groups]
    if leaving and may_leave.any():
        parts = [_with_no_chance(part, slots=leaving.chance.shape[1]) for part in parts]
        groups.append(np.flatnonzero(may_leave))
        parts.append(_of_own_tables(loads.take(may_leave), pieces, leaving.take(may_leave)))
    return _joined(groups, parts)


def _of_shared_tables(loads: Loads, pieces: int) -> TableIndex:
    """For loads that have the same shortfall price."""
    endings = Endings.of(loads, pieces, last_deadline=math.ceil(loads.last_departure))
    # The latest deadline comes first. Then the tables that are under way are always the top ones.
    used = endings.blocks.nonzero()[0][::-1]
    table_of_ending = np.empty_like(endings.blocks)
    table_of_ending[used] = np.arange(len(used))
    specs = _specs(used, loads.shortfall_price[:1].repeat(len(used)), endings.blocks[used])
    return TableIndex(specs, table_of_ending[endings.of_stretch], endings.share)


def _of_own_tables(loads: Loads, pieces: int, leaving: EarlyLeaving) -> TableIndex:
    endings = Endings.of(loads, pieces, last_deadline=math.ceil(loads.last_departure))
    # One number names both an ending and a load. It is negated, so that the latest comes first.
    names = -(endings.of_stretch * loads.size + np.arange(loads.size)[:, None])
    used, table_of = np.unique(names, return_inverse=True)
    ending, load = np.divmod(-used, loads.size)
    specs = _specs(ending, loads.shortfall_price[load], endings.own_blocks[load])
    specs = specs._replace(leave_chance=leaving.chance[load], leave_price=leaving.price[load])
    return TableIndex(specs, table_of.reshape(names.shape), endings.share)


def _specs(ending: Ints, shortfall_price: Floats, blocks: Ints) -> TableSpecs:
    deadline = (ending + ENDINGS_A_SLOT - 1) // ENDINGS_A_SLOT  # rounded up
    endings_back = ENDINGS_A_SLOT * deadline - ending
    return TableSpecs(deadline, ALL_PIECES + endings_back, shortfall_price, blocks)


def _with_no_chance(index: TableIndex, slots: int) -> TableIndex:
    """The same with chances of 0 written out, so that it can be joined to one that has chances."""
    tables = len(index.specs.deadline)
    no_chance = {"leave_chance": np.zeros((tables, slots)), "leave_price": np.zeros(tables)}
    return index._replace(specs=index.specs._replace(**no_chance))  # type: ignore[arg-type]


def _joined(groups: list[Ints], parts: list[TableIndex]) -> TableIndex:
    """One index from those of some groups, each given by the numbers of its loads."""
    shape = (sum(map(len, groups)), _STRETCHES)
    table_of, share, tables_so_far = np.empty(shape, np.int64), np.empty(shape), 0
    for group, part in zip(groups, parts, strict=True):
        table_of[group], share[group] = tables_so_far + part.table_of, part.share
        tables_so_far += len(part.specs.deadline)
    columns = zip(*(part.specs for part in parts), strict=True)
    return TableIndex(TableSpecs._make(map(np.concatenate, columns)), table_of, share)
