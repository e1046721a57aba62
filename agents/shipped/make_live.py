"""Train `pretrained-live`: `python -m csn_gym.agents.shipped.make_live live.npz`.

The network learns the log of the power that holding a file would have saved over the next block's
time, as `priced` costs a request. It first watches LRU, and then itself.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import nn

from csn_gym._util.aliases import Array
from csn_gym._util.files import write_arrays
from csn_gym.agents.networks.per_miss import PerMissAgent, file_inputs
from csn_gym.agents.training.recipe import DEMONSTRATION_SEEDS
from csn_gym.baselines._horizon import USUAL_HORIZON
from csn_gym.baselines._prices import link_levels
from csn_gym.baselines.priced import PriceMeter, refill_w
from csn_gym.replacement import ReplaceEnv
from csn_gym.wrappers.hindsight import coming_requests

SCENARIOS = ("dynamic", "paper", "dynamic", "dense")
EPISODES = (24, 72)
BLOCKS = 4
EVERY = 3
UPDATES = 4000


def examples(scenario: str, seed: int, driver: PerMissAgent | None) -> Iterator[Array]:
    """Rows of inputs, each followed by its saving."""
    env = ReplaceEnv(scenario=scenario, fast=True, blocks_per_episode=BLOCKS)
    observation, info = env.reset(seed=seed)
    meter = PriceMeter(env.last_block, env.storage, link_levels(env.last_block))
    step = 0
    while env.decision is not None:
        if info:
            last = env.last_outcome
            savings = meter.savings(meter.update(last, last.request_rate, refill_w(last, USUAL_HORIZON)))
        step += 1
        if step % EVERY == 0:
            files = env.decision.files[: env.candidates + 1]
            saving = savings.of_whole_files(env.cache, coming_requests(env, files).T, files, env.decision.sbs)
            yield np.column_stack([file_inputs(observation), saving])
        observation, *_, info = env.step(driver.act(observation) if driver else 1)


def train(path: Path) -> None:
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(6, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 1))
    rows = list[Array]()
    driver = None
    seeds = iter(DEMONSTRATION_SEEDS)
    for n_episodes in EPISODES:
        for episode in range(n_episodes):
            rows += examples(SCENARIOS[episode % len(SCENARIOS)], next(seeds), driver)
        data = torch.from_numpy(np.concatenate(rows)).float()
        optimizer = torch.optim.Adam(network.parameters(), lr=1e-2)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, UPDATES)
        for _ in range(UPDATES):
            batch = data[torch.randint(len(data), (1024,))]
            log_mean = network(batch[:, :-1])[:, 0]
            # A Tweedie loss: it fits the mean, and the most popular files do not rule it.
            loss = (batch[:, -1] * torch.exp(-log_mean / 2) + torch.exp(log_mean / 2)).mean()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            schedule.step()
        weights = {name: tensor.numpy().copy() for name, tensor in network.state_dict().items()}
        driver = PerMissAgent(weights)
    write_arrays(path, "weights", {"network": "per-miss", "episodes": sum(EPISODES)}, weights)


if __name__ == "__main__":
    train(Path(sys.argv[1]))
