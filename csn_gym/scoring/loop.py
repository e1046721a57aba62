"""The one loop that scores every policy."""

from collections.abc import Callable, Iterable, Iterator
from numbers import Real
from statistics import fmean
from typing import TypeVar

import numpy as np
from gymnasium.spaces import Box

from csn_gym._util.aliases import Array, Info
from csn_gym._util.chance import random_state_kept
from csn_gym._util.jit import clock
from csn_gym.config.keywords import DEFAULTS
from csn_gym.env import CacheEnv
from csn_gym.policy import Policy
from csn_gym.scoring.connection import connect
from csn_gym.scoring.envs import Env, core_of, is_ours
from csn_gym.scoring.interfaces import uses_prices
from csn_gym.simulation.accounting import INFO_SCALARS, TOTALS

Row = dict[str, float]
Result = TypeVar("Result")
MARKS = ("sees_future", "within_block", "measured_prices")
_NOT_THE_USERS = {*INFO_SCALARS, "reference_power_w", "TimeLimit.truncated"}
_TAKEN = {*MARKS, *TOTALS, *DEFAULTS, "n_users", "power_w", "decision_s", "bits_per_joule", "stored"}
_TAKEN |= {"policy", "seed", "seeds", "block", "run", "runs", "run_min", "run_max", "ratio", "difference"}


def run_episode(env: Env, source: object, seed: int, max_steps: int | None = None) -> list[Row]:
    """One row per block. Policies on one seed face identical networks, requests and channels.

    The figures come from the simulator, so no wrapper can change them. `max_steps` counts blocks.
    The global random generators start from the seed, and are put back afterwards.
    """
    with random_state_kept(seed):
        policy, env, *_ = connect(source, env)
    with random_state_kept(seed):  # Again, since some routes build networks as they connect.
        return _play(env, policy, seed, max_steps)


def _own_scalars(info: Info) -> Iterator[tuple[str, float]]:
    """What the user's wrappers have added. A name that the tables use themselves gets `info_` before it."""
    for name, value in info.items():
        number = value[()] if isinstance(value, np.ndarray) else value
        if name not in _NOT_THE_USERS and isinstance(number, Real | np.bool_):
            yield f"info_{name}" if name in _TAKEN else str(name), float(number)


def _play(env: Env, policy: Policy, seed: int, max_steps: int | None) -> list[Row]:
    core = core_of(env)
    observation, _ = env.reset(seed=seed)
    if core.np_random_seed != seed:
        raise ValueError("a wrapper did not pass the seed on to reset, so policies would face other blocks")
    simulator = core.simulator
    core.action_space.seed(seed)
    policy.reset(core)

    stopwatch = _Stopwatch()
    act = stopwatch.timing(policy.act)
    if isinstance(core, CacheEnv) and core.slot_hook:
        core.slot_hook = stopwatch.timing(core.slot_hook)
    within_block = not isinstance(core, CacheEnv) or bool(core.slot_hook)
    marks = {"sees_future": bool(policy.sees_future), "within_block": within_block}
    marks["measured_prices"] = bool(policy.measured_prices) or uses_prices(env)
    n_blocks = min(core.config.blocks_per_episode, max_steps or 2**63)
    bounds = _unusual_bounds(env)

    rows: list[Row] = []
    measured: dict[str, list[float]] = {}  # in the steps of the present block
    while True:
        action = act(observation)
        if bounds and not np.allclose(np.clip(action, *bounds), action):
            raise ValueError(
                "the action lies outside the wrapped env's action space: if the policy was written for "
                'CSN-Cache-v0, give it the attribute interface = "block"'
            )
        observation, _, terminated, truncated, info = env.step(action)
        for name, value in _own_scalars(info):
            measured.setdefault(name, []).append(value)
        for scalars in simulator.history[1 + len(rows) : 1 + n_blocks]:
            row = {"seed": seed, "block": len(rows), **scalars, "decision_s": stopwatch.take(), **marks}
            rows.append(row | {name: fmean(values) for name, values in measured.items()})
            measured.clear()
        if len(rows) == n_blocks:
            return rows
        if terminated or truncated or core.simulator is not simulator:
            raise ValueError(
                f"the episode was ended after {len(rows)} of its {n_blocks} blocks, so it cannot be "
                "compared with others: set its length with blocks_per_episode"
            )


def mean_power_w(env: Env, source: object, seeds: Iterable[int]) -> float:
    """The mean over all blocks of one episode per seed."""
    return float(np.mean([row["power_w"] for seed in seeds for row in run_episode(env, source, seed)]))


def _unusual_bounds(env: Env) -> tuple[Array, Array] | None:
    """The bounds of an action space that a wrapper has rescaled. csn-gym's own spaces clip instead."""
    space = env.action_space
    if not isinstance(space, Box) or is_ours(env) or ((space.low == -1) & (space.high == 1)).all():
        return None
    return space.low, space.high


class _Stopwatch:
    """Adds up the time of calls, less what they spend compiling or loading the solvers."""

    seconds = 0.0

    def take(self) -> float:
        """The seconds since the last call of this."""
        seconds = self.seconds
        self.seconds = 0.0
        return seconds

    def timing(self, function: Callable[..., Result]) -> Callable[..., Result]:
        def timed(*arguments: object) -> Result:
            start = clock()
            result = function(*arguments)
            self.seconds += clock() - start
            return result

        return timed
