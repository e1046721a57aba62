"""Training networks as a Gymnasium `VectorEnv`. Needs no torch."""

from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from csn_gym._util.aliases import Array, Info
from csn_gym.agents.training.groups import Networks
from csn_gym.observation import Layout, observe
from csn_gym.scoring.envs import core_of


def _numbers(info: Info) -> Info:
    return {name: value for name, value in info.items() if isinstance(value, Real | dict)}


class GymnasiumEnvs(VectorEnv[Any, Any, Any]):
    """An env that ends is reset in the same step: `final_obs` and `final_info` hold how it ended.

    The infos hold each network's numbers, in all of its rows.

    Attributes:
        n_networks: Those behind the `num_envs` rows.
        network_of_row: (num_envs,) the network to which each row belongs.
        state_space: That of one network's `state`.
    """

    def __init__(self, networks: Networks) -> None:
        self.networks = networks
        self._rows: list[Any] = networks.rows
        self.metadata = {"autoreset_mode": AutoresetMode.SAME_STEP}
        self.num_envs = networks.n_rows
        self.n_networks = len(networks.envs)
        self.network_of_row = networks.network_of_row
        self.single_observation_space, self.single_action_space = networks.spaces
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        configs = [core_of(env).config for env in networks.envs]
        self._state_size = max(Layout(each.n_users, each.n_files, each.n_sbs).size for each in configs)
        self.state_space = gym.spaces.Box(-np.inf, np.inf, (self._state_size,), np.float32)

    def reset(self, *, seed: int | list[int] | None = None, options: Info | None = None) -> tuple[Any, Info]:
        seeds: Any = [None] * self.num_envs if seed is None else seed
        if isinstance(seed, int | np.integer):
            seeds = range(seed, seed + self.num_envs)
        observations, each_info = self.networks.reset(seeds, [options] * self.num_envs)
        infos: Info = {}
        for info, rows in zip(each_info, self._rows, strict=True):
            self._add_info(infos, _numbers(info), rows)
        return observations, infos

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, Info]:
        observations, rewards, turns = self.networks.step(np.asarray(actions))
        terminated = np.array([turn.terminated for turn in turns])[self.network_of_row]
        truncated = np.array([turn.truncated for turn in turns])[self.network_of_row]
        infos: Info = {}
        for turn, rows in zip(turns, self._rows, strict=True):
            if turn.final is None:
                self._add_info(infos, _numbers(turn.info), rows)
                continue
            self._add_info(infos, _numbers(turn.reset_info or {}) | {"final_info": _numbers(turn.info)}, rows)
            self._note_each(infos, "final_obs", turn.final, rows)
            if "final_state" in turn.info:
                states = [self._padded(turn.info["final_state"])] * len(turn.final)
                self._note_each(infos, "final_state", states, rows)
        return observations, rewards, terminated, truncated, infos

    def state(self) -> Array:
        """(n_networks, size) what `CSN-Cache-v0` shows of each network. A smaller one ends in zeros."""
        return np.array([self._padded(observe(core_of(env).simulator)) for env in self.networks.envs])

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """An attribute of each row's env, such as its `config` or its `feature_names`."""
        found = [env.get_wrapper_attr(name) for env in self.networks.envs]
        return tuple(found[network] for network in self.network_of_row)

    def close_extras(self, **keywords: Any) -> None:
        for env in self.networks.envs:
            env.close()

    def _padded(self, state: Array) -> Array:
        return np.pad(state, (0, self._state_size - len(state)))

    def _note_each(self, infos: Info, name: str, values: Any, rows: slice) -> None:
        column = infos.setdefault(name, np.full(self.num_envs, None))
        column[rows] = np.fromiter(values, object, len(values))
        infos.setdefault(f"_{name}", np.zeros(self.num_envs, bool))[rows] = True
