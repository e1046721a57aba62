"""The scripts that make the shipped weights run, and the benchmark scores what they write."""

from types import SimpleNamespace

import pandas as pd
import pytest

pytest.importorskip("stable_baselines3")

from csn_gym.agents.shipped import make_live, make_pretrained, make_pretrained_rl, random_search
from csn_gym.benchmark import run
from csn_gym.config import SCENARIOS


@pytest.fixture
def share_of_uc(small):
    def score(path):
        results = run({"made": path, "uc": "uc"}, [0, 1], settings=small, progress=False)
        watts = results.groupby("policy").power_w.mean()
        return watts["made"] / watts["uc"]

    return score


def test_pretrained_is_made_and_scored(share_of_uc, small, tmp_path, monkeypatch):
    counts = "FORECAST_EPISODES FORECAST_UPDATES WHITENING_WORLDS WORLDS_PER_UPDATE VALIDATION_WORLDS"
    for name in counts.split():
        monkeypatch.setattr(make_pretrained, name, 3)
    for name in ("N_STAGES", "UPDATES_PER_STAGE", "VALIDATION_BLOCKS"):
        monkeypatch.setattr(make_pretrained, name, 1)
    draw_world = random_search.draw_world
    monkeypatch.setattr(random_search, "draw_world", lambda rng: draw_world(rng) | {"slots_per_block": 3})
    make_pretrained.train(tmp_path, SimpleNamespace(map=map))
    assert (tmp_path / "stage-0.npz").read_bytes() != (tmp_path / "stage-1.npz").read_bytes()
    assert share_of_uc(tmp_path / "pretrained.npz") < 0.7


def test_pretrained_live_is_made_and_scored(share_of_uc, tmp_path, monkeypatch):
    monkeypatch.setattr(make_live, "EPISODES", (1, 1))
    monkeypatch.setattr(make_live, "UPDATES", 50)
    with monkeypatch.context() as patch:
        patch.setitem(SCENARIOS, "dynamic", {"slots_per_block": 10})
        make_live.train(tmp_path / "live.npz")
    assert share_of_uc(tmp_path / "live.npz") < 0.7


def test_pretrained_rl_is_made_resumed_and_scored(share_of_uc, tmp_path, monkeypatch):
    monkeypatch.setattr(make_pretrained_rl, "STAGES", (200, 400))
    monkeypatch.setattr(make_pretrained_rl, "SHORT_STAGES", (200,))
    monkeypatch.setattr(make_pretrained_rl, "SETTINGS", {"slots_per_block": 5, "blocks_per_episode": 2})
    options = {"n_envs": 4, "checkpoint_every": 1000, "validation_episodes": 2}
    monkeypatch.setattr(make_pretrained_rl, "OPTIONS", options)
    for _ in range(2):
        make_pretrained_rl.train(tmp_path)
    general, short = (pd.read_csv(tmp_path / f"pretrained-rl{end}/curve.csv") for end in ("", "-short"))
    assert (general.steps.tolist(), short.steps.tolist()) == ([0, 200, 400], [0, 200])
    assert short.power_w[0] == general.power_w[2] != general.power_w[0]  # It goes on from the first run.
    assert share_of_uc(tmp_path / "pretrained-rl-short/weights.npz") < 0.7
