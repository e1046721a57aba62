"""Configs, and what a benchmark refuses."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import scores, stored

from csn_gym import Policy
from csn_gym.benchmark import run


def test_a_config_file_with_a_sweep_equals_the_python_call(cli, bench, small, tmp_path):
    lines = ['policies = ["uc", "lru"]', "seeds = [0]", "[sweep]", "cache_fraction = [0.1, 0.5]", "[set]"]
    (tmp_path / "b.toml").write_text("\r\n".join(lines + [f"{k} = {v}" for k, v in small.items()]), "utf-16")
    assert cli("benchmark", "b.toml", "--sweep", "solver=cccp,greedy", "--out", "out")[0] == 0
    sweep = {"cache_fraction": [0.1, 0.5], "solver": ["cccp", "greedy"]}
    pd.testing.assert_frame_equal(stored("out"), scores(bench(["uc", "lru"], [0], sweep=sweep)))


def test_other_results_and_other_files_are_refused(bench, small, tmp_path):
    bench(["uc"], [0], out=tmp_path / "a")
    before = (tmp_path / "a/results.csv").read_bytes()
    with pytest.raises(ValueError, match=r"noise_dbm is -102\.0 there and -90\.0 here"):
        bench(["uc"], [0], out=tmp_path / "a", settings=small | {"noise_dbm": -90})
    with pytest.raises(ValueError, match="other files"):
        bench(["uc"], [0], out=tmp_path)
    record = tmp_path / "a/benchmark.json"
    record.write_text(record.read_text().replace('"format_version": 2', '"format_version": 3'))
    with pytest.raises(ValueError, match="upgrade"):
        bench(["uc"], [0], out=tmp_path / "a")
    assert (tmp_path / "a/results.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("benchmark", "--out"),
        ("bench", "invalid choice"),
        ("benchmark --out o --policies optimiser", "'optimizer'"),
        ("benchmark --out o --policies nowhere:f", "No module named"),
        ("benchmark --out o --policies math:pi", "a policy is"),
        ("benchmark --out o --policies runs/pp0", "no file or folder"),
        ("benchmark --out o --metric speed", "byte_hit_rate"),
        ("benchmark --out o --reference priced", "reference must be one of"),
        ("benchmark --out o --policies uc uc", "twice"),
        ("benchmark --out o --env CartPole-v1", "CSN-Cache-v0"),
        ("benchmark --out o --set n_file=3", "'n_files'"),
        ("benchmark --out o --set n_files", "KEY=VALUE"),
        ("benchmark --out o --set trace=missing.csv", "not a file"),
        ("benchmark --out o --sweep cache_fraction=0.1,7", "from 0 to 1"),
        ("benchmark --out o --seeds x", "--seeds"),
        ("benchmark --out o --jobs 0", "jobs"),
        ("benchmark --out o missing.toml", "missing.toml"),
        ("train --out o --steps -1", "steps"),
        ("train --out o --resume", "no run"),
        ("benchmark --out o --set n_files=30 --sweep n_files=20,30", "both set and swept"),
        ("train --out o --seed 1 --seeds 0-1", "not both"),
        ("train --out o --algo dqn --policy swaps", "takes --policy mlp"),
        ("train --out o --n-envs 6", "multiple of 4"),
        ("trace missing.csv", "not a file"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(command, message, cli, tmp_path):
    status, _, errors = cli(*command.split())
    assert status == 2
    assert errors.count("\n") == 1
    assert message in errors
    assert not (tmp_path / "o").exists()


def test_episodes_of_other_software_are_never_added_silently(bench, tmp_path, caplog):
    bench(["uc"], [0, 1], out=tmp_path)
    record = json.loads((tmp_path / "benchmark.json").read_text())
    (tmp_path / "benchmark.json").write_text(
        json.dumps(record | {"versions": record["versions"] | {"numba": "0.1"}})
    )
    bench(["uc"], [0, 1], out=tmp_path)
    assert not caplog.text
    (tmp_path / "episodes/0-0-1.json").unlink()
    bench(["uc"], [0, 1], out=tmp_path)
    assert "numba is '0.1' there" in caplog.text
    assert "mixed software" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert json.loads((tmp_path / "benchmark.json").read_text())["resumed"][0]["episodes"] == ["0-0-1"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'format_version = "1"', "must be a whole number"),
        (b"format_version = 2", "upgrade csn-gym"),
        (b"", "it is empty"),
        (b"n_files = 30", "go under [set]"),
        (b'policies = "lru"', "must be a list"),
        ('policies = ["Müller/größer"]'.encode("cp1252"), "save it as UTF-8"),
    ],
)
def test_a_faulty_config_is_told_its_fault(content, cause, cli, tmp_path):
    (tmp_path / "b.toml").write_bytes(content)
    assert cause in cli("benchmark", "b.toml", "--out", "out")[2]


class Ranking(Policy):
    interface = "ranked"

    def act(self, observation):
        return np.zeros((len(observation) - 3) // 4)


@pytest.mark.parametrize("policy", [Ranking, Ranking()], ids=["class", "object"])
def test_candidates_that_all_fit_are_refused_or_doubted(policy, small, caplog):
    def score(cache_fraction):
        settings = small | {"candidates": 5, "cache_fraction": cache_fraction, "fast": False}
        return run([policy], [0], env="CSN-Cache-Ranked-v0", settings=settings, progress=False)

    score(0.2)
    score(1.0)  # No policy has a choice here.
    assert not caplog.text
    score([0.2, 0.25, 0.3])
    assert "no choice in 67% of the SBSs" in caplog.text
    with pytest.raises(ValueError, match="5 candidates leave no choice"):
        score(0.25)
