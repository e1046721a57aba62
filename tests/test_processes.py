"""Imports, threads and vector envs: whatever needs a process of its own."""

import multiprocessing
import threading
import time

import gymnasium as gym
import numpy as np
import pytest
from helpers import python

from csn_gym import CacheEnv
from csn_gym._util.threads import on_threads
from csn_gym.delivery import compiled


def test_the_env_needs_no_import_and_loads_nothing_heavy(tmp_path):
    for name in ("agents", "baselines"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text(
            "raise RuntimeError('the user has a folder of this name')"
        )
    done = python(
        """
        import sys, gymnasium
        env = gymnasium.make("csn_gym:CSN-Cache-v0", slots_per_block=2)
        env.reset(); env.step(env.action_space.sample())
        import csn_gym.baselines
        print({"torch", "cvxpy", "matplotlib", "pandas"} & set(sys.modules))
        """,
        tmp_path,
    )
    assert done.stdout.strip() == "set()", done.stderr


@pytest.mark.parametrize("command", [["train"], ["benchmark", "--policies", "pretrained"]])
def test_without_torch_the_error_says_what_to_install(command, tmp_path):
    program = "import sys; sys.modules['torch'] = None; from csn_gym.cli import main\n"
    done = python(program + f"sys.exit(main({[*command, '--out', 'x']}))", tmp_path)
    assert done.returncode == 2
    assert "csn-gym[rl]" in done.stderr
    assert done.stderr.count("\n") == 1


def test_ctrl_c_lets_no_further_slot_start(monkeypatch):
    deliver, taken = compiled.deliver, []

    def interrupted(*arguments):
        deliver(*arguments)
        taken.append(int(arguments[10][0]))
        raise KeyboardInterrupt

    monkeypatch.setattr(compiled, "deliver", interrupted)
    with pytest.raises(KeyboardInterrupt):
        CacheEnv(n_sbs=25, users_per_pattern=20, threads=1).reset(seed=0)
    assert taken == [1]


def test_the_output_survives_a_terminal_that_has_only_ascii(small_flags, tmp_path):
    command = ["benchmark", "--policies", "uc", "--quiet", *small_flags, "--out", "größe"]
    done = python(
        f"from csn_gym.cli import main; exit(main({command!a}))", tmp_path, PYTHONIOENCODING="ascii"
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "+/-" in done.stdout


def _threads_that_run(threads):
    """Each task lasts long enough for the others to start beside it."""
    seen = set()
    on_threads(lambda: seen.add(threading.get_ident()) or time.sleep(0.2), threads, most=9)
    return len(seen)


def test_a_worker_process_takes_one_thread_unless_it_is_told_otherwise():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.map(_threads_that_run, [None, 3]) == [1, 3]


def test_an_error_in_any_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        on_threads(lambda: 1 / (threading.current_thread() is threading.main_thread()), threads=3, most=3)


def _after_the_parent_has_stepped(started, seed):
    env = started(seed, threads=2)
    return env.step(np.zeros(60))[1]


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_gymnasium_vector_envs(mode, small, started):
    expected = [_after_the_parent_has_stepped(started, seed) for seed in (5, 6)]
    envs = gym.make_vec("csn_gym:CSN-Cache-v0", 2, vectorization_mode=mode, **small)
    envs.reset(seed=5)
    rewards = [envs.step(np.zeros((2, 60), np.float32))[1] for _ in range(5)]
    envs.close()
    assert rewards[0].tolist() == expected


@pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
def test_sb3_subprocess_envs(method, small, started):
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    expected = [_after_the_parent_has_stepped(started, seed) for seed in (5, 6)]
    envs = vec_env.SubprocVecEnv([lambda: gym.make("csn_gym:CSN-Cache-v0", threads=2, **small)] * 2, method)
    envs.seed(5)
    envs.reset()
    rewards = envs.step(np.zeros((2, 60), np.float32))[1]
    envs.close()
    assert rewards == pytest.approx(expected)
