"""A user's own loop, as a run like any other."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import stepping

from csn_gym.agents import train
from csn_gym.agents.training.recipe import VALIDATION_SEEDS
from csn_gym.benchmark import Wrapped, run

NUMPY_LOOP = """
import numpy as np

weights = None

def act(observations):
    return observations @ weights

def learn(envs, seed):
    global weights
    rng = np.random.default_rng(seed)
    weights = np.zeros((envs.single_observation_space.shape[0], 1))
    observations, _ = envs.reset(seed=seed)
    while True:
        yield act
        noise = rng.normal(size=(envs.num_envs, 1))
        following, credits, *_ = envs.step(act(observations) + noise)
        weights += observations.T @ (noise * credits[:, None]) / envs.num_envs
        observations = following
"""


@pytest.fixture
def trained(small, tmp_path):
    def train_small(loop, interface="pairs", **options):
        usual = {"settings": small, "steps": 16, "n_envs": 4, "validation_episodes": 2, "quiet": True}
        return train(tmp_path / "run", loop=loop, interface=interface, **usual | options)

    return train_small


def in_new_process(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def test_a_numpy_loop_needs_no_torch_and_outlives_its_module(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plain.py").write_text(NUMPY_LOOP)
    options = {"interface": "pairs", "settings": small, "steps": 80, "seeds": [0, 1], "quiet": True}
    start = "import sys; sys.modules['torch'] = None; from csn_gym.agents import train; "
    in_new_process(f"{start}train('run', loop='plain:learn', n_envs=2, validation_episodes=2, **{options})")
    Path("plain.py").unlink()
    rows = run(["run"], VALIDATION_SEEDS[:2], settings=small | {"fast": True}, progress=False)
    curves = [pd.read_csv(f"run/seed-{seed}/curve.csv").power_w for seed in (0, 1)]
    assert rows.groupby("run").power_w.mean().tolist() == pytest.approx([curve.min() for curve in curves])
    assert all(curve.min() < curve[0] for curve in curves)


def test_the_best_policy_is_kept_as_it_was(trained, small):
    def learn(envs, seed):
        sign = np.ones(1)
        envs.reset()
        while True:
            yield lambda observations: sign * observations[:, 0]
            sign[:] = -1
            envs.step(envs.action_space.sample())

    policies = {"run": trained(learn).folder, "first": Wrapped(lambda seen: seen[..., 0], "pairs")}
    watts = run(policies, [0], settings=small, progress=False).groupby("policy").power_w.mean()
    assert watts["run"] == watts["first"]


@pytest.mark.parametrize(
    "interface", ["pairs-plain", "pairs-discrete", "block", "ranked", "dict", "swaps", "per-sbs", "replace"]
)
def test_every_interface_takes_a_loop_and_keeps_it_from_the_test_seeds(interface, trained):
    met = []

    def learn(envs, seed):
        envs.reset(seed=0)
        met.extend(env.unwrapped.np_random_seed for env in envs.networks.envs)
        action = envs.single_action_space.sample()

        def policy(batch):
            rows = next(iter(batch.values())) if isinstance(batch, dict) else batch
            return np.array([action] * len(rows))

        while True:
            yield policy
            envs.step(envs.action_space.sample())

    curve = pd.read_csv(trained(learn, interface).folder / "curve.csv")
    assert (curve.steps.iloc[0], curve.steps.iloc[-1]) == (0, 16)
    assert min(met) > 10**6


def test_the_agents_of_one_network_share_its_reward_and_its_state(trained):
    seen = {}

    def learn(envs, seed):
        envs.reset()
        rewards = envs.step(envs.action_space.sample())[1]
        seen.update(network=envs.network_of_row, rewards=rewards, state=envs.state(), space=envs.state_space)
        width = envs.single_action_space.shape[0]
        yield lambda observations: observations[:, :width]

    trained(learn, "per-sbs", n_envs=2)
    assert seen["network"].tolist() == [0, 0, 0, 1, 1, 1]
    assert len(set(seen["rewards"][:3])) == len(set(seen["rewards"][3:])) == 1
    assert [state in seen["space"] for state in seen["state"]] == [True, True]


def raises(envs, seed):
    yield 1 / 0


def never_yields(envs, seed):
    envs.reset()
    while True:
        envs.step(envs.action_space.sample())


def never_steps(envs, seed):
    while True:
        yield lambda observations: observations[:, 0]


@pytest.mark.parametrize(
    ("loop", "cause"),
    [
        (raises, "ZeroDivisionError"),
        (never_yields, "never yields"),
        (never_steps, "never steps"),
        (stepping(3), "must yield a function"),
        (stepping(lambda observations: observations), "shape"),
        (stepping(lambda observations: observations[:, 0] * np.nan), "NaN"),
    ],
)
def test_a_faulty_loop_is_told_its_fault(loop, cause, trained):
    with pytest.raises(ValueError, match=cause):
        trained(loop)


def test_after_a_kill_the_best_policy_stays_and_the_loop_begins_again(
    trained, small, tmp_path, monkeypatch, caplog
):
    def learn(envs, seed):
        envs.reset()
        while True:
            yield lambda observations: observations[:, 0]
            envs.step(envs.action_space.sample())
            if envs.networks.steps > 8 and Path("kill").exists():
                raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    Path("kill").touch()
    with pytest.raises(KeyboardInterrupt):
        trained(learn)
    assert (tmp_path / "run/policy.npz").exists()
    Path("kill").unlink()
    trained(learn, resume=True)
    assert "begins again" in caplog.text
    assert pd.read_csv("run/curve.csv").steps.tolist() == [0, 8, 16]
