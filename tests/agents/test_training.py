"""Training, resuming and learning from an expert."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

torch = pytest.importorskip("torch")
sb3 = pytest.importorskip("stable_baselines3")


from csn_gym import CacheEnv
from csn_gym.agents import load_agent
from csn_gym.agents.training.demonstrations import Demonstrations
from csn_gym.baselines import BASELINES, LRU, MostPopular
from csn_gym.scoring.loop import mean_power_w


@pytest.fixture
def train(cli, small_flags):
    flags = [*small_flags, "--set", "slots_per_block=40", "--quiet", "--out", "run"]
    return lambda *more: cli("train", *flags, "--validation-episodes", 4, *more)


def curve():
    return pd.read_csv("run/curve.csv")


@pytest.mark.parametrize(
    ("algo", "steps", "share"), [("ppo", 3072, 0.97), ("sac", 1400, 0.8), ("td3", 1400, 0.8)]
)
def test_a_short_run_learns(algo, steps, share, train, small):
    """The default agent is a fair policy from the start: even `oracle` draws 0.93 of its power here."""
    assert train("--algo", algo, "--steps", steps)[0] == 0
    assert curve().power_w.iloc[-1] < share * curve().power_w.iloc[0]
    weights, zipped = (
        mean_power_w(CacheEnv(**small), load_agent(path), [0]) for path in ("run", "run/model.zip")
    )
    assert weights == zipped


def test_an_interrupted_run_resumes_from_its_checkpoint(train, cli, tmp_path, interrupted_after):
    with interrupted_after(1500):
        assert train("--steps", 2048, "--checkpoint-every", 1000)[0] == 130
    before = curve()
    assert before.steps.tolist() == [0, 1024]
    assert "--resume" in train("--steps", 2048)[2]
    assert "seed is 0 there and 1 here" in train("--resume", "--seed", 1)[2]
    assert cli("train", "--resume", "--out", "run")[0] == 0
    assert curve().steps.tolist() == [0, 1024, 2048]
    assert curve()[:2].equals(before)
    assert "torch" in json.loads((tmp_path / "run/run.json").read_text())["versions"]
    assert any((tmp_path / "run/tensorboard").iterdir())


def strays_from(shown, folder):
    """The share of the expert's files that a run's agent leaves out, from the same observations."""
    actions, _ = sb3.PPO.load(f"{folder}/model.zip").predict(shown.observations, deterministic=True)
    return np.mean(actions[shown.actions > 0] < 0)


def test_record_clone_and_dagger(train, cli, small, small_flags, tmp_path):
    record = ["record", *small_flags, "--expert", "popular", "--episodes", 40]
    assert cli(*record, "--out", "a.npz")[0] == 0
    assert "already exists" in cli(*record, "--out", "a.npz")[2]
    assert train("--demos", "a.npz", "--steps", 0)[0] == 0
    assert train("--fit-steps", 0, "--steps", 0, "--out", "untrained")[0] == 0
    unseen = Demonstrations.record(CacheEnv(**small), MostPopular, range(8))
    cloned, untrained = (strays_from(unseen, folder) for folder in ("run", "untrained"))
    assert cloned < 0.3 * untrained
    assert cli(*record, "--driver", "run", "--extend", "a.npz", "--out", "b.npz")[0] == 0
    first, both = (Demonstrations.load(tmp_path / name) for name in ("a.npz", "b.npz"))
    assert both.actions.shape == (240, 60)
    assert np.array_equal(both.observations[:120], first.observations)


@pytest.mark.parametrize(
    "flags",
    [
        ["--env", "CSN-Cache-Ranked-v0", "--set", "candidates=12", "--steps", 3072],
        ["--algo", "dqn", "--steps", 10_000],
    ],
    ids=["ranked", "dqn"],
)
def test_a_stock_mlp_learns_and_the_printed_command_scores_it(flags, train, cli):
    status, output, _ = train(*flags, "--set", "zipf_range=1,1.5", "--seed", 1)
    assert status == 0
    assert curve().power_w.iloc[-1] < 0.95 * curve().power_w.iloc[0]
    assert cli(*shlex.split(output.split("Score it with: csn-gym")[1]), "--seeds", 0)[0] == 0
    config = json.loads(Path("run-score/benchmark.json").read_text())["configs"][0]
    assert config == json.loads(Path("run/run.json").read_text())["config"] | {"fast": False}


@pytest.mark.parametrize("algo", ["sac", "td3"])
def test_a_resumed_run_refills_its_buffer_before_it_learns(algo, train, cli, monkeypatch):
    sizes, kind = [], getattr(sb3, algo.upper())
    monkeypatch.setattr(kind, "train", lambda model, **_: sizes.append(model.replay_buffer.size() * 8))
    assert train("--algo", algo, "--steps", 272)[0] == 0
    sizes.clear()
    assert cli("train", "--resume", "--steps", 288, "--out", "run")[0] == 0
    assert sizes == [280, 288]
    assert curve().steps.iloc[-1] == 288


@pytest.mark.parametrize("driver", ["uc", "lfu"])
def test_a_per_slot_expert_keeps_learning_while_another_policy_drives(driver, small):
    env = CacheEnv(**small | {"n_sbs": 1, "noise_dbm": -140, "zipf_range": (0, 0.5)})
    alone, driven = (Demonstrations.record(env, LRU, [0], own) for own in (None, BASELINES[driver]))
    assert np.array_equal(alone.actions, driven.actions)
    assert not np.array_equal(*driven.actions[:2])
    assert not np.array_equal(alone.observations, driven.observations)
