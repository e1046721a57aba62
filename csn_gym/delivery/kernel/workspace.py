"""The arrays that the kernels work on, allocated once per slot.

Shapes: K users, G groups of at most m members, B SBSs of M antennas, and N = B M.
"""

from typing import NamedTuple

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.jit import allocating, kernel
from csn_gym.delivery.kernel.lanes import LANES, as_floats, complex_lanes, real_lanes, unset_complex_lanes

# Empirical: from matrices of this size on, it pays to keep and to share them.
LARGE = 24


class Request(NamedTuple):
    """One slot as the caller gives it. A group is any row of `cost`, and a negative one means idle."""

    channels: Array  # (K, B, M)
    groups: Array  # (K,)
    gamma: Array  # (rows,)
    cost: Array  # (rows, B)
    limit: Array  # (B,)
    slope: Array  # (B,)
    error: Array  # (K, B), or no rows
    budget: Array  # (B,), or empty
    overflow_cost: float


class Slot(NamedTuple):
    """One instance of problem (1). Users are sorted by group, and groups by rising size."""

    channels: Array  # (K, N) h
    transposed: Array  # (N, K) the same
    by_antenna: Array  # (K, N / LANES) Complexes: the same, with the antennas in the lanes
    by_user: Array  # (N, K / LANES) Complexes: the same, with the users in the lanes
    gram: Array  # (K, K, B) h_ib^H h_jb, for j <= i
    group: Array  # (K,)
    first: Array  # (G + 1,) the members of g are first[g]:first[g + 1]
    gamma: Array  # (K,) SINR target
    cost: Array  # (G, B) c: watts for a link
    limit: Array  # (B,) P: watts
    slope: Array  # (B,) delta
    error: Array  # (K, B) epsilon of (27). With perfect knowledge it has no rows.
    budget: Array  # (B,) of (29): the watts of links that an SBS's fronthaul carries. Empty without limits.
    surcharge: float  # on each watt above that


class State(NamedTuple):
    """A clustering, with the multipliers and beams found for it."""

    on: Array  # (G, B) the clusters
    multiplier: Array  # (K,) lambda, of each SINR constraint
    required: Array  # (K,) r of (6): the signal power that meets the target
    damping: Array  # (K,) kappa of (8): how fast sqrt(r) falls as the user's weight rises
    phase: Array  # (K,) of the received signal
    power_price: Array  # (B,) d of (3): the slope plus the power limit's dual variable
    beams: Array  # (G, N) directions u
    power: Array  # (G,) p: the squared scale of each direction
    watts: Array  # (1,) total power, infinite until the state is feasible


class Batch(NamedTuple):
    """LANES instances of the single-group problem (7), which are solved together."""

    group: Array  # (LANES,)
    antennas: Array  # (K, LANES) in antenna space, each cluster's antennas
    inverse_price: Array  # (1, B) Reals: 1 / d on the cluster, and 0 off it
    column: Array  # (3, K) Reals: rows INVERSE_RIDGE, PIVOT, EXPOSURE, for each column of `factor`
    member: Array  # (5, m) Reals: rows AMPLITUDE, DAMPING, ANCHOR, UPLINK, STEP
    factor: Array  # (K + m, K) Complexes: a Cholesky factor, and below it one row per member
    coupling: Array  # (m, m) Complexes: C of (7)
    vector: Array  # (4, K) Complexes: rows WEIGHT, SIGNAL, WITH_OWN, SOLUTION
    out: Array  # (1, 1) Reals: the beam's cost, or scratch


INVERSE_RIDGE, PIVOT, EXPOSURE = range(3)
AMPLITUDE, DAMPING, ANCHOR, UPLINK, STEP = range(5)
WEIGHT, SIGNAL, WITH_OWN, SOLUTION = range(4)
# How a batch gets its C: from a factor of each lane's own, from one that all groups with every link on
# share, from that same factor in a later batch, or from `Pivoted`.
ANEW, ALL_ON, ALL_ON_AGAIN, BY_PIVOTS = range(4)
NO_SWEEP = -1  # in place of a batch's place in a sweep, if only its costs are wanted


class Pivoted(NamedTuple):
    """One group's matrix (26), from which its moves are read. Without LARGE clusters it is empty."""

    table: Array  # (N + m, N + m) its lower triangle: the cluster's antennas, those to add, and the members
    antennas: Array  # (N,) the antenna of each of its rows
    row_of: Array  # (B + 1,) the first row of each SBS, and last that of the members
    lower: Array  # (N, N) the Cholesky factor of D + Q on the cluster, with its diagonal inverted
    solved: Array  # (N + m, N) Y of (26)
    rows: Array  # (1, N) Complexes: eight rows of either, while they are worked out


