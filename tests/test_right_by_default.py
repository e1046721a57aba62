"""Defaults that decide a published number."""

import sys

import numpy as np
import pytest

from csn_gym import CacheEnv, Config
from csn_gym.benchmark import Runs, run


def test_noise_follows_the_bandwidth_unless_it_is_given():
    assert Config(bandwidth_hz=10 * Config().bandwidth_hz).noise_dbm == pytest.approx(Config().noise_dbm + 10)
    assert Config(bandwidth_hz=1e9, noise_dbm=-100).noise_dbm == -100


def test_a_miss_costs_by_its_size(small):
    sizes = np.arange(1.0, 21)
    env = CacheEnv(**small, file_sizes=sizes)
    env.reset(seed=0)
    assert env.last_block.fetch_w / env.last_block.fetch_w[0] == pytest.approx(sizes)


def test_a_benchmark_leaves_a_class_its_globals(small, tmp_path, monkeypatch):
    script = type(sys)("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    code = "from csn_gym import Policy\nclass Mine(Policy):\n  def act(self, _):\n    return [LEVEL] * 60"
    exec(code, vars(script))
    hit_rates = []
    for script.LEVEL in (-1, 1):
        out = tmp_path / str(script.LEVEL)
        hit_rates.append(run([script.Mine], [0], settings=small, out=out, progress=False).hit_rate.mean())
    assert hit_rates == pytest.approx([0, 0.2])


def test_one_training_does_not_count_twice(small):
    with pytest.raises(ValueError, match="one training"):
        run({"mine": Runs(["popular", "popular"])}, [0], settings=small, progress=False)
