"""The scripts that make the shipped weights run, and what they write has learned."""

import shutil
from types import SimpleNamespace

import pandas as pd
import pytest

pytest.importorskip("stable_baselines3")

from csn_gym.agents.loading.weights import load_network
from csn_gym.agents.shipped import (
    forecast_training,
    make_live,
    make_pretrained,
    make_pretrained_rl,
    random_search,
)
from csn_gym.benchmark import run
from csn_gym.config import SCENARIOS


@pytest.fixture
def watts(small):
    def score(policy, **world):
        return run([policy], range(6), settings=small | world, progress=False).power_w.mean()

    return score


def test_pretrained_is_made_and_both_stages_learn(watts, tmp_path, monkeypatch):
    for name in ("WHITENING_WORLDS", "WORLDS_PER_UPDATE", "VALIDATION_WORLDS"):
        monkeypatch.setattr(make_pretrained, name, 3)
    for name in ("N_STAGES", "UPDATES_PER_STAGE", "VALIDATION_BLOCKS"):
        monkeypatch.setattr(make_pretrained, name, 1)
    monkeypatch.setattr(make_pretrained, "FORECAST_EPISODES", 40)
    monkeypatch.setattr(make_pretrained, "FORECAST_UPDATES", 200)
    draw_world = random_search.draw_world
    monkeypatch.setattr(random_search, "draw_world", lambda rng: draw_world(rng) | {"slots_per_block": 3})
    make_pretrained.train(tmp_path, SimpleNamespace(map=map))
    first, searched = (load_network(tmp_path / f"stage-{stage}.npz") for stage in (0, 1))
    assert not random_search.weights_of(first).any()
    assert random_search.weights_of(searched).any()

    unseen = [example for seed in range(5) for example in forecast_training.examples(seed)]
    learned = sum(
        forecast_training.loss_of(first.forecaster(x.float(), rates), true) for x, rates, true in unseen
    )
    given = sum(forecast_training.loss_of(rates[..., None], true) for _, rates, true in unseen)
    assert learned < 0.95 * given  # An untrained forecaster only adds noise to what it is given.
    assert watts(tmp_path / "pretrained.npz") < 1.05 * watts("priced")


def test_pretrained_live_is_made_and_beats_lru(watts, tmp_path, monkeypatch):
    monkeypatch.setattr(make_live, "EPISODES", (1, 1))
    monkeypatch.setitem(SCENARIOS, "dynamic", {"slots_per_block": 10})
    for name, updates in (("untrained", 0), ("trained", 300)):
        monkeypatch.setattr(make_live, "UPDATES", updates)
        make_live.train(tmp_path / f"{name}.npz")
    untrained, trained, lru = (
        watts(policy, slots_per_block=30)
        for policy in (tmp_path / "untrained.npz", tmp_path / "trained.npz", "lru")
    )
    assert trained < 0.97 * min(untrained, lru)


def test_pretrained_rl_is_made_resumed_and_beats_its_untrained_self(watts, small, tmp_path, monkeypatch):
    settings = small | {"slots_per_block": 5, "cache_fraction": 0.2, "solver": "greedy"}
    options = {"settings": settings, "n_envs": 4, "validation_episodes": 6, "fit_steps": 1536}
    monkeypatch.setattr(make_pretrained_rl, "REFIT_STEPS", {"error": 32, "limit": 32})
    for steps in (0, 1700):
        monkeypatch.setattr(make_pretrained_rl, "OPTIONS", options | {"steps": steps})
        make_pretrained_rl.train(tmp_path / "run")
        shutil.copy(tmp_path / "run/weights.npz", tmp_path / f"{steps}.npz")
    assert pd.read_csv(tmp_path / "run/curve.csv").steps.tolist() == [0, 1536, 1736]
    assert watts(tmp_path / "1700.npz") < 0.97 * watts(tmp_path / "0.npz")
    assert len(list(tmp_path.glob("run/pretrained-rl*.npz"))) == 3
