"""Write the examples that pin a release: `python write.py FOLDER`, with that release installed.

It uses public names only. The folders that it has written never change.
"""

import argparse
import inspect
import json
import os
import shutil
import sys
import zipfile
from importlib import import_module
from importlib.resources import files
from pathlib import Path

import gymnasium as gym
import numpy as np
from scipy.io import savemat

from csn_gym.benchmark import run
from csn_gym.cli import main
from csn_gym.cli.parser import build_parser
from csn_gym.wrappers import MeasuredView, SwapView

MODULES = ("delivery", "baselines", "benchmark", "agents", "wrappers", "replacement", "multi_agent")
PACKAGES = ["csn_gym", *(f"csn_gym.{name}" for name in MODULES)]
SMALL = {"n_sbs": 3, "n_files": 12, "n_patterns": 2, "users_per_pattern": 2, "cell_edge_m": 600}
SMALL |= {"slots_per_block": 10, "blocks_per_episode": 2}
FLAGS = ["--quiet", "--set", *(f"{key}={value}" for key, value in SMALL.items())]
PLUGINS = {name: f"release_plugins:{name}" for name in ("fading", "demand", "mobility")}
PLUGIN_MODULE = '''"""Plug-ins and a policy, as a user of this release wrote them."""

import numpy as np

from csn_gym import Policy


def fading(rng, shape):
    return 0.8 + 0.4 * (rng.normal(size=(*shape, 2)) @ [1, 1j])


def mobility(rng, user_xy, block):
    return user_xy + 20 * rng.normal(size=user_xy.shape)


class demand:
    def __init__(self, rng, config):
        self.config = config
        self.top = rng.integers(config.n_files)
        self.sizes = np.linspace(1, 2, config.n_files)

    def requests(self, rng):
        shape = self.config.slots_per_block, self.config.n_users
        return (self.top + rng.geometric(0.4, shape)) % self.config.n_files

    def following(self, rng):
        self.top += 1


class EvictOldest(Policy):
    interface = "replace"

    def act(self, observation):
        return 1


class MostRequested(Policy):
    def act(self, observation):
        requests = self.env.split_observation(observation).running_requests.sum(axis=0)
        return self.env.action_from_cache(self.env.storage.knapsack(requests[:, None]))
'''
WORLDS = {
    "default": {},
    "odd": {"n_sbs": 9, "n_antennas": 2, "n_files": 31, "n_patterns": 3, "network_seed": 5},
    "moving": {"user_step_m": 70 / 3, "popularity_drift": 0.2, "new_files_per_block": 3, "cell_edge_m": 300},
    "trace": SMALL | {"trace": "log.csv"},
    "tastes": SMALL | {"trace": "log.csv", "trace_users": "taste", "trace_library_part": [0, 0.8]},
    "layout": {"sbs_xy": [[-200, 0], [200, 0]], "user_xy": [[-300, 50], [0, 80], [250, -60]]},
    "gains": {"path_gain_db": [[-110, -120], [-125, -105]], "fetch_by_size": True, "user_step_m": 0},
    "plug-ins": SMALL | PLUGINS,
    "npz": {"channels": "street.npz", "users_per_pattern": 2, "user_step_m": 0},
    "mat": {"channels": "street.mat", "load": 0.6, "size_sigma": 0.5, "user_step_m": 0},
}
SCENARIOS = ("long-tail", "cell-free", "sizes", "dense-dynamic", "munich")
SCENARIOS += ("cold-start", "churn", "dense-churn", "costly-refill")
RUNS = {"ppo": ["--steps", "256"], "sac": ["--algo", "sac", "--steps", "272"]}
RUNS["mlp"] = ["--policy", "mlp", "--steps", "0"]
RUNS["ranked"] = ["--policy", "ranked", "--steps", "256"]
RUNS["dqn"] = ["--algo", "dqn", "--steps", "1104"]
RUNS["rounds"] = ["--rounds", "2", "--steps", "256"]
RUNS["anywhere"] = ["--random-worlds", "--steps", "256"]
RUNS["long"] = ["--long-suite", "--steps", "256"]
TINY_NETWORK = ["--hyperparams", "gamma:0.5", "n_epochs:2", "policy_kwargs:dict(net_arch=[4])"]
RUNS["swaps"] = ["--policy", "swaps", "--steps", "256", *TINY_NETWORK]
RUNS["tuned"] = ["--steps", "256", "--hyperparams", "ent_coef:0.1", "policy_kwargs:dict(net_arch=[4])"]


