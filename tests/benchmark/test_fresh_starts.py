"""Wherever a policy keeps its state, each episode scores as if it were the only one."""

import importlib
import subprocess
import sys
import threading

import numpy as np
import pytest

from csn_gym import Policy
from csn_gym.benchmark import PolicyError, Wrapped

MODULE = """
import numpy as np
from csn_gym import Policy

START = 0
n_calls = 0
rng = np.random.default_rng(0)
fitted = None

def drawn(number):
    return np.random.default_rng(START + number).uniform(-1, 1, 60)

def counting(observation):
    global n_calls
    n_calls += 1
    return drawn(n_calls)

def late(observation):
    action = counting(observation)
    return action if n_calls > 9 else drawn(0)

def noisy(observation):
    return rng.uniform(-1, 1, 60)

def also_noisy(observation):
    return -noisy(observation)

def fitted_once(observation):
    global fitted
    fitted = observation[:60].copy() if fitted is None else fitted
    return fitted

def by_default(observation, seen=[]):
    seen.append(observation)
    return drawn(len(seen))

class InItsClass(Policy):
    seen = []
    def act(self, observation):
        self.seen.append(observation)
        return drawn(len(self.seen))

instance = InItsClass()
"""
KINDS = ["counting", "late", "noisy", "also_noisy", "fitted_once", "by_default", "InItsClass", "instance"]
SEEDS = [0, 1, 2, 3]


@pytest.fixture
def anew(tmp_path, monkeypatch):
    """Import the module as a new process would."""
    (tmp_path / "stateful.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)

    def imported():
        sys.modules.pop("stateful", None)
        return importlib.import_module("stateful")

    yield imported
    sys.modules.pop("stateful", None)


@pytest.fixture
def alone(bench, anew):
    def watts(name, start=0):
        found = []
        for seed in SEEDS:
            anew().START = start
            found += bench([f"stateful:{name}"], [seed]).power_w.tolist()
        anew()
        return found

    return watts


@pytest.mark.parametrize("name", KINDS)
def test_state_in_a_module_or_a_class_changes_no_score(name, bench, alone):
    expected = alone(name)
    assert bench([f"stateful:{name}"], SEEDS).power_w.tolist() == expected


@pytest.mark.parametrize("jobs", [1, 2])
def test_nor_does_state_that_several_policies_share(jobs, bench, alone):
    expected = [watts for name in KINDS for watts in alone(name)]
    assert bench([f"stateful:{name}" for name in KINDS], SEEDS, jobs=jobs).power_w.tolist() == expected


@pytest.mark.parametrize("name", ["counting", "fitted_once", "InItsClass"])
def test_nor_do_the_trials_of_a_resumed_folder(name, bench, anew, tmp_path):
    options = {"sweep": {"update_cost": [0, 1]}, "out": tmp_path / "out"}
    before = bench([f"stateful:{name}"], SEEDS, **options).power_w.tolist()
    (tmp_path / "out/episodes/1-0-2.json").unlink()
    anew()
    assert bench([f"stateful:{name}"], SEEDS, **options).power_w.tolist() == before
    assert not (tmp_path / "out/replaced").exists()


SCRIPT = """
import gymnasium as gym
import stateful
from csn_gym.benchmark import Wrapped, run

stateful.START = 7
latest = {{}}

class Telling(gym.ObservationWrapper):
    def observation(self, observation):
        latest["seen"] = observation
        return observation

told = Wrapped(lambda _: latest.get("seen", stateful.drawn(0))[:60], Telling)

if __name__ == "__main__":
    for jobs in (1, 2):
        policies = {{"counting": stateful.counting, "told": told}}
        print(run(policies, {seeds}, settings={small}, jobs=jobs, progress=False).power_w.tolist())
"""


def test_a_scripts_settings_and_the_variables_that_a_wrapper_shares_stay(bench, alone, small, tmp_path):
    expected = alone("counting", start=7) + bench([lambda seen: seen[:60]], SEEDS).power_w.tolist()
    (tmp_path / "script.py").write_text(SCRIPT.format(seeds=SEEDS, small=small))
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == f"{expected}\n" * 2, done.stderr


class Unloadable:
    def __reduce__(self):
        return int, ("no number",)


class Counting(Policy):
    def __init__(self, part):
        self.part = part
        self.n_calls = 0

    def act(self, observation):
        self.n_calls += 1
        return np.random.default_rng(self.n_calls).uniform(-1, 1, 60)


@pytest.mark.parametrize("part", [threading.Lock(), Unloadable()], ids=["not written", "not loaded"])
def test_without_a_copy_it_is_refused_and_leaves_no_row(part, bench, tmp_path):
    with pytest.raises(PolicyError, match=r"'mine' failed in 4 .*\n.*cannot be copied") as caught:
        bench({"mine": Counting(part), "uc": "uc"}, SEEDS, out=tmp_path)
    assert set(caught.value.results.policy) == {"uc"}
    assert not list(tmp_path.glob("episodes/0-0-*"))


def test_a_policy_that_only_records_acts_itself_once_in_each_episode(bench, caplog):
    seen = []
    bench([Wrapped(lambda observation: seen.append(observation) or observation[:60])], SEEDS)
    assert (len(seen), caplog.text) == (3 * len(SEEDS), "")


def test_an_unseeded_policy_is_still_scored(bench):
    class Unseeded(Policy):
        def reset(self, env):
            super().reset(env)
            self.rng = np.random.default_rng()

        def act(self, observation):
            return self.rng.uniform(-1, 1, 60)

    assert len(bench([Unseeded()], SEEDS)) == 3 * len(SEEDS)
