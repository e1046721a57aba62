"""The observation with the world's parameters, the history of requests, and measured prices."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict

from csn_gym._util.aliases import Array
from csn_gym.baselines._forecast import DECAYS, Forecast
from csn_gym.baselines._horizon import USUAL_HORIZON
from csn_gym.baselines._prices import NEAR_ANTENNAS, link_levels
from csn_gym.baselines.priced import PriceMeter, refill_w
from csn_gym.config import Config
from csn_gym.env import CacheEnv
from csn_gym.model.demand import request_counts
from csn_gym.observation import observe
from csn_gym.simulation.cost_table import Neighbours
from csn_gym.wrappers._layers import block_core

HALVES = 6  # of blocks, whose requests are shown one by one
LEVELS = 3  # of a link's cost, and two more where the files may differ
LEVEL_MARGIN = 2.0  # The levels reach this factor beyond the files' own.
Measured = dict[str, Array]


def _n_levels(config: Config) -> int:
    return LEVELS + 2 * bool(config.fetch_by_size or np.ptp(config.sinr_target))


class RequestHistory:
    """What an episode's requests have been, in requests per slot."""

    def __init__(self, n_users: int, n_files: int, slots_per_block: int) -> None:
        self._forecast = Forecast(n_users, n_files, slots_per_block)
        self._halves = np.zeros((HALVES, n_users, n_files))
        self._n_blocks = 0

    def update(self, requests: Array) -> Measured:
        """Take the last block's (T, K) requests."""
        n_slots = len(requests)
        n_files = self._halves.shape[2]
        late = request_counts(requests[n_slots // 2 :], n_files)
        early = request_counts(requests[: n_slots // 2], n_files)
        halves = [late / (n_slots - n_slots // 2), early / max(1, n_slots // 2)]
        self._halves = np.concatenate([halves, self._halves[:-2]])
        self._n_blocks += 1
        forecast = self._forecast.update(late + early)
        return {
            "recent_requests": self._halves.copy(),
            "fading_requests": self._forecast.own / n_slots,
            "likeness": self._forecast.likeness,
            "forecast": forecast / n_slots,
            "blocks_seen": np.array([self._n_blocks], float),
            "slots_per_block": np.array([n_slots], float),
        }


class Measurements:
    """The observations of `MeasuredView` in one episode. Make it just after the env's reset.

    With `fading_slots`, the history fades in each block as it would in one of so many slots.
    """

    def __init__(self, env: CacheEnv, fading_slots: int | None = None) -> None:
        config = env.config
        spanned = link_levels(env.last_block)
        factors = np.geomspace(1 / LEVEL_MARGIN, LEVEL_MARGIN, _n_levels(config))
        levels = factors * (np.geomspace(spanned[0], spanned[-1], len(factors)) if spanned[0] else 1e-30)
        self._env = env
        self._history = RequestHistory(config.n_users, config.n_files, fading_slots or config.slots_per_block)
        self._meter = PriceMeter(env.last_block, env.storage, levels)

    def after_block(self) -> Measured:
        """Call this once for each block, that of the reset included."""
        env = self._env
        config = env.config
        last = env.last_outcome
        history = self._history.update(last.block.requests)
        prices = self._meter.update(last, history["forecast"], refill_w(last, USUAL_HORIZON))
        parts = env.split_observation(observe(env.simulator))._asdict() | history
        parts |= {  # These three are given exactly, so that a cache that just fits can be built from them.
            "cache": last.cache,
            "file_size": env.storage.sizes / env.storage.sizes.max(),
            "cache_fraction": config.storage_fraction,
        }
        parts |= {
            "sinr_target": config.sinr_target,
            "link_w": last.block.fetch_w,
            "n_antennas": [config.n_antennas],
            "update_cost": [config.update_cost],
            "users_move": [config.users_move],
            "interference_db": prices.heard_db,
            "near": prices.neighbours.near,
            "far_share": prices.neighbours.far_share,
            "link_levels": self._meter.levels,
            "holding_cost": prices.cost,
        }
        return {name: np.array(values, float) for name, values in parts.items()}


def _shapes(env: CacheEnv) -> dict[str, tuple[int, ...]]:
    config = env.config
    k, f, b = config.n_users, config.n_files, config.n_sbs
    neighbours = Neighbours.of(np.zeros((k, b)), config.n_antennas, NEAR_ANTENNAS)
    n_near = neighbours.near.shape[1]
    scalars = ("blocks_seen", "slots_per_block", "n_antennas", "update_cost", "users_move")
    return {
        **env.layout.shapes._asdict(),
        **dict.fromkeys(scalars, (1,)),
        "recent_requests": (HALVES, k, f),
        "fading_requests": (len(DECAYS), k, f),
        "likeness": (k, k),
        "forecast": (k, f),
        "sinr_target": (f,),
        "link_w": (f,),
        "interference_db": (k,),
        "near": (k, n_near),
        "far_share": (k, b),
        "link_levels": (_n_levels(config),),
        "holding_cost": (_n_levels(config), k, 1 + neighbours.has_far, 2**n_near),
    }


class MeasuredView(gym.Wrapper[Any, Array, Any, Array], gym.utils.RecordConstructorArgs):
    """The observation of `DictView`, and all else that the shipped agent sees. None of it is of the future.

    It adds the world's parameters, the requests of recent blocks with `priced`'s forecast, each user's
    interference in the last block, and the prices that `priced` measures. For those it delivers some
    slots of each block again, also with `fast=True`. The manual's page of interfaces lists the entries.

    Example:
        >>> observation, _ = MeasuredView(gym.make("CSN-Cache-Fast-v0")).reset(seed=0)
        >>> observation["interference_db"].shape, float(observation["n_antennas"][0])
        ((16,), 4.0)
    """

    def __init__(self, env: gym.Env[Any, Array]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._core = block_core(env, "MeasuredView")
        boxes: dict[str, Any] = {
            name: Box(-np.inf if name == "gain" else 0, np.inf, shape, np.float64)
            for name, shape in _shapes(self._core).items()
        }
        parts: Any = Dict(boxes)
        self.observation_space = parts

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        _, info = self.env.reset(seed=seed, options=options)
        self._measurements = Measurements(self._core)
        return self._measurements.after_block(), info

    def step(self, action: Array) -> Any:
        _, *outcome = self.env.step(action)
        return self._measurements.after_block(), *outcome
