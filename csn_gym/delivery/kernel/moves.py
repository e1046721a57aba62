"""Estimate by (19) what adding, dropping or swapping one SBS of one group would save."""

from typing import NamedTuple

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.jit import allocating, kernel
from csn_gym.delivery.kernel.lanes import LANES, as_floats
from csn_gym.delivery.kernel.pivoting import pivot_on_cluster
from csn_gym.delivery.kernel.single_group import TINY, solve_batch
from csn_gym.delivery.kernel.workspace import (
    ANEW,
    BY_PIVOTS,
    LARGE,
    NO_SWEEP,
    WATT_PRICE,
    WEIGHT,
    Batch,
    Slot,
    State,
    Work,
    beam_cost,
    note_multipliers,
    price_links,
)

NONE = -1
GROUP, DROP, ADD = range(3)
COST, SAVING = range(2)
UNREACHABLE = 1e50  # Derived: a beam that costs more has, but for rounding, no gain at all.
WORK_WITHOUT_BEAMS = 0.6  # Empirical: the time of a batch that only needs costs, relative to a sweep's.
NEARBY = 8  # Empirical: a paid link to an SBS that is not among a member's strongest so many never pays.
# Empirical: the other groups steer away from a group whose multipliers rise, so its interference costs
# less than the first order says. This is the share of that relief which a saving counts on.
RELIEF = 0.3
PIVOTING_WORK = 3  # Derived: an inverse takes three times the work of a Cholesky factor.
# Empirical: a large cluster may lose this share of its links at once, if each saves this much of its cost.
DROPPED_AT_ONCE = 0.25
IDLE_LINK = 0.5
SWAP_BAR = 0.1  # Empirical: a swap is evaluated if it may save this share of the link that it drops.


class Moves(NamedTuple):
    """A list of moves. Each group's begin with its cluster as it stands."""

    link: Array  # (n, 3) columns GROUP, DROP, ADD; NONE for no SBS
    value: Array  # (n, 2) columns COST, of the beam, and SAVING, in watts
    weights: Array  # (n, m) the members' weights in that beam
    present: Array  # (G,) the cost of each group's beam as it stands
    link_w: Array  # (G, B) what each link costs, beside the others that are on
    nearby: Array  # (G, B) the SBSs that a group may add
    wanted: Array  # (B,) those that one group has or may add
    is_done: Array  # (G,)
    length: Array  # (1,)


