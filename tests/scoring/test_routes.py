"""One policy has one score, however it is handed in and wherever it runs."""

import random
import threading
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

sb3 = pytest.importorskip("stable_baselines3")

import torch

from csn_gym import Policy
from csn_gym.agents import PretrainedRL, load_agent, train
from csn_gym.agents.training.validation import Score
from csn_gym.benchmark import PolicyError, Wrapped, run
from csn_gym.cli import main
from csn_gym.wrappers import SwapView

TRAINED = {"n_sbs": 3, "n_files": 20, "n_patterns": 2, "users_per_pattern": 2, "cell_edge_m": 600}
TRAINED |= {"slots_per_block": 4, "blocks_per_episode": 3, "solver": "greedy"}
SCORED = TRAINED | {"update_cost": 2.0, "cell_edge_m": 300}  # another world of the same spaces
KINDS = {
    "planning": ["--algo", "ppo"],
    "shared": ["--algo", "sac"],
    "ranked": ["--policy", "ranked"],
    "swaps": ["--policy", "swaps"],
    "per-miss": ["--algo", "dqn"],
}
MODULE = """
from stable_baselines3 import {algorithm}
model = {algorithm}.load({zip!r})
"""


def watts(policies, **options):
    results = run(policies, [0, 1], settings=SCORED, progress=False, **options)
    return results.groupby("policy", sort=False).power_w.sum().to_dict()


@pytest.fixture(scope="module")
def routes(tmp_path_factory):
    """For each kind of model, all the ways to hand it in."""
    home = tmp_path_factory.mktemp("routes")
    settings = [f"--set={key}={value}" for key, value in TRAINED.items()]
    found = {}
    for i, (kind, flags) in enumerate(KINDS.items()):
        folder = home / f"v1.{i}"
        quick = ["--steps", "0", "--validation-episodes", "1", "--quiet", "--out", str(folder)]
        assert main(["train", *flags, *settings, *quick]) == 0
        algorithm = flags[1].upper() if flags[0] == "--algo" else "PPO"
        file = str(folder / "model.zip")
        (home / f"routes_{i}.py").write_text(MODULE.format(algorithm=algorithm, zip=file))
        loaded = getattr(sb3, algorithm).load(file)
        ways = {"folder": folder, "zip": file, "agent": load_agent(folder), "loaded": loaded}
        ways["attribute"] = f"routes_{i}:model"
        found |= {f"{kind} {way}": source for way, source in ways.items()}
    live = sb3.PPO("MlpPolicy", SwapView(gym.make("CSN-Cache-v0", **TRAINED)), seed=0)
    live.save(home / "own.zip")
    found |= {"own live": live, "own zip": home / "own.zip", "own loaded": sb3.PPO.load(home / "own.zip")}
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(home)
        yield found


@pytest.fixture
def threads():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "processes": False, "dashboard_address": None}
    with distributed.LocalCluster(protocol="tcp://", host="127.0.0.1", **options) as cluster:
        yield cluster.scheduler_address


@pytest.mark.parametrize("sample", [False, True])
def test_every_route_gives_one_score(routes, sample, threads):
    if sample:  # These weights hold no noise, which is refused below.
        routes = {name: source for name, source in routes.items() if name != "shared agent"}
    serial = watts(routes, sample=sample)
    for kind in (*KINDS, "own"):
        scores = [score for name, score in serial.items() if name.startswith(kind)]
        assert scores == pytest.approx(scores[:1] * len(scores), rel=1e-9), kind
    assert watts(routes, sample=sample, jobs=2) == pytest.approx(serial, rel=1e-9)
    assert watts(routes, sample=sample, scheduler=threads) == pytest.approx(serial, rel=1e-9)


def test_weights_without_their_noise_are_refused_with_the_remedy(routes):
    with pytest.raises(ValueError, match="to sample, give the zip"):
        watts([Path(routes["shared folder"], "weights.npz")], sample=True)