class Work(NamedTuple):
    """What a sweep measures, and room for power control."""

    gain: Array  # (K, G) |h_k^H u_g|^2, with the leak as in (28)
    exposure: Array  # (K, G) about h_k^H R_g^-1 h_k: how readily group g can avoid user k
    load: Array  # (G, B) |u_gb|^2
    reweight: Array  # (G, B) omega of (16), which the penalty iteration adds to d
    covariance: Array  # (N, N / LANES) Complexes: Q of (14)
    weighted: Array  # (N / LANES, K) Complexes: the channels times -q
    is_current: Array  # (B + 1, N / LANES) which parts of Q, and last of `weighted`, have the present q
    grams: Array  # (G / LANES * K, K) Complexes: each batch's A of (13) in the last sweep, with LARGE users
    gram_prices: Array  # (G / LANES, B) Reals: the `inverse_price` that each of them has
    pivoted: Pivoted
    order: Array  # (2, G) the groups by falling cluster size, and those sizes
    system: Array  # (G, G) of (10)
    scales: Array  # (2, G) rows DOWNLINK and DUAL: the solutions of (10) and (11)
    per_user: Array  # (4, K) rows SHARE, LAST_MULTIPLIER, BINDING, OWN_LEAK
    per_sbs: Array  # (3, B) rows STEP_SIZE and LAST_DIRECTION of each power price, and WATT_PRICE
    spent: Array  # (1,) batches solved so far: the clock that limits the search


DOWNLINK, DUAL = range(2)
SHARE, LAST_MULTIPLIER, BINDING, OWN_LEAK = range(4)
STEP_SIZE, LAST_DIRECTION, WATT_PRICE = range(3)


@kernel
def n_batches(count: int) -> int:
    return (count + LANES - 1) // LANES


