"""Teach the forecaster the true popularity, in many worlds. It needs requests only, and no delivery."""

from collections.abc import Iterator

import numpy as np
import torch
from tqdm.auto import trange

from csn_gym import Config
from csn_gym._util.aliases import Array
from csn_gym.agents.networks.forecaster import Forecaster, forecast_features
from csn_gym.baselines._forecast import LONG_BLOCK
from csn_gym.config.random_worlds import draw_world
from csn_gym.model.block import Block
from csn_gym.wrappers.measured import RequestHistory

N_BLOCKS = 10
LATER_BLOCKS = 3
USERS_KEPT = 2  # of each block
BLOCKS_PER_UPDATE = 8
OTHER_DEMAND = 0.3  # the share of worlds whose demand is not Zipf's


def _zipf_episode(rng: np.random.Generator, config: Config) -> Iterator[tuple[Array, Array]]:
    """Each block's (T, K) requests and (K, F) true rates."""
    block = Block.first(config, int(rng.integers(2**40, 2**62)))
    while True:
        yield block.requests, block.true_rates()
        block = block.following()


def _lognormal_episode(rng: np.random.Generator, config: Config) -> Iterator[tuple[Array, Array]]:
    """The same where a file's log appeal is common, of a pattern and of a user, and its parts drift."""
    counts = (1, config.n_patterns, config.n_users)
    parts = [rng.standard_normal((count, config.n_files)) for count in (1, *counts)]
    spreads = rng.uniform(0, [1.8, 1.2, 1.2, 0.8])
    memories = [1.0, rng.uniform(0.5, 1), *rng.choice([0.8, 0.95, 1, 1], 2)]
    activity = np.minimum(1, config.load * rng.lognormal(0, rng.uniform(0, 0.8), (config.n_users, 1)))
    while True:
        by_user = [np.repeat(part, config.n_users // len(part), 0) for part in parts]
        weight = np.exp(sum(spread * part for spread, part in zip(spreads, by_user, strict=True)))
        rates = activity * weight / weight.sum(axis=1, keepdims=True)
        draws = rng.random((config.n_users, config.slots_per_block))
        requests = np.array(list(map(np.searchsorted, rates.cumsum(axis=1), draws))).T
        yield np.where(requests < config.n_files, requests, -1), rates
        for part, memory in zip(parts, memories, strict=True):
            part[:] = memory * part + np.sqrt(1 - memory**2) * rng.standard_normal(part.shape)


def examples(seed: int) -> Iterator[tuple[torch.Tensor, ...]]:
    """The features, `priced`'s forecast and the true rates of a few users, after each block of an episode."""
    rng = np.random.default_rng(seed)
    world = draw_world(rng) | {"user_step_m": 0, "slots_per_block": int(rng.choice([15, 40, 100, 100, 250]))}
    world |= {"n_patterns": int(rng.integers(1, 9)), "users_per_pattern": int(rng.integers(1, 7))}
    world |= {"new_file_life_blocks": rng.uniform(2, 9), "new_file_share": rng.uniform(0.1, 0.5)}
    config = Config(**world)
    episode = (_lognormal_episode if rng.random() < OTHER_DEMAND else _zipf_episode)(rng, config)
    requests, rates = zip(*(next(episode) for _ in range(N_BLOCKS + 1 + LATER_BLOCKS)), strict=True)
    history = RequestHistory(config.n_users, config.n_files, LONG_BLOCK)
    for index in range(N_BLOCKS):
        seen = history.update(requests[index])
        later = np.mean(rates[index + 2 : index + 2 + LATER_BLOCKS], axis=0)
        truth = np.stack([rates[index + 1], later], axis=2)
        users = rng.permutation(config.n_users)[:USERS_KEPT]
        features = torch.from_numpy(forecast_features(seen)[users]).half()
        yield features, *(torch.from_numpy(part[users]).float() for part in (seen["forecast"], truth))


def loss_of(rates: torch.Tensor, truth: torch.Tensor) -> torch.Tensor:
    """Tweedie's deviance of the shares: it fits the mean, and the most popular files do not rule it."""
    root = ((rates + 1e-9) / (rates + 1e-9).sum(dim=1, keepdim=True)).sqrt()
    true_root = (truth / truth.sum(dim=1, keepdim=True)).sqrt()
    return (((true_root - root) ** 2 / root).sum(dim=1) / true_root.sum(dim=1)).mean()


def train_forecaster(network: Forecaster, seeds: range, n_updates: int) -> None:
    data = [example for seed in seeds for example in examples(seed)]
    optimizer = torch.optim.AdamW(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=n_updates)
    for _ in trange(n_updates, desc="forecaster", mininterval=30):
        optimizer.zero_grad()
        for index in torch.randint(len(data), (BLOCKS_PER_UPDATE,)):
            features, forecast, truth = data[index]
            loss_of(network(features.float(), forecast), truth).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.5)
        optimizer.step()
        schedule.step()
