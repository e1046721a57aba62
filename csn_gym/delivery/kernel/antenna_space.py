"""Reduction (14): a group's problem on the antennas of its cluster, where those are at most K.

All groups and all moves read their matrices from one shared covariance Q.
"""

import numpy as np

from csn_gym._util.jit import kernel
from csn_gym.delivery.kernel.lanes import LANES, as_floats, gather, larger, minus_product, real, spread
from csn_gym.delivery.kernel.workspace import (
    EXPOSURE,
    INVERSE_RIDGE,
    SIGNAL,
    SOLUTION,
    UPLINK,
    Batch,
    Slot,
    State,
    Work,
)

ROUNDING = 1e-14  # Derived: 1 - q C lies above 0, but for rounding errors of this size.


@kernel
def list_antennas(slot: Slot, batch: Batch) -> int:
    """List each lane's antennas. Return the most in any lane, or 0 if user space suits better.

    A smaller cluster repeats its last antenna, with a zero in row INVERSE_RIDGE that removes it.
    """
    (n_users, n), inverse_price, most = slot.channels.shape, as_floats(batch.inverse_price), 0
    n_antennas, column = n // len(slot.limit), as_floats(batch.column)
    for lane in range(LANES):
        count = 0
        for b in range(len(slot.limit)):
            count += n_antennas * (inverse_price[0, b, lane] > 0)
        most = max(most, count)
    if most > min(n_users, n - 1):
        return 0
    for lane in range(LANES):
        i, last = np.uint64(0), 0
        for b in range(len(slot.limit)):
            if inverse_price[0, b, lane] > 0:
                for last in range(b * n_antennas, (b + 1) * n_antennas):
                    batch.antennas[i, lane], column[INVERSE_RIDGE, i, lane] = last, inverse_price[0, b, lane]
                    i += np.uint64(1)
        for spare in range(i, np.uint64(most)):
            batch.antennas[spare, lane], column[INVERSE_RIDGE, spare, lane] = last, 0.0
    return most


@kernel
def _update_covariance(slot: Slot, state: State, work: Work, b: int, j: int) -> None:
    """The rows of Q that belong to SBS b, in the columns of batch j."""
    n_antennas = slot.channels.shape[1] // len(slot.limit)
    if not work.is_current[-1, j]:
        for k in range(len(slot.group)):
            work.weighted[j, k] = slot.by_antenna[k, j] * (-state.multiplier[k] * slot.gamma[k])
        work.is_current[-1, j] = True
    for n in range(b * n_antennas, (b + 1) * n_antennas, 2):
        below = min(n + 1, (b + 1) * n_antennas - 1)
        upper = spread(0j)
        lower = spread(0j)
        for k in range(len(slot.group)):
            weighted = work.weighted[np.uint64(j), k]
            upper = minus_product(upper, spread(slot.transposed[np.uint64(n), k]), weighted)
            lower = minus_product(lower, spread(slot.transposed[np.uint64(below), k]), weighted)
        work.covariance[n, j] = upper
        work.covariance[below, j] = lower
    work.is_current[b, j] = True


@kernel
def need_covariance(slot: Slot, state: State, work: Work, b: int, first: int, last: int) -> None:
    """Bring the rows of SBS b up to date, in the columns from `first` to `last`."""
    for j in range(first // LANES, last // LANES + 1):
        if not work.is_current[b, j]:
            _update_covariance(slot, state, work, b, j)


@kernel
def pose_in_antenna_space(slot: Slot, state: State, batch: Batch, work: Work, n: int) -> None:
    """Set up D + Q on `n` antennas, with the conjugate channels of the members below it."""
    n_antennas, factor = slot.channels.shape[1] // len(slot.limit), as_floats(batch.factor)
    for lane in range(LANES):
        for head in range(0, n, n_antennas):
            b = batch.antennas[head, lane] // n_antennas
            for other in range(0, head + 1, n_antennas):
                last = batch.antennas[other + n_antennas - 1, lane]
                need_covariance(slot, state, work, b, batch.antennas[other, lane], last)
        start = slot.first[batch.group[lane]]
        for k in range(start, slot.first[batch.group[lane] + 1]):
            for i in range(n):
                h = slot.channels[k, np.uint64(batch.antennas[i, lane])]
                factor[n + k - start, i, 0, lane], factor[n + k - start, i, 1, lane] = h.real, -h.imag
    for i in range(n):
        for j in range(i + 1):
            batch.factor[i, j] = gather(work.covariance, batch.antennas, i, j)


@kernel
def take_out_members(batch: Batch, size: int) -> None:
    """Q counts the group's own members too. Remove each from C by Sherman and Morrison's formula."""
    coupling, row = batch.coupling, batch.vector[SIGNAL]
    for k in range(size):
        uplink = batch.member[UPLINK, k]
        scale = uplink / larger(1.0 - uplink * real(coupling[k, k]), ROUNDING)
        for i in range(size):
            row[i] = coupling[i, k]
        for i in range(size):
            scaled = row[i] * (0.0 - scale)
            for j in range(size):
                coupling[i, j] = minus_product(coupling[i, j], scaled, row[j])


@kernel
def beams_from_antenna_space(slot: Slot, state: State, batch: Batch, n_listed: int) -> None:
    """Copy out the beams, and estimate row EXPOSURE.

    Exact exposures would cost more than the beams, and they only steer the damping. So the share of
    its gain that the first member keeps, after avoiding the others, is taken to hold for every user.
    """
    for k in range(len(slot.group)):
        alone = spread(1e-300)
        for b in range(len(slot.limit)):
            alone += batch.inverse_price[0, b] * slot.gram[k, k, b].real
        batch.column[EXPOSURE, k] = alone
    vector = as_floats(batch.vector)
    for lane in range(LANES):
        g = batch.group[lane]
        as_floats(batch.out)[0, 0, lane] = as_floats(batch.column)[EXPOSURE, slot.first[g], lane]
        for n in range(state.beams.shape[1]):
            state.beams[g, n] = 0j
        for i in range(n_listed):
            entry = complex(vector[SOLUTION, i, 0, lane], vector[SOLUTION, i, 1, lane])
            state.beams[g, np.uint64(batch.antennas[i, lane])] += entry
    kept = real(batch.coupling[0, 0]) / batch.out[0, 0]
    for k in range(len(slot.group)):
        gain = kept * batch.column[EXPOSURE, k]
        batch.column[EXPOSURE, k] = gain / (1.0 + gain * (state.multiplier[k] * slot.gamma[k]))
