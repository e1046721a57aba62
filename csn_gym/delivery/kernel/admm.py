"""The slow, safe way to good beams on fixed clusters: the ADMM (18) on the beams themselves.

It alternates a least-squares step with two projections in closed form: each user's received
amplitudes onto its SINR cone, and each SBS's beams onto its power ball. For unicast groups the
problem is convex, so it converges whenever a delivery with a little margin exists. The groups lie
in the lanes.
"""

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.jit import allocating, kernel
from csn_gym.delivery.kernel.beamformers import measure
from csn_gym.delivery.kernel.lanes import LANES, as_floats, complex_lanes, dot, real_lanes, spread
from csn_gym.delivery.kernel.power_control import make_feasible, required_signal
from csn_gym.delivery.kernel.workspace import (
    DOWNLINK,
    Batch,
    Slot,
    State,
    Work,
    copy_state,
    n_batches,
    new_state,
)

# Empirical: few slots that are still infeasible after so many iterations ever become feasible. Beyond
# FULL_USERS the limit falls steeply: one more user at the edge of a large slot costs much time and power.
ITERATIONS, LEAST_ITERATIONS, FULL_USERS = 2000, 100, 20
CHECK_EVERY = 25  # Empirical: a check costs about as much as an iteration or two.
MARGIN = 2e-3  # Empirical: aimed for inside every constraint, so that an inexact iterate is feasible.
BALL_WEIGHT = 0.02  # Empirical: of the power balls against the SINR cones, whose channels have unit norm.
BISECTIONS = 20  # Derived: they find the projection's multiplier to 1e-6, well inside the margin.
# Empirical: the power is minimised for so many iterations, with this weight relative to the balls.
POWER_ITERATIONS, POWER_WEIGHT = 300, 2.5


@allocating
def _least_squares_inverse(unit: Array) -> Array:
    """(BALL_WEIGHT I + sum of h h^H)^-1, by one rank-one update per user. `unit` is (N, K)."""
    n = len(unit)
    inverse, image = np.zeros((n, n), np.complex128), np.zeros(n, np.complex128)
    for i in range(n):
        inverse[i, i] = 1 / BALL_WEIGHT
    for k in range(unit.shape[1]):
        norm = 1.0
        for i in range(n):
            image[i] = 0
            for j in range(n):
                image[i] += inverse[i, j] * unit[j, k]
            norm += unit[i, k].real * image[i].real + unit[i, k].imag * image[i].imag
        for i in range(n):
            for j in range(n):
                inverse[i, j] -= image[i] * complex(image[j].real / norm, -image[j].imag / norm)
    return inverse


