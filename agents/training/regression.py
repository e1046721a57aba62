"""Fit the default agent's model to what its twins saw: the requests, and the watts of delivered slots.

Twins meet the same slots under slightly different caches. The costs must predict the differences of their
watts, and the forecast their requests. Shapes: n networks, K users, F files, B SBSs, and S slots.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from csn_gym._base_env import BaseEnv
from csn_gym._util.aliases import Array
from csn_gym.agents import TWINS
from csn_gym.agents.networks.constants import constants_of
from csn_gym.agents.networks.shared_planning import PlanningNetwork
from csn_gym.agents.training.recipe import Recipe, training_seed
from csn_gym.agents.training.worlds import Worlds
from csn_gym.config.random_worlds import HARDSHIPS
from csn_gym.model.demand import IDLE
from csn_gym.observation import Layout, observe
from csn_gym.scoring.envs import core_of
from csn_gym.simulation.accounting import tally_block
from csn_gym.simulation.simulator import Simulator

SLOTS = 40  # that the twins of one network meet
STEPS_PER_NETWORK = 16  # Ten delivered slots count as a step.
LONGEST_HISTORY = 100  # blocks
SWAPPED = 0.15  # of the files that an SBS holds
BATCH = 8  # networks of one world
LEAST_UPDATES = 3  # after each new batch. They grow with the memory, so that none is learned by heart.
UPDATES = 24
RATE = 6e-3
WARM_UP = 5  # batches
FORECAST_WEIGHT = 0.03
MEMORY_BYTES = 2**30


class Experience(NamedTuple):
    """Of n networks of one world."""

    observations: Tensor  # (n, entries)
    constants: Tensor  # (n, constants)
    requests: Tensor  # (n, S, K) in the slots that followed
    held: Tensor  # (n, TWINS, S, K, B) of each requested file
    links: Tensor  # (n, TWINS, S) each slot's watts, in mean links
    counts: Tensor  # (n, K, F) requests in the blocks of those slots
    n_slots: Tensor  # (n,) of those blocks


def _varied(cache: Array, odds: Array, rng: np.random.Generator) -> Array:
    """Each SBS loses some files at random, and gains as many by their (F,) `odds`. Storage does not bind."""
    n_swapped = np.maximum(SWAPPED * cache.sum(axis=0), 1)
    lost = n_swapped / (cache.sum(axis=0) + 2)
    odds = odds[:, None] * (1 - cache)
    gained = np.minimum(n_swapped * odds / (odds.sum(axis=0) + 1e-30), 0.5)
    draws = rng.random(cache.shape)
    return np.where(draws < gained, 1.0, np.where(draws > 1 - lost, 0.0, cache))


def _delivered(start: Simulator, caches: list[Array], n_blocks: int) -> tuple[Any, ...]:
    """One network's part of an `Experience`, from `requests` on."""
    blocks = [start.last.block.following()]
    while len(blocks) < n_blocks:
        blocks.append(blocks[-1].following())
    requests = np.concatenate([block.requests[:SLOTS] for block in blocks])
    watts = [[tally_block(block, cache, end=SLOTS).slot_w[:SLOTS] for block in blocks] for cache in caches]
    links = np.reshape(watts, (TWINS, -1)) / (blocks[0].fetch_w.mean() or 1)
    counts = np.sum([block.request_counts for block in blocks], axis=0)
    return requests, np.array(caches)[:, requests], links, counts, n_blocks * start.config.slots_per_block


