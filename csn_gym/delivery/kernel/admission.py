"""Who can be served: decided with every SBS on, so from channels and requests alone."""

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.jit import allocating, kernel
from csn_gym.delivery.kernel.admm import run_admm
from csn_gym.delivery.kernel.beamformers import sweep
from csn_gym.delivery.kernel.power_control import make_feasible, update_power_prices, update_uplink_downlink
from csn_gym.delivery.kernel.workspace import (
    LAST_MULTIPLIER,
    OWN_LEAK,
    SHARE,
    Batch,
    Request,
    Slot,
    State,
    Work,
    new_batch,
    new_slot,
    new_state,
    new_work,
)

FEASIBLE, INFEASIBLE, UNDECIDED = range(3)
NEAR_MISS = 2  # Empirical: with up to so many users dropped, the ADMM sometimes serves all after all.
# Empirical: if a sweep raises all multipliers by the factor g, this times 1 - 1 / g of the users go at once.
DROPPED_AT_ONCE = 0.25
FIRST_MARGIN = 0.02  # Empirical: aimed for inside the power limits. It shrinks with the sweeps.
# Empirical: (17) is trusted after so many sweeps above the ceiling, with a slack that grows as their square,
# up to a bound. Multipliers that creep towards their fixed point from above need it.
LEAST_SWEEPS_ABOVE, SLACK, MOST_SLACK = 3, 1e-4, 0.05


@kernel
def _least_growth(slot: Slot, work: Work) -> float:
    """The least factor by which the last sweep raised a group's multipliers."""
    least = np.inf
    for g in range(len(slot.cost)):
        after, before = 0.0, 0.0
        for k in range(slot.first[g], slot.first[g + 1]):
            signal = work.gain[k, g] + work.per_user[OWN_LEAK, k]
            after += work.per_user[SHARE, k] * signal
            before += work.per_user[LAST_MULTIPLIER, k] * signal
        least = min(least, after / before)
    return least


@kernel
def _decide(slot: Slot, state: State, batch: Batch, work: Work, max_sweeps: int) -> int:
    """Look for a feasible delivery, or for multipliers that rule one out by (17)."""
    above = 0
    for sweeps in range(max_sweeps):
        ceiling = 0.0
        for b in range(len(slot.limit)):
            ceiling += state.power_price[b] * slot.limit[b]
        sweep(slot, state, batch, work)
        if update_uplink_downlink(slot, state, work, ceiling) < np.inf:
            if make_feasible(slot, state, work) < np.inf:
                return FEASIBLE
            update_power_prices(slot, state, work, FIRST_MARGIN / (1 + sweeps))
            above = 0
        else:
            above += 1
            slack = min(SLACK * above * above, MOST_SLACK)
            if above >= LEAST_SWEEPS_ABOVE and _least_growth(slot, work) >= 1 - slack:
                return INFEASIBLE
    return UNDECIDED


@kernel
def _is_reachable(request: Request, k: int) -> bool:
    """Whether the user would meet its target with all the power and no interference."""
    amplitude = 0.0
    most_sinr = 0.0 if len(request.error) else np.inf  # against its own leak alone, at any power
    for b in range(len(request.limit)):
        gain = 0.0
        for m in range(request.channels.shape[2]):
            h = request.channels[k, b, m]
            gain += h.real * h.real + h.imag * h.imag
        amplitude += np.sqrt(request.limit[b] * gain)
        if len(request.error) and gain > 0:
            most_sinr += gain / request.error[k, b]
    group = request.groups[k]
    return group >= 0 and min(amplitude * amplitude, most_sinr) >= request.gamma[group]


@allocating
def _in_slot_order(groups: Array, served: Array, n_rows: int) -> Array:
    keys, users, n = np.zeros(len(groups), np.int64), np.zeros(len(groups), np.int64), 0
    for k in range(len(groups)):
        if served[k]:
            keys[k] = groups[k]
            for j in range(len(groups)):
                keys[k] += n_rows * (served[j] and groups[j] == groups[k])
            i, n = n, n + 1
            while i and keys[users[i - 1]] > keys[k]:
                users[i] = users[i - 1]
                i -= 1
            users[i] = k
    return users[:n]


@kernel
def _drop_hardest(
    users: Array, slot: Slot, state: State, count: int, served: Array, multiplier: Array
) -> None:
    """Drop `count` users. Also keep the multipliers, scaled down: the next round starts from them."""
    total = 0.0
    for i in range(len(users)):
        total += state.multiplier[i] * slot.gamma[i]
    for i in range(len(users)):
        scaled = state.multiplier[i] * slot.slope[0] * slot.limit[0] / total
        multiplier[users[i]] = scaled if 0 < total < np.inf else 0.0
    for _ in range(count):
        hardest, most = -1, 0.0
        for i in range(len(users)):
            uplink = state.multiplier[i] * slot.gamma[i]
            if served[users[i]] and (hardest < 0 or uplink > most):
                hardest, most = i, uplink
        served[users[hardest]] = False


@allocating
def admit(request: Request, max_sweeps: int) -> tuple[Array, Slot, State, Batch, Work, bool]:
    """Drop the users with the largest virtual uplink powers until the rest can be served.

    Returns the users kept, their problem, a feasible state with all links on, its workspace, and
    whether the ADMM found that state. It starts afresh on the users kept, so a slot is delivered
    exactly as it would be without the others.
    """
    n_all, dropped, second_chance = len(request.groups), 0, False
    wanted, served, multiplier = np.zeros(n_all, np.bool_), np.zeros(n_all, np.bool_), np.zeros(n_all)
    for k in range(n_all):
        wanted[k] = served[k] = _is_reachable(request, k)
    while True:
        users = _in_slot_order(request.groups, wanted if second_chance else served, len(request.gamma))
        slot = new_slot(request, users)
        batch = new_batch(slot, len(users) - slot.first[max(len(slot.cost) - 1, 0)])
        state, work = new_state(slot), new_work(slot)
        if second_chance:  # With multicast a verdict is local, and other phases may serve everyone.
            verdict = UNDECIDED if len(slot.cost) < len(users) else INFEASIBLE
        else:
            for i in range(len(users)):
                state.multiplier[i] = multiplier[users[i]]
            verdict = _decide(slot, state, batch, work, max_sweeps) if len(users) else FEASIBLE
        feasible = verdict == FEASIBLE or (verdict == UNDECIDED and run_admm(slot, state, batch, work, 0))
        if feasible and (second_chance or not dropped):
            return users, slot, state, batch, work, verdict == UNDECIDED
        if not feasible and not second_chance:
            growth = _least_growth(slot, work) if verdict == INFEASIBLE else 1.0
            count = max(1, int(DROPPED_AT_ONCE * len(users) * (1 - 1 / growth))) if growth > 1 else 1
            _drop_hardest(users, slot, state, count, served, multiplier)
            dropped += count
        elif feasible and dropped <= NEAR_MISS:
            second_chance = True
        else:
            dropped, second_chance = 0, False
            for k in range(n_all):
                wanted[k], multiplier[k] = served[k], 0.0
