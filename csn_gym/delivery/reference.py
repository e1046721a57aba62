"""`cccp-cvxpy`: the paper's Algorithm 1 in CVXPY and Clarabel, then rounding and a re-solve."""

import warnings

import cvxpy as cp
import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.delivery.compiled import admit
from csn_gym.delivery.problem import Delivery, Problem, SolverOptions, delivery_from, is_feasible

MARGIN = 1e-5  # inside each constraint, so that Clarabel's own tolerance leaves a feasible delivery
SETTLED = 1e-3


def solve_quietly(program: cp.Problem) -> bool:
    """Solve with Clarabel, and return whether it found a solution."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Solution may be inaccurate")
        try:
            program.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return False
    return program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


class _Beams:
    """Beamformers as a variable, under the power limits and the SINR constraints linearised at `around`."""

    def __init__(self, problem: Problem, around: Array) -> None:
        self.shape = n_groups, n_sbs, n_antennas = around.shape
        self.variable = cp.Variable((n_groups, n_sbs * n_antennas), complex=True)
        channels = problem.channels.reshape(len(problem.groups), -1).conj()
        own = np.eye(n_groups)[problem.groups]
        before = (channels @ around.reshape(n_groups, -1).T * own).sum(axis=1)
        # Dividing each user's constraint by its present signal keeps all of them near 1.
        heard = (channels / before[:, None]) @ self.variable.T
        leak = cp.multiply(1 - own, heard)
        interference = cp.square(cp.norm(cp.hstack([cp.real(leak), cp.imag(leak)]), axis=1))
        gamma = problem.sinr_target[problem.groups] * (1 + MARGIN)
        signal = 2 * cp.sum(cp.multiply(own, cp.real(heard)), axis=1) - 1
        parts = [self.variable[:, b * n_antennas : (b + 1) * n_antennas] for b in range(n_sbs)]
        self.links = [cp.hstack([cp.real(part), cp.imag(part)]) for part in parts]
        sbs_w = cp.hstack([cp.sum_squares(link) for link in self.links])
        self.edge_w = problem.amplifier_slope @ sbs_w
        if problem.error_variance is not None:
            interference += (problem.error_variance * np.abs(before[:, None]) ** -2) @ sbs_w
        self.rules = [
            cp.multiply(gamma, interference + np.abs(before) ** -2) <= signal,
            sbs_w <= problem.max_power_w * (1 - MARGIN),
        ]

    def value(self) -> Array:
        return np.ascontiguousarray(self.variable.value, np.complex128).reshape(self.shape)


def algorithm1(problem: Problem, start: Array, options: SolverOptions) -> tuple[Array, Array, Array]:
    """Iterate from feasible beamformers. Return the last beamformers, the last e, and the objectives."""
    beamformers = start
    links = np.full(start.shape[:2], options.initial_link)
    penalty = options.penalty
    trace = list[float]()
    capped = 0
    for _ in range(options.iterations or 30):
        beams = _Beams(problem, beamformers)
        e = cp.Variable(links.shape, bounds=[0, 1])
        slack = cp.Variable(links.shape, nonneg=True)
        rules = [*beams.rules, links**2 + cp.multiply(1 - 2 * links, e) <= slack]
        for b, link in enumerate(beams.links):
            rules.append(cp.norm(link, axis=1) <= e[:, b] * np.sqrt(problem.max_power_w[b]))
        load_w = cp.sum(cp.multiply(problem.link_cost_w, e), axis=0)
        watts = beams.edge_w + cp.sum(load_w)
        if problem.link_budget_w is not None:
            budget_w = np.minimum(problem.link_budget_w, problem.link_cost_w.sum(axis=0))
            watts += (problem.overflow_cost - 1) * cp.sum(cp.pos(load_w - budget_w))
        program = cp.Problem(cp.Minimize(watts + penalty * cp.sum(slack)), rules)
        if not solve_quietly(program):
            break
        beamformers = beams.value()
        links = np.clip(np.asarray(e.value), 0, 1)
        trace.append(float(np.asarray(program.value)))
        capped += penalty == options.max_penalty
        if not options.iterations and capped > 1 and trace[-2] - trace[-1] < SETTLED * trace[-1]:
            break
        penalty = min(options.max_penalty, penalty * options.penalty_growth)
    return beamformers, links, np.array(trace)


def _resolve(problem: Problem, beamformers: Array, clusters: Array) -> Array | None:
    """Minimise the edge power on fixed clusters by CCCP. None if no iterate is feasible."""
    feasible = None
    last = np.inf
    off = np.repeat(~clusters, beamformers.shape[2], axis=1)
    for _ in range(10):
        beams = _Beams(problem, beamformers)
        silent = [beams.variable[off] == 0] if off.any() else []
        program = cp.Problem(cp.Minimize(beams.edge_w), beams.rules + silent)
        if not solve_quietly(program):
            break
        beamformers = beams.value() * clusters[..., None]
        watts = float(np.asarray(program.value))
        if is_feasible(problem, beamformers, np.ones(len(problem.groups), np.bool_)):
            feasible = beamformers
        if last - watts < SETTLED * watts:
            break
        last = watts
    return feasible


def solve_reference(problem: Problem, options: SolverOptions) -> Delivery:
    """Admission and the feasible start, with every link on, are those of the compiled solvers."""
    start = admit(problem)
    beamformers = start.beamformers
    served = start.served
    trace = np.zeros(0)
    if served.any():
        admitted, kept = problem.restricted(served)
        relaxed, _, trace = algorithm1(admitted, beamformers[kept], options)
        norms = np.linalg.norm(relaxed, axis=2)
        for bar in (1e-3, 1e-6, 0.0):
            support = (norms >= bar * norms.max(axis=1, keepdims=True)) | (admitted.link_cost_w == 0)
            resolved = _resolve(admitted, relaxed, support)
            if resolved is not None:
                beamformers[kept] = resolved
                break
    return delivery_from(problem, beamformers, served, trace, start.rescued)
