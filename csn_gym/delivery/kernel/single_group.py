"""Problem (7): the best beam of one group on one cluster at given multipliers, for LANES pairs at once.

Both reductions end in the same Cholesky factorisation, of a matrix plus a diagonal ridge.
"""

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.jit import kernel
from csn_gym.delivery.kernel.antenna_space import list_antennas, pose_in_antenna_space, take_out_members
from csn_gym.delivery.kernel.lanes import (
    LANES,
    as_floats,
    conj,
    dot,
    larger,
    minus_product,
    real,
    spread,
    sqrt,
)
from csn_gym.delivery.kernel.pivoting import couple_by_pivots, list_toggled
from csn_gym.delivery.kernel.user_space import pose_in_user_space
from csn_gym.delivery.kernel.workspace import (
    ALL_ON_AGAIN,
    AMPLITUDE,
    ANCHOR,
    ANEW,
    BY_PIVOTS,
    DAMPING,
    EXPOSURE,
    INVERSE_RIDGE,
    NO_SWEEP,
    PIVOT,
    SIGNAL,
    SOLUTION,
    STEP,
    UPLINK,
    WEIGHT,
    WITH_OWN,
    Batch,
    Slot,
    State,
    Work,
)

TINY = 1e-100  # Derived: its square is still a normal number, so no phase is 0 / 0.
# Empirical: how much of a member's own last contribution steers its phase. With much less, the local
# minima of a crowded group are unstable, and with more the phases move slowly.
PHASE_MEMORY = 0.5
# Empirical: passes of (8) grow with the group up to this. The next sweep goes on from where they end.
MOST_PASSES = 9


@kernel
def _finish_column(factor: Array, column: Array, j: int, first_row: int, n_rows: int) -> None:
    """Two rows at a time."""
    pivot = column[PIVOT, j]
    for i in range(first_row, n_rows, 2):
        below = min(i + 1, n_rows - 1)
        upper = factor[i, j]
        lower = factor[below, j]
        for k in range(j):
            upper = minus_product(upper, factor[i, k], factor[j, k])
            lower = minus_product(lower, factor[below, k], factor[j, k])
        factor[i, j] = upper * pivot
        factor[below, j] = lower * pivot


@kernel
def factorise(factor: Array, column: Array, n_columns: int, n_rows: int) -> None:
    """Cholesky-factor the matrix plus its ridge in place, carrying the rows below it along.

    The ridge is given by its inverse, so that a zero there removes the column.
    """
    for j in range(n_columns):
        rest = real(factor[j, j])
        for k in range(j):
            rest -= dot(factor[j, k], factor[j, k])
        rest = larger(rest, 0.0)
        shrink = 1.0 / (1.0 + column[INVERSE_RIDGE, j] * rest)
        pivot = sqrt(column[INVERSE_RIDGE, j] * shrink)
        column[PIVOT, j] = pivot
        column[EXPOSURE, j] = rest * shrink
        _finish_column(factor, column, j, j + 1, n_rows)


@kernel
def _gather_members(slot: Slot, state: State, batch: Batch, n: int, damped: bool) -> int:
    """Copy in each lane's members, padded with idle ones to the largest group. Return that size."""
    size = 0
    for lane in range(LANES):
        size = max(size, slot.first[batch.group[lane] + 1] - slot.first[batch.group[lane]])
    for i in range(size):
        for row in range(STEP):
            batch.member[row, i] = spread(0.0)
        batch.vector[WEIGHT, i] = spread(0j)
        for j in range(n):
            batch.factor[n + i, j] = spread(0j)
        for j in range(size):
            batch.coupling[i, j] = spread(0j)
    member, vector = as_floats(batch.member), as_floats(batch.vector)
    for lane in range(LANES):
        start = slot.first[batch.group[lane]]
        for k in range(start, slot.first[batch.group[lane] + 1]):
            i, amplitude = k - start, np.sqrt(state.required[k])
            member[AMPLITUDE, i, lane] = amplitude
            member[UPLINK, i, lane] = state.multiplier[k] * slot.gamma[k]
            anchor = state.multiplier[k] * amplitude
            if damped:
                member[DAMPING, i, lane], member[ANCHOR, i, lane] = state.damping[k], anchor
            vector[WEIGHT, i, 0, lane] = state.phase[k].real * anchor
            vector[WEIGHT, i, 1, lane] = state.phase[k].imag * anchor
    return size


