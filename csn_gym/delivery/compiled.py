"""The `cccp` and `greedy` solvers: two settings of one compiled routine."""

import functools
from typing import Any, NamedTuple

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.threads import on_threads
from csn_gym.delivery.kernel.entry import deliver
from csn_gym.delivery.kernel.settings import Settings
from csn_gym.delivery.problem import Delivery, Problem, SolverOptions, delivery_from

COMPILED = ("cccp", "greedy")
ADMISSION_SWEEPS = 100  # Empirical: a slot that is undecided by then is oscillating.
ITERATIONS = 3  # Empirical: the search needs only the support, which has settled by then.
# Empirical: each solver's tolerance, and its search's budget in batches per link. `greedy` is a
# rough start, and then only the moves that save power at once, each solved loosely.
# `all-on`, for the estimate's table, keeps every link and only finds the beams.
_TOLERANCE = {"cccp": 2e-3, "greedy": 5e-2, "all-on": 0.2}
_BUDGET = {"cccp": 30.0, "greedy": 0.45, "all-on": 0.0}
BUDGET_UNDER_LIMITS = 3.0  # Empirical: an overflow left in place costs `greedy` more than further rounds.
# Empirical: a slot's time goes as LEAST_WORK + K^3 B. A thread pays for its start from about 2 ms on.
LEAST_WORK, WORK_PER_THREAD = 30_000, 400_000
_GREEDY = SolverOptions(iterations=2, effort=0)


def read_only(array: Array) -> Array:
    """A contiguous, read-only view. With one layout for every caller, a kernel is compiled once."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


class Solved(NamedTuple):
    """n slots of K users."""

    beams: Array  # (n, K, B, M) the beam of each user's group; zero if the user is not served
    traces: Array  # (n, iterations)
    rescued: Array  # (n,)
    uplink: Array  # (n, K) q of (3); zero if the user is not served
    heard: Array  # (n, K) its interference plus noise, divided by the noise; zero likewise
    price: Array  # (n, B) d of (3), with the leak of (28)


@functools.lru_cache(maxsize=16)
def _settings(solver: str, options: SolverOptions, admission_sweeps: int) -> Settings:
    return Settings(
        penalty=float(options.penalty),
        penalty_growth=float(options.penalty_growth),
        max_penalty=float(options.max_penalty),
        initial_link=float(options.initial_link),
        scaled_bound=bool(options.scaled_bound),
        sweeps=int(options.sweeps),
        admission_sweeps=admission_sweeps,
        tolerance=_TOLERANCE[solver],
        budget=_BUDGET[solver] * max(1.0, options.effort) * bool(options.refine),
        effort=float(options.effort * options.refine),
    )


def solve_many(slots: Problem, solver: str, options: SolverOptions, threads: int | None) -> Solved:
    """Solve slots whose `channels` and `groups` have a leading axis. A negative group is an idle user."""
    options = options if solver == "cccp" else _GREEDY
    settings = _settings(solver, options, ADMISSION_SWEEPS)
    if slots.link_budget_w is not None and solver == "greedy":
        settings = settings._replace(budget=BUDGET_UNDER_LIMITS)
    n_slots, n_users, n_sbs, _ = slots.channels.shape
    n_iterations = 0 if solver == "all-on" else int(options.iterations or ITERATIONS)
    cursor = np.zeros(1, np.int64)
    solved = Solved(
        beams=np.zeros(slots.channels.shape, np.complex128),
        traces=np.zeros((n_slots, n_iterations)),
        rescued=np.zeros(n_slots, np.bool_),
        uplink=np.zeros((n_slots, n_users)),
        heard=np.zeros((n_slots, n_users)),
        price=np.zeros((n_slots, n_sbs)),
    )
    *given, error, budget, overflow_cost = slots
    given += [np.zeros((0, n_sbs)) if error is None else error, np.zeros(0) if budget is None else budget]
    arguments: list[Any] = [*map(read_only, given), float(overflow_cost), settings, cursor, *solved]

    def drain() -> None:
        try:
            while deliver(*arguments):
                pass
        finally:  # After an error or Ctrl-C, leave the other threads nothing to start.
            cursor[0] = n_slots

    work = n_slots * (LEAST_WORK + n_users**3 * n_sbs)
    on_threads(drain, threads, most=min(n_slots, work // WORK_PER_THREAD))
    return solved


def solve_compiled(problem: Problem, solver: str, options: SolverOptions = _GREEDY) -> Delivery:
    """One slot."""
    one = problem._replace(channels=problem.channels[None], groups=problem.groups[None])
    solved = solve_many(one, solver, options, threads=1)
    beams = solved.beams[0]
    served = beams.any(axis=(1, 2))
    beamformers = np.zeros((len(problem.link_cost_w), *beams.shape[1:]), complex)
    beamformers[problem.groups[served]] = beams[served]
    return delivery_from(problem, beamformers, served, solved.traces[0], bool(solved.rescued[0]))


def admit(problem: Problem) -> Delivery:
    """Who can be served, with a feasible delivery to them that uses every link."""
    return solve_compiled(problem._replace(link_cost_w=np.zeros_like(problem.link_cost_w)), "greedy")
