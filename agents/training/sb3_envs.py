"""Training networks as a Stable-Baselines3 `VecEnv`."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from csn_gym._util.aliases import Array, Info
from csn_gym.agents.training.groups import Networks, Turn


def _infos(turn: Turn) -> list[Info]:
    """One for each row. The first has the network's own, so that SB3 logs each episode once."""
    ending = {"TimeLimit.truncated": turn.truncated and not turn.terminated}
    if turn.final is None:
        infos = [dict(ending) for _ in range(len(turn.observations))]
    else:
        infos = [{**ending, "terminal_observation": observation} for observation in turn.final]
    infos[0] = turn.info | infos[0]
    return infos


class SB3Envs(DummyVecEnv):
    """Each row's env is that of its network."""

    def __init__(self, networks: Networks) -> None:
        self.networks = networks
        self.envs = [networks.envs[network] for network in networks.network_of_row]
        VecEnv.__init__(self, networks.n_rows, *networks.spaces)
        self.metadata = self.envs[0].metadata

    @property
    def cuts_episodes(self) -> bool:
        """Whether SB3 has seen an episode end where the env's episode went on."""
        return any(group.cuts_episodes for group in self.networks.groups)

    def reset(self) -> Any:
        observations, infos = self.networks.reset(self._seeds, self._options)
        self.reset_infos = [infos[network] for network in self.networks.network_of_row]
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_wait(self) -> tuple[Any, Array, Array, list[Info]]:
        observations, rewards, turns = self.networks.step(self.actions)
        for turn, rows in zip(turns, self.networks.rows, strict=True):
            if turn.reset_info is not None:
                self.reset_infos[rows] = [turn.reset_info] * len(turn.observations)
        dones = np.array([turn.final is not None for turn in turns])[self.networks.network_of_row]
        return observations, rewards, dones, [info for turn in turns for info in _infos(turn)]
