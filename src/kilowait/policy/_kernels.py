"""The compiled form of `recursion.py`. Kernels take arrays, and know nothing of clocks or files.

`m` is a *row* of thresholds, `[stacked block, state]`, as in that module.
"""

import math

import numpy as np
from numpy.typing import NDArray

from kilowait._support.arrays import Floats, Ints
from kilowait._support.compiled import kernel, part_of_kernel
from kilowait.policy.records import ALL_PIECES, StageCosts, Tables
from kilowait.site.loads import Loads

Counts = NDArray[np.float32]

# Averaging leaves rounding errors. So prices this close count as tied, and on a tie a load charges.
TIE = 1e-9
EVERY_BLOCK = 1e30
ENDINGS_A_SLOT = 3  # see `find_endings`
# The processor's vector instructions pay off only in loops of at least this length.
_VECTOR_LOOP = 32


@kernel
def fill_tables(costs: StageCosts, tables: Tables, last_slot: int, m: Floats, filled: Ints) -> None:
    """Run the recursion back from `last_slot`, whose row is `m` with `filled[table]` blocks."""
    _, pieces, outcomes, states = costs.piece_prices.shape
    shape = (m.shape[0], states)
    merged, halfway, not_kept = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    scratch = np.zeros(states * (_VECTOR_LOOP // states + 1))
    for slot in range(last_slot, tables.first_slot, -1):
        # Step 1: merge the slot's pieces in.
        if outcomes > 1 or costs.noise_std[slot] > 0.0:
            _merge_uncertain(costs, tables, slot, m, filled, merged)
        else:
            for piece in range(pieces):
                source = halfway if piece > 0 else m
                target = halfway if piece + 1 < pieces else merged
                price = costs.piece_prices[slot, piece, 0]
                _clip_whole_stack(price, source, target, _blocks_in_use(tables, filled), scratch)
                _mend_table_ends(price, tables, slot, piece, source, filled, target)
        in_use = _blocks_in_use(tables, filled)
        for table in range(len(filled)):
            for state in range(states if filled[table] else 0):
                merged[tables.first_block[table], state] -= costs.idle_pay[slot, state]

        # Step 2: take the expectation, which gives the row of the slot before.
        row = slot - 1 - tables.first_slot
        m = not_kept
        if row < len(tables.thresholds):
            m = tables.thresholds[row]
            for table in range(len(filled)):
                tables.filled[row, table] = filled[table]
        if len(costs.expectation):
            np.dot(merged[:in_use], costs.expectation[costs.matrix_of[slot - 1]], m[:in_use])
        else:  # the state never changes
            _copy(merged, m, in_use * states)

        # Step 3: the load may leave before this slot begins.
        if len(tables.specs.leave_price):
            _weigh_leaving(tables, slot - 1, filled, m)


@part_of_kernel
def _weigh_leaving(tables: Tables, slot: int, filled: Ints, m: Floats) -> None:
    """`m <- h S + (1 - h) m`. It would not change the blocks that are not filled in."""
    flat_m, states = m.reshape(m.size), m.shape[1]
    for table in range(len(filled)):
        chance = tables.specs.leave_chance[table, slot] if filled[table] else 0.0
        if chance > 0.0:
            if_it_leaves = chance * tables.specs.leave_price[table]
            own = flat_m[tables.first_block[table] * states :]
            for i in range(filled[table] * states):
                own[i] = if_it_leaves + (1.0 - chance) * own[i]


@part_of_kernel
def _blocks_in_use(tables: Tables, filled: Ints) -> int:
    """How far down the stack any block is filled in."""
    for table in range(len(filled) - 1, -1, -1):
        if filled[table]:
            return int(tables.first_block[table] + filled[table])
    return 0


@part_of_kernel
def _mend_table_ends(
    price: Floats, tables: Tables, slot: int, piece: int, m: Floats, filled: Ints, out: Floats
) -> None:
    """Clipping the whole stack is wrong for the first block of each table, and adds no last one."""
    specs = tables.specs
    for table in range(len(filled)):
        first, blocks = tables.first_block[table], filled[table]
        if slot >= specs.deadline[table]:
            continue
        if slot == specs.deadline[table] - 1 and specs.last_piece[table] not in (ALL_PIECES, piece):
            for state in range(len(price)):
                out[first, state] = m[first, state]
            continue
        shortfall = specs.shortfall_price[table]
        for state in range(len(price)):
            out[first, state] = lesser(price[state], m[first, state] if blocks else shortfall)
        if 0 < blocks < specs.blocks[table]:
            for state in range(len(price)):
                raised = greater(price[state], m[first + blocks - 1, state])
                out[first + blocks, state] = lesser(raised, shortfall)
        if blocks < specs.blocks[table]:
            filled[table] += 1


@part_of_kernel
def _clip_whole_stack(price: Floats, m: Floats, out: Floats, blocks: int, repeated: Floats) -> None:
    """`out(d) = clip(price, m(d - c), m(d))` for all blocks, in long flat loops."""
    states = len(price)
    for start in range(0, len(repeated), states):
        for state in range(states):
            repeated[start + state] = price[state]
    flat_m, flat_out = m.reshape(m.size), out.reshape(out.size)
    for start in range(states, blocks * states, len(repeated)):
        low, high, clipped = flat_m[start - states :], flat_m[start:], flat_out[start:]
        for i in range(min(len(repeated), blocks * states - start)):
            clipped[i] = lesser(greater(repeated[i], low[i]), high[i])


@part_of_kernel
def _copy(source: Floats, target: Floats, entries: int) -> None:
    flat_source, flat_target = source.reshape(source.size), target.reshape(target.size)
    for i in range(entries):
        flat_target[i] = flat_source[i]


@part_of_kernel
def _merge_uncertain(
    costs: StageCosts, tables: Tables, slot: int, m: Floats, filled: Ints, out: Floats
) -> None:
    """Merge every piece in, averaged over the slot's outcomes and its noise."""
    specs = tables.specs
    for table in range(len(filled)):
        if slot >= specs.deadline[table]:
            continue
        prices, only_piece = costs.piece_prices[slot], specs.last_piece[table]
        if slot == specs.deadline[table] - 1 and only_piece != ALL_PIECES:
            prices = prices[only_piece : only_piece + 1]
        first, blocks = tables.first_block[table], filled[table]
        shortfall = specs.shortfall_price[table]
        filled[table] = min(blocks + len(prices), specs.blocks[table])
        for block in range(filled[table]):
            for state in range(m.shape[1]):
                out[first + block, state] = _mean_merge(
                    prices,
                    costs.noise_std[slot],
                    state,
                    _threshold(m, first, blocks, block - 2, state, shortfall),
                    _threshold(m, first, blocks, block - 1, state, shortfall),
                    _threshold(m, first, blocks, block, state, shortfall),
                )


# These compile to vector instructions, which `min` and `max` do not.
@part_of_kernel
def lesser(a: float, b: float) -> float:
    """`min`."""
    return a if a < b else b


@part_of_kernel
def greater(a: float, b: float) -> float:
    """`max`."""
    return a if a > b else b


@part_of_kernel
def _threshold(m: Floats, first: int, filled: int, block: int, state: int, beyond: float) -> float:
    if block < 0:
        return -math.inf
    return m[first + block, state] if block < filled else beyond


@part_of_kernel
def _mean_merge(
    prices: Floats, std: float, state: int, two_below: float, one_below: float, own: float
) -> float:
    """The mean of `m(d)` once `prices[piece, outcome, state]` and their noise are merged in.

    The last three arguments are `m(d - 2c)`, `m(d - c)` and `m(d)`. Two merges in turn equal two
    clips side by side, less their shared bound. So each clip can be averaged alone.
    """
    pieces, outcomes, _ = prices.shape
    upper = lower = 0.0
    for outcome in range(outcomes):
        upper += _mean_clip(prices[0, outcome, state], std, one_below, own)
        if pieces == 2:
            lower += _mean_clip(prices[1, outcome, state], std, two_below, one_below)
    if pieces == 1 or one_below == -math.inf:
        return upper / outcomes  # type: ignore[no-any-return]
    if one_below == math.inf:
        return lower / outcomes  # type: ignore[no-any-return]
    return (upper + lower) / outcomes - one_below  # type: ignore[no-any-return]


@part_of_kernel
def _mean_clip(mean: float, std: float, low: float, high: float) -> float:
    """`E clip(X, low, high)` for a normal `X`. It is Theorem 2's `high - G`, safe at infinity."""
    clipped = lesser(greater(mean, low), high)
    if std > 0.0 and low < high:
        clipped += std * _mean_excess(abs(low - mean) / std)
        clipped -= std * _mean_excess(abs(high - mean) / std)
    return clipped


@part_of_kernel
def _mean_excess(z: float) -> float:
    """`E max(Z - z, 0)` for a standard normal `Z`."""
    if z >= 40.0:
        return 0.0
    density = math.exp(-0.5 * z * z) / math.sqrt(2.0 * math.pi)
    return density - 0.5 * z * math.erfc(z / math.sqrt(2.0))


@kernel
def mean_merge(
    prices: Floats, std: float, two_below: Floats, one_below: Floats, own: Floats
) -> Floats:
    """`_mean_merge` for each `[need, state]`."""
    merged = np.zeros(own.shape)
    for need in range(own.shape[0]):
        for state in range(own.shape[1]):
            merged[need, state] = _mean_merge(
                prices, std, state, two_below[need, state], one_below[need, state], own[need, state]
            )
    return merged


@kernel
def find_endings(
    loads: Loads, pieces: int, ending_of: Ints, share: Floats, own_blocks: Ints, blocks: Ints
) -> None:
    """Fill in the ending and share of each `[load, stretch]`, `own_blocks[load]`, `blocks[ending]`.

    A load that leaves within a slot reads a mix of up to three tables. Each covers a share of every
    block of its need, which is called a *stretch*. A table is known by its *ending*: a deadline,
    and what counts of the last slot. Ending `3 * deadline` has the whole slot. The ending before it
    has only the cheap piece, and the one before that only the expensive piece.
    """
    for load in range(len(loads.need_kwh)):
        deadline = math.ceil(loads.departure[load])
        part = loads.departure[load] - (deadline - 1)
        if pieces == 1:
            shares, endings_back = (part, 1.0 - part, 0.0), (0, 3, 3)
        elif part > 0.5:
            shares, endings_back = (2.0 * part - 1.0, 1.0 - part, 1.0 - part), (0, 1, 2)
        else:
            shares, endings_back = (part, part, 1.0 - 2.0 * part), (1, 2, 3)
        stay = float(deadline - math.floor(loads.arrival[load]))
        need_slots = lesser(loads.need_kwh[load] / loads.slot_kwh[load], stay)
        need_blocks = own_blocks[load] = math.ceil(greater(need_slots * pieces, 1.0))
        for stretch in range(3):
            # A stretch that is not used points to a table that is.
            ending = (
                ENDINGS_A_SLOT * deadline - endings_back[stretch if shares[stretch] > 0.0 else 0]
            )
            ending_of[load, stretch] = ending
            share[load, stretch] = shares[stretch]
            if need_blocks > blocks[ending]:
                blocks[ending] = need_blocks


@kernel
def count_cheaper(
    tables: Tables, first_slot: int, states: Floats, prices: Floats, counts: Counts
) -> None:
    """Count the blocks that are expected to cost less later than `prices[slot, piece, path]` now.

    `counts` is `[table, slot, piece, path]`. Where even a shortfall costs less, all blocks do.
    """
    slots, pieces, paths = prices.shape
    for table in range(len(counts)):
        first, shortfall = tables.first_block[table], tables.specs.shortfall_price[table]
        for slot in range(slots):
            row = first_slot + slot - tables.first_slot
            filled = tables.filled[row, table] if row < len(tables.filled) else 0
            for piece in range(pieces):
                price, count = prices[slot, piece], counts[table, slot, piece]
                for path in range(paths):
                    count[path] = EVERY_BLOCK if shortfall < price[path] - TIE else 0.0
                if tables.thresholds.shape[2] == 1:
                    # With one state all paths read one row, and a plain scan runs on vectors.
                    for block in range(first, first + filled):
                        later = tables.thresholds[row, block, 0]
                        for path in range(paths):
                            count[path] += np.float32(later < price[path] - TIE)
                else:
                    for path in range(paths):
                        count[path] += _count_below(
                            tables.thresholds, row, first, filled, states[slot, path], price[path]
                        )


@part_of_kernel
def _count_below(
    thresholds: Floats, row: int, first: int, filled: int, state: float, price: float
) -> int:
    """A binary search. A state between two whole ones reads between their thresholds."""
    below = int(state)
    weight = state - below
    low, high = first, first + filled
    while low < high:
        middle = (low + high) // 2
        later = thresholds[row, middle, below]
        if weight > 0.0:
            later += weight * (thresholds[row, middle, below + 1] - later)
        if later < price - TIE:
            low = middle + 1
        else:
            high = middle
    return low - first


@part_of_kernel
def _drawn(need_kwh: float, cheaper_later_kwh: float, piece_kwh: float) -> float:
    """What a load takes of a piece: the part of its need that will not be cheaper later."""
    return lesser(greater(need_kwh - cheaper_later_kwh, 0.0), piece_kwh)


@kernel
def decide(
    loads: Loads, table_of: Ints, share: Floats, counts: Counts, slot: int, energy_kwh: Floats
) -> None:
    """Fill in `energy_kwh[path, load]` for the one slot of `counts`."""
    _, _, pieces, paths = counts.shape
    for path in range(paths):
        for piece in range(pieces):
            count = counts[:, 0, piece, path]
            for load in range(len(table_of)):
                block_kwh = loads.slot_kwh[load] * (1.0 / pieces)
                start = greater(loads.arrival[load], float(slot))
                presence = greater(lesser(loads.departure[load], slot + 1.0) - start, 0.0)
                cheaper_later = 0.0
                for stretch in range(3):
                    cheaper_later += (
                        share[load, stretch] * count[np.uint64(table_of[load, stretch])]
                    )
                energy_kwh[path, load] += _drawn(
                    loads.need_kwh[load] - energy_kwh[path, load],
                    cheaper_later * block_kwh,
                    presence * block_kwh,
                )


@kernel
def follow(
    loads: Loads,
    table_of: Ints,
    share: Floats,
    counts: Counts,
    first_slot: int,
    row_offset: Ints,
    may_wait_kwh: Floats,
    energy_kwh: Floats,
) -> Floats:
    """Charge loads by their thresholds, through several slots and along several price paths.

    What a load draws in slot `t` is added to `energy_kwh[row_offset[load] + t, path]`, so loads
    may have rows of their own or share them. While it needs more than `may_wait_kwh[load]`, it
    draws at any price. Returns what each still needs on the first path.
    """
    _, slots, pieces, paths = counts.shape
    need_kwh, left_kwh = np.zeros(paths), np.zeros(len(loads.need_kwh))
    for load in range(len(left_kwh)):
        arrival, departure = loads.arrival[load], loads.departure[load]
        block_kwh = loads.slot_kwh[load] / pieces
        # The three stretches of a block. Unsigned indices spare the check for negative ones.
        table_a, a_kwh = np.uint64(table_of[load, 0]), share[load, 0] * block_kwh
        table_b, b_kwh = np.uint64(table_of[load, 1]), share[load, 1] * block_kwh
        table_c, c_kwh = np.uint64(table_of[load, 2]), share[load, 2] * block_kwh
        for path in range(paths):
            need_kwh[path] = loads.need_kwh[load]
        start = int(greater(arrival, float(first_slot)))
        stop = math.ceil(lesser(departure, float(first_slot + slots)))
        for t in range(start, stop):
            piece_kwh = (lesser(departure, t + 1.0) - greater(arrival, float(t))) * block_kwh
            slot, row = np.uint64(t - first_slot), np.uint64(row_offset[load] + t)
            for piece in range(pieces):
                # The later pieces of the slot can still meet a part of what may not wait.
                most_later_kwh = may_wait_kwh[load] + (pieces - 1 - piece) * piece_kwh
                for path in range(paths):
                    cheaper_later_kwh = a_kwh * counts[table_a, slot, piece, path]
                    cheaper_later_kwh += b_kwh * counts[table_b, slot, piece, path]
                    cheaper_later_kwh += c_kwh * counts[table_c, slot, piece, path]
                    cheaper_later_kwh = lesser(cheaper_later_kwh, most_later_kwh)
                    drawn_kwh = _drawn(need_kwh[path], cheaper_later_kwh, piece_kwh)
                    need_kwh[path] -= drawn_kwh
                    energy_kwh[row, path] += drawn_kwh
        left_kwh[load] = need_kwh[0]
    return left_kwh
