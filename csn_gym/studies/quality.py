"""Evidence for the solvers: their distance from a true lower bound, and feasibility under stress."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from csn_gym._util.aliases import Array
from csn_gym._util.jit import clock
from csn_gym.config import Config
from csn_gym.delivery.compiled import COMPILED, solve_many
from csn_gym.delivery.problem import SOLVERS, TOLERANCE, Problem, SolverOptions
from csn_gym.delivery.solve import solve
from csn_gym.model.block import Block
from csn_gym.studies.lower_bound import lower_bound
from csn_gym.studies.sample_slots import draw_slot, varied_keywords

SMALL = {"n_sbs": 3, "n_antennas": 2, "n_patterns": 1, "users_per_pattern": 4, "cell_edge_m": 650}


def distance_from_bound(
    n_slots: int, solvers: Sequence[str] = SOLVERS, progress: bool = True
) -> pd.DataFrame:
    """Each solver's power over the bound, on the first small slots in which all users are admitted."""
    drawn = (draw_slot(seed, **SMALL) for seed in itertools.count())
    problems = itertools.islice((p for p in drawn if solve(p, "greedy").served.all()), n_slots)
    rows = []
    n_unsolved = 0
    for problem in tqdm(problems, total=n_slots, desc="bound", unit="slot", disable=not progress):
        bound = lower_bound(problem)
        n_unsolved += not bound.is_solved
        rows.append({solver: solve(problem, solver).power_w / bound.watts for solver in solvers})
    table = pd.DataFrame(rows).agg(["min", "median", "mean", "max"]).T.rename_axis("solver").reset_index()
    return table.assign(**{"bounds that Clarabel left weak": n_unsolved})


def _are_feasible(slots: Problem, beams: Array, served: Array) -> Array:
    """(T,) from the (T, K, B, M) beam of each user alone. A group's beam counts once."""
    same = slots.groups[:, :, None] == slots.groups[:, None]
    share = served / np.maximum((same & served[:, None]).sum(axis=2), 1)
    channels = slots.channels.reshape(*served.shape, -1)
    gain = np.abs(channels.conj() @ beams.reshape(*served.shape, -1).mT) ** 2  # (T, user, beam)
    watts = np.einsum("tk,tkbm->tb", share, np.abs(beams) ** 2)
    leak = 0 if slots.error_variance is None else watts @ slots.error_variance.T
    sinr = np.diagonal(gain, axis1=1, axis2=2) / (1 + leak + (gain * ~same * share[:, None]).sum(axis=2))
    heard = ~served | (sinr >= slots.sinr_target[slots.groups] * (1 - TOLERANCE))
    return heard.all(axis=1) & (watts <= slots.max_power_w * (1 + TOLERANCE)).all(axis=1)


def _stress_network(seed: int, n_slots: int, most_users: int, impaired: bool) -> Iterator[dict[str, Any]]:
    """The slots of one varied network, under a cache of random fractions, of which some are 0 or 1."""
    config = Config(slots_per_block=n_slots, **varied_keywords(seed, most_users, impaired))
    block = Block.first(config, seed)
    low, high = ((0.2, 0.2), (-9, 10), (-0.5, 1.5))[seed % 3]
    cache = np.random.default_rng(seed).uniform(low, high, (config.n_files, config.n_sbs)).clip(0, 1)
    slots = block.problem(cache, block.requests, block.channels)
    for solver in COMPILED:
        start = clock()
        solved = solve_many(slots, solver, SolverOptions(), None)
        seconds = clock() - start
        served = np.asarray(solved.beams.any(axis=(2, 3)))
        yield {
            "solver": solver,
            "seconds": seconds,
            "slots": n_slots,
            "infeasible": (~_are_feasible(slots, solved.beams, served)).sum(),
            "rescued": solved.rescued.sum(),
            "users": served.size,
            "dropped": (~served).sum(),
            "outage": (~served.all(axis=1)).sum(),
        }


def stress(n_slots: int, progress: bool = True, most_users: int = 48, impaired: bool = False) -> pd.DataFrame:
    """Both compiled solvers on the same varied slots. A delivery with a NaN counts as infeasible."""
    each = min(max(n_slots // 2000, 1), 100)  # slots per network
    starts = tqdm(range(0, n_slots, each), desc="stress", unit="network", disable=not progress)
    rows: list[dict[str, Any]] = []
    for seed, at in enumerate(starts):
        rows += _stress_network(seed, min(each, n_slots - at), most_users, impaired)
    sums = pd.DataFrame(rows).groupby("solver").sum()
    return pd.DataFrame(
        {
            "slots": sums.slots,
            "infeasible": sums.infeasible,
            "users in outage %": 100 * sums.dropped / sums.users,
            "slots with outage %": 100 * sums.outage / sums.slots,
            "slots rescued %": 100 * sums.rescued / sums.slots,
            "mean ms": 1000 * sums.seconds / sums.slots,
        }
    ).reset_index()
