"""Reduction (26): all moves of a group with a large cluster, from one factorisation.

After D + Q is eliminated on the cluster, a move only eliminates the antennas that it adds or drops.
Here the lanes hold eight rows of one matrix, until the moves themselves fill them.
"""

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.jit import kernel
from csn_gym.delivery.kernel.antenna_space import need_covariance
from csn_gym.delivery.kernel.lanes import (
    LANES,
    as_floats,
    conj,
    lane_of,
    minus_product,
    real,
    set_lane,
    spread,
)
from csn_gym.delivery.kernel.workspace import (
    INVERSE_RIDGE,
    PIVOT,
    SOLUTION,
    WATT_PRICE,
    Batch,
    Slot,
    State,
    Work,
)


@kernel
def _minus_dot(rows: Array, other: Array, start: int, end: int) -> complex:
    """Minus the sum of rows[0, k] conj(other[k]). Its four parts do not wait for one another."""
    first = second = third = fourth = spread(0j)
    k = np.uint64(start)
    while k + np.uint64(4) <= np.uint64(end):
        first = minus_product(first, rows[0, k], spread(other[k]))
        second = minus_product(second, rows[0, k + np.uint64(1)], spread(other[k + np.uint64(1)]))
        third = minus_product(third, rows[0, k + np.uint64(2)], spread(other[k + np.uint64(2)]))
        fourth = minus_product(fourth, rows[0, k + np.uint64(3)], spread(other[k + np.uint64(3)]))
        k += np.uint64(4)
    for rest in range(k, np.uint64(end)):
        first = minus_product(first, rows[0, rest], spread(other[rest]))
    return first + second + (third + fourth)


