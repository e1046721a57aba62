"""How far the fast estimate lies from the full delivery, in worlds drawn at random."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from csn_gym._util.aliases import Array
from csn_gym._util.jit import clock
from csn_gym.baselines import BASELINES
from csn_gym.config.random_worlds import SET_BY_CHANNELS, draw_world
from csn_gym.env import CacheEnv
from csn_gym.policy import BlockPolicy
from csn_gym.scoring.loop import run_episode

CLEAR_GAP = 1.1  # Two policies differ clearly if one draws this many times the other's power.
N_SEEDS = 3
N_BLOCKS = 5
TRACED_EVERY = 5  # Every so many worlds has Munich's channels.


class OneCopy(BlockPolicy):
    """Deals the files out among the SBSs, the most requested first. Its clusters are as poor as can be."""

    def act(self, observation: Array) -> Array:
        requests = self.env.split_observation(observation).running_requests.sum(axis=0)
        rank = np.argsort(np.argsort(-requests))
        is_dealt = rank[:, None] % self.env.config.n_sbs == np.arange(self.env.config.n_sbs)
        return self.env.action_from_cache(self.env.storage.knapsack(is_dealt + requests[:, None] / 1e3))


POLICIES = {name: BASELINES[name] for name in ("popular", "oga", "priced", "lru")} | {"one copy": OneCopy}


def world(index: int) -> dict[str, Any]:
    rng = np.random.default_rng([index, 1])
    keywords = draw_world(rng)
    if index % TRACED_EVERY == 0:
        for name in SET_BY_CHANNELS:
            keywords.pop(name, None)
        keywords |= {"channels": "munich", "noise_dbm": round(rng.uniform(-110, -90))}
    return keywords


def _score(keywords: dict[str, Any], policy: Any, seeds: Iterable[int]) -> tuple[float, float]:
    """The mean watts, and the env's seconds."""
    env = CacheEnv(**keywords, blocks_per_episode=N_BLOCKS, threads=1)
    start = clock()
    rows = pd.DataFrame([row for seed in seeds for row in run_episode(env, policy, seed)])
    return rows.power_w.mean(), clock() - start - rows.decision_s.sum()


def errors(indices: Iterable[int]) -> pd.DataFrame:
    """One row for each world and policy."""
    rows = []
    for index, (name, policy) in itertools.product(indices, POLICIES.items()):
        seeds = range(N_SEEDS * index, N_SEEDS * (index + 1))
        full_w, full_s = _score(world(index), policy, seeds)
        fast_w, fast_s = _score(world(index) | {"fast": True}, policy, seeds)
        rows.append((index, name, full_w, fast_w, full_s / fast_s))
    return pd.DataFrame(rows, columns=["world", "policy", "full_w", "fast_w", "speed"])


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """By policy and for all. A swap is a clearly better policy that the estimate puts behind this one."""
    pairs = rows.merge(rows, on="world", suffixes=("", "_other"))
    is_swap = (pairs.full_w > CLEAR_GAP * pairs.full_w_other) & (pairs.fast_w < pairs.fast_w_other)
    swaps = is_swap.groupby([pairs.world, pairs.policy]).sum().rename("swaps")
    rows = rows.join(swaps, on=["world", "policy"]).assign(error=100 * (rows.fast_w / rows.full_w - 1).abs())
    columns: dict[str, Any] = {
        "mean error %": ("error", "mean"),
        "worst error %": ("error", "max"),
        "swaps": ("swaps", "sum"),
        "median speed": ("speed", "median"),
        "least speed": ("speed", "min"),
    }
    both = pd.concat([rows, rows.assign(policy="all")])
    return both.groupby("policy", sort=False).agg(**columns).reset_index()