@kernel
def _reflect_in_cone(heard: Array, dual: Array, k: int, g: int, gamma: float, noise: float) -> None:
    """Project user k's amplitudes onto |own|^2 >= gamma (|others|^2 + noise); update the dual."""
    floats, duals = as_floats(heard), as_floats(dual)
    j, lane, others = g // LANES, g % LANES, 0.0
    for i in range(len(heard) * LANES):
        x, y = floats[i // LANES, k, 0, i % LANES], floats[i // LANES, k, 1, i % LANES]
        others += (x * x + y * y) * (i != g)
    x, y = floats[j, k, 0, lane] + 1e-150, floats[j, k, 1, lane]
    own, low, high = np.sqrt(x * x + y * y), 0.0, 1.0
    if own * own >= gamma * (others + noise):
        high = 0.0
    else:
        for _ in range(BISECTIONS):
            middle = 0.5 * (low + high)
            rest, wider = 1 - middle, 1 + gamma * middle
            if own * own >= rest * rest * gamma * (others / (wider * wider) + noise):
                high = middle
            else:
                low = middle
    shrink = 1 / (1 + gamma * high)
    grow = max(1.0, np.sqrt(gamma * (others * shrink * shrink + noise)) / own)
    for i in range(len(heard)):
        dual[i, k], heard[i, k] = heard[i, k] * (1 - shrink), heard[i, k] * (2 * shrink - 1)
    duals[j, k, 0, lane], duals[j, k, 1, lane] = x * (1 - grow), y * (1 - grow)
    floats[j, k, 0, lane], floats[j, k, 1, lane] = x * (2 * grow - 1), y * (2 * grow - 1)


@kernel
def _reflect_in_balls(
    slot: Slot, on: Array, beams: Array, dual: Array, target: Array, out: Array, weight: float, leak: Array
) -> None:
    """The proximal step of `weight` times the power, within each SBS's limit and cluster; update the dual.

    `leak` (K,) gets what the channels' errors let through of the result. The next step takes it for noise.
    """
    for k in range(len(slot.error)):
        leak[k] = 0.0
    n_antennas = beams.shape[1] // len(slot.limit)
    for b in range(len(slot.limit)):
        load = spread(0.0)
        for j in range(len(beams)):
            for n in range(b * n_antennas, (b + 1) * n_antennas):
                dual[j, n] += beams[j, n]
                load += dot(dual[j, n], dual[j, n]) * on[j, b]
        out[0, 0], watts = load, 0.0
        for lane in range(LANES):
            watts += as_floats(out)[0, 0, lane]
        shrink = min(1 / (1 + weight * slot.slope[b]), np.sqrt(slot.limit[b] * (1 - MARGIN) / watts))
        for k in range(len(slot.error)):
            leak[k] += slot.error[k, b] * watts * shrink * shrink
        for j in range(len(beams)):
            for n in range(b * n_antennas, (b + 1) * n_antennas):
                target[j, n] = dual[j, n] * ((on[j, b] * (2 * shrink) - 1.0) * BALL_WEIGHT)
                dual[j, n] *= 1.0 - on[j, b] * shrink


@kernel
def _add_product(matrix: Array, vectors: Array, start: Array, keep: float, out: Array) -> None:
    """out = keep * start + matrix @ vector, for each batch."""
    for j in range(len(out)):
        for i in range(len(matrix)):
            total = start[j, i] * keep
            for n in range(matrix.shape[1]):
                total += vectors[j, n] * matrix[i, n]
            out[j, i] = total


@kernel
def _try_beams(slot: Slot, beams: Array, trial: State, batch: Batch, work: Work) -> float:
    """Put the iterate in `trial`, with the least feasible powers. Return its watts."""
    floats, n_antennas = as_floats(beams), beams.shape[1] // len(slot.limit)
    for g in range(len(trial.power)):
        work.scales[DOWNLINK, g] = 1.0
        for n in range(beams.shape[1]):
            entry = complex(floats[g // LANES, n, 0, g % LANES], floats[g // LANES, n, 1, g % LANES])
            trial.beams[g, n] = entry if trial.on[g, n // n_antennas] else 0j
    measure(slot, trial, batch, work)
    return make_feasible(slot, trial, work)


@kernel
def _read_multipliers(slot: Slot, trial: State, work: Work, dual: Array, noise: Array) -> None:
    """Start the fixed-point iteration from the iterate: its phases, and its duals scaled as in (5)."""
    duals, uplink_w = as_floats(dual), 1e-300
    for k in range(len(slot.group)):
        g, signal = slot.group[k], 1e-150 + 0j
        for n in range(trial.beams.shape[1]):
            signal += complex(slot.channels[k, n].real, -slot.channels[k, n].imag) * trial.beams[g, n]
        size = np.sqrt(signal.real * signal.real + signal.imag * signal.imag)
        x, y = duals[g // LANES, k, 0, g % LANES], duals[g // LANES, k, 1, g % LANES]
        trial.phase[k], trial.required[k] = signal * (1 / size), required_signal(slot, work, trial.power, k)
        trial.multiplier[k] = np.sqrt((x * x + y * y) * noise[k]) / size
        uplink_w += trial.multiplier[k] * slot.gamma[k]
    edge_w = 0.0
    for g in range(len(trial.power)):
        for b in range(len(slot.limit)):
            edge_w += slot.slope[b] * trial.power[g] * work.load[g, b]
    for k in range(len(slot.group)):
        trial.multiplier[k], trial.damping[k] = trial.multiplier[k] * edge_w / uplink_w, 0.0


@kernel
def _set_start(state: State, start: int, on: Array, beams: Array) -> None:
    for g in range(len(state.on)):
        j, lane = g // LANES, g % LANES
        for b in range(on.shape[1]):
            as_floats(on)[j, b, lane] = state.on[g, b]
        for n in range(beams.shape[1] if start else 0):
            angle = 1e5 * np.sin(1.0 + n + 1031.0 * g + 0.37 * start)  # as good as random, with no generator
            entry = state.beams[g, n] * complex(np.cos(angle), np.sin(angle)) * np.sqrt(state.power[g])
            as_floats(beams)[j, n, 0, lane], as_floats(beams)[j, n, 1, lane] = entry.real, entry.imag


@allocating
def run_admm(slot: Slot, state: State, batch: Batch, work: Work, start: int) -> bool:
    """Put the best feasible iterate on the clusters of `state` in it, and return whether there was one.

    Start 0 is from silence, and looks only for a feasible point until it has one. Any other start
    scrambles the phases of the state's beams in its own way.
    """
    (n_users, n), n_rows = slot.channels.shape, n_batches(len(slot.cost))
    noise, leak, mean_slope = np.zeros(n_users), np.zeros(n_users), 0.0
    for b in range(len(slot.slope)):
        mean_slope += slot.slope[b] / len(slot.slope)
    forward, backward = np.zeros((n_users, n), np.complex128), np.zeros((n, n_users), np.complex128)
    for k in range(n_users):
        for b in range(len(slot.limit)):
            noise[k] += slot.gram[k, k, b].real
        noise[k] = 1 / noise[k]
        for i in range(n):
            h = backward[i, k] = slot.channels[k, i] * np.sqrt(noise[k])
            forward[k, i] = complex(h.real, -h.imag)
    inverse, trial, beams = _least_squares_inverse(backward), new_state(slot), complex_lanes(n_rows, n)
    heard, heard_dual = complex_lanes(n_rows, n_users), complex_lanes(n_rows, n_users)
    target, beam_dual = complex_lanes(n_rows, n), complex_lanes(n_rows, n)
    on, least_w, iteration = real_lanes(n_rows, len(slot.limit)), np.inf, 0
    copy_state(state, trial)
    _set_start(state, start, on, beams)
    most = max(ITERATIONS * FULL_USERS**3 // max(n_users, FULL_USERS) ** 3, LEAST_ITERATIONS)
    if len(slot.error):  # Its beams do not avoid the leak, so it seldom helps.
        most = LEAST_ITERATIONS
    last, weight = (POWER_ITERATIONS, POWER_WEIGHT / mean_slope) if start else (most, 0.0)
    while iteration < last:
        iteration += 1
        _add_product(forward, beams, heard_dual, 1.0, heard)
        for k in range(n_users):
            target_sinr = slot.gamma[k] * (1 + MARGIN)
            _reflect_in_cone(heard, heard_dual, k, slot.group[k], target_sinr, noise[k] * (1 + leak[k]))
        _reflect_in_balls(slot, on, beams, beam_dual, target, batch.out, weight, leak)
        _add_product(backward, heard, target, 1.0, target)
        _add_product(inverse, target, target, 0.0, beams)
        if iteration % CHECK_EVERY == 0 and _try_beams(slot, beams, trial, batch, work) < least_w:
            if weight == 0:
                last, weight = iteration + POWER_ITERATIONS, POWER_WEIGHT / mean_slope
            least_w = trial.watts[0]
            _read_multipliers(slot, trial, work, heard_dual, noise)
            copy_state(trial, state)
    return least_w < np.inf
