"""The compiled loops. They take plain arrays and know nothing of clocks or files.

A *row* `m[block, state]` holds the cost of one more unit of energy in each block of the need. A
block is as large as one piece of a whole slot. Only the blocks that later slots can still supply
are stored; all further ones cost the shortfall price.
"""

import math

import numpy as np
from numpy.typing import NDArray

from kilowait._support.arrays import Floats, Ints
from kilowait._support.compiled import kernel

Counts = NDArray[np.float32]

ALL_PIECES = -1
# Averaging leaves rounding dust on thresholds. Prices this close count as tied, so they charge.
TIE = 1e-9
EVERY_BLOCK = 1e30


@kernel
def _mean_clip(mean: float, std: float, low: float, high: float) -> float:
    """`E clip(X, low, high)` for normal `X`: Theorem 2's `high - G`, but safe at infinity."""
    result = min(max(mean, low), high)
    if std > 0.0 and low < high:
        for bound, sign in ((low, 1.0), (high, -1.0)):
            z = abs(bound - mean) / std
            if z < 40.0:
                density = math.exp(-0.5 * z * z) / math.sqrt(2.0 * math.pi)
                result += sign * std * (density - 0.5 * z * math.erfc(z / math.sqrt(2.0)))
    return result


@kernel
def merge_uncertain(
    two_below: Floats, one_below: Floats, level: Floats, pieces: Floats, std: float, out: Floats
) -> None:
    """The mean of `m(d)` with a slot's `pieces[piece, outcome, state]` merged in.

    The first arguments are `m(d - 2c)`, `m(d - c)` and `m(d)`. Two merges in turn equal two clips
    side by side less their shared bound, so each clip can be averaged alone.
    """
    outcomes = pieces.shape[1]
    for block in range(out.shape[0]):
        for state in range(out.shape[1]):
            low, middle = two_below[block, state], one_below[block, state]
            upper = lower = 0.0
            for outcome in range(outcomes):
                upper += _mean_clip(pieces[0, outcome, state], std, middle, level[block, state])
                if len(pieces) == 2:
                    lower += _mean_clip(pieces[1, outcome, state], std, low, middle)
            if len(pieces) == 1 or middle == -math.inf:
                out[block, state] = upper / outcomes
            elif middle == math.inf:
                out[block, state] = lower / outcomes
            else:
                out[block, state] = (upper + lower) / outcomes - middle


@kernel
def _merge(m: Floats, blocks: int, price: Floats, shortfall: float, out: Floats) -> None:
    """`out(d) = clip(price, m(d - c), m(d))`, one block longer than `m` if there is room."""
    states = len(price)
    if blocks == 0:
        for state in range(states):
            out[0, state] = min(price[state], shortfall)
        return
    for state in range(states):
        out[0, state] = min(price[state], m[0, state])
    for block in range(1, blocks):
        low, high, merged = m[block - 1], m[block], out[block]
        for state in range(states):
            # Written as comparisons, which compile to vector instructions; min and max do not.
            raised = price[state] if price[state] > low[state] else low[state]
            merged[state] = raised if raised < high[state] else high[state]
    if blocks < len(out):
        for state in range(states):
            out[blocks, state] = min(max(price[state], m[blocks - 1, state]), shortfall)


