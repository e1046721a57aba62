"""The commands behind the manual's figures, at a small size."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from csn_gym._util import jit, jit_cache
from csn_gym.baselines import BASELINES
from csn_gym.benchmark import run, suite
from csn_gym.benchmark.naming import BUILT_IN
from csn_gym.studies import estimate_error, results, speed
from csn_gym.studies.convergence import gaps
from csn_gym.studies.reproduce import readings


@pytest.mark.draws
def test_reproduce_quick(cli, tmp_path):
    assert cli("reproduce", "--quick", "--quiet", "--out", "out")[0] == 0
    for name in ("convergence", "cache_fraction", "patterns", "sensitivity"):
        assert {file.suffix for file in (tmp_path / "out").glob(f"{name}.*")} == {".csv", ".pdf", ".png"}
    watts = pd.read_csv("out/cache_fraction.csv").groupby("policy").power_w.mean()
    saving = pd.read_csv("out/savings.csv").set_index("against").saving_percent
    assert saving["uc"] == pytest.approx(100 * (1 - watts["optimizer"] / watts["uc"]))
    assert pd.read_csv("out/convergence.csv").groupby("trial").size().tolist() == [8] * 3
    assert len(pd.read_csv("out/readings.csv")) == 2 * 3 * 2


def test_a_gap_is_that_of_the_furthest_start_from_the_best_end():
    traces = {(0, 1): [50, 100], (0, 2): [120, 110], (1, 1): [11, 10], (1, 2): [10]}
    rows = [(*key, i + 1, value) for key, trace in traces.items() for i, value in enumerate(trace)]
    table = gaps(pd.DataFrame(rows, columns=["seed", "trial", "iteration", "objective"]))
    assert table.to_numpy() == pytest.approx(np.array([[1, 30, 50, 4], [2, 5, 10, 3]]))


def test_both_ways_of_averaging_the_savings():
    watts = {"optimizer": (1, 1), "uc": (10, 2), "lru": (1, 1), "lru-empty": (2, 2)}
    rows = [
        (-132, seed, i, name, (1 + seed) * w)
        for name in watts
        for i, w in enumerate(watts[name])
        for seed in (0, 1)
    ]
    table = readings(pd.DataFrame(rows, columns=["noise_dbm", "seed", "cache_fraction", "policy", "power_w"]))
    assert table.saving_percent.tolist() == pytest.approx([100 * 5 / 6, 70, 0, 0, 50, 50])
    assert np.allclose(table.saving_ci, 0)


def test_results_quick_covers_every_policy_and_scenario(cli, tmp_path, monkeypatch):
    pytest.importorskip("stable_baselines3")
    monkeypatch.setitem(results.QUICK, "solver", "greedy")
    status, output, _ = cli("results", "--quick", "--quiet", "--out", "out")
    assert status == 0
    assert all(word in output for word in ("dense", "pretrained-live", "sees future, per slot"))
    assert pd.read_csv("out/scenarios.csv").groupby("policy").size().tolist() == [8] * len(BUILT_IN)
    assert (tmp_path / "out/scenarios.png").exists()


def test_speed_quick_covers_every_env(cli):
    status, output, _ = cli("speed", "--quick")
    assert status == 0
    assert all(word in output for word in ("greedy", "2 processes", "n_files=1000"))
    assert "nan" not in output.lower().split()
    rows = [line.split() for line in output.splitlines() if "CSN-" in line]
    assert {row[0] for row in rows} == {env_id for env_id in gym.registry if env_id.startswith("CSN-")}
    assert all(float(row[-1]) > 0 for row in rows)
    watts = {(row[0], row[1]): float(row[-2]) for row in rows if len(row) == 5}
    for env_id, keywords in [
        ("CSN-Cache-Dense-v0", {"channel_error": 0.1}),
        ("CSN-Cache-Dynamic-v0", {"fast": True}),
    ]:
        own = run(["popular"], [0], env=env_id, settings=keywords | {"blocks_per_episode": 2}, progress=False)
        label = "{}={}".format(*keywords.popitem())
        assert watts[env_id, label] == pytest.approx(own.power_w.mean(), abs=1e-3)


def test_a_function_that_compiles_late_does_not_slow_an_env(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(jit, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(jit_cache.progress, "seconds", 0.0)

    def episodes_that_compile(*_):
        now[0] += 61
        jit_cache.progress.seconds += 60
        return 1.0

    monkeypatch.setattr(speed, "mean_power_w", episodes_that_compile)
    table = speed._envs(1, {"blocks_per_episode": 2})
    assert table["steps per second"].tolist() == pytest.approx([2] * 9)


def test_results_stores_only_what_it_has_just_run(cli, small_suite, monkeypatch):
    monkeypatch.setattr(results, "ESTIMATED", ["uc"])
    monkeypatch.setattr(results, "SEEDS", suite.SEEDS)
    command = ["results", "--store", "--policies", "uc", "--quiet", "--out", "out"]
    assert cli(*command)[0] == 0
    monkeypatch.setitem(BASELINES, "uc", BASELINES["none"])
    assert cli(*command)[0] == 0
    assert suite.stored_rows().query("policy == 'uc'").hit_rate.max() == 0


def test_an_estimates_errors_and_swaps_are_counted():
    watts = {"a": (10, 12), "b": (11.5, 11.5), "c": (11, 8.8)}  # Only a and b differ by more than a tenth.
    rows = [(0, name, full_w, fast_w, 3) for name, (full_w, fast_w) in watts.items()]
    table = estimate_error.summary(
        pd.DataFrame(rows, columns=["world", "policy", "full_w", "fast_w", "speed"])
    )
    assert table["worst error %"].tolist() == pytest.approx([20, 0, 20, 20])
    assert table.swaps.tolist() == [0, 1, 0, 1]


def test_quality_reports_the_bound_the_estimate_and_the_stress(cli, monkeypatch):
    monkeypatch.setattr(estimate_error, "N_SEEDS", 1)
    monkeypatch.setattr(estimate_error, "N_BLOCKS", 1)
    status, output, _ = cli("quality", "--bound", 1, "--estimate", 1, "--stress", 4)
    bound, estimate, stress = (part.splitlines()[2:] for part in output.strip().split("\n\n"))
    assert status == 0
    assert all(1 <= float(row.split()[1]) < 2 for row in bound)
    assert [row.split()[1:3] for row in stress] == [["4", "0"]] * 2
    full_w, fast_w = (
        run(["popular"], [0], settings=estimate_error.world(0) | own, progress=False).power_w.mean()
        for own in ({"blocks_per_episode": 1}, {"blocks_per_episode": 1, "fast": True})
    )
    assert float(estimate[0].split()[1]) == pytest.approx(100 * abs(fast_w / full_w - 1), abs=1e-3)
