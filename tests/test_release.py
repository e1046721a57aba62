"""The two promises, against examples that each release wrote with `release/write.py`."""

import copy
import hashlib
import json
import pickle
import runpy
import shutil
import sys
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("stable_baselines3")

from csn_gym.benchmark import run, suite
from csn_gym.simulation import slots

HERE = Path(__file__).with_name("release")
WRITER = runpy.run_path(str(HERE / "write.py"))
SMALL, FLAGS = WRITER["SMALL"], WRITER["FLAGS"]
ARCHIVES = {path.name.removesuffix(".tar.xz"): path for path in sorted(HERE.glob("*.tar.xz"))}
CONFIGS = {
    "benchmark": "config.toml",
    "plugins": "plugins.toml",
    "street": "street.toml",
    "shop": "shop.toml",
}
SOLVED = {}
SOLVER_MAY_GAIN = 0.01  # Power may change this much: a better solver is no break.


def number_of(release):
    return tuple(map(int, release.split(".")))


def _files():
    for name, path in ARCHIVES.items():
        with tarfile.open(path) as archive:
            yield from ((name, Path(member)) for member in archive.getnames())


LATEST = max(ARCHIVES, key=number_of)
FILES = list(_files())
RUNS = [
    (name, str(file.parent)) for name, file in FILES if file.match("checkpoint.zip") and len(file.parts) == 2
]
BENCHMARKS = [(name, str(file.parent)) for name, file in FILES if file.name == "results.csv"]
WITH_SUITE = [name for name, file in FILES if file.name == "suite.npz"]
WITH_LONG_SUITE = [name for name, file in FILES if file.name == "long-suite.npz"]
WITH_SEEDS = [name for name, file in FILES if file.name == "seeds"]


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    home = tmp_path_factory.mktemp("releases")
    for name, path in ARCHIVES.items():
        with tarfile.open(path) as archive:
            archive.extractall(home / name, filter="data")
    return home


@pytest.fixture(params=ARCHIVES, autouse=True)
def release(request, cli, tmp_path, unpacked):
    """Work among the files of the release."""
    shutil.copytree(unpacked / request.param, tmp_path, dirs_exist_ok=True)
    sys.modules.pop("release_plugins", None)  # Each release has its own.


@pytest.fixture
def each_block_solved_once(monkeypatch):
    """The suites of all releases run the same episodes again."""
    solve_many = slots.solve_many

    def solve_once(*problem):
        key = hashlib.sha256(pickle.dumps(problem)).digest()
        if key not in SOLVED:
            SOLVED[key] = solve_many(*problem)
        return copy.deepcopy(SOLVED[key])

    monkeypatch.setattr(slots, "solve_many", solve_once)


def stored(name):
    return json.loads(Path(f"{name}.json").read_text())


def keywords_of(release, case):
    """With those that CHANGELOG.md gives for the figures of 0.5.0 and before."""
    keywords = case["keywords"]
    old = {"trace_foresight": True, "trace_na_as_name": True} if "trace" in keywords else {}
    if keywords.keys() & {"trace", "demand", "size_sigma"}:
        old["fetch_by_size"] = False
    return old | keywords if number_of(release) < (0, 6) else keywords


@pytest.mark.parametrize("release", [LATEST], indirect=True)
def test_each_seed_keeps_its_spaces_network_requests_and_channels():
    """The releases wrote the same logs and channels, so a world that several share is drawn once.

    No draw depends on the delivery, so the estimate will do.
    """
    drawn = {}
    for name, path in ARCHIVES.items():
        with tarfile.open(path) as archive:
            cases = json.load(archive.extractfile("worlds.json")).values()
        for case in cases:
            world = case["id"], keywords_of(name, case) | {"fast": True}, case["seed"]
            if repr(world) not in drawn:
                drawn[repr(world)] = WRITER["world"](*world)
            assert drawn[repr(world)] == pytest.approx(case["sums"], rel=1e-9), (name, case)


@pytest.mark.parametrize("release", [LATEST], indirect=True)
def test_the_env_keeps_what_its_page_lists(started):
    env = started()
    for name in ("config", "action_from_cache", "cache_from_action", "split_observation", "slot_hook"):
        assert hasattr(env, name)
    assert env.storage.knapsack(np.ones((20, 1))).shape == env.storage.uniform().shape
    assert env.storage.sizes.shape + env.storage.capacity.shape == (20, 3)
    assert env.peek_next_block().channels.shape[:2] == env.last_block.requests.shape
    parts = {"edge_power_w", "fronthaul_power_w", "update_power_w", "hit_rate", "outage_rate", "cache"}
    assert parts <= set(env.reset()[1])