@allocating
def new_slot(request: Request, users: Array) -> Slot:
    """The problem for `users`, who must come sorted as `Slot` says."""
    channels, groups = request.channels, request.groups
    n_users, n_sbs, n_antennas = len(users), channels.shape[1], channels.shape[2]
    flat = np.zeros((n_users, n_sbs * n_antennas), np.complex128)
    transposed = np.empty((flat.shape[1], n_users), np.complex128)
    by_antenna = complex_lanes(n_users, n_batches(flat.shape[1]))
    by_user = complex_lanes(flat.shape[1], n_batches(n_users))
    gram = np.empty((n_users, n_users, n_sbs), np.complex128)
    group, first = np.zeros(n_users, np.int64), np.zeros(n_users + 1, np.int64)
    targets, costs = np.zeros(n_users), np.zeros((n_users, n_sbs))
    error = np.zeros((min(n_users, len(request.error)), n_sbs))
    g, rows, columns = -1, as_floats(by_antenna), as_floats(by_user)
    for i in range(n_users):
        k = users[i]
        if i == 0 or groups[k] != groups[users[i - 1]]:
            g += 1
            first[g] = i
        group[i], targets[i] = g, request.gamma[groups[k]]
        for b in range(n_sbs):
            costs[g, b] = request.cost[groups[k], b]
            if len(error):
                error[i, b] = request.error[k, b]
            for n in range(b * n_antennas, (b + 1) * n_antennas):
                h = flat[i, n] = transposed[n, i] = channels[k, b, n - b * n_antennas]
                rows[i, n // LANES, 0, n % LANES] = columns[n, i // LANES, 0, i % LANES] = h.real
                rows[i, n // LANES, 1, n % LANES] = columns[n, i // LANES, 1, i % LANES] = h.imag
        for j in range(i + 1):
            for b in range(n_sbs):
                product = 0j
                for n in range(np.uint64(b * n_antennas), np.uint64((b + 1) * n_antennas)):
                    product += flat[i, n].conjugate() * flat[j, n]
                gram[i, j, b] = product
    first[g + 1] = n_users
    return Slot(
        flat,
        transposed,
        by_antenna,
        by_user,
        gram,
        group,
        first[: g + 2],
        targets,
        costs[: g + 1],
        request.limit,
        request.slope,
        error,
        request.budget,
        request.overflow_cost - 1,
    )


@allocating
def new_state(slot: Slot) -> State:
    """Every link on, and no interference priced yet."""
    n_users, (n_groups, n_sbs) = len(slot.group), slot.cost.shape
    state = State(
        np.zeros((n_groups, n_sbs), np.bool_),
        np.zeros(n_users),
        np.zeros(n_users),
        np.zeros(n_users),
        np.zeros(n_users, np.complex128),
        np.zeros(n_sbs),
        np.zeros((n_groups, slot.channels.shape[1]), np.complex128),
        np.zeros(n_groups),
        np.zeros(1),
    )
    for k in range(n_users):
        state.required[k], state.phase[k] = slot.gamma[k], 1.0
    for b in range(n_sbs):
        state.power_price[b] = slot.slope[b]
        for g in range(n_groups):
            state.on[g, b] = True
    state.watts[0] = np.inf
    return state


@allocating
def new_batch(slot: Slot, n_members: int) -> Batch:
    """Room for groups of up to `n_members`."""
    n_users = len(slot.group)
    return Batch(
        np.zeros(LANES, np.int64),
        np.zeros((n_users, LANES), np.int64),
        real_lanes(1, len(slot.limit)),
        real_lanes(3, n_users),
        real_lanes(5, n_members),
        complex_lanes(n_users + n_members, n_users | 1),  # An odd width spreads a column over the cache.
        complex_lanes(n_members, n_members),
        complex_lanes(4, n_users),
        real_lanes(1, 1),
    )


@allocating
def _new_pivoted(n: int, n_members: int, n_sbs: int) -> Pivoted:
    return Pivoted(
        np.empty((n + n_members, n + n_members), np.complex128),
        np.empty(n, np.int64),
        np.empty(n_sbs + 1, np.int64),
        np.empty((n, n), np.complex128),
        np.empty((n + n_members, n), np.complex128),
        complex_lanes(1, n),
    )


@allocating
def new_work(slot: Slot) -> Work:
    (n_users, n), (n_groups, n_sbs) = slot.channels.shape, slot.cost.shape
    n_rows = n if n <= n_users * n_sbs else 0  # Antenna space needs M <= K.
    is_large = n_users >= LARGE
    n_grams = n_batches(n_groups) * is_large
    return Work(
        np.zeros((n_users, n_groups)),
        np.zeros((n_users, n_groups)),
        np.zeros((n_groups, n_sbs)),
        np.zeros((n_groups, n_sbs)),
        complex_lanes(n_rows, n_batches(n)),
        complex_lanes(n_batches(n_rows), n_users),
        np.zeros((n_sbs + 1, n_batches(n)), np.bool_),
        unset_complex_lanes(n_grams * n_users, n_users),
        real_lanes(n_grams, n_sbs),
        _new_pivoted(n_rows * is_large, n_users * is_large, n_sbs),
        np.zeros((2, n_groups), np.int64),
        np.zeros((n_groups, n_groups)),
        np.zeros((2, n_groups)),
        np.zeros((4, n_users)),
        np.zeros((3, n_sbs)),
        np.zeros(1),
    )


@kernel
def copy_state(source: State, target: State) -> None:
    for g in range(len(source.power)):
        target.power[g] = source.power[g]
        for b in range(source.on.shape[1]):
            target.on[g, b] = source.on[g, b]
        for n in range(source.beams.shape[1]):
            target.beams[g, n] = source.beams[g, n]
    for k in range(len(source.multiplier)):
        target.multiplier[k], target.required[k] = source.multiplier[k], source.required[k]
        target.damping[k], target.phase[k] = source.damping[k], source.phase[k]
    for b in range(len(source.power_price)):
        target.power_price[b] = source.power_price[b]
    target.watts[0] = source.watts[0]


@kernel
def _excess_w(slot: Slot, on: Array, b: int) -> float:
    """How far the links of SBS b lie above its budget."""
    total = -slot.budget[b]
    for g in range(on.shape[0]):
        total += slot.cost[g, b] * on[g, b]
    return total


@kernel
def price_links(slot: Slot, on: Array, prices: Array) -> None:
    """Fill `prices` (G, B) with what each link adds to (29), beside the other links that are on."""
    for b in range(on.shape[1]):
        excess_w = _excess_w(slot, on, b) if len(slot.budget) else -np.inf
        for g in range(on.shape[0]):
            cost = slot.cost[g, b]
            above_w = min(max(excess_w + cost * (not on[g, b]), 0.0), cost)
            prices[g, b] = cost + slot.surcharge * above_w


@kernel
def link_watts(slot: Slot, on: Array) -> float:
    """(29)."""
    total = 0.0
    for g in range(on.shape[0]):
        for b in range(on.shape[1]):
            total += slot.cost[g, b] * on[g, b]
    for b in range(len(slot.budget)):
        total += slot.surcharge * max(_excess_w(slot, on, b), 0.0)
    return total


@kernel
def note_multipliers(slot: Slot, state: State, work: Work) -> None:
    """Call this when they have changed. It forgets Q, and prices each SBS's watt with its leak, by (28)."""
    for b in range(work.is_current.shape[0]):
        for j in range(work.is_current.shape[1]):
            work.is_current[b, j] = False
    for b in range(len(slot.limit)):
        price = state.power_price[b]
        for k in range(len(slot.error)):
            price += state.multiplier[k] * slot.gamma[k] * slot.error[k, b]
        work.per_sbs[WATT_PRICE, b] = price


@kernel
def beam_cost(slot: Slot, state: State, g: int) -> float:
    """The optimal value of (7) for group g, as the multipliers give it: the sum of lambda r."""
    total = 0.0
    for k in range(slot.first[g], slot.first[g + 1]):
        total += state.multiplier[k] * state.required[k]
    return total