@kernel
def _entry(slot: Slot, state: State, work: Work, g: int, i: int, j: int) -> complex:
    """Entry (i, j) of D + Q on the listed antennas, bordered by the conjugate channels of the members."""
    n_listed = work.pivoted.row_of[-1]
    if j >= n_listed:
        return 0j
    column = work.pivoted.antennas[j]
    if i >= n_listed:
        return slot.channels[slot.first[g] + i - n_listed, column].conjugate()
    row = work.pivoted.antennas[i]
    low = min(row, column)
    entry = lane_of(work.covariance, max(row, column), low // LANES, low % LANES)
    if row == column:
        return entry + work.per_sbs[WATT_PRICE, row * len(slot.limit) // slot.channels.shape[1]]
    return entry if row > column else entry.conjugate()


@kernel
def _list_rows(slot: Slot, state: State, work: Work, g: int, wanted: Array) -> int:
    """List the cluster's antennas, and then those of the other `wanted` SBSs. Return the cluster's count."""
    n_antennas = slot.channels.shape[1] // len(slot.limit)
    n_listed = n_cluster = 0
    for in_cluster in (True, False):
        n_cluster = n_listed
        for b in range(len(slot.limit)):
            if wanted[b] and state.on[g, b] == in_cluster:
                work.pivoted.row_of[b] = n_listed
                for a in range(n_antennas):
                    work.pivoted.antennas[n_listed + a] = b * n_antennas + a
                n_listed += n_antennas
                for other in range(b + 1):
                    if wanted[other]:
                        first = other * n_antennas
                        need_covariance(slot, state, work, b, first, first + n_antennas - 1)
    work.pivoted.row_of[-1] = n_listed
    return n_cluster


@kernel
def _factorise_cluster(slot: Slot, state: State, work: Work, g: int, n: int) -> None:
    rows = work.pivoted.rows
    lower = work.pivoted.lower
    for head in range(0, n, LANES):
        for j in range(min(head + LANES, n)):
            for lane in range(LANES):
                set_lane(rows, 0, j, lane, _entry(slot, state, work, g, min(head + lane, n - 1), j))
            for k in range(j if j >= head else 0):
                lower[j, k] = lane_of(rows, 0, k, j - head)
            rows[0, j] += _minus_dot(rows, lower[j], 0, j)
            if j >= head:
                lower[j, j] = 1 / np.sqrt(lane_of(rows, 0, j, j - head).real)
            rows[0, j] *= lower[j, j].real


@kernel
def pivot_on_cluster(slot: Slot, state: State, batch: Batch, work: Work, g: int, wanted: Array) -> None:
    """Fill `work.pivoted` for group g. `wanted` (B,) marks its cluster and the SBSs that it may add."""
    pivoted = work.pivoted
    n = _list_rows(slot, state, work, g, wanted)
    size = pivoted.row_of[-1] + slot.first[g + 1] - slot.first[g]
    _factorise_cluster(slot, state, work, g, n)
    for head in range(0, size, LANES):
        n_lanes = min(LANES, size - head)
        start = head if head + LANES <= n else 0  # The identity's rows begin with zeros.
        for j in range(start, n):
            for lane in range(n_lanes):
                i = head + lane
                entry = _entry(slot, state, work, g, i, j) if i >= n else 0j + (i == j)
                set_lane(pivoted.rows, 0, j, lane, entry)
            pivoted.rows[0, j] += _minus_dot(pivoted.rows, pivoted.lower[j], start, j)
            pivoted.rows[0, j] *= pivoted.lower[j, j].real
            for lane in range(n_lanes):
                pivoted.solved[head + lane, j] = lane_of(pivoted.rows, 0, j, lane)
        for j in range(head + n_lanes):
            first = max(start, j) if j < n else start
            batch.coupling[0, 0] = _minus_dot(pivoted.rows, pivoted.solved[j], first, n)
            for lane in range(max(0, j - head), n_lanes):
                before = _entry(slot, state, work, g, head + lane, j) if j >= n else 0j
                pivoted.table[head + lane, j] = before + lane_of(batch.coupling, 0, 0, lane)


@kernel
def _from_table(table: Array, i: int, j: int) -> complex:
    return table[i, j] if i >= j else table[j, i].conjugate()


@kernel
def list_toggled(slot: Slot, state: State, batch: Batch, work: Work) -> int:
    """List the table's rows that each lane adds to the cluster or drops. Return the most in any lane."""
    n_antennas = slot.channels.shape[1] // len(slot.limit)
    is_used = as_floats(batch.column)[INVERSE_RIDGE]
    most = 0
    for lane in range(LANES):
        count = 0
        for b in range(len(slot.limit)):
            if (as_floats(batch.inverse_price)[0, b, lane] > 0) != state.on[batch.group[lane], b]:
                for a in range(n_antennas):
                    batch.antennas[count + a, lane] = work.pivoted.row_of[b] + a
                count += n_antennas
        most = max(most, count)
        for i in range(2 * n_antennas):
            is_used[i, lane] = i < count
    return most


@kernel
def couple_by_pivots(batch: Batch, work: Work, n: int, size: int) -> None:
    """C, with the members still in Q, from eliminating `n` rows. The pivots of a drop are negative."""
    table = work.pivoted.table
    members = work.pivoted.row_of[-1]
    factor = batch.factor
    for lane in range(LANES):
        for j in range(n):
            is_used = as_floats(batch.column)[INVERSE_RIDGE, j, lane] > 0
            column = batch.antennas[j, lane]
            for i in range(j, n + size):
                entry = 0j + (i == j)
                if is_used and i >= n:
                    entry = table[members + i - n, column]
                elif is_used and as_floats(batch.column)[INVERSE_RIDGE, i, lane] > 0:
                    entry = _from_table(table, batch.antennas[i, lane], column)
                set_lane(factor, i, j, lane, entry)
    scaled = batch.vector[SOLUTION]
    for j in range(n + size):
        for k in range(min(j, n)):
            scaled[k] = factor[j, k] * batch.column[PIVOT, k]
        for i in range(j, n + size):
            total = factor[i, j] if j < n else spread(table[members + i - n, members + j - n])
            for k in range(min(j, n)):
                total = minus_product(total, factor[i, k], scaled[k])
            if j < n:
                factor[i, j] = total
            else:
                batch.coupling[j - n, i - n] = conj(total) * -1.0
                batch.coupling[i - n, j - n] = total * -1.0
        if j < n:
            batch.column[PIVOT, j] = 1.0 / real(factor[j, j])
