"""What several test files share."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd

WORLDS = [
    {},
    {"scenario": "dynamic", "fast": True},
    {"cache_fraction": [0, 0.33, 1], "file_sizes": np.linspace(1, 9, 20), "update_cost": 1},
    {"n_sbs": 1, "n_files": 1},
    {"noise_dbm": 0},
]


def scores(results):
    return results.drop(columns="decision_s")


def stored(folder):
    return scores(pd.read_csv(Path(folder) / "results.csv"))


def play(env, act, seed=0):
    steps, (observation, _) = [], env.reset(seed=seed)
    while not steps or not steps[-1][3]:
        steps.append(env.step(act(observation)))
        observation = steps[-1][0]
        assert observation in env.observation_space
    return steps


def python(program, folder, **environment):
    command = [sys.executable, "-c", textwrap.dedent(program)]
    return subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True, timeout=600
    )


def random_action(env, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, env.action_space.shape).astype(np.float32)


def stepping(policy, wrap=lambda envs: envs):
    """A training loop that learns nothing, and always yields this policy."""

    def learn(envs, seed):
        envs = wrap(envs)
        envs.reset()
        while True:
            yield policy
            envs.step(envs.action_space.sample())

    return learn
