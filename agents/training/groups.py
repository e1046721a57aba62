"""The networks in which an agent trains, as the rows of a vector env of any library. Needs no torch."""

from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from csn_gym._util.aliases import Array, Info
from csn_gym._util.checks import whole
from csn_gym.agents.training.recipe import training_seed
from csn_gym.observation import observe
from csn_gym.scoring.contracts import Spaces
from csn_gym.scoring.envs import Env, core_of


class Turn(NamedTuple):
    """One step of one network. After the end of an episode, `observations` begin the next."""

    observations: Any  # one for each of its rows
    reward: float | Array
    terminated: bool
    truncated: bool
    info: Info
    final: Any = None  # the last observations of an episode that has ended
    reset_info: Info | None = None


class Group:
    """Networks that are reset together. This plain one is one env in one row.

    Attributes:
        spaces: Those of a row.
        n_rows: Of each network.
        cuts_episodes: Whether it has ended an episode that went on in the env.
    """

    n_rows = 1
    cuts_episodes = False

    def __init__(self, env: Env) -> None:
        self.envs = [env]
        self.spaces: Spaces = env.observation_space, env.action_space

    def reset(self, **keywords: Any) -> list[tuple[Any, Info]]:
        """The observations and the info of each network."""
        observation, info = self.envs[0].reset(**keywords)
        return [(self._rows(observation), info)]

    def step(self, actions: Sequence[Any]) -> list[Turn]:
        turn = self._turn(actions)
        if not (turn.terminated or turn.truncated):
            return [turn]
        [(first, reset_info)] = self.reset()
        return [turn._replace(observations=first, final=turn.observations, reset_info=reset_info)]

    def _rows(self, observation: Any) -> Any:
        return [observation]

    def _turn(self, actions: Sequence[Any]) -> Turn:
        observation, reward, terminated, truncated, info = self.envs[0].step(actions[0])
        return Turn([observation], float(reward), terminated, truncated, info)


class Parts(Group):
    """One network with a row for each SBS, or for each pair of a file and an SBS.

    `spaces` are those of a row. A pair gets its own credit, and the SBSs share the reward.
    """

    def __init__(self, env: Env, spaces: Spaces) -> None:
        super().__init__(env)
        self.spaces = spaces
        self.n_rows = gym.spaces.flatdim(env.observation_space) // gym.spaces.flatdim(spaces[0])

    def _rows(self, observation: Array) -> Array:
        return observation.reshape(self.n_rows, -1)

    def _turn(self, actions: Sequence[Any]) -> Turn:
        env = self.envs[0]
        joint = np.reshape(actions, env.action_space.shape or ())
        observation, reward, terminated, truncated, info = env.step(joint)
        rewards = np.ravel(info.get("pair_reward", reward))
        shown = {name: value for name, value in info.items() if not isinstance(value, np.ndarray)}
        if terminated or truncated:
            shown["final_state"] = observe(core_of(env).simulator)
        return Turn(self._rows(observation), rewards, terminated, truncated, shown)


class Networks:
    """All groups of a training. Whatever seeds it is given, it meets no network of a validation or a test.

    Attributes:
        envs: That of each network.
        rows: Those of each network.
        network_of_row: (rows,) its number.
        steps: The decisions that all networks have taken, however many rows share one.
    """

    def __init__(self, groups: Sequence[Group], run_seed: int = 0) -> None:
        self.groups = groups
        self.spaces = groups[0].spaces
        self.envs = [env for group in groups for env in group.envs]
        counts = [group.n_rows for group in groups for _ in group.envs]
        ends = np.cumsum(counts).tolist()
        self.rows = [slice(end - count, end) for end, count in zip(ends, counts, strict=True)]
        self.network_of_row = np.repeat(np.arange(len(counts)), counts)
        self.n_rows: int = ends[-1]
        self.steps = 0
        self._run_seed = run_seed
        self._has_begun = False
        n_networks = len(groups[0].envs)
        self._group_rows = [
            slice(self.rows[first].start, self.rows[first + n_networks - 1].stop)
            for first in range(0, len(self.envs), n_networks)
        ]

    def reset(self, seeds: Sequence[int | None], options: Sequence[Info | None]) -> tuple[Any, list[Info]]:
        """Both are given for each row, and a group takes those of its first. Each network has one info."""
        started = []
        for group, rows in zip(self.groups, self._group_rows, strict=True):
            seed = seeds[rows.start]
            if seed is None and not self._has_begun:
                seed = rows.start
            if seed is not None:
                seed = training_seed(self._run_seed, whole("a seed", seed, 0, 2**64))
            chosen = {"options": options[rows.start]} if options[rows.start] else {}
            started += group.reset(seed=seed, **chosen)
        self._has_begun = True
        return self._batch([observations for observations, _ in started]), [info for _, info in started]

    def step(self, actions: Any) -> tuple[Any, Array, list[Turn]]:
        """The rows' observations and rewards, and the `Turn` of each network."""
        if len(actions) != self.n_rows:
            raise ValueError(f"step takes an action for each of the {self.n_rows} envs, got {len(actions)}")
        turns = []
        for group, rows in zip(self.groups, self._group_rows, strict=True):
            turns += group.step(actions[rows])
        self.steps += len(turns)
        rewards = np.empty(self.n_rows, np.float32)
        for turn, rows in zip(turns, self.rows, strict=True):
            rewards[rows] = turn.reward
        return self._batch([turn.observations for turn in turns]), rewards, turns

    def _batch(self, parts: list[Any]) -> Any:
        space = self.spaces[0]
        if isinstance(space, gym.spaces.Box):
            return np.concatenate(parts, dtype=space.dtype)
        batch: Any = create_empty_array(space, self.n_rows)
        return concatenate(space, list(chain(*parts)), batch)
