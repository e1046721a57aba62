"""Tell whether a user's env has a reward of its own."""

import math

from csn_gym.scoring.envs import Env, core_of, is_ours, layers_of
from csn_gym.wrappers.relative import log_saving


def has_own_reward(env: Env, seed: int) -> bool:
    """Whether an episode's return is neither minus the power nor `RelativeReward`'s."""
    if all(map(is_ours, layers_of(env))):
        return False
    env.reset(seed=seed)
    env.action_space.seed(seed)
    simulator = core_of(env).simulator
    total = 0.0
    relative = 0.0
    ended = False
    while not ended:
        _, reward, terminated, truncated, info = env.step(env.action_space.sample())
        total += float(reward)
        if "reference_power_w" in info:
            relative += log_saving(info["reference_power_w"], simulator.last.power_w)
        ended = terminated or truncated
    power_w = sum(block["power_w"] for block in simulator.history[1:])
    is_relative = "reference_power_w" in info and math.isclose(total, relative)
    return not (math.isclose(total, -power_w) or is_relative)
