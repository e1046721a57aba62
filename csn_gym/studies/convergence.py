"""Whether Algorithm 1, as printed, converges to one value from several starts."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from tqdm.auto import trange

from csn_gym._util.aliases import Array
from csn_gym.baselines import AlternatingOptimizer
from csn_gym.delivery.problem import Problem, SolverOptions
from csn_gym.delivery.reference import algorithm1
from csn_gym.delivery.solve import solve
from csn_gym.plotting.style import new_figure, printable
from csn_gym.scoring.envs import make_env
from csn_gym.simulation.slots import slot_problem

STARTS = (1, 2, 3)


def _random_start(problem: Problem, rng: np.random.Generator) -> Array:
    """Zero-forcing beams with random phases and margins, plus random beams that no user hears."""
    channels = problem.channels.reshape(len(problem.groups), -1).conj()
    own = np.eye(len(problem.sinr_target))[problem.groups]
    inverse = np.linalg.pinv(channels)
    signal = own * np.sqrt(problem.sinr_target) * rng.uniform(1, 1.3, own.shape)
    beams = inverse @ (signal * np.exp(2j * np.pi * rng.random(own.shape)))
    noise = rng.normal(size=(*beams.shape, 2)).view(np.complex128)[..., 0] * beams.std() / 2
    beams += noise - inverse @ (channels @ noise)
    return beams.T.reshape(-1, *problem.channels.shape[1:])


def _slot(settings: dict[str, Any], seed: int) -> Problem:
    """A network's first slot without outage, under the optimizer's cache."""
    env = make_env("CSN-Cache-v0", settings)
    observation, _ = env.reset(seed=seed)
    policy = AlternatingOptimizer()
    policy.reset(env)
    cache = env.cache_from_action(policy.act(observation))
    block = env.peek_next_block()
    slots = (slot_problem(block, *slot, cache) for slot in zip(block.requests, block.channels, strict=True))
    return next(slot for slot in slots if solve(slot, "greedy").served.all())


def convergence(settings: dict[str, Any], n_slots: int, iterations: int, progress: bool) -> pd.DataFrame:
    """The objective of each iteration from each start, on one slot of each of `n_slots` networks."""
    rows = []
    for seed in trange(n_slots, desc="convergence", unit="slot", disable=not progress):
        problem = _slot(settings, seed)
        for trial in STARTS:
            start = _random_start(problem, np.random.default_rng(trial))
            *_, trace = algorithm1(problem, start, SolverOptions(iterations=iterations))
            rows += [(trial, i + 1, value, seed) for i, value in enumerate(trace)]
    return pd.DataFrame(rows, columns=["trial", "iteration", "objective", "seed"])


def gaps(table: pd.DataFrame) -> pd.DataFrame:
    """By iteration, how far a slot's furthest start lies from the least final objective, in percent.

    A start on which Clarabel failed has no later iterations, and is missing from `starts`.
    """
    final = table[table.iteration == table.iteration.max()].groupby("seed").objective.min()
    gap = 100 * (table.objective / table.seed.map(final) - 1).abs()
    furthest = gap.groupby([table.iteration, table.seed]).max()
    summary = furthest.groupby("iteration").agg(median="median", worst="max")
    return summary.assign(starts=table.groupby("iteration").size()).reset_index()


@printable()
def convergence_figure(table: pd.DataFrame) -> Figure:
    figure, (first, every) = new_figure(2.6, 7.16, ncols=2)
    for (trial, own), marker in zip(table[table.seed == 0].groupby("trial"), "os^", strict=False):
        first.plot(own.iteration, own.objective, marker=marker, fillstyle="none", label=f"start {trial}")
    first.set(ylabel="power plus penalty", title="One slot")
    summary = gaps(table)
    every.semilogy(summary.iteration, summary["worst"], "s--", label="worst slot")
    every.semilogy(summary.iteration, summary["median"], "o-", label="median slot")
    every.set(ylabel="furthest start from the best end (%)", title=f"All {table.seed.nunique()} slots")
    for axes in (first, every):
        axes.set_xlabel("iteration")
        axes.locator_params(axis="x", integer=True)
        axes.legend()
    return figure