def experience(network: PlanningNetwork, env: BaseEnv[Any], seeds: list[int]) -> Experience:
    """Each seed's network, at a random block of its episode. The twins vary the caches that are planned."""
    config = env.config
    rng = np.random.default_rng(seeds)
    n_blocks = min(math.ceil(SLOTS / config.slots_per_block), config.blocks_per_episode)
    longest = min(config.blocks_per_episode - n_blocks + 1, LONGEST_HISTORY)
    starts = [Simulator(config, seed, env.replay, skipped=int(rng.integers(longest)) + 1) for seed in seeds]
    observations = torch.from_numpy(np.array([observe(start) for start in starts]))
    constants = torch.from_numpy(constants_of(config)).expand(len(seeds), -1)
    views = Layout(config.n_users, config.n_files, config.n_sbs).split(observations)
    with torch.no_grad():
        model = network.model(views, constants)
        nothing = torch.zeros(views.cache.mT.shape)
        leads = network.plan(views, model, bias=nothing, refill=nothing).numpy()
    parts = []
    for start, lead, rates in zip(starts, leads, model.requests[..., 0].sum(dim=1).numpy(), strict=True):
        planned = start.storage.chosen(lead.T, start.last.cache, update_cost=0)
        caches = [_varied(planned, np.sqrt(rates), rng) for _ in range(TWINS)]
        parts.append(_delivered(start, caches, n_blocks))
    requests, *rest = (torch.from_numpy(np.array(each)) for each in zip(*parts, strict=True))
    return Experience(observations, constants, requests, *(each.float() for each in rest))


def loss_of(network: PlanningNetwork, seen: Experience) -> Tensor:
    """The squared error of the twins' differences, plus a Poisson loss that the top files do not rule."""
    _, n_users, n_files = seen.counts.shape
    views = Layout(n_users, n_files, seen.held.shape[-1]).split(seen.observations)
    model = network.model(views, seen.constants)
    files = seen.requests.mT[:, :, None].expand(-1, -1, model.need_cost.shape[2], -1)  # (n, K, C, S)
    need_cost = model.need_cost.gather(3, files.clamp(min=0)) * (files != IDLE)
    held = seen.held.permute(0, 3, 4, 1, 2).flatten(3)  # (n, K, B, TWINS S)
    unmet = torch.exp(-model.strength @ held).unflatten(3, (TWINS, -1))
    error = (need_cost[:, :, :, None] * unmet).sum(dim=(1, 2)) - seen.links
    error = error - error.mean(dim=1, keepdim=True)  # What all twins share is luck.
    spread = seen.links.var(dim=1).mean(dim=1) + 0.01  # (n,)
    spread = (spread * spread.mean()).sqrt()  # Every world counts alike, and in it a dear network more.
    cost_loss = (error.square().mean(dim=(1, 2)) / spread).mean()
    expected = model.requests[..., 0] * seen.n_slots[:, None, None] + 1e-6
    surprise = (expected - seen.counts * expected.log()) / (1 + 0.3 * expected.detach())
    return cost_loss + FORECAST_WEIGHT * surprise.sum(dim=2).mean()


def fit(network: PlanningNetwork, recipe: Recipe, steps: int = 0, kind: str | None = None) -> Iterator[int]:
    """The first stage of a training, from so many `steps` on. It yields them after each batch of networks.

    A checkpoint holds no experience, so a resumed stage gathers its own. With a `kind`, every random world
    gets that one of the `HARDSHIPS`.
    """
    worlds = Worlds(recipe)
    last_step = min(recipe.fit_steps, recipe.steps)
    rng = np.random.default_rng(training_seed(recipe.seed, steps))
    optimizer = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99))
    real = {"fast": False} | ({} if "solver" in worlds.fixed else {"solver": "greedy"})
    memory: deque[Experience] = deque()
    while steps < last_step:
        n_networks = min(BATCH, math.ceil((last_step - steps) / STEPS_PER_NETWORK))
        seeds = rng.integers(training_seed(0, 0), 2**62, n_networks).tolist()
        world = worlds.for_regression(seeds[0])
        world |= HARDSHIPS[kind](rng, world) if kind else {}
        env = recipe.make_env(**world | real)
        memory.append(experience(network, core_of(env), seeds))
        while len(memory) > 1 and sum(part.nbytes for seen in memory for part in seen) > MEMORY_BYTES:
            memory.popleft()
        done = steps / last_step
        steps += n_networks * STEPS_PER_NETWORK
        rate = (recipe.learning_rate or RATE) * min(len(memory) / WARM_UP, 1, 2 * (1 - done))
        optimizer.param_groups[0]["lr"] = rate
        for index in rng.integers(len(memory), size=min(UPDATES, LEAST_UPDATES + len(memory) // 2)):
            optimizer.zero_grad()
            loss_of(network, memory[index]).backward()
            if torch.nn.utils.clip_grad_norm_(network.parameters(), 1).isfinite():
                optimizer.step()
        yield steps
    optimizer.zero_grad()