@allocating
def new_moves(slot: Slot) -> Moves:
    n_groups, n_sbs = slot.cost.shape
    nearby, strength = np.zeros((n_groups, n_sbs), np.bool_), np.zeros(n_sbs)
    for k in range(len(slot.group)):
        for b in range(n_sbs):
            strength[b] = slot.gram[k, k, b].real
        for b in range(n_sbs):
            stronger = 0
            for other in range(n_sbs):
                stronger += strength[other] > strength[b]
            nearby[slot.group[k], b] |= stronger < NEARBY or slot.cost[slot.group[k], b] == 0
    most = n_groups * (n_sbs // 2 + 2) * (n_sbs // 2 + 2)
    weights = np.empty((most, slot.first[-1] - slot.first[-2]), np.complex128)
    link, length = np.zeros((most, 3), np.int64), np.zeros(1, np.int64)
    wanted = np.zeros(n_sbs, np.bool_)
    is_done = np.zeros(n_groups, np.bool_)
    value, link_w = np.zeros((most, 2)), np.zeros((n_groups, n_sbs))
    return Moves(link, value, weights, np.zeros(n_groups), link_w, nearby, wanted, is_done, length)


@kernel
def _append(moves: Moves, g: int, drop: int, add: int) -> None:
    i = moves.length[0]
    moves.link[i, GROUP], moves.link[i, DROP], moves.link[i, ADD] = g, drop, add
    moves.length[0] += 1


@kernel
def _link_saving(moves: Moves, g: int, drop: int, add: int) -> float:
    return (moves.link_w[g, drop] if drop != NONE else 0.0) - (moves.link_w[g, add] if add != NONE else 0.0)


@kernel
def _edge_change(slot: Slot, state: State, g: int, old: float, new: float) -> float:
    """Estimate the change in edge power when the cost of group g's beam goes from `old` to `new`."""
    against_noise = 0.0
    for k in range(slot.first[g], slot.first[g + 1]):
        against_noise += state.multiplier[k] * slot.gamma[k]
    against_noise /= beam_cost(slot, state, g) + 1e-300
    return (new - old) * (against_noise + (1 - against_noise) / (1 + RELIEF * (new / old - 1)))


@kernel
def _evaluate(
    slot: Slot, state: State, moves: Moves, start: int, batch: Batch, work: Work, method: int
) -> None:
    inverse_price, out, vector = as_floats(batch.inverse_price), as_floats(batch.out), as_floats(batch.vector)
    end = moves.length[0]
    for head in range(start, end, LANES):
        for lane in range(LANES):
            i = min(head + lane, end - 1)
            g = batch.group[lane] = moves.link[i, GROUP]
            for b in range(len(slot.limit)):
                on = (state.on[g, b] and b != moves.link[i, DROP]) or b == moves.link[i, ADD]
                inverse_price[0, b, lane] = on / work.per_sbs[WATT_PRICE, b]
        solve_batch(slot, state, batch, work, NO_SWEEP, method)
        work.spent[0] += WORK_WITHOUT_BEAMS
        for i in range(head, min(head + LANES, end)):
            g, drop, add = moves.link[i, GROUP], moves.link[i, DROP], moves.link[i, ADD]
            cost = moves.value[i, COST] = out[0, 0, i - head]
            for j in range(slot.first[g + 1] - slot.first[g]):
                moves.weights[i, j] = complex(vector[WEIGHT, j, 0, i - head], vector[WEIGHT, j, 1, i - head])
            moves.value[i, SAVING] = -np.inf
            if drop == add:
                moves.present[g] = cost
            elif 0 < cost < UNREACHABLE:
                change = _edge_change(slot, state, g, moves.present[g], cost)
                moves.value[i, SAVING] = _link_saving(moves, g, drop, add) - change


@kernel
def _list_singles(slot: Slot, state: State, moves: Moves, g: int) -> None:
    """An addition cannot save more than the beam costs, so most of them need no look."""
    start, n_on, dearest = moves.length[0], 0, 0.0
    for b in range(len(slot.limit)):
        n_on, dearest = n_on + state.on[g, b], max(dearest, moves.link_w[g, b] * state.on[g, b])
    reach = beam_cost(slot, state, g) + (1 - SWAP_BAR) * dearest
    _append(moves, g, NONE, NONE)
    for b in range(len(slot.limit)):
        if state.on[g, b]:
            if slot.cost[g, b] > 0 and n_on > 1:
                _append(moves, g, b, NONE)
        elif moves.nearby[g, b] and slot.cost[g, b] < reach:
            _append(moves, g, NONE, b)
    if moves.length[0] == start + 1:
        moves.length[0] = start


@kernel
def _evaluate_with_swaps(
    slot: Slot, state: State, moves: Moves, start: int, batch: Batch, work: Work, method: int
) -> None:
    """Evaluate the single moves from `start` on, and then the swaps that they leave possible."""
    _evaluate(slot, state, moves, start, batch, work, method)
    singles = moves.length[0]
    for i in range(start, singles):
        g = moves.link[i, GROUP]
        add = moves.link[i, ADD]
        for drop in range(len(slot.limit) if add != NONE else 0):
            # A swap is the addition followed by a drop, which cannot make the beam cheaper.
            cost = moves.link_w[g, drop]
            overflow_w = moves.link_w[g, add] - slot.cost[g, add]  # Another group may yet make room.
            most_saving = moves.value[i, SAVING] + overflow_w + cost
            if state.on[g, drop] and cost > 0 and most_saving > SWAP_BAR * cost:
                _append(moves, g, drop, add)
    _evaluate(slot, state, moves, singles, batch, work, method)


@kernel
def _list_by_pivots(slot: Slot, state: State, moves: Moves, batch: Batch, work: Work, g: int) -> bool:
    """List and evaluate a group's moves by (26), if that is less work than a factor for each."""
    n_antennas = slot.channels.shape[1] // len(slot.limit)
    n = 0
    for b in range(len(slot.limit)):
        moves.wanted[b] = state.on[g, b]
        n += n_antennas * state.on[g, b]
    anew = min(n + n_antennas, len(slot.group))  # the size of such a factor
    if anew < max(LARGE, 2 * n_antennas):
        return False
    start = moves.length[0]
    _list_singles(slot, state, moves, g)
    if (moves.length[0] - start) * anew**3 < PIVOTING_WORK * n**3:
        moves.length[0] = start
        return False
    for i in range(start, moves.length[0]):
        if moves.link[i, ADD] != NONE:
            moves.wanted[moves.link[i, ADD]] = True
    pivot_on_cluster(slot, state, batch, work, g, moves.wanted)
    _evaluate_with_swaps(slot, state, moves, start, batch, work, BY_PIVOTS)
    return True


@kernel
def list_moves(slot: Slot, state: State, moves: Moves, batch: Batch, work: Work, active: Array) -> None:
    """List and evaluate the moves of the `active` groups, leaving out those that cannot pay."""
    moves.length[0] = 0
    note_multipliers(slot, state, work)
    price_links(slot, state.on, moves.link_w)
    for g in range(len(active)):
        moves.is_done[g] = not active[g] or _list_by_pivots(slot, state, moves, batch, work, g)
    start = moves.length[0]
    for g in range(len(active)):
        if not moves.is_done[g]:
            _list_singles(slot, state, moves, g)
    _evaluate_with_swaps(slot, state, moves, start, batch, work, ANEW)


@kernel
def best_move(moves: Moves, blocked: Array, bar: float) -> int:
    """The move that saves most, above `bar`, among the groups not `blocked`; or NONE."""
    best = NONE
    for i in range(moves.length[0]):
        if moves.value[i, SAVING] > bar and not blocked[moves.link[i, GROUP]]:
            best, bar = i, moves.value[i, SAVING]
    return best


@kernel
def still_saves(slot: Slot, state: State, moves: Moves, i: int, spare: Moves) -> bool:
    """Whether move i pays, now that other groups' moves have changed the fronthaul's loads."""
    g, drop, add = moves.link[i, GROUP], moves.link[i, DROP], moves.link[i, ADD]
    price_links(slot, state.on, spare.link_w)
    return moves.value[i, SAVING] + _link_saving(spare, g, drop, add) > _link_saving(moves, g, drop, add)


@kernel
def apply_move(slot: Slot, state: State, moves: Moves, i: int) -> None:
    """Change the cluster, and start the group's multipliers from its new beam by (9)."""
    g, drop, add = moves.link[i, GROUP], moves.link[i, DROP], moves.link[i, ADD]
    if drop != NONE:
        state.on[g, drop] = False
    if add != NONE:
        state.on[g, add] = True
    for k in range(slot.first[g], slot.first[g + 1]):
        weight = moves.weights[i, k - slot.first[g]]
        size = np.sqrt(weight.real * weight.real + weight.imag * weight.imag) + TINY
        state.multiplier[k], state.phase[k] = size / np.sqrt(state.required[k]), weight * (1 / size)
        state.damping[k] = 0.0


@kernel
def drop_more(slot: Slot, state: State, moves: Moves, i: int) -> None:
    """If move i only dropped a link, drop the group's other nearly idle links too, the idlest first."""
    g = moves.link[i, GROUP]
    n_on = 1
    for b in range(len(slot.limit)):
        n_on += state.on[g, b]
    for _ in range(int(DROPPED_AT_ONCE * n_on) if moves.link[i, ADD] == NONE else 0):
        idlest = NONE
        most_saved = 0.0
        for j in range(moves.length[0]):
            drop = moves.link[j, DROP]
            is_drop = moves.link[j, GROUP] == g and moves.link[j, ADD] == NONE and drop != NONE
            saving = moves.value[j, SAVING]
            if is_drop and state.on[g, drop] and saving > max(most_saved, IDLE_LINK * slot.cost[g, drop]):
                idlest = drop
                most_saved = saving
        if idlest == NONE:
            return
        state.on[g, idlest] = False
