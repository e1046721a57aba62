"""A folder knows a policy by what it does, and a world by all that it draws."""

import json
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from csn_gym import CacheEnv, Policy
from csn_gym.baselines import MostPopular
from csn_gym.benchmark import PolicyError, Wrapped, execution, run
from csn_gym.delivery import solve_slot

SCRIPT = """
import numpy as np
from csn_gym import Policy
SHARE = 0.2
NAMES = {"a", "b", "c"}
def helper(size):
    return np.full(size, 2 * SHARE - 1) if "a" in NAMES else None
class Mine(Policy):
    def act(self, observation):
        return helper(60)
"""


def defined(script):
    exec(script, names := {"__name__": "__main__"})
    return names["Mine"]


class Constant(Policy):
    def __init__(self):
        self.seen = []

    def fit(self, level):
        self.action = np.full(60, level)
        return self

    def act(self, observation):
        self.seen.append(observation)
        self.last = observation
        return self.action


def constant(observation, level):
    return np.full(60, level)


def by_prior(prior):
    return lambda _: np.full(60, 2 * prior.mean() - 1)


class Decaying(Policy):
    def __init__(self, share):
        self.share = share

    def act(self, observation):
        self.share *= 0.9
        return np.full(60, 2 * self.share - 1)


@pytest.fixture
def ran(monkeypatch):
    """The keys of the episodes that are run."""
    keys, run_unit = [], execution.run_unit
    monkeypatch.setattr(execution, "run_unit", lambda unit: keys.append(unit.key) or run_unit(unit))
    return keys


@pytest.fixture
def watts(small):
    def watts(policy="popular", out=None, seeds=(0,), **settings):
        return run({"mine": policy}, seeds, settings=small | settings, out=out, progress=False).power_w.sum()

    return watts


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("lru", "none"),
        (by_prior(stats.beta(1, 19)), by_prior(stats.beta(1, 4))),
        (MostPopular(0), MostPopular(1)),
        (defined(SCRIPT), defined(SCRIPT.replace("0.2", "0.1"))),
        (defined(SCRIPT), defined(SCRIPT.replace("2 * SHARE", "SHARE"))),
        (Constant().fit(-0.7), Constant().fit(-0.9)),
        (partial(constant, level=-0.7), partial(constant, level=-0.9)),
        (Wrapped(lambda _: 0, "replace"), Wrapped(lambda _: 1, "replace")),
    ],
)
def test_a_changed_policy_runs_again_and_an_unchanged_one_does_not(before, after, watts, tmp_path, caplog):
    old = watts(before, tmp_path)
    stored = (tmp_path / "episodes/0-0-0.json").read_text()
    assert watts(before, tmp_path) == old
    assert not caplog.text
    assert watts(after, tmp_path) == watts(after) != old
    assert "run again" in caplog.text
    assert [path.read_text() for path in tmp_path.glob("replaced/*/*")] == [stored]


def test_one_episode_of_each_setting_is_checked_and_none_of_a_built_in_policy(bench, ran, tmp_path):
    arguments = {"seeds": range(3), "sweep": {"update_cost": [0, 1]}, "out": tmp_path}
    first = bench({"uc": "uc", "mine": MostPopular()}, **arguments)
    ran.clear()
    assert bench({"uc": "uc", "mine": MostPopular()}, **arguments).equals(first)
    assert ran == ["0-1-0", "1-1-0"]


def test_a_change_in_one_setting_replaces_them_all_and_no_episode_runs_twice(bench, ran, tmp_path):
    class Careful(Policy):
        def act(self, observation):
            return np.full(60, level if self.env.config.update_cost else -0.6)

    for level in (-0.7, -0.8, -0.7):  # noqa: B007
        ran.clear()
        bench([Careful], range(2), sweep={"update_cost": [0, 1]}, out=tmp_path)
        assert ran == ["0-0-0", "1-0-0", "0-0-1", "1-0-1"]
    assert len(list(tmp_path.glob("replaced/*/*"))) == 8


def test_a_policy_that_changes_as_it_runs_scores_as_in_a_new_folder(watts, tmp_path):
    watts(Decaying(0.05), tmp_path, [0, 1])
    assert watts(Decaying(0.2), tmp_path, [0, 1]) == watts(Decaying(0.2), seeds=[0, 1])