@kernel
def _couple(batch: Batch, n: int, size: int, sign: float) -> None:
    """Finish C from the members' rows: they are added in (14), and subtracted in (13)."""
    for i in range(size):
        for j in range(i + 1):
            product = spread(0j)
            for k in range(n):
                product = minus_product(product, batch.factor[n + i, k], batch.factor[n + j, k])
            entry = batch.coupling[i, j] - product * sign
            batch.coupling[j, i], batch.coupling[i, j] = conj(entry), entry


@kernel
def _weigh_members(batch: Batch, size: int) -> None:
    """Take the coordinate steps (8), and put in `out` the beam's cost once it is scaled to be feasible."""
    coupling, member, vector = batch.coupling, batch.member, batch.vector
    for i in range(size):
        member[STEP, i] = 1.0 / (larger(real(coupling[i, i]), TINY) + member[DAMPING, i])
    for _ in range(1 if size == 1 else min(1 + size, MOST_PASSES)):
        for i in range(size):
            own, heard = coupling[i, i] * vector[WEIGHT, i], spread(TINY + 0j)
            for j in range(size):
                if j != i:
                    heard += coupling[i, j] * vector[WEIGHT, j]
            phase = heard + own * PHASE_MEMORY
            phase *= 1.0 / sqrt(dot(phase, phase))
            goal = member[AMPLITUDE, i] + member[DAMPING, i] * member[ANCHOR, i]
            vector[WEIGHT, i] = phase * (larger(goal - dot(phase, heard), 0.0) * member[STEP, i])
    cost, shortfall = spread(0.0), spread(0.0)
    for i in range(size):
        signal = spread(TINY + 0j)
        for j in range(size):
            signal += coupling[i, j] * vector[WEIGHT, j]
        vector[SIGNAL, i] = signal
        cost += dot(vector[WEIGHT, i], signal)
        shortfall = larger(member[AMPLITUDE, i] * member[AMPLITUDE, i] / dot(signal, signal), shortfall)
    batch.out[0, 0] = cost * shortfall


@kernel
def _back_substitute(batch: Batch, n: int, size: int, sign: float) -> None:
    """Row SOLUTION becomes the beam in antenna space, and the other users' part of x in user space."""
    factor, vector = batch.factor, batch.vector
    for j in range(n - 1, -1, -1):
        total = spread(0j)
        for i in range(size):
            total = minus_product(total, vector[WITH_OWN, i], factor[n + i, j])
        total = total * -sign
        for i in range(n - 1, j, -1):
            total = minus_product(total, vector[SOLUTION, i], factor[i, j])
        vector[SOLUTION, j] = total * batch.column[PIVOT, j]


@kernel
def _couple_anew(
    slot: Slot, state: State, batch: Batch, work: Work, place: int, method: int
) -> tuple[int, int]:
    """Find C by (13) or (14). Return the antennas used, or 0 for user space, and the most members."""
    n_antennas = list_antennas(slot, batch)
    n = n_antennas or len(slot.group)
    size = _gather_members(slot, state, batch, n, place != NO_SWEEP)
    if n_antennas:
        pose_in_antenna_space(slot, state, batch, work, n)
    else:
        pose_in_user_space(slot, state, batch, work, place, method)
    if method == ALL_ON_AGAIN:
        for j in range(n):
            _finish_column(batch.factor, batch.column, j, n, n + size)
    else:
        factorise(batch.factor, batch.column, n, n + size)
    _couple(batch, n, size, 1.0 if n_antennas else -1.0)
    return n_antennas, size


@kernel
def solve_batch(slot: Slot, state: State, batch: Batch, work: Work, place: int, method: int) -> int:
    """Find each lane's weights and cost. Return the antennas used, or 0 for user space.

    With a `place` in a sweep it damps the weights, as a sweep must, and also fills row SOLUTION.
    """
    if method == BY_PIVOTS:
        n_antennas = list_toggled(slot, state, batch, work)
        size = _gather_members(slot, state, batch, 0, False)
        couple_by_pivots(batch, work, n_antennas, size)
    else:
        n_antennas, size = _couple_anew(slot, state, batch, work, place, method)
    has_members_in_q = n_antennas > 0 or method != ANEW
    if has_members_in_q:
        take_out_members(batch, size)
    _weigh_members(batch, size)
    if place != NO_SWEEP:
        for i in range(size):
            batch.vector[WITH_OWN, i] = batch.vector[WEIGHT, i]
            if has_members_in_q:  # The weights are then a + q s.
                batch.vector[WITH_OWN, i] += batch.vector[SIGNAL, i] * batch.member[UPLINK, i]
        _back_substitute(batch, n_antennas or len(slot.group), size, 1.0 if n_antennas else -1.0)
    return n_antennas