def arguments(thing):
    """[name, kind, default] of each parameter."""
    found = inspect.signature(thing).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def surface():
    """Every public name with its arguments, and every command's flags."""
    names = {}
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            thing, path = getattr(package, name), f"{package.__name__}:{name}"
            names[path] = arguments(thing) if callable(thing) else []
            for member in dir(thing) if isinstance(thing, type) else ():
                value = inspect.getattr_static(thing, member)
                function = getattr(value, "fget", None) or getattr(value, "func", None) or value
                if member[0] != "_" and str(getattr(function, "__module__", "")).startswith("csn_gym"):
                    called = getattr(thing, member)
                    names[f"{path}.{member}"] = arguments(called) if callable(called) else []
    (commands,) = (a.choices for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                names[f"csn-gym {command} {flag}"] = []
                names |= {f"csn-gym {command} {flag} {choice}": [] for choice in action.choices or ()}
    return names


def checksum(array):
    """Every entry has its own weight in it."""
    flat = np.ravel(array)
    return float(abs(flat @ np.cos(np.arange(flat.size))))


def measured_view():
    """The shape of each entry, and a checksum of those that no solver or forecast decides."""
    env = MeasuredView(gym.make("CSN-Cache-v0", **SMALL))
    seen, _ = env.reset(seed=0)
    plain = ("recent_requests", "fading_requests", "sinr_target", "link_w", "near", "link_levels")
    return {name: [*seen[name].shape, checksum(seen[name]) * (name in plain)] for name in sorted(seen)}


def world(env_id, keywords, seed):
    """Checksums of the spaces and of three blocks."""
    env, sums = gym.make(env_id, **keywords), []
    env.reset(seed=seed)
    for space in (env.observation_space, env.action_space):
        bounds = (space.start, space.n) if isinstance(space, gym.spaces.Discrete) else (space.low, space.high)
        sums += [*space.shape, space.dtype.itemsize, *map(checksum, bounds)]
    for index in range(3):
        while env.unwrapped.last_block.index < index:
            env.step(np.zeros(env.action_space.shape, env.action_space.dtype))
        block = env.unwrapped.last_block
        parts = block.network.sbs_xy, block.network.user_xy, block.network.gain_db
        sums += map(checksum, (*parts, block.requests, block.channels, env.unwrapped.storage.sizes))
    return sums


def forget_this_machine(folder):
    """Drop what SB3 and TensorBoard note of the machine that trained a run."""
    shutil.rmtree(folder / "tensorboard", ignore_errors=True)
    for path in folder.glob("*.zip"):
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist() if name != "system_info.txt"}
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in parts.items():
                archive.writestr(name, content)


