"""Slots from start to end: admission, restarts, penalty CCCP, rounding and search."""

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.jit import allocating, entry_point, kernel
from csn_gym.delivery.kernel.admission import admit
from csn_gym.delivery.kernel.beamformers import measure
from csn_gym.delivery.kernel.cccp import penalty_cccp, round_by_support
from csn_gym.delivery.kernel.fixed_clusters import solve_fixed_clusters
from csn_gym.delivery.kernel.lanes import take_next
from csn_gym.delivery.kernel.restarts import restart, starts_wanted
from csn_gym.delivery.kernel.search import descend, escape, new_search
from csn_gym.delivery.kernel.settings import Settings
from csn_gym.delivery.kernel.workspace import (
    WATT_PRICE,
    Batch,
    Request,
    Slot,
    State,
    Work,
    copy_state,
    new_state,
    note_multipliers,
)

# Empirical: with more users than this, errors average out and the search may be looser, by the root.
USUAL_USERS = 16
FINAL_TOLERANCE, FINAL_PATIENCE = 0.1, 3  # Empirical: the winner is solved ten times as exactly.
WORK_PER_CALL = 3e6  # Empirical: batches times K (K + N). It is some hundredths of a second.


@allocating
def _search(slot: Slot, full: State, batch: Batch, work: Work, settings: Settings, trace: Array) -> State:
    """The best delivery that can be found from the feasible state `full`, which has all links on."""
    looseness = np.sqrt(max(1.0, len(slot.group) / USUAL_USERS))
    tolerance = settings.tolerance * looseness
    trial, best = new_state(slot), full
    n_starts = 1 + int(settings.effort / 2) if len(trace) else 0
    for start in range(1, 1 + n_starts):
        found = new_state(slot)
        copy_state(full, trial)
        copy_state(full, found)
        measure(slot, full, batch, work)
        objectives = trace if start == 1 else np.zeros(len(trace))
        norm = penalty_cccp(slot, trial, batch, work, settings, start * settings.sweeps, objectives)
        round_by_support(slot, norm, trial, found, batch, work, tolerance)
        search = new_search(slot, tolerance, looseness, work.spent[0] + settings.budget * slot.cost.size)
        descend(slot, trial, found, search, batch, work)
        count = int(settings.effort * starts_wanted(slot, found))
        if restart(slot, trial, found, batch, work, tolerance, count):
            descend(slot, trial, found, search, batch, work)
        escape(slot, trial, found, search, batch, work, settings.effort / looseness)
        if start == 1 or found.watts[0] < best.watts[0]:
            best = found
    copy_state(best, trial)
    final_tolerance = FINAL_TOLERANCE * tolerance * looseness
    solve_fixed_clusters(slot, trial, best, batch, work, final_tolerance, FINAL_PATIENCE)
    return best


@kernel
def _export(slot: Slot, state: State, users: Array, beams: Array) -> None:
    for i in range(len(users)):
        scale, n_antennas = np.sqrt(state.power[slot.group[i]]), beams.shape[2]
        for b in range(beams.shape[1]):
            for m in range(n_antennas):
                beams[users[i], b, m] = state.beams[slot.group[i], b * n_antennas + m] * scale


@kernel
def _export_duals(
    slot: Slot, state: State, work: Work, users: Array, uplink: Array, heard: Array, price: Array
) -> None:
    note_multipliers(slot, state, work)
    for i in range(len(users)):
        uplink[users[i]] = state.multiplier[i] * slot.gamma[i]
        heard[users[i]] = state.required[i] / slot.gamma[i]
    for b in range(len(price)):
        price[b] = work.per_sbs[WATT_PRICE, b]


@entry_point
def deliver(
    channels: Array,
    groups: Array,
    gamma: Array,
    cost: Array,
    limit: Array,
    slope: Array,
    error: Array,
    budget: Array,
    overflow_cost: float,
    settings: Settings,
    cursor: Array,
    beams: Array,
    traces: Array,
    rescued: Array,
    uplink: Array,
    heard: Array,
    price: Array,
) -> bool:
    """Solve some of n slots, and return whether any may be left.

    `channels` is (n, K, B, M) and `groups` (n, K). Each served user gets its group's beam in the
    zeroed `beams`, which is shaped like `channels`. The other outputs are those of `Solved`.
    Threads share `cursor`, the next slot to take. A call is short, or else one slot long, so that Python
    can answer Ctrl-C.
    """
    done = 0.0
    while done < WORK_PER_CALL:
        t = take_next(cursor)
        if t >= len(channels):
            return False
        request = Request(channels[t], groups[t], gamma, cost, limit, slope, error, budget, overflow_cost)
        users, slot, full, batch, work, rescued[t] = admit(request, settings.admission_sweeps)
        best = _search(slot, full, batch, work, settings, traces[t]) if len(users) else full
        _export(slot, best, users, beams[t])
        _export_duals(slot, best, work, users, uplink[t], heard[t], price[t])
        done += (1 + work.spent[0]) * groups.shape[1] * (groups.shape[1] + slot.channels.shape[1])
    return True
