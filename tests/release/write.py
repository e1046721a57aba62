"""Write the examples that pin a release: `python write.py VERSION.tar.xz`, with that release installed.

The archives that it has written never change.
"""

import json
import os
import shutil
import sys
import tarfile
import tempfile
import zipfile
from contextlib import chdir
from importlib.resources import files
from pathlib import Path

import gymnasium as gym
import numpy as np
from scipy.io import savemat

from csn_gym.benchmark import run
from csn_gym.cli import main
from csn_gym.wrappers import MeasuredView, SwapView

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


def make(envs, seed):
    from stable_baselines3 import A2C
    from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

    envs = VecFrameStack(VecNormalize(envs), 2)
    return A2C("MlpPolicy", envs, policy_kwargs={"net_arch": [4]}, seed=seed)


def make_for_pairs(envs, seed):
    from stable_baselines3 import A2C

    return A2C("MlpPolicy", envs, gamma=0, learning_rate=0.05, policy_kwargs={"net_arch": [4]}, seed=seed)


def learn(envs, seed):
    weights = np.random.default_rng(seed).random((envs.single_observation_space.shape[0], 1))
    observations, _ = envs.reset(seed=seed)
    while True:
        yield lambda batch: batch @ weights
        observations = envs.step(observations @ weights)[0]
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
RUNS["method"] = ["--method", "release_plugins:make", "--interface", "swaps", "--steps", "320"]
RUNS["pairs"] = ["--method", "release_plugins:make_for_pairs", "--interface", "pairs", "--steps", "80"]
RUNS["cloned"] = ["--demos", "demos.npz", "--clone-epochs", "2", "--steps", "256"]
RUNS["tuned"] = ["--steps", "256", "--hyperparams", "ent_coef:0.1"]
# In this world the defaults for the library, the sizes, the noise and the reference all have an effect.
SHOP = SMALL | {"trace": "shop.csv", "bandwidth_hz": 2e7, "update_cost": 1}
REFILLS = SMALL | {"update_cost": 1}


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


def outputs(path):
    """Checksums of what an agent's network computes, before any choice, where a refill costs power."""
    import torch

    from csn_gym.agents import load_agent

    agent = load_agent(path)
    if not hasattr(agent, "model"):
        env = gym.make("CSN-Cache-v0", **REFILLS).unwrapped
        observation, _ = env.reset(seed=0)
        agent.reset(env)
        network = agent.network
        views = env.split_observation(torch.from_numpy(observation)[None])
        if not hasattr(network, "logits"):
            return [checksum(network(views).detach())]
        from csn_gym.agents.networks.constants import constants_of

        return [checksum(network.logits(views, torch.from_numpy(constants_of(env.config))[None]).detach())]
    policy = getattr(agent.model, "policy", agent.model)
    inputs = torch.cos(torch.arange(policy.observation_space.shape[0]))[None].abs()
    if hasattr(policy, "q_net"):
        return [checksum(policy.q_net(inputs).detach())]
    hidden = policy.mlp_extractor.forward_actor(inputs)
    return [checksum(policy.action_net(hidden).detach()), checksum(policy.predict_values(inputs).detach())]


def all_outputs():
    """Of every network in the current folder."""
    paths = sorted([*Path().rglob("weights.npz"), *Path().rglob("*.zip")])
    return {path.as_posix(): outputs(path) for path in paths}


def write_record(name, content):
    entries = ",\n".join(f"{json.dumps(str(k))}: {json.dumps(v)}" for k, v in content.items())
    Path(f"{name}.json").write_text("{\n" + entries + "\n}\n")


def write_shop():
    """A benchmark and a run on a log with sizes and with visitors who are not logged in."""
    rng = np.random.default_rng(1)
    users = np.where(rng.random(1500) < 0.6, "NA", rng.integers(30, size=1500).astype(str))
    items = rng.zipf(1.3, 1500) % 25 + np.arange(1500) // 200
    sizes = (1 + items) ** 2 * rng.integers(1, 4, 1500)
    lines = [",".join(map(str, row)) + "\n" for row in zip(range(1500), users, items, sizes, strict=True)]
    Path("shop.csv").write_text("time,user,item,size\n" + "".join(lines))
    write_benchmark("shop.toml", "shop", ['policies = ["lru", "optimizer"]', "seeds = [0, 1]"], SHOP)
    settings = [f"{key}={value}" for key, value in SHOP.items()]
    command = ["train", "--policy", "swaps", "--steps", "256", "--validation-episodes", "1", *TINY_NETWORK]
    assert main([*command, "--quiet", "--out", "on-shop", "--set", *settings]) == 0
    assert main([*command, "--seeds", "0-1", "--out", "seeds", *FLAGS]) == 0
    for folder in ("on-shop", "seeds/seed-0", "seeds/seed-1"):
        forget_this_machine(Path(folder))


def pack(folder, archive):
    """The archive says nothing of who wrote it, or when."""

    def anonymous(member):
        return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)

    with tarfile.open(archive, "w:xz") as file:
        for path in sorted(Path(folder).iterdir()):
            file.add(path, path.name, filter=anonymous)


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
    loop = ["--loop", "release_plugins:learn", "--interface", "pairs-plain", "--steps", "8"]
    assert main(["train", *loop, "--validation-episodes", "1", "--out", "loop", *FLAGS]) == 0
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
    write_shop()
    agents = ["weights.npz", "normalised/ppo.zip", *RUNS, *(f"{name}/checkpoint.zip" for name in RUNS)]
    agents.append("loop")
    scores = run(agents, [0, 1], settings=SMALL, progress=False).groupby("policy").power_w.mean().to_dict()
    write_record("scores", scores)
    write_record("outputs", all_outputs())
    write_record("worlds", dict(enumerate(worlds)))
    write_record("measured", measured_view())
    write_record("twins", twins())
    for pattern in (".lock", "*.png", "*.pdf", "*.html"):
        for path in list(Path().rglob(pattern)):
            path.unlink()
    shutil.rmtree("__pycache__", ignore_errors=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        with chdir(scratch):
            write()
        pack(scratch, sys.argv[1])
