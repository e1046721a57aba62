"""The shared network as a policy."""

import copy
from typing import Any, Self

import gymnasium as gym
import numpy as np
import torch

from csn_gym._util.aliases import Array
from csn_gym._util.threads import one_torch_thread
from csn_gym.agents.networks.constants import constants_of
from csn_gym.agents.networks.shared import ScoreNetwork, greedy_action
from csn_gym.agents.networks.shared_planning import PlanningNetwork, with_noise
from csn_gym.observation import Views, action_for
from csn_gym.policy import BlockPolicy


class NetworkPolicy(BlockPolicy):
    """Acts by a `ScoreNetwork`, from the observation alone, on an env of any size."""

    can_sample = True

    def __init__(self, network: ScoreNetwork) -> None:
        self.network = network

    def acting(self, deterministic: bool) -> Self:
        if not deterministic:
            raise ValueError("these weights do not hold the noise of their training: to sample, give the zip")
        return self

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        self._gain: Array = np.zeros(0)

    def act(self, observation: Array) -> Array:
        views = self.env.split_observation(np.array([observation], np.float32))
        with one_torch_thread(), torch.inference_mode():
            tensors = Views(*map(torch.from_numpy, views))
            if not np.array_equal(views.gain, self._gain):
                self._gain = views.gain
                self._geometry = self.network.geometry(tensors.gain)
            scores = self.network(tensors, self._geometry)
        return greedy_action(scores.numpy(), views)[0]


class PlanningAgent(BlockPolicy):
    """Acts by a `PlanningNetwork`, from the observation and the env's constants, on an env of any size."""

    can_sample = True

    def __init__(self, network: PlanningNetwork, deterministic: bool = True) -> None:
        self.network = network
        self.deterministic = deterministic

    def acting(self, deterministic: bool) -> Self:
        """The same agent, with its most likely actions or with those by which it explores."""
        agent = self if deterministic == self.deterministic else copy.copy(self)
        agent.deterministic = deterministic
        return agent

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        self._constants = torch.from_numpy(constants_of(self.env.config))[None]

    def act(self, observation: Array) -> Array:
        env = self.env
        views = env.split_observation(torch.tensor(observation, dtype=torch.float32)[None])
        with one_torch_thread(), torch.inference_mode():
            logits = self.network.logits(views, self._constants)[0]
            wishes = (logits if self.deterministic else with_noise(logits)).numpy().T
        return action_for(env.storage.chosen(wishes, env.last_outcome.cache, env.config.update_cost))
