"""A compact view in which an entry means a rank, not a file."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from csn_gym._base_env import BaseEnv, blocks_seed
from csn_gym._util.aliases import Array
from csn_gym._util.checks import finite_array, whole
from csn_gym.config import Config
from csn_gym.model.block import Block
from csn_gym.model.network import association, is_dense_world, overlap
from csn_gym.model.storage import Storage
from csn_gym.observation import GAIN_SCALE_DB, action_for
from csn_gym.wrappers._layers import block_core

FEATURES = 4  # of each candidate
# Candidates per file that fits the storage. More leave more choice, and are slower to learn. In a
# dense network the SBSs should hold different files, so each needs a longer list.
CANDIDATES_PER_FILE = 1.5
DENSE_CANDIDATES_PER_FILE = 2.25
LOG_RANGE = 5.0  # the natural log of the demand ratio that maps to 1


def agent_names(config: Config) -> list[str]:
    """What the SBSs are called when each acts on its own part of the view."""
    return [f"sbs_{b}" for b in range(config.n_sbs)]


def local_spaces(candidates: int, n_sbs: int = 1) -> tuple[Box, Box]:
    """The observation and action spaces of `n_sbs` SBSs together."""
    observations = Box(-1, 1, (n_sbs * (FEATURES * candidates + 1),), np.float32)
    actions = Box(-1, 1, (n_sbs * candidates,), np.float32)
    return observations, actions


def _default_candidates(config: Config) -> int:
    room = round(config.storage_fraction.max() * config.n_files, 9)
    wanted = room * (DENSE_CANDIDATES_PER_FILE if is_dense_world(config) else CANDIDATES_PER_FILE)
    return min(config.n_files, max(math.ceil(wanted), int(room) + 2))


def share_with_choice(env: BaseEnv[Any], candidates: int, seed: int) -> float:
    """The share of the SBSs whose first candidates do not all fit, so that their scores matter.

    An SBS that holds nothing or everything leaves no choice to any policy, and does not count.
    """
    config = env.config
    counts = (config.storage_fraction > 0) & (config.storage_fraction < 1)
    if not counts.any() or candidates == config.n_files:
        return 1.0
    block = Block.first(config, blocks_seed(seed), env.replay.draw if env.replay else None)
    storage = Storage.of(block.sizes, config.storage_fraction)
    demand = block.request_counts.T @ block.network.association / block.room_per_fetch[:, None]
    top = np.argsort(-demand, axis=0, kind="stable")[:candidates]
    overflows = storage.sizes[top].sum(axis=0) > storage.capacity + 1e-6
    return float(overflows[counts].mean()) if candidates > 1 else 0.0


class RankedView(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Each SBS sees its own best candidate files in the order of their demand, and scores them.

    File indices are shuffled in every episode, so on the block env's own spaces a plain network has
    to learn one rule for every (file, SBS) pair. Here an entry always means the same rank.

    An SBS's demand for a file is the running mean of the requests, with each user shared among the
    SBSs by the square root of gain, times the cost of a miss, divided by the file's size.

    ## Observation Space
    `Box(-1, 1, (B * (4 * candidates + 1),), float32)`, SBS after SBS. An SBS's part has four runs
    with one number per candidate, and then one number:

    | part | content |
    |---|---|
    | 0 | The log of the demand, relative to the candidates' mean. |
    | 1 | The fraction that this SBS holds, minus a half. |
    | 2 | The fraction that the SBSs which share its users hold, minus a half. |
    | 3 | As part 0, from the last block alone. |
    | last | The share of its users that other SBSs have too. |

    ## Action Space
    `Box(-1, 1, (B * candidates,), float32)`: a score for each candidate. Each SBS caches whole files
    by falling score. Equal scores go by file index, which says nothing of demand. Other files only
    fill the room that the candidates leave.

    Args:
        env: A block env, in its own spaces.
        candidates: Files per SBS. By default 1.5 times as many as the largest cache holds, and
            2.25 times in a dense network.

    Example:
        >>> env = RankedView(gym.make("CSN-Cache-Fast-v0"), candidates=25)
        >>> observation, _ = env.reset(seed=0)
        >>> env.files.shape, env.action_space.shape
        ((7, 25), (175,))
    """

    def __init__(self, env: gym.Env[Array, Array], candidates: int | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, candidates=candidates)
        gym.Wrapper.__init__(self, env)
        self._core = block_core(env, "RankedView")
        config = self._core.config
        candidates = _default_candidates(config) if candidates is None else candidates
        self.candidates = whole("candidates", candidates, 1, config.n_files)
        self.observation_space, self.action_space = local_spaces(self.candidates, config.n_sbs)
        self._order: Array = np.zeros((0, config.n_sbs), int)  # (F, B) each SBS's files, best first
        self._sbss = np.arange(config.n_sbs)
        self._gain = b""  # the gains from which the weights were last worked out

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, Any]:
        """Start an episode."""
        observation, info = self.env.reset(seed=seed, options=options)
        return self._view(observation), info

    def step(self, action: Array) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        """Cache the best scored files, and deliver one block."""
        observation, reward, terminated, truncated, info = self.env.step(action_for(self._cache(action)))
        return self._view(observation), reward, terminated, truncated, info

    @property
    def files(self) -> Array:
        """(B, candidates) the file that each entry of the present observation and action stands for."""
        return self._order[: self.candidates].T.copy()

    def can_show(self, observations: Array) -> bool:
        """False if the fractions in a batch lie outside 0 to 1. `scoring` asks this of a model's last one."""
        rows = observations.reshape(-1, FEATURES * self.candidates + 1)
        return bool((np.abs(rows[:, self.candidates : 3 * self.candidates]) < 0.5 + 1e-4).all())

    def _cache(self, action: Array) -> Array:
        scores = finite_array("action", action, float, (len(self._sbss) * self.candidates,))
        scores = scores.clip(-1, 1).reshape(-1, self.candidates).T  # (candidates, B)
        top = self._order[: self.candidates]
        by_score = top[np.lexsort((top, -scores), axis=0), self._sbss]
        return self._core.storage.fill(np.concatenate([by_score, self._order[self.candidates :]]))

    def _take_gains(self, gain: Array) -> None:
        self._gain = gain.tobytes()
        self._weights = association(GAIN_SCALE_DB * gain.astype(float))  # (K, B)
        others = overlap(self._weights) * (1 - np.eye(len(self._sbss)))  # (B, B)
        self._shared = others.sum(axis=1)[None]  # (1, B)
        self._neighbours = others.T / (self._shared + 1e-30)  # (B, B); each column sums to 1
        # One request per block, by an average user, keeps the logs finite.
        self._floor = self._weights.mean(axis=0) / self._core.config.slots_per_block + 1e-30

    def _view(self, observation: Array) -> Array:
        views = self._core.split_observation(observation)
        if views.gain.tobytes() != self._gain:
            self._take_gains(views.gain)
        room = self._core.last_block.room_per_fetch[:, None]
        demand = views.running_requests.T @ self._weights / room  # (F, B)
        last_demand = views.requests.T @ self._weights / room
        held_nearby = views.cache @ self._neighbours
        self._order = np.argsort(-demand, axis=0, kind="stable")

        top = self._order[: self.candidates], self._sbss  # It picks (candidates, B) from (F, B).
        log_demand = np.log(demand[top] + self._floor)
        log_last_demand = np.log(last_demand[top] + self._floor)
        mean = log_demand.sum(axis=0) / self.candidates
        parts = (
            (log_demand - mean) / LOG_RANGE,
            views.cache[top] - 0.5,
            held_nearby[top] - 0.5,
            (log_last_demand - mean) / LOG_RANGE,
            self._shared,
        )
        return np.concatenate(parts, dtype=np.float32).T.ravel().clip(-1, 1)
