"""The pairs of several networks as the envs of a vector env, for a training of one's own."""

from collections.abc import Callable, Sequence
from typing import Any

from csn_gym.agents.training.envs import EpisodeReturn
from csn_gym.agents.training.groups import Networks, Parts
from csn_gym.agents.training.gymnasium_envs import GymnasiumEnvs
from csn_gym.scoring.envs import Env, layers_of
from csn_gym.wrappers import PairView
from csn_gym.wrappers.pairs import pair_spaces


def _networks(makers: Sequence[Callable[[], Env]]) -> Networks:
    groups = []
    for make in makers:
        env = make()
        is_view = any(isinstance(layer, PairView) for layer in layers_of(env))
        view = EpisodeReturn(env if is_view else PairView(env))
        groups.append(Parts(view, pair_spaces(view.observation_space, view.action_space)))
    if not groups or any(group.spaces != groups[0].spaces for group in groups):
        raise ValueError("give one or more functions, which all make the same form of PairView")
    return Networks(groups)


def pair_vector_env(makers: Sequence[Callable[[], Env]]) -> GymnasiumEnvs:
    """A Gymnasium `VectorEnv` in which each pair of a file and an SBS is one env, and its credit the reward.

    Whatever seed `reset` gets, it meets no network of a validation or a benchmark.

    Args:
        makers: A function for each network, which makes a block env or a `PairView`. They may differ in size.

    Example:
        >>> import gymnasium as gym
        >>> envs = pair_vector_env([lambda: gym.make("CSN-Cache-v0", slots_per_block=5)] * 2)
        >>> envs.reset(seed=0)[0].shape
        (1400, 18)
    """
    return GymnasiumEnvs(_networks(makers))


def pair_vec_env(makers: Sequence[Callable[[], Env]]) -> Any:
    """The same as `pair_vector_env`, as a `VecEnv` of Stable-Baselines3.

    Example:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import PPO
        >>> envs = pair_vec_env([lambda: gym.make("CSN-Cache-v0", slots_per_block=5)])
        >>> PPO("MlpPolicy", envs, gamma=0, n_steps=2, batch_size=700).learn(1400).num_timesteps
        1400
    """
    from csn_gym.agents.training.sb3_envs import SB3Envs

    return SB3Envs(_networks(makers))
