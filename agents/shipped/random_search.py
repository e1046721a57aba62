"""Learn the files' corrections by random search (Mania, Guy and Recht, arXiv 1803.07055).

Each world runs twice on one seed, with the same noise added to the weights and taken from them. The luck
of the network cancels, and the difference in power holds every effect that one file has on the others.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from itertools import repeat

import numpy as np
import torch

from csn_gym import CacheEnv
from csn_gym._util.aliases import Array
from csn_gym.agents.networks.price_corrections import CorrectedPriced, PriceCorrections
from csn_gym.config.random_worlds import draw_world
from csn_gym.scoring.loop import mean_power_w
from csn_gym.wrappers import MeasuredView

N_BLOCKS = 4
NOISE = 0.1  # of a weight on whitened features
REACH = np.array([[1.0], [2.0], [2.0]])  # The power answers the last two corrections more gently.
MOST_DIFFERENCE = 0.15  # of the log of the power. Worlds near outage would rule the gradient.
RIDGE = 0.1  # of a feature's variance, which keeps like features from being told apart by noise


def env_of(seed: int, n_blocks: int, solver: str) -> CacheEnv:
    world = draw_world(np.random.default_rng(seed))
    return CacheEnv(**world, blocks_per_episode=n_blocks, solver=solver, threads=1)


def whitener(network: PriceCorrections, seeds: Sequence[int]) -> Array:
    """The matrix that whitens a file's features, with a 1 after them. Popular files count more."""
    rows = []
    weights = []
    for seed in seeds:
        core = env_of(seed, N_BLOCKS, "greedy")
        env = MeasuredView(core)
        seen, _ = env.reset(seed=seed)
        for _ in range(N_BLOCKS):
            situation = network.situation(seen)
            rows.append(situation.file_features())
            root_demand = np.sqrt(situation.rates.sum(axis=0))
            weights.append(root_demand / root_demand.sum())
            seen = env.step(core.action_from_cache(network.cache(seen)))[0]
    features = np.concatenate(rows)
    mean = np.average(features, axis=0, weights=np.concatenate(weights))
    covariance = np.cov(features.T, aweights=np.concatenate(weights))
    ridge = RIDGE * np.diag(covariance) + 1e-9  # In a few worlds, a feature may not vary at all.
    scaling = np.linalg.inv(np.linalg.cholesky(covariance + np.diag(ridge)))
    return np.block([[scaling, -(scaling @ mean)[:, None]], [np.zeros(len(mean)), 1]])


def weights_of(network: PriceCorrections) -> Array:
    """(3, features + 1) with the bias last."""
    layer = network.action_net
    return np.column_stack([layer.get_parameter(name).detach().numpy() for name in ("weight", "bias")])


def set_weights(network: PriceCorrections, weights: Array) -> None:
    tensor = torch.from_numpy(weights)
    network.action_net.load_state_dict({"weight": tensor[:, :-1], "bias": tensor[:, -1]})


def _gradient(state: dict[str, Array], whitening: Array, seed: int) -> Array:
    """One world's estimate of the gradient of the log of the power, as a change of the weights."""
    network = PriceCorrections()
    network.load_state_dict({name: torch.from_numpy(array) for name, array in state.items()})
    weights = weights_of(network)
    direction = REACH * np.random.default_rng([seed, 1]).standard_normal(weights.shape) @ whitening
    env = env_of(seed, N_BLOCKS, "greedy")
    log_watts = []
    for sign in (1, -1):
        set_weights(network, weights + sign * NOISE * direction)
        log_watts.append(np.log(mean_power_w(env, CorrectedPriced(network), [seed])))
    difference = np.clip(log_watts[0] - log_watts[1], -MOST_DIFFERENCE, MOST_DIFFERENCE)
    return difference / (2 * NOISE) * direction


def improve(network: PriceCorrections, whitening: Array, seeds: range, rate: float, pool: Executor) -> None:
    """One step of gradient descent, with `rate` for each seed's world."""
    state = {name: tensor.numpy() for name, tensor in network.state_dict().items()}
    gradients = pool.map(_gradient, repeat(state), repeat(whitening), seeds)
    set_weights(network, weights_of(network) - rate * sum(gradients))
