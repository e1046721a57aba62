"""What goes into a delivery solver, and what comes out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.checks import flag, number, whole

SOLVERS = ("cccp", "cccp-cvxpy", "greedy")
MAX_USERS = 256
MAX_SBS = 64
MAX_ANTENNAS = 1024  # of all SBSs together
OVERFLOW_COST = 10.0
TOLERANCE = 1e-6  # relative, on an SINR target or a power limit


class Problem(NamedTuple):
    """One slot, as checked, contiguous and writable arrays: the arguments of `solve_slot`."""

    channels: Array  # (K, B, M) complex128
    groups: Array  # (K,) int64
    sinr_target: Array  # (G,)
    link_cost_w: Array  # (G, B)
    max_power_w: Array  # (B,)
    amplifier_slope: Array  # (B,)
    error_variance: Array | None = None  # (K, B)
    link_budget_w: Array | None = None  # (B,)
    overflow_cost: float = OVERFLOW_COST

    def restricted(self, served: Array) -> tuple["Problem", Array]:
        """The problem of the `served` users alone, and the groups that it keeps."""
        kept, groups = np.unique(self.groups[served], return_inverse=True)
        error = None if self.error_variance is None else self.error_variance[served]
        users = self._replace(channels=self.channels[served], groups=groups, error_variance=error)
        return users._replace(sinr_target=self.sinr_target[kept], link_cost_w=self.link_cost_w[kept]), kept


@dataclass(frozen=True)
class SolverOptions:
    """Settings of the solvers. `greedy` reads none, and `cccp-cvxpy` the first five.

    Attributes:
        penalty: The first weight of the penalty, the paper's lambda.
        penalty_growth: Its factor an iteration, tau.
        max_penalty: Its cap, lambda_max.
        initial_link: The e from which every link starts.
        iterations: Subproblems to solve. By default 3 for `cccp`, whose support has settled by then,
            and up to 30, until the objective settles, for `cccp-cvxpy`.
        sweeps: Reweighted sweeps spent on a subproblem.
        scaled_bound: Bound a link by its group's strongest, and start free links at e = 1.
            False gives the paper's bound, sqrt(P).
        refine: Search over clusters after rounding.
        effort: Scales the search beyond the first local minimum. 0 stops there.

    Example:
        >>> from csn_gym.delivery import solve_slot
        >>> options = SolverOptions(iterations=5, refine=False)
        >>> len(solve_slot(np.ones((1, 2, 4)), [0], [[1.0, 2.0]], options=options).objective_trace)
        5
    """

    penalty: float = 1.0
    penalty_growth: float = 5.0
    max_penalty: float = 1000.0
    initial_link: float = 0.1
    iterations: int | None = None
    sweeps: int = 1
    scaled_bound: bool = True
    refine: bool = True
    effort: float = 1.0

    def __post_init__(self) -> None:
        number("penalty", self.penalty, 0, 1e9)
        number("penalty_growth", self.penalty_growth, 1, 1e9)
        number("max_penalty", self.max_penalty, self.penalty, 1e9)
        number("initial_link", self.initial_link, 0, 1)
        if self.iterations is not None:
            whole("iterations", self.iterations, 1, 10_000)
        whole("sweeps", self.sweeps, 1, 10_000)
        flag("scaled_bound", self.scaled_bound)
        flag("refine", self.refine)
        number("effort", self.effort, 0, 100)


@dataclass(frozen=True, eq=False)
class Delivery:
    """A feasible delivery of one slot.

    Attributes:
        beamformers: (G, B, M) complex, exactly zero off the cluster.
        clusters: (G, B) bool.
        served: (K,) bool, False for users in outage.
        edge_power_w: The sum of slope times squared norm over all links.
        fronthaul_power_w: The sum of the link costs over the clusters, with the surcharge on any overflow.
        objective_trace: The penalised objective after each CCCP iteration.
        rescued: Whether the fast iteration failed, and the safe method found the first feasible point.

    Example:
        >>> from csn_gym.delivery import solve_slot
        >>> delivery = solve_slot(np.ones((1, 2, 4)), groups=[0], link_cost_w=[[0.0, 9.0]])
        >>> delivery.clusters.tolist()  # The dear link stays off.
        [[True, False]]
    """

    beamformers: Array
    clusters: Array
    served: Array
    edge_power_w: float
    fronthaul_power_w: float
    objective_trace: Array
    rescued: bool

    @property
    def power_w(self) -> float:
        """Edge plus fronthaul power."""
        return self.edge_power_w + self.fronthaul_power_w


def delivery_from(
    problem: Problem, beamformers: Array, served: Array, trace: Array, rescued: bool
) -> Delivery:
    """Read the clusters and both powers off the beamformers."""
    clusters = np.asarray(beamformers.any(axis=2))
    link_w = np.square(beamformers.view(np.float64)).sum(axis=(0, 2))
    edge = link_w @ problem.amplifier_slope
    fronthaul = problem.link_cost_w[clusters].sum()
    if problem.link_budget_w is not None:
        excess_w = (problem.link_cost_w * clusters).sum(axis=0) - problem.link_budget_w
        fronthaul += (problem.overflow_cost - 1) * np.maximum(excess_w, 0).sum()
    return Delivery(beamformers, clusters, served, float(edge), float(fronthaul), trace, rescued)


def violation(problem: Problem, beamformers: Array, served: Array) -> str | None:
    """The first constraint that the beamformers miss by more than `TOLERANCE`, in words; or None."""
    gain = np.abs(np.einsum("kbm,gbm->kg", problem.channels.conj(), beamformers)) ** 2
    own = problem.groups[:, None] == np.arange(len(beamformers))
    watts = (np.abs(beamformers) ** 2).sum(axis=(0, 2))
    leak = 0 if problem.error_variance is None else problem.error_variance @ watts
    sinr = gain[own] / (np.where(own, 0, gain).sum(axis=1) + leak + 1)
    target = problem.sinr_target[problem.groups]
    for k in np.flatnonzero(served & ~(sinr >= target * (1 - TOLERANCE))):
        with_error = "" if problem.error_variance is None else " with the leak of error_variance"
        return f"user {k} gets an SINR of {sinr[k]:.7g}{with_error}, below its target of {target[k]:.7g}"
    limit = problem.max_power_w
    for b in np.flatnonzero(~(watts <= limit * (1 + TOLERANCE))):
        return f"SBS {b} radiates {watts[b]:.7g} W, above its power limit of {limit[b]:.7g} W"
    return None


def is_feasible(problem: Problem, beamformers: Array, served: Array) -> bool:
    """Whether every served user's SINR and every SBS's limit is met, from the beamformers alone."""
    return violation(problem, beamformers, served) is None