@kernel
def fill_rows(
    pieces: Floats,
    noise_std: Floats,
    idle_pay: Floats,
    averages: Floats,
    matrix_of: Ints,
    shortfall: float,
    slot: int,
    m: Floats,
    only_piece: int,
    first_slot: int,
    rows: Floats,
    row_blocks: Ints,
) -> None:
    """Run the recursion back from `m`, the row that `slot` compares its prices with.

    `rows[i]` receives the row of `first_slot + i`; rows past its end are passed through and not
    kept. In `slot` itself `only_piece` may pick one of the pieces.
    """
    width, states = size = rows.shape[1:]
    merged, spare, passing = np.empty(size), np.empty(size), np.empty(size)
    blocks = len(m)
    for t in range(slot, first_slot, -1):
        offered = pieces[t]
        if t == slot and only_piece != ALL_PIECES:
            offered = offered[only_piece : only_piece + 1]
        grown = min(blocks + len(offered), width)

        if offered.shape[1] > 1 or noise_std[t] > 0.0:
            padded = np.full((grown + 2, states), shortfall)
            padded[:2] = -math.inf
            padded[2 : blocks + 2] = m[:blocks]
            merge_uncertain(padded, padded[1:], padded[2:], offered, noise_std[t], merged[:grown])
        elif len(offered) == 1:
            _merge(m, blocks, offered[0, 0], shortfall, merged)
        else:
            _merge(m, blocks, offered[0, 0], shortfall, spare)
            _merge(spare, min(blocks + 1, width), offered[1, 0], shortfall, merged)
        for state in range(states):
            merged[0, state] -= idle_pay[t, state]

        blocks, row = grown, t - 1 - first_slot
        m = passing
        if row < len(rows):
            m, row_blocks[row] = rows[row], blocks
        if len(averages):
            np.dot(merged[:blocks], averages[matrix_of[t - 1]], m[:blocks])
        else:
            for block in range(blocks):
                for state in range(states):
                    m[block, state] = merged[block, state]


@kernel
def find_tables(
    group: Ints,
    arrival: Floats,
    departure: Floats,
    need_kwh: Floats,
    slot_kwh: Floats,
    pieces: int,
    first_table: int,
    table_of: Ints,
    share: Floats,
) -> Ints:
    """Fill `table_of` and `share` for the loads in `group`, numbering tables from `first_table`.

    Returns each table's deadline, last piece and blocks. Three *endings* lie between two
    deadlines: the whole last slot, its cheap piece alone, and its dear piece alone.
    """
    latest = 0
    for load in group:
        latest = max(latest, math.ceil(departure[load]))
    numbered = np.full(3 * latest + 1, -1)
    tables, count = np.zeros((min(len(numbered), 3 * len(group)), 3), np.int64), 0
    for load in group:
        deadline = math.ceil(departure[load])
        part = departure[load] - (deadline - 1)
        if pieces == 1:
            shares, endings = (part, 1.0 - part, 0.0), (0, 3, 3)
        elif part > 0.5:
            shares, endings = (2.0 * part - 1.0, 1.0 - part, 1.0 - part), (0, 1, 2)
        else:
            shares, endings = (part, part, 1.0 - 2.0 * part), (1, 2, 3)
        slots = min(need_kwh[load] / slot_kwh[load], deadline - math.floor(arrival[load]))
        for stretch in range(3):
            ending = endings[stretch if shares[stretch] > 0.0 else 0]
            if numbered[3 * deadline - ending] < 0:
                numbered[3 * deadline - ending] = count
                tables[count, 0], tables[count, 1] = deadline - ending // 3, ending % 3 - 1
                count += 1
            table = numbered[3 * deadline - ending]
            tables[table, 2] = max(tables[table, 2], math.ceil(slots * pieces), 1)
            table_of[load, stretch], share[load, stretch] = first_table + table, shares[stretch]
    return tables[:count]


@kernel
def count_cheaper(
    rows: Floats,
    row_blocks: Ints,
    first_row: int,
    shortfall: float,
    states: Floats,
    prices: Floats,
    counts: Counts,
) -> None:
    """How many blocks are expected to cost less later than `prices[slot, piece, path]` now.

    A state between two whole ones reads the row between them.
    """
    for slot in range(prices.shape[0]):
        row = first_row + slot
        blocks = row_blocks[row] if row < len(rows) else 0
        for piece in range(prices.shape[1]):
            now, count = prices[slot, piece], counts[slot, piece]
            for path in range(len(now)):
                count[path] = EVERY_BLOCK if shortfall < now[path] - TIE else 0.0
            if rows.shape[2] == 1:
                # With one state all paths read one row, and a plain scan runs on vectors.
                for block in range(blocks):
                    later = rows[row, block, 0]
                    for path in range(len(now)):
                        count[path] += np.float32(later < now[path] - TIE)
            elif blocks:
                for path in range(len(now)):
                    count[path] += _search(rows[row], blocks, states[slot, path], now[path] - TIE)