@pytest.mark.parametrize(("release", "folder"), BENCHMARKS, indirect=["release"])
def test_a_finished_benchmark_opens_whole(folder, cli):
    before = {name: pd.read_csv(f"{folder}/{name}.csv") for name in ("results", "summary")}
    assert cli("benchmark", CONFIGS[folder], "--out", folder)[0] == 0
    for name, table in before.items():
        pd.testing.assert_frame_equal(pd.read_csv(f"{folder}/{name}.csv")[table.columns], table)
    assert before["summary"].policy[1] in Path(f"{folder}/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("release", "folder"), BENCHMARKS, indirect=["release"])
def test_an_unfinished_benchmark_resumes(folder, cli):
    before = pd.read_csv(f"{folder}/results.csv")
    for path in Path(f"{folder}/episodes").glob("*-1.json"):
        path.unlink()
    assert cli("benchmark", CONFIGS[folder], "--out", folder)[0] == 0
    after = pd.read_csv(f"{folder}/results.csv")
    assert after.power_w.to_numpy() == pytest.approx(before.power_w, rel=SOLVER_MAY_GAIN)


@pytest.mark.parametrize(
    ("release", "name"),
    [(each, "suite") for each in WITH_SUITE] + [(each, "long-suite") for each in WITH_LONG_SUITE],
    indirect=["release"],
)
def test_a_suites_folder_opens_beside_the_rows_of_its_release(name, cli, monkeypatch, each_block_solved_once):
    monkeypatch.setattr(suite, "ROWS", Path("suite.npz"))
    before = pd.read_csv(f"{name}/suite.csv")
    assert cli("benchmark", f"--{name}", "--policies", "release_plugins:MostRequested", "--out", name)[0] == 0
    after = pd.read_csv(f"{name}/suite.csv")
    pd.testing.assert_frame_equal(after[before.columns], before, rtol=SOLVER_MAY_GAIN)


@pytest.mark.parametrize("release", WITH_LONG_SUITE, indirect=True)
def test_forks_and_twins_give_what_they_gave():
    now = WRITER["twins"]()
    assert now == {name: pytest.approx(values, abs=0.02) for name, values in stored("twins").items()}


@pytest.mark.parametrize("release", WITH_LONG_SUITE, indirect=True)
def test_a_run_with_an_agent_for_each_scenario_resumes_and_is_scored(cli):
    assert cli("train", "--resume", "--steps", 8, "--quiet", "--out", "by-scenario")[0] == 0
    assert pd.read_csv("by-scenario/munich/curve.csv").steps.iloc[-1] > 0
    sweep = {"scenario": ["paper", "cell-free"]}
    results = run(["by-scenario"], [0], settings={"slots_per_block": 2}, sweep=sweep, progress=False)
    assert set(results.scenario) == set(sweep["scenario"])


@pytest.mark.parametrize("release", WITH_SUITE, indirect=True)
def test_the_measured_view_keeps_its_entries():
    now = WRITER["measured_view"]()
    assert now == {name: pytest.approx(values) for name, values in stored("measured").items()}


def test_stored_networks_compute_what_they_did():
    now = WRITER["all_outputs"]()
    assert now == {name: pytest.approx(sums, rel=1e-3, abs=1e-6) for name, sums in stored("outputs").items()}


@pytest.mark.parametrize("release", WITH_SEEDS, indirect=True)
def test_a_run_of_several_seeds_resumes_and_is_one_row(cli):
    assert cli("train", "--resume", "--steps", 512, "--quiet", "--out", "seeds")[0] == 0
    results = run(["seeds"], [0], settings=SMALL, progress=False)
    assert sorted(set(results.run)) == [0, 1]


def test_stored_agents_score_as_they_did():
    scores = stored("scores")
    results = run(list(scores), [0, 1], settings=SMALL, progress=False)
    assert results.groupby("policy").power_w.mean().to_dict() == pytest.approx(scores, rel=SOLVER_MAY_GAIN)


@pytest.mark.parametrize(("release", "name"), RUNS, indirect=["release"])
def test_a_stored_run_resumes(name, cli):
    before = pd.read_csv(f"{name}/curve.csv")
    steps = before.steps.iloc[-1] + 256
    assert cli("train", "--resume", "--steps", steps, "--quiet", "--out", name)[0] == 0
    after = pd.read_csv(f"{name}/curve.csv")
    assert after[: len(before)].equals(before)
    assert after.steps.iloc[-1] >= steps


def test_stored_demonstrations_are_extended_and_cloned(cli):
    record = ["record", "--expert", "popular", "--episodes", 1, "--extend", "demos.npz", *FLAGS]
    assert cli(*record, "--out", "more.npz")[0] == 0
    with np.load("demos.npz") as before, np.load("more.npz") as after:
        assert np.array_equal(after["actions"][:-2], before["actions"])
    train = ["train", "--steps", 0, "--validation-episodes", 1, *FLAGS]
    assert cli(*train, "--demos", "demos.npz", "--out", "clone")[0] == 0
    with np.load("clone/weights.npz") as cloned:
        assert cloned["cover.output.weight"].any()  # An untrained network has zeros there.
