"""Time the solvers and the envs, side by side in one run."""

import multiprocessing
import platform
import subprocess
import sys
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

from csn_gym._util.jit import clock
from csn_gym._util.threads import available_cores
from csn_gym.baselines import MostPopular, Priced, UniformCaching
from csn_gym.delivery.problem import Problem, SolverOptions, is_feasible
from csn_gym.delivery.solve import solve
from csn_gym.scoring.envs import make_env
from csn_gym.scoring.loop import mean_power_w, run_episode
from csn_gym.studies.sample_slots import draw_slot

ALGORITHM_1 = SolverOptions(iterations=30, sweeps=100, scaled_bound=False, refine=False)
_SOLVERS = {
    "cccp": ("cccp", SolverOptions()),
    "cccp, effort=4": ("cccp", SolverOptions(effort=4)),
    "cccp, effort=0": ("cccp", SolverOptions(effort=0)),
    "cccp, refine=False": ("cccp", SolverOptions(refine=False)),
    "cccp, penalty=0": ("cccp", SolverOptions(penalty=0)),
    "cccp, Algorithm 1's schedule": ("cccp", ALGORITHM_1),
    "greedy": ("greedy", SolverOptions()),
    "cccp-cvxpy": ("cccp-cvxpy", SolverOptions()),
}
_ENVS: list[tuple[str, dict[str, Any]]] = [
    ("CSN-Cache-v0", {}),
    ("CSN-Cache-v0", {"threads": 1}),
    ("CSN-Cache-v0", {"solver": "greedy"}),
    ("CSN-Cache-Fast-v0", {}),
    ("CSN-Cache-Dense-v0", {}),
    ("CSN-Cache-Dense-v0", {"channel_error": 0.1}),
    ("CSN-Cache-Dense-v0", {"channel_error": 0.3}),
    ("CSN-Cache-Dense-v0", {"fronthaul_limit_bps": 2.1e7}),
    ("CSN-Cache-Dynamic-v0", {"fast": True}),
]
_SIZES: list[dict[str, Any]] = [
    {},
    {"n_files": 1000},
    {"n_sbs": 19},
    {"n_sbs": 12, "users_per_pattern": 8},
    {"n_sbs": 19, "users_per_pattern": 16},
    {"n_sbs": 64, "users_per_pattern": 40, "cell_edge_m": 3000},
]


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.machine()
    return f"{processor}, {available_cores()} cores, Python {platform.python_version()}"


def _label(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items()) or "defaults"


def _timed_solve(problem: Problem, solver: str, options: SolverOptions) -> dict[str, float]:
    start = clock()
    found = solve(problem, solver, options)
    seconds = clock() - start
    feasible = is_feasible(problem, found.beamformers, found.served)
    return {"seconds": seconds, "watts": found.power_w, "infeasible": not feasible}


def _solvers(scenario: str, n_slots: int, n_reference: int) -> pd.DataFrame:
    """Power and time are relative to `cccp` on the same slots. The reference gets the first few."""
    problems = [draw_slot(seed, scenario=scenario) for seed in range(n_slots)]
    runs = {}
    for name, (solver, options) in _SOLVERS.items():
        if own := problems[: n_reference if solver == "cccp-cvxpy" else n_slots]:
            runs[name] = pd.DataFrame([_timed_solve(problem, solver, options) for problem in own])
    rows = []
    for name, run in runs.items():
        base = runs["cccp"][: len(run)]
        rows.append(
            {
                "solver": name,
                "slots": len(run),
                "ms per slot": 1000 * run.seconds.mean(),
                "time / cccp's": run.seconds.sum() / base.seconds.sum(),
                "power / cccp's": run.watts.sum() / base.watts.sum(),
                "in the worst slot": (run.watts / base.watts).max(),
                "infeasible": int(run.infeasible.sum()),
            }
        )
    return pd.DataFrame(rows)