@kernel
def count_in_passing(
    offers: tuple[Floats, Floats, Floats, Floats, Ints],
    keys: Floats,
    blocks: Ints,
    first_slot: int,
    states: Floats,
    prices: Floats,
    counts: Counts,
) -> None:
    """`fill_rows` and `count_cheaper` for each of `keys`, keeping no table."""
    nothing = np.empty((0, offers[0].shape[-1]))
    for table in range(len(keys)):
        last, piece, shortfall = int(keys[table, 0]) - 1, int(keys[table, 1]), keys[table, 2]
        kept = max(min(len(prices), last - first_slot), 0)
        rows, widths = np.empty((kept, blocks[table], nothing.shape[1])), np.empty(kept, np.int64)
        fill_rows(*offers[:], shortfall, last, nothing, piece, first_slot, rows, widths)
        count_cheaper(rows, widths, 0, shortfall, states, prices, counts[table])


@kernel
def _search(row: Floats, blocks: int, state: float, price: float) -> int:
    below, weight = int(state), state - int(state)
    low, high = 0, blocks
    while low < high:
        middle = (low + high) // 2
        later = row[middle, below]
        if weight > 0.0:
            later += weight * (row[middle, below + 1] - later)
        low, high = (middle + 1, high) if later < price else (low, middle)
    return low


@kernel
def _take(need_kwh: float, cheaper_later_kwh: float, piece_kwh: float) -> float:
    """The policy: of each piece, take the part of the need that will not be cheaper later."""
    wanted = need_kwh - cheaper_later_kwh
    wanted = wanted if wanted > 0.0 else 0.0
    return wanted if wanted < piece_kwh else piece_kwh


@kernel
def decide(
    counts: Counts,
    slot: int,
    table_of: Ints,
    share: Floats,
    arrival: Floats,
    departure: Floats,
    need_kwh: Floats,
    slot_kwh: Floats,
    energy_kwh: Floats,
) -> None:
    """`follow` for a single slot and path, from `counts[table, piece]`."""
    per_piece = 1.0 / counts.shape[1]
    for piece in range(counts.shape[1]):
        for load in range(len(need_kwh)):
            blocks = 0.0
            for stretch in range(3):
                blocks += share[load, stretch] * counts[np.uint64(table_of[load, stretch]), piece]
            block_kwh = slot_kwh[load] * per_piece
            presence = max(min(departure[load], slot + 1.0) - max(arrival[load], slot), 0.0)
            left_kwh = need_kwh[load] - energy_kwh[load]
            energy_kwh[load] += _take(left_kwh, blocks * block_kwh, presence * block_kwh)


@kernel
def follow(
    counts: Counts,
    first_slot: int,
    table_of: Ints,
    share: Floats,
    arrival: Floats,
    departure: Floats,
    need_kwh: Floats,
    slot_kwh: Floats,
    row_of: Ints,
    energy_kwh: Floats,
    left_kwh: Floats,
) -> None:
    """Charge loads by the policy, through several slots and along several price paths.

    `counts[table, slot, piece, path]` come from `count_cheaper`. What a load takes in slot `t` is
    added to `energy_kwh[row_of[load] + t, path]`, so loads may have rows of their own or share
    them. `left_kwh` receives what it still needs on the first path.
    """
    _, slots, pieces, paths = counts.shape
    need = np.empty(paths)
    for load in range(len(need_kwh)):
        block_kwh = slot_kwh[load] / pieces
        a, b, c = table_of[load, 0], table_of[load, 1], table_of[load, 2]
        a_kwh, b_kwh = share[load, 0] * block_kwh, share[load, 1] * block_kwh
        c_kwh = share[load, 2] * block_kwh
        for path in range(paths):
            need[path] = need_kwh[load]
        stop = min(math.ceil(departure[load]), first_slot + slots)
        for t in range(max(math.floor(arrival[load]), first_slot), stop):
            piece_kwh = (min(departure[load], t + 1) - max(arrival[load], t)) * block_kwh
            slot, row = np.uint64(t - first_slot), np.uint64(row_of[load] + t)
            for piece in range(pieces):
                for path in range(paths):
                    keep = a_kwh * counts[a, slot, piece, path]
                    keep += b_kwh * counts[b, slot, piece, path]
                    keep += c_kwh * counts[c, slot, piece, path]
                    take = _take(need[path], keep, piece_kwh)
                    need[path] -= take
                    energy_kwh[row, path] += take
        left_kwh[load] = need[0]
