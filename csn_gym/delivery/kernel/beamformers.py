"""A sweep: every group gets its best beam (4) at the present multipliers."""

import numpy as np

from csn_gym._util.jit import kernel
from csn_gym.delivery.kernel.antenna_space import beams_from_antenna_space
from csn_gym.delivery.kernel.lanes import LANES, as_floats, dot, minus_product, spread
from csn_gym.delivery.kernel.single_group import solve_batch
from csn_gym.delivery.kernel.user_space import beams_from_user_space
from csn_gym.delivery.kernel.workspace import (
    ALL_ON,
    ALL_ON_AGAIN,
    ANEW,
    EXPOSURE,
    LARGE,
    OWN_LEAK,
    SHARE,
    SIGNAL,
    WATT_PRICE,
    WEIGHT,
    Batch,
    Slot,
    State,
    Work,
    note_multipliers,
)


@kernel
def _add_leak(slot: Slot, work: Work, g: int) -> None:
    """By (28): what the channels' errors let through of beam g is interference, also for its own members."""
    for k in range(len(slot.error)):
        leak = 0.0
        for b in range(len(slot.limit)):
            leak += slot.error[k, b] * work.load[g, b]
        if slot.group[k] == g:
            work.per_user[OWN_LEAK, k] = slot.gamma[k] * leak
            work.gain[k, g] -= slot.gamma[k] * leak
        else:
            work.gain[k, g] += leak


@kernel
def measure(slot: Slot, state: State, batch: Batch, work: Work) -> None:
    """Record the gains and link powers, from the beams themselves."""
    (n_groups, n_sbs), n_users, out = state.on.shape, len(slot.group), as_floats(batch.out)
    n_antennas = slot.channels.shape[1] // n_sbs
    for g in range(n_groups):
        for b in range(n_sbs):
            load = 0.0
            for m in range(n_antennas if state.on[g, b] else 0):
                entry = state.beams[g, np.uint64(b * n_antennas + m)]
                load += entry.real * entry.real + entry.imag * entry.imag
            work.load[g, b] = load
        for j in range(slot.by_user.shape[1]):
            heard = spread(0j)
            for b in range(n_sbs):
                for m in range(n_antennas if state.on[g, b] else 0):
                    n = np.uint64(b * n_antennas + m)
                    heard = minus_product(heard, slot.by_user[n, j], spread(state.beams[g, n]))
            batch.out[0, 0] = dot(heard, heard)
            for lane in range(min(LANES, n_users - j * LANES)):
                work.gain[np.uint64(j * LANES + lane), g] = out[0, 0, lane]
        _add_leak(slot, work, g)


@kernel
def _sort_by_cluster_size(slot: Slot, state: State, work: Work) -> int:
    """A batch costs as much as its largest cluster, so like ones go together.

    Return how many groups share the factor of ALL_ON. They come first.
    """
    n_groups, n_sbs = state.on.shape
    order = work.order
    most = len(slot.group) * n_sbs // slot.channels.shape[1] + 1  # In user space all sizes are alike.
    n_all_on = 0
    for done in range(n_groups):
        g = n_groups - 1 - done
        size = 0
        is_all_on = len(slot.group) >= LARGE
        for b in range(n_sbs):
            size += state.on[g, b]
            is_all_on &= state.on[g, b] and work.reweight[g, b] == 0
        size = most + 1 if is_all_on else min(size, most)
        n_all_on += is_all_on
        i = done
        while i and order[1, i - 1] < size:
            order[0, i] = order[0, i - 1]
            order[1, i] = order[1, i - 1]
            i -= 1
        order[0, i] = g
        order[1, i] = size
    return n_all_on if n_all_on > LANES else 0


@kernel
def sweep(slot: Slot, state: State, batch: Batch, work: Work) -> None:
    """Replace all beams, and leave the multipliers (9) that they imply in row SHARE."""
    n_groups, n_sbs = state.on.shape
    inverse_price, vector = as_floats(batch.inverse_price), as_floats(batch.vector)
    note_multipliers(slot, state, work)
    n_all_on = _sort_by_cluster_size(slot, state, work)
    head = 0
    while head < n_groups:
        shares = head < n_all_on
        n_lanes = min(LANES, (n_all_on if shares else n_groups) - head)
        for lane in range(LANES):
            g = batch.group[lane] = work.order[0, head + min(lane, n_lanes - 1)]
            for b in range(n_sbs):
                price = work.per_sbs[WATT_PRICE, b] + work.reweight[g, b]
                inverse_price[0, b, lane] = state.on[g, b] / price
        if shares:
            n_antennas = solve_batch(slot, state, batch, work, 0, ALL_ON_AGAIN if head else ALL_ON)
        else:
            n_antennas = solve_batch(slot, state, batch, work, head // LANES, ANEW)
        head += n_lanes
        if n_antennas > 0:
            beams_from_antenna_space(slot, state, batch, n_antennas)
        else:
            beams_from_user_space(slot, state, batch)
        for lane in range(n_lanes):
            g = batch.group[lane]
            for k in range(len(slot.group)):
                work.exposure[k, g] = as_floats(batch.column)[EXPOSURE, k, lane]
            for k in range(slot.first[g], slot.first[g + 1]):
                i = k - slot.first[g]
                x, y = vector[SIGNAL, i, 0, lane], vector[SIGNAL, i, 1, lane]
                inverse = 1.0 / np.sqrt(x * x + y * y)
                state.phase[k] = complex(x * inverse, y * inverse)
                x, y = vector[WEIGHT, i, 0, lane], vector[WEIGHT, i, 1, lane]
                work.per_user[SHARE, k] = np.sqrt(x * x + y * y) * inverse
        work.spent[0] += 1
    measure(slot, state, batch, work)