def write_normalised_model(folder):
    """A user's own zip, with its VecNormalize statistics beside it."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    envs = VecNormalize(make_vec_env("CSN-Cache-Ranked-v0", env_kwargs=SMALL))
    PPO("MlpPolicy", envs, n_steps=64, policy_kwargs={"net_arch": [8]}, seed=0).learn(64).save(folder / "ppo")
    envs.save(folder / "vecnormalize.pkl")
    forget_this_machine(folder)


def write_benchmark(config, folder, lines, settings):
    keywords = [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
    Path(config).write_text("\n".join(["format_version = 1", *lines, "[set]", *keywords]) + "\n")
    assert main(["benchmark", config, "--quiet", "--out", folder]) == 0


def write_channels():
    rng = np.random.default_rng(0)
    amplitude = 10 ** rng.uniform(-6.5, -5, (20, 3, 1))
    channels = amplitude * (rng.normal(size=(4, 20, 3, 2, 2)) @ [1, 1j])
    np.savez("street.npz", channels=channels, sbs_xy=rng.normal(0, 99, (3, 2)))
    savemat("street.mat", {"H": channels})


def write_suite():
    """The folder of each suite without its largest tables, and the rows that the release ships."""
    for name in ("suite", "long-suite"):
        command = ["benchmark", f"--{name}", "--policies", "release_plugins:MostRequested", "--quiet"]
        assert main([*command, "--out", name]) == 0
        Path(name, "results.csv").unlink()
        Path(name, "summary.csv").unlink()
        shutil.copy(files("csn_gym") / "data" / f"{name}.npz", f"{name}.npz")


def write_run_by_scenario():
    """A run whose agent does not fit all scenarios, and so has a folder for each."""
    short = ["--set", "slots_per_block=2", "blocks_per_episode=2", "--validation-episodes", "1"]
    command = ["train", "--suite", "--policy", "swaps", "--steps", "0", "--n-envs", "4", *TINY_NETWORK]
    assert main([*command, *short, "--quiet", "--out", "by-scenario"]) == 0
    for record in Path("by-scenario").glob("*/run.json"):
        forget_this_machine(record.parent)


def twins():
    """Checksums of what a program sees of a fork, and of twins inside the swap view."""
    from csn_gym.agents import twin_vec_env

    keywords = SMALL | {"update_cost": 1, "blocks_per_episode": 4}
    env = gym.make("CSN-Cache-v0", **keywords)
    env.reset(seed=0)
    fork = env.unwrapped.fork()
    envs = twin_vec_env(lambda: SwapView(gym.make("CSN-Cache-v0", **keywords)), n_envs=4, span=2)
    envs.seed(0)
    found = {"fork": [fork.step(np.zeros(36, np.float32))[1]], "reset": [checksum(envs.reset())]}
    for step in range(5):
        observations, rewards, dones, _ = envs.step(np.arange(step, step + 12).reshape(4, 3) % 6)
        found[f"step {step}"] = [checksum(observations), *rewards.tolist(), *map(int, dones)]
    return found


def write():
    write_channels()
    Path("release_plugins.py").write_text(PLUGIN_MODULE)
    sys.path.append(os.getcwd())
    rng = np.random.default_rng(0)
    rows = [(t, rng.integers(9), rng.zipf(1.4) % 15) for t in rng.permutation(400)]
    lines = [f"{t},u{user},film{item},{1 + item}\n" for t, user, item in rows]
    Path("log.csv").write_text("time,user,item,size\n" + "".join(lines))
    ids = [env_id for env_id in gym.registry if env_id.startswith("CSN-")]
    worlds = [
        {"id": env_id, "keywords": keywords, "seed": seed, "sums": world(env_id, keywords, seed)}
        for env_id in ids
        for keywords in WORLDS.values()
        for seed in (0, 2**40 + 7)
    ]
    for name in SCENARIOS:
        case = {"id": "CSN-Cache-v0", "keywords": {"scenario": name}, "seed": 3}
        worlds.append(case | {"sums": world(*case.values())})
    assert main(["record", "--expert", "popular", "--episodes", "4", "--out", "demos.npz", *FLAGS]) == 0
    for name, flags in RUNS.items():
        assert main(["train", "--validation-episodes", "1", "--out", name, *flags, *FLAGS]) == 0
        forget_this_machine(Path(name))
    shutil.copy("ppo/weights.npz", "weights.npz")
    Path("normalised").mkdir()
    write_normalised_model(Path("normalised"))
    lines = ['env = "CSN-Cache-Dynamic-v0"', 'policies = ["lru", "optimizer", "ppo"]', "seeds = [0, 1]"]
    write_benchmark("config.toml", "benchmark", [*lines, "[sweep]", "update_cost = [0, 1]"], SMALL)
    policies = ["uc", "ranked", "dqn", "normalised/ppo.zip", "release_plugins:EvictOldest"]
    lines = [
        f"policies = {json.dumps(policies)}",
        "seeds = [0, 1]",
        'metric = "hit_rate"',
        'reference = "uc"',
    ]
    write_benchmark("plugins.toml", "plugins", lines, SMALL | PLUGINS)
    lines = ['policies = ["uc", "optimizer"]', "seeds = [0, 1]"]
    short = {"slots_per_block": 10, "blocks_per_episode": 2}
    write_benchmark("street.toml", "street", lines, short | WORLDS["npz"])
    write_suite()
    write_run_by_scenario()
    agents = ["weights.npz", "normalised/ppo.zip", *RUNS, *(f"{name}/checkpoint.zip" for name in RUNS)]
    scores = run(agents, [0, 1], settings=SMALL, progress=False).groupby("policy").power_w.mean().to_dict()
    records = {"surface": surface(), "worlds": dict(enumerate(worlds)), "scores": scores}
    for name, content in (records | {"measured": measured_view(), "twins": twins()}).items():
        entries = ",\n".join(f"{json.dumps(str(k))}: {json.dumps(v)}" for k, v in content.items())
        Path(f"{name}.json").write_text("{\n" + entries + "\n}\n")
    for path in [*Path().rglob(".lock"), *Path().rglob("*.png"), *Path().rglob("*.html")]:
        path.unlink()
    shutil.rmtree("__pycache__", ignore_errors=True)


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True)
    os.chdir(sys.argv[1])
    write()
