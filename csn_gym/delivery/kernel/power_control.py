"""Power control: with the beams' directions fixed, the SINR constraints are linear in their powers."""

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.jit import kernel
from csn_gym.delivery.kernel.workspace import (
    BINDING,
    DOWNLINK,
    DUAL,
    LAST_DIRECTION,
    LAST_MULTIPLIER,
    OWN_LEAK,
    SHARE,
    STEP_SIZE,
    Slot,
    State,
    Work,
    link_watts,
)

# Empirical: a multicast user's multiplier keeps this share of itself in a sweep, or it would swing to zero.
LEAST_DECAY = 0.3
# Empirical: the members of a group move at the same time, so each is damped more than it would be
# alone: by this factor, and by some more for each member past a small group's.
CAUTION, CAUTION_PER_MEMBER, SMALL_GROUP = 1.5, 0.3, 4
# Empirical: policy iteration ends within a few rounds, and this only guards against cycling on ties.
MOST_POLICY_ITERATIONS = 20
EXACT = 1e-9  # Derived: well inside the 1e-6 to which a delivery is audited.
# Empirical: the step of (12) grows while its direction holds, and begins again when it turns.
FIRST_STEP, STEP_GROWTH = 0.6, 1.6
LEAST_USE = 1e-3  # Derived: keeps the log in (12) finite for a silent SBS.


@kernel
def _solve_downlink(slot: Slot, work: Work, share: Array, power: Array) -> bool:
    """Solve (10): meet, for each group, the `share`-weighted sum of its members' constraints.

    The system is a Z-matrix, so it has a positive solution exactly when all its LU pivots are
    positive. The factors stay in `work.system`.
    """
    system, n = work.system, len(work.system)
    for g in range(n):
        power[g], signal = 0.0, 0.0
        for j in range(n):
            system[g, j] = 0.0
        for k in range(slot.first[g], slot.first[g + 1]):
            weight = share[k] * slot.gamma[k]
            power[g] += weight
            signal += share[k] * work.gain[k, g]
            for j in range(n):
                system[g, j] -= weight * work.gain[k, j]
        system[g, g] = signal
    for g in range(n):
        if not 0 < system[g, g] < np.inf:
            return False
        inverse = system[g, g] = 1.0 / system[g, g]
        for i in range(g + 1, n):
            ratio = system[i, g] = system[i, g] * inverse
            power[i] -= ratio * power[g]
            for j in range(np.uint64(g + 1), np.uint64(n)):
                system[i, j] -= ratio * system[g, j]
    for g in range(n - 1, -1, -1):
        total = power[g]
        for j in range(g + 1, n):
            total -= system[g, j] * power[j]
        power[g] = total * system[g, g]
    return True


@kernel
def _solve_uplink(system: Array, column: Array) -> None:
    """Solve (11) in place, with the factors of (10)."""
    for g in range(len(system)):
        total = column[g]
        for j in range(g):
            total -= system[j, g] * column[j]
        column[g] = total * system[g, g]
    for g in range(len(system) - 1, -1, -1):
        total = column[g]
        for j in range(g + 1, len(system)):
            total -= system[j, g] * column[j]
        column[g] = total


@kernel
def required_signal(slot: Slot, work: Work, power: Array, k: int) -> float:
    """r of (6)."""
    total = 1.0
    for g in range(len(power)):
        total += power[g] * work.gain[k, g] * (g != slot.group[k])
    return slot.gamma[k] * total


@kernel
def _update_required(slot: Slot, state: State, work: Work) -> None:
    """Set each user's r from the interference that it hears, and a multicast user's damping.

    That interference answers the multipliers of the last sweep. For a multicast user it is carried
    forward to the new ones: a lag of one sweep makes the members' multipliers oscillate.
    """
    power, old, before, after = work.scales[DOWNLINK], work.per_user[LAST_MULTIPLIER], 0.0, 0.0
    for k in range(len(old)):
        before += old[k] * slot.gamma[k]
        after += state.multiplier[k] * slot.gamma[k]
    rescale = before / after if before > 0 else 1.0
    for k in range(len(old)):
        g, gamma = slot.group[k], slot.gamma[k]
        size = slot.first[g + 1] - slot.first[g]
        own_leak = power[g] * work.per_user[OWN_LEAK, k] if len(slot.error) else 0.0
        if size == 1:
            state.required[k] = required_signal(slot, work, power, k) + own_leak
            continue
        state.multiplier[k] = max(state.multiplier[k], LEAST_DECAY * old[k] / rescale)
        rise = gamma * (state.multiplier[k] * rescale - old[k]) * (before > 0)
        interference, relief = 0.0, 0.0
        for j in range(len(power)):
            shrink = 1.0 / (1.0 + rise * work.exposure[k, j])
            heard = power[j] * work.gain[k, j] * shrink * shrink * (j != g)
            interference += heard
            relief += heard * work.exposure[k, j] * shrink
        state.required[k] = gamma * (1.0 + interference) + own_leak
        caution = CAUTION + CAUTION_PER_MEMBER * max(0, size - SMALL_GROUP)
        state.damping[k] = gamma * gamma * relief * rescale / state.required[k] * caution


