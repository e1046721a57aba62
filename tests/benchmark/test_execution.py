"""Workers, kills and failures."""

import json
import os
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import scores, stored

from csn_gym import CacheEnv
from csn_gym._util import jit, jit_cache
from csn_gym._util.files import versions
from csn_gym.benchmark import PolicyError, execution
from csn_gym.scoring import loop

CLI = [sys.executable, "-m", "csn_gym"]
# It holds up every episode of seed 2 or more for as long as a file named hold exists.
HELD_POLICY = """
import os, pathlib, time
from csn_gym.baselines import MostPopular

class Held(MostPopular):
    def reset(self, env):
        super().reset(env)
        while env.np_random_seed >= 2 and os.path.exists("hold"):
            pathlib.Path(f"waiting-{os.getpid()}").touch()
            time.sleep(0.05)
"""


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def held(cli, tmp_path):
    (tmp_path / "held.py").write_text(HELD_POLICY)
    (tmp_path / "hold").touch()
    processes = []

    def start(*command):
        processes.append(subprocess.Popen([*map(str, command)], stdout=subprocess.DEVNULL))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def test_after_a_kill_only_the_rest_is_run(held, cli, bench, small_flags, tmp_path, monkeypatch):
    command = ["benchmark", *small_flags, "--policies", "held:Held", "--out", "out", "--quiet"]
    process = held(*CLI, *command)
    wait_for(lambda: any(tmp_path.glob("waiting-*")))
    assert "in use" in cli(*command)[2]
    process.kill()
    process.wait()
    (tmp_path / "hold").unlink()
    ran, run_unit = [], execution.run_unit
    monkeypatch.setattr(execution, "run_unit", lambda unit: ran.append(unit.seed) or run_unit(unit))
    assert cli(*command)[0] == 0
    assert ran == [0, 2, 3, 4]  # The first one shows that the policy has not changed.
    pd.testing.assert_frame_equal(stored("out"), scores(bench(["held:Held"])))


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_policy_that_raises_loses_nothing_else(jobs, cli, small_flags, tmp_path):
    (tmp_path / "faulty.py").write_text("def act(observation):\n    raise KeyError('<oops>')\n")
    status, _, errors = cli(
        "benchmark", *small_flags, "--policies", "faulty:act", "uc", "--jobs", jobs, "--out", "out"
    )
    assert status == 1
    assert "Traceback" in errors
    assert 'faulty.py", line 2' in errors
    assert stored("out").policy.tolist() == ["uc"] * 15
    assert "&lt;oops&gt;" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_a_failure_in_python_carries_the_other_results(bench):
    with pytest.raises(PolicyError, match="action must have shape") as caught:
        bench({"short": lambda _: np.zeros(3), "uc": "uc"}, [0])
    assert len(caught.value.results) == 3


def test_local_processes_equal_a_serial_run(bench):
    policies = {"lru": "lru", "random": "random", "mine": lambda observation: observation[:60]}
    pd.testing.assert_frame_equal(scores(bench(policies, jobs=2)), scores(bench(policies)))


def test_a_dask_cluster_survives_a_lost_worker_and_reports_other_faults(
    held, bench, small_flags, tmp_path, monkeypatch
):
    pytest.importorskip("distributed")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    dask, local = (
        [sys.executable, "-m", "dask"],
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    file = tmp_path / "scheduler.json"
    scheduler = held(*dask, "scheduler", *local, "--port", 0, "--scheduler-file", file)
    wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
    address = json.loads(file.read_text())["address"]
    workers = [held(*dask, "worker", address, *local, "--no-nanny", "--nthreads", 1) for _ in range(2)]
    client = held(
        *CLI,
        "benchmark",
        *small_flags,
        "--policies",
        "held:Held",
        "--seeds",
        "0-9",
        "--scheduler",
        address,
        "--out",
        "out",
    )
    wait_for(lambda: any(tmp_path.glob("waiting-*")))
    next(worker for worker in workers if (tmp_path / f"waiting-{worker.pid}").exists()).kill()
    (tmp_path / "hold").unlink()
    assert client.wait(300) == 0
    pd.testing.assert_frame_equal(stored("out"), scores(bench(["held:Held"], range(10))))

    with (
        monkeypatch.context() as patch,
        pytest.raises(ValueError, match=r"Dask worker .* numpy is .* '1.0' here"),
    ):
        patch.setattr("csn_gym._util.workers.versions", lambda: versions() | {"numpy": "1.0"})
        bench(["uc"], [0], scheduler=address)

    for path in tmp_path.glob("waiting-*"):
        path.unlink()
    (tmp_path / "hold").touch()
    threading.Thread(
        target=lambda: wait_for(lambda: any(tmp_path.glob("waiting-*"))) or scheduler.kill()
    ).start()
    with pytest.raises(ConnectionError, match=r"scheduler .* was lost"):
        bench(["held:Held"], [2], scheduler=address)


def test_a_dead_worker_takes_only_its_own_episode(bench):
    with pytest.raises(PolicyError, match=r"'dies' failed in 1 of .*\n.*worker process died") as caught:
        bench({"dies": lambda _: os._exit(9), "uc": "uc", "none": "none", "lru": "lru"}, [0], jobs=2)
    assert caught.value.results.policy.unique().tolist() == ["uc", "none", "lru"]


def test_an_object_that_cannot_reach_a_worker_is_refused_at_once(bench, tmp_path):
    lock = threading.Lock()
    with pytest.raises(ValueError, match=r"policy 'mine' cannot be sent.*jobs=1"):
        bench({"mine": lambda _: lock}, jobs=2, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_time_spent_compiling_is_no_part_of_a_decision(small, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(jit, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    monkeypatch.setattr(jit_cache.progress, "seconds", 0.0)

    def act(observation):
        clock[0] += 61
        jit_cache.progress.seconds += 60
        return np.zeros(60)

    assert [row["decision_s"] for row in loop.run_episode(CacheEnv(**small), act, 0)] == pytest.approx(
        [1] * 3
    )
