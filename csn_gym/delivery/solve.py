"""`solve_slot`: check the arguments and hand them to a solver."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from csn_gym._util.aliases import Array
from csn_gym._util.checks import choice, finite_array, number
from csn_gym.delivery.compiled import COMPILED, solve_compiled
from csn_gym.delivery.own_solver import solve_with
from csn_gym.delivery.problem import (
    MAX_ANTENNAS,
    MAX_SBS,
    MAX_USERS,
    OVERFLOW_COST,
    SOLVERS,
    Delivery,
    Problem,
    SolverOptions,
)

_DEFAULTS = SolverOptions()


def _positive(name: str, value: Any, length: int, each: str) -> Array:
    if isinstance(value, float | int) and 0 < value < np.inf:
        return np.full(length, float(value))
    array = finite_array(name, np.atleast_1d(value), float, (each,))
    if len(array) not in (1, length) or (array <= 0).any():
        raise ValueError(f"{name} must be one positive number, or one per {each} ({length}), got {value}")
    return np.broadcast_to(array, length).copy()


def _not_negative(name: str, value: Any, shape: tuple[int, ...]) -> Array | None:
    if value is None:
        return None
    array = finite_array(name, np.full(shape, value) if np.ndim(value) == 0 else value, float, shape)
    if (array < 0).any():
        raise ValueError(f"{name} must not be negative")
    return array


def _finite(budget_w: Any) -> Any:
    """An infinite budget is no limit, and nor is a huge one."""
    return np.minimum(budget_w, 1e300) if np.asarray(budget_w).dtype.kind == "f" else budget_w


def make_problem(
    channels: ArrayLike,
    groups: ArrayLike,
    link_cost_w: ArrayLike,
    sinr_target: ArrayLike = 10**0.5,
    max_power_w: ArrayLike = 10.0,
    amplifier_slope: ArrayLike = 4.0,
    error_variance: ArrayLike | None = None,
    link_budget_w: ArrayLike | None = None,
    overflow_cost: float = OVERFLOW_COST,
) -> Problem:
    """Check and copy the arguments of `solve_slot`."""
    h = finite_array("channels", channels, complex, ("users", "SBSs", "antennas"))
    n_users, n_sbs, n_antennas = h.shape
    if n_users > MAX_USERS or not 0 < n_sbs <= MAX_SBS or not 0 < n_sbs * n_antennas <= MAX_ANTENNAS:
        raise ValueError(
            f"channels has shape {h.shape}; the limits are {MAX_USERS} users, 1 to {MAX_SBS} SBSs "
            f"and 1 to {MAX_ANTENNAS} antennas in all"
        )
    cost = finite_array("link_cost_w", link_cost_w, float, ("groups", n_sbs))
    if (cost < 0).any():
        raise ValueError("link_cost_w must not be negative")
    members = np.asarray(groups)
    if members.shape != (n_users,):
        raise ValueError(f"groups must have shape ({n_users},), one per user, got {members.shape}")
    if n_users and (members.dtype.kind not in "iu" or members.min() < 0 or members.max() >= len(cost)):
        raise ValueError(f"groups must be integers from 0 to {len(cost) - 1}, the rows of link_cost_w")
    return Problem(
        h,
        members.astype(np.int64),
        _positive("sinr_target", sinr_target, len(cost), "group"),
        cost,
        _positive("max_power_w", max_power_w, n_sbs, "SBS"),
        _positive("amplifier_slope", amplifier_slope, n_sbs, "SBS"),
        _not_negative("error_variance", error_variance, (n_users, n_sbs)),
        _not_negative("link_budget_w", _finite(link_budget_w), (n_sbs,)),
        number("overflow_cost", overflow_cost, 1, 1e6),
    )


def solve(problem: Problem, solver: str | Callable[..., Any], options: SolverOptions = _DEFAULTS) -> Delivery:
    """Solve a problem that is already checked."""
    if callable(solver):
        return solve_with(solver, problem)
    if solver in COMPILED:
        return solve_compiled(problem, solver, options)
    from csn_gym.delivery.reference import solve_reference

    return solve_reference(problem, options)


def solve_slot(
    channels: ArrayLike,
    groups: ArrayLike,
    link_cost_w: ArrayLike,
    sinr_target: ArrayLike = 10**0.5,
    max_power_w: ArrayLike = 10.0,
    amplifier_slope: ArrayLike = 4.0,
    solver: str = "cccp",
    options: SolverOptions | None = None,
    error_variance: ArrayLike | None = None,
    link_budget_w: ArrayLike | None = None,
    overflow_cost: float = OVERFLOW_COST,
) -> Delivery:
    """Deliver one slot at the least power that the solver can find. The problem is::

        minimise    sum over g, b of  slope_b |v_gb|^2 + link_cost_gb [v_gb != 0]
        subject to  |h_k^H v_g|^2 >= target_g (1 + sum over j != g of |h_k^H v_j|^2)  for k in g
                    sum over g of |v_gb|^2 <= max_power_b

    If not all users can be served, the hardest are dropped, whatever the costs and the solver.

    Args:
        channels: (K, B, M) complex, divided by the noise's standard deviation.
        groups: (K,) integers from 0 to G - 1.
        link_cost_w: (G, B) fronthaul watts for each link that is on.
        sinr_target: Linear; one number, or one per group.
        max_power_w: One number, or one per SBS.
        amplifier_slope: One number, or one per SBS.
        solver: "cccp", "greedy" or "cccp-cvxpy".
        options: The penalty's parameters and the search's effort.
        error_variance: (K, B) of each antenna's channel, if `channels` are only estimates. User k then also
            hears error_variance[k, b] times all that SBS b radiates.
        link_budget_w: The link costs that an SBS's fronthaul carries; one number, or one per SBS.
        overflow_cost: The factor on the link costs above that budget.

    Example:
        >>> channels = np.ones((1, 1, 4))  # one user, and one SBS with four antennas
        >>> delivery = solve_slot(channels, groups=[0], link_cost_w=[[2.0]], sinr_target=3)
        >>> round(delivery.edge_power_w, 6), delivery.fronthaul_power_w
        (3.0, 2.0)
    """
    choice("solver", solver, SOLVERS)
    limits = sinr_target, max_power_w, amplifier_slope, error_variance, link_budget_w
    problem = make_problem(channels, groups, link_cost_w, *limits, overflow_cost=overflow_cost)
    return solve(problem, solver, options or _DEFAULTS)