@kernel
def update_uplink_downlink(slot: Slot, state: State, work: Work, ceiling: float) -> float:
    """Update the multipliers and r after a sweep. Return the power at the power prices, as in (5).

    Solving (10) and (11) is a Newton step on the fixed point. Where they have no solution below
    `ceiling`, take the plain step (9), scaled to the ceiling, and return infinity.
    """
    share, power, scale = work.per_user[SHARE], work.scales[DOWNLINK], work.scales[DUAL]
    value, plain_dual, plain_primal = 0.0, 0.0, 0.0
    solvable = _solve_downlink(slot, work, share, power)
    for g in range(len(power)):
        scale[g] = 0.0
        for b in range(len(slot.limit)):
            scale[g] += (state.power_price[b] + work.reweight[g, b]) * work.load[g, b]
        value += scale[g] * power[g]
        plain_primal += scale[g]
    if solvable and value < ceiling:
        _solve_uplink(work.system, scale)
    else:
        value = np.inf
        for k in range(len(share)):
            plain_dual += share[k] * slot.gamma[k]
        for g in range(len(power)):
            scale[g] = ceiling / plain_dual if ceiling < np.inf else 1.0
            power[g] = ceiling / plain_primal if ceiling < np.inf else 1.0
    for k in range(len(share)):
        work.per_user[LAST_MULTIPLIER, k] = state.multiplier[k]
        state.multiplier[k] = share[k] * scale[slot.group[k]]
    _update_required(slot, state, work)
    return value


@kernel
def _radiated_w(work: Work, power: Array, b: int) -> float:
    total = 0.0
    for g in range(len(power)):
        total += power[g] * work.load[g, b]
    return total


@kernel
def _bind_worst_members(slot: Slot, work: Work, power: Array) -> float:
    """Mark each group's worst member in row BINDING. Return the worst ratio of needed to given power."""
    overall = 0.0
    for g in range(len(power)):
        worst, binding = 0.0, slot.first[g]
        for k in range(slot.first[g], slot.first[g + 1]):
            needed = required_signal(slot, work, power, k) / max(work.gain[k, g], 0.0)
            work.per_user[BINDING, k] = 0.0
            if not needed <= worst:
                worst, binding = needed, k
        work.per_user[BINDING, binding] = 1.0
        if not worst <= overall * power[g]:
            overall = worst / power[g]
    return overall


@kernel
def make_feasible(slot: Slot, state: State, work: Work) -> float:
    """Find the least powers that meet every constraint exactly, by policy iteration on (10).

    Sets `state.power` and `state.watts`, and returns the latter: infinite if there are none.
    """
    state.watts[0] = np.inf
    _bind_worst_members(slot, work, work.scales[DOWNLINK])
    for _ in range(MOST_POLICY_ITERATIONS):
        if not _solve_downlink(slot, work, work.per_user[BINDING], state.power):
            break
        if _bind_worst_members(slot, work, state.power) <= 1 + EXACT:
            total = link_watts(slot, state.on)
            for b in range(len(slot.limit)):
                watts = _radiated_w(work, state.power, b)
                total += slot.slope[b] * watts if watts <= slot.limit[b] else np.inf
            state.watts[0] = total
            break
    return state.watts[0]


@kernel
def update_power_prices(slot: Slot, state: State, work: Work, margin: float) -> None:
    """Step (12): raise the price of an SBS above (1 - margin) of its limit, and lower the others'."""
    for b in range(len(slot.limit)):
        use = _radiated_w(work, work.scales[DOWNLINK], b) / (slot.limit[b] * (1 - margin))
        if use > 1 or state.power_price[b] > slot.slope[b]:
            direction = np.log(max(use, LEAST_USE))
            holds = direction * work.per_sbs[LAST_DIRECTION, b] > 0
            size = work.per_sbs[STEP_SIZE, b] * STEP_GROWTH if holds else FIRST_STEP
            work.per_sbs[STEP_SIZE, b], work.per_sbs[LAST_DIRECTION, b] = size, direction
            step = min(max(size * direction, -1.0), 1.0)
            state.power_price[b] = max(slot.slope[b], state.power_price[b] * np.exp(step))


@kernel
def limit_credit(slot: Slot, state: State) -> float:
    """The power limits' term of the Lagrangian (2): the sum of mu times P."""
    total = 0.0
    for b in range(len(slot.limit)):
        total += (state.power_price[b] - slot.slope[b]) * slot.limit[b]
    return total
