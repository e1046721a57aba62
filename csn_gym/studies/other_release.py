"""Time this release against another, in turns within one run, so that both meet the same machine."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from csn_gym._util.aliases import Array
from csn_gym.baselines import BASELINES
from csn_gym.config import SCENARIOS
from csn_gym.env import CacheEnv

# It uses public names only, so that every release can run it.
_STEPPER = """
import json, sys, time
import gymnasium as gym
import numpy as np
import csn_gym
print(json.dumps(csn_gym.__version__), flush=True)
for line in sys.stdin:
    keywords, seed, actions = json.loads(line)
    if actions is None:
        env = gym.make("CSN-Cache-v0", threads=1, **keywords)
        env.reset(seed=seed)
        print("null", flush=True)
        continue
    action = np.array(actions, np.float32)
    start = time.perf_counter()
    _, reward, _, _, info = env.step(action)
    print(json.dumps([time.perf_counter() - start, -reward, info["outage_rate"]]), flush=True)
"""
# Keywords, and the networks on which each is timed
CASES: list[tuple[dict[str, Any], int]] = [
    ({}, 6),
    ({"cell_edge_m": 250, "slots_per_block": 40}, 6),
    ({"n_sbs": 19, "users_per_pattern": 16, "slots_per_block": 5}, 10),
    ({"n_sbs": 64, "users_per_pattern": 40, "cell_edge_m": 3000, "slots_per_block": 2}, 4),
    ({"users_per_pattern": 10, "slots_per_block": 4}, 10),
    ({"users_per_pattern": 16, "slots_per_block": 4}, 10),
    ({"users_per_pattern": 40, "slots_per_block": 2}, 10),
    ({"n_sbs": 19, "users_per_pattern": 40, "slots_per_block": 1}, 2),
    (SCENARIOS["dense-churn"] | {"solver": "greedy"}, 40),  # An earlier release may lack the name.
]
POLICIES = ("uc", "popular", "priced")
NOISE = 1.0  # of the log of a file's popularity, in the caches "noisy"


def _ask(process: subprocess.Popen[str], request: Any = None) -> Any:
    assert process.stdin and process.stdout
    if request is not None:
        print(json.dumps(request), file=process.stdin, flush=True)
    if not (line := process.stdout.readline()):
        raise ChildProcessError("a release failed to run; its error is above")
    return json.loads(line)


def actions(keywords: dict[str, Any], seed: int) -> Iterator[tuple[str, Array]]:
    """This release's caches for a seed's network, after a reset's block of the usual length."""
    keywords = keywords | {"fast": True, "slots_per_block": 100}
    env = CacheEnv(**keywords)
    observation, _ = env.reset(seed=seed)
    for name in POLICIES:
        policy = BASELINES[name]()
        policy.reset(env)
        yield name, policy.act(observation)
    popularity = env.last_block.demand.expected_requests().sum(axis=0)[:, None]
    noise = np.random.default_rng(seed).lognormal(0, NOISE, (len(popularity), env.config.n_sbs))
    yield "noisy", env.action_from_cache(env.storage.knapsack(popularity * noise))


def _steps(releases: list[subprocess.Popen[str]], keywords: dict[str, Any], n_networks: int) -> pd.DataFrame:
    rows = []
    for seed in range(n_networks):
        for process in releases:
            _ask(process, [keywords, seed, None])
        for name, action in actions(keywords, seed):
            ours, theirs = (_ask(process, [keywords, seed, action.tolist()]) for process in releases)
            rows.append((name, *ours, *theirs))
    names = ["seconds", "watts", "outage"]
    return pd.DataFrame(rows, columns=["caches", *names, *(f"their_{name}" for name in names)])


def against(folder: Path, cases: list[tuple[dict[str, Any], int]] = CASES) -> pd.DataFrame:
    """Both step through the same blocks under the same caches, on one thread.

    `folder` holds the other release, as `pip install --target` leaves it.
    """
    if not (folder / "csn_gym" / "baselines").is_dir():
        raise ValueError(f"{folder} holds no installed csn_gym: use pip install --no-deps --target {folder}")

    def start(**variables: str) -> subprocess.Popen[str]:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-P", "-c", _STEPPER], env=os.environ | variables, **pipes)

    rows = []
    with start() as ours, start(PYTHONPATH=str(folder.resolve())) as theirs:
        _ask(ours)
        version = _ask(theirs)
        for keywords, n_networks in cases:
            steps = _steps([ours, theirs], keywords, n_networks)
            sums = steps.groupby("caches", sort=False).sum()
            label = ", ".join(f"{key}={value}" for key, value in keywords.items() if key != "slots_per_block")
            rows.append(
                {
                    "keywords": label or "defaults",
                    "ms per slot": 1000 * steps.seconds.mean() / keywords.get("slots_per_block", 100),
                    **(sums.their_seconds / sums.seconds).add_prefix("speed, "),
                    f"speed relative to {version}": sums.their_seconds.sum() / sums.seconds.sum(),
                    "power": sums.watts.sum() / sums.their_watts.sum(),
                    "worst caches' power": (sums.watts / sums.their_watts).max(),
                    "more outage, points": 100 * (steps.outage - steps.their_outage).mean(),
                }
            )
    return pd.DataFrame(rows)