def _envs(n_episodes: int, settings: dict[str, Any]) -> pd.DataFrame:
    """Whole episodes under the `popular` policy, resets and its decisions included."""
    rows = []
    for env_id, own in _ENVS:
        env = make_env(env_id, settings | own)
        start = clock()
        watts = mean_power_w(env, MostPopular(), range(n_episodes))
        rate = n_episodes * env.config.blocks_per_episode / (clock() - start)
        rows.append({"env": env_id, "keywords": _label(own), "steps per second": rate, "mean W": watts})
    table = pd.DataFrame(rows)
    return table.assign(**{"speed / the first's": table["steps per second"] / rows[0]["steps per second"]})


def _block_seconds(settings: dict[str, Any]) -> float:
    """The mean of a reset and one step, under uniform caching."""
    env = make_env("CSN-Cache-v0", {"blocks_per_episode": 1, **settings})
    start = clock()
    mean_power_w(env, UniformCaching(), [0])
    return (clock() - start) / 2


def _growth(sizes: list[dict[str, Any]]) -> pd.DataFrame:
    """Memory is what Python and NumPy allocate. `priced`'s first decision is its slowest."""
    rows = []
    for settings in sizes:
        fast = settings | {"fast": True, "blocks_per_episode": 1}
        (first,) = run_episode(make_env("CSN-Cache-v0", fast), Priced(), 0)
        row = {
            "keywords": _label(settings),
            "seconds per block": _block_seconds(settings),
            "with fast=True": _block_seconds(fast),
            "priced's first decision": first["decision_s"],
        }
        tracemalloc.start()
        _block_seconds(settings)
        rows.append(row | {"peak MB": tracemalloc.get_traced_memory()[1] / 1e6})
        tracemalloc.stop()
    return pd.DataFrame(rows)


def _interfaces(n_steps: int) -> pd.DataFrame:
    """Random actions on the fast estimate, resets included."""
    rows = []
    for env_id in ("CSN-Cache-Fast-v0", "CSN-Cache-Ranked-v0", "CSN-Replace-v0"):
        env = gym.make(env_id, fast=True)
        ended = True
        env.action_space.seed(0)
        actions = [env.action_space.sample() for _ in range(n_steps * (20 if "Replace" in env_id else 1))]
        start = clock()
        for step, action in enumerate(actions):
            if ended:
                env.reset(seed=step)
            ended = env.step(action)[3]
        rows.append({"env": env_id, "ms per step": 1000 * (clock() - start) / len(actions)})
    return pd.DataFrame(rows)


def _step_seconds(threads: int, n_steps: int) -> float:
    env = make_env("CSN-Cache-v0", {"threads": threads})
    env.reset(seed=0)
    action = env.action_from_cache(env.storage.uniform())
    start = clock()
    for _ in range(n_steps):
        env.step(action)
    return clock() - start


def _cores(n_steps: int, n_rounds: int) -> pd.DataFrame:
    """The same steps on one thread, on two threads, and twice in two processes, taken in turns."""
    seconds = np.zeros(3)
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        pool.starmap(_step_seconds, [(1, 1)] * 2, chunksize=1)
        for _ in range(n_rounds):
            seconds[0] += _step_seconds(1, n_steps)
            seconds[1] += _step_seconds(2, n_steps)
            seconds[2] += np.mean(pool.starmap(_step_seconds, [(1, n_steps)] * 2, chunksize=1)) / 2
    return pd.DataFrame([seconds[0] / seconds[1:]], columns=["2 threads / 1", "2 processes / 1"])


def _start_up() -> pd.DataFrame:
    program = "import gymnasium as g; e = g.make('csn_gym:CSN-Cache-v0')\n"
    program += "e.reset(); e.step(e.action_space.sample())"
    start = clock()
    subprocess.run([sys.executable, "-c", program], check=True)
    return pd.DataFrame({"seconds from a new process to the first step": [clock() - start]})


def measure(quick: bool) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each table, with its title, as it is ready."""
    yield "Solvers", _solvers("paper", *((4, 0) if quick else (200, 20)))
    yield "Solvers in the dense scenario", _solvers("dense", 4 if quick else 200, 0)
    yield "Envs", _envs(1, {"blocks_per_episode": 2}) if quick else _envs(10, {})
    yield "Interfaces", _interfaces(10 if quick else 400)
    yield "Cores", _cores(*((1, 1) if quick else (4, 6)))
    yield "Growth", _growth(_SIZES[:2] if quick else _SIZES)
    yield "Start-up", _start_up()