def test_an_error_in_the_checked_episode_is_reported_and_loses_no_episode(watts, ran, tmp_path):
    before = watts(partial(constant, level=0), tmp_path, range(3))
    with pytest.raises(PolicyError, match="first on seed 0"):
        watts(partial(constant, level=np.nan), tmp_path, range(3))
    assert "first on seed 0" in (tmp_path / "report.html").read_text(encoding="utf-8")
    ran.clear()
    assert watts(partial(constant, level=0), tmp_path, range(3)) == before
    assert ran == ["0-0-0"]
    assert not list(tmp_path.glob("replaced/*/*"))


def test_an_edit_that_the_checked_episode_does_not_show_is_seen_in_the_file(cli, watts, tmp_path):
    def edit(level):
        action = f"[{level} if self.env.np_random_seed else -0.6] * 60"
        Path("edited.py").write_text(SCRIPT.replace("helper(60)", action))
        sys.modules.pop("edited", None)

    edit(-0.7)
    old = watts("edited:Mine", "out", [0, 1])
    edit(-0.95)
    assert watts("edited:Mine", "out", [0, 1]) == watts("edited:Mine", seeds=[0, 1]) != old


@pytest.mark.parametrize("is_older_record", [False, True])
def test_a_retrained_zip_runs_again(is_older_record, watts, small, tmp_path, caplog):
    sb3 = pytest.importorskip("stable_baselines3")
    scores = []
    for seed in (0, 1):
        sb3.PPO("MlpPolicy", gym.make("CSN-Cache-Ranked-v0", **small), seed=seed).save(tmp_path / "m.zip")
        scores.append(watts(tmp_path / "m.zip", tmp_path / "out"))
        if is_older_record:
            record = json.loads((file := tmp_path / "out/benchmark.json").read_text())
            del record["files"]
            file.write_text(json.dumps(record))
    assert scores[0] != scores[1] == watts(tmp_path / "m.zip")
    assert "its model" in caplog.text


def demand(last_size=1, last_request=0):
    class Demand:
        def __init__(self, rng, config):
            self.sizes = np.append(np.ones(19), last_size)
            self.block = 0

        def requests(self, rng):
            requests = rng.integers(20, size=(10, 4))
            requests[-1, -1] = last_request * (self.block == 3)
            return requests

        def following(self, rng):
            self.block += 1

    return {"demand": Demand}


def mobility(last_step=0):
    return {"mobility": lambda rng, user_xy, block: user_xy + last_step * (block == 3)}


@pytest.mark.parametrize(
    ("world", "change"),
    [(demand, {"last_size": 2}), (demand, {"last_request": 1}), (mobility, {"last_step": 1})],
)
def test_a_world_that_differs_anywhere_is_refused(world, change, watts, tmp_path):
    assert watts(out=tmp_path, **world()) == watts(out=tmp_path, **world())
    with pytest.raises(ValueError, match=f"another benchmark.*{world.__name__}"):
        watts(out=tmp_path, **world(**change))


def test_a_changed_solver_runs_built_in_policies_again(watts, tmp_path):
    def solver(links_w):
        return lambda channels, groups, _, **limits: solve_slot(
            channels, groups, np.full((groups.max() + 1, 3), links_w), **limits
        )

    old = watts(out=tmp_path, solver=solver(0.0))
    assert watts(out=tmp_path, solver=solver(9.0)) == watts(solver=solver(9.0)) != old


def test_a_changed_env_class_runs_built_in_policies_again(bench, tmp_path, monkeypatch):
    class Scaled(CacheEnv):
        def step(self, action):
            return super().step(np.minimum(action, most))

    monkeypatch.setitem(gym.registry, "Scaled-v0", gym.envs.registration.EnvSpec("Scaled-v0", Scaled))
    for most in (-0.8, -1):
        hits = bench(["uc"], [0], env="Scaled-v0", out=tmp_path).hit_rate.mean()
        assert hits == pytest.approx((1 + most) / 2)


@pytest.mark.parametrize("slip", ["sizes", "last block"])
def test_a_plug_in_that_does_not_repeat_is_refused(slip, watts):
    unseeded = np.random.default_rng(0)

    class Slipping(demand()["demand"]):
        def __init__(self, rng, config):
            super().__init__(rng, config)
            self.sizes = (unseeded if slip == "sizes" else rng).lognormal(size=20)

        def requests(self, rng):
            return (
                super().requests(rng)
                if self.block < 3 or slip == "sizes"
                else unseeded.integers(20, size=(10, 4))
            )

    with pytest.raises(ValueError, match="demand gives different results on one seed"):
        watts(demand=Slipping)