def test_sampling_is_said_repeats_and_leaves_the_global_state_alone(routes, tmp_path):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002

    policies = {"likely": routes["own zip"], "sampled": Wrapped(routes["own zip"], deterministic=False)}
    before = states()
    first = watts(policies, out=tmp_path)
    assert states() == before
    torch.rand(3)
    assert watts(policies) == first
    assert first["likely"] != first["sampled"]
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (report.count("most likely actions"), report.count("; sampled actions")) == (1, 1)


def test_a_run_is_scored_in_the_way_that_won_its_validation(routes):
    seeds = [1_000_000]
    folder = routes["swaps folder"]
    ways = {"run": folder} | {
        way: Wrapped(folder, deterministic=way == "likely") for way in ("likely", "sampled")
    }
    found = run(ways, seeds, settings=TRAINED, progress=False).groupby("policy").power_w.mean()
    assert found.run == min(found.likely, found.sampled) < max(found.likely, found.sampled)


@pytest.fixture
def sampled_run(tmp_path, monkeypatch):
    """Make an untrained run whose validation has chosen sampled actions."""

    def make(algo):
        monkeypatch.setattr(
            "csn_gym.agents.training.sb3_learning._Checkpoints._validated", lambda _: (Score(-1, 1, 0), True)
        )
        return train(tmp_path, algo=algo, settings=TRAINED, steps=0, validation_episodes=1, quiet=True).folder

    return make


@pytest.mark.parametrize(("algo", "file"), [("ppo", ""), ("ppo", "model.zip"), ("sac", "")])
def test_a_loaded_agent_samples_if_its_validation_chose_that(algo, file, sampled_run):
    path = sampled_run(algo) / file
    agent = load_agent(path)
    env = gym.make("CSN-Cache-v0", **SCORED)
    observation, _ = env.reset(seed=0)
    agent.reset(env)
    torch.manual_seed(0)
    assert len({agent.act(observation).tobytes() for _ in range(30)}) > 1
    likely = watts({"agent": Wrapped(agent, deterministic=True), "path": Wrapped(path, deterministic=True)})
    usual = watts({"agent": agent, "path": path})
    assert likely["agent"] == likely["path"] != usual["path"] == usual["agent"]


def test_weights_that_cannot_sample_as_their_validation_chose_say_so(sampled_run, caplog):
    folder = sampled_run("sac")
    found = watts({"weights": folder / "weights.npz", "likely": Wrapped(folder, deterministic=True)})
    assert found["weights"] == found["likely"]
    assert "cannot sample" in caplog.text


def test_a_subclass_of_the_shipped_agent_keeps_its_own_actions_when_it_samples():
    class Empty(PretrainedRL):
        def act(self, observation):
            return np.full(60, -1)

    found = watts({"mine": Empty(), "none": "none"}, sample=True)
    assert found["mine"] == found["none"]


class Drifting(Policy):
    level = -1.0

    def act(self, observation):
        self.level += 0.05
        return np.full(60, self.level)


def test_what_a_policy_carries_between_episodes_changes_no_score(threads, caplog):
    alone = [run([Drifting()], [seed], settings=SCORED, progress=False).power_w.sum() for seed in (0, 1)]
    assert watts({"mine": Drifting()})["mine"] == pytest.approx(sum(alone))
    assert "carries something over" in caplog.text
    assert watts({"mine": Drifting()}, scheduler=threads)["mine"] == pytest.approx(sum(alone))


def test_a_policy_that_cannot_be_copied_must_repeat_itself():
    class Restarting(Drifting):
        def reset(self, env):
            super().reset(env)
            self.level = Drifting.level

    drifting, restarting = Drifting(), Restarting()
    drifting.lock = restarting.lock = threading.Lock()
    with pytest.raises(PolicyError, match=r"'drifting' failed in 2 .*\n.*cannot be copied") as caught:
        run({"drifting": drifting, "mine": restarting}, [0, 1], settings=SCORED, progress=False)
    fresh = run({"mine": Drifting}, [0, 1], settings=SCORED, progress=False)
    assert caught.value.results.power_w.tolist() == fresh.power_w.tolist()
