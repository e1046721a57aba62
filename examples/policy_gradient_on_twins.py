"""Learn to cache from the reward alone, in one file: python examples/policy_gradient_on_twins.py

In `dense-churn` a block has five slots and a refill costs power, so a swap pays back only over many blocks.
A small network gives each file a worth. The small base stations (SBSs) then take turns: each either keeps its
cache, or fetches one file in place of those of least worth.

It learns by REINFORCE on twins. Four envs are forked from one state, and meet the same requests and channels.
A twin's advantage is its return less the mean of the four, so no critic is needed.
"""

import gymnasium as gym
import numpy as np
import torch
from torch import nn

from csn_gym import Policy
from csn_gym.benchmark import run, summarize

SCENARIO = "dense-churn"
TOTAL_STEPS = 60_000
NETWORKS = 2  # in one update
TWINS = 4
SPAN = 20  # blocks for which the twins stay apart. It divides the episode's 100.
DISCOUNT = 0.95
LEARNING_RATE = 0.01
SEED = 10**7  # Benchmarks use small seeds.


class Network(nn.Module):
    """Shapes: n envs, K users, F files, B SBSs."""

    def __init__(self):
        super().__init__()
        self.worth = nn.Sequential(nn.Linear(5, 32), nn.Tanh(), nn.Linear(32, 1))
        self.threshold = nn.Parameter(torch.tensor(1.0))

    def turn(self, views, cache, sbs):
        """One SBS's (n, F) worth of each file, and its (n, F + 1) logits. The last stands for keeping."""
        closeness = torch.softmax(3 * views.gain, dim=2)  # (n, K, B)
        local_demand = (views.running_requests * closeness[:, :, sbs, None]).sum(dim=1)
        overlap = (closeness * closeness[:, :, sbs, None]).sum(dim=1)  # (n, B)
        others = cache.clone()
        others[:, :, sbs] = 0
        features = [
            torch.log(local_demand + 0.002) / 2 + 2,
            torch.log(views.running_requests.sum(dim=1) + 0.01) / 2 + 1,
            torch.log1p(views.requests.sum(dim=1)),
            torch.log1p(others.sum(dim=2)),
            (others * overlap[:, None]).sum(dim=2) / overlap.sum(dim=1, keepdim=True),
        ]
        worth = self.worth(torch.stack(features, dim=2))[..., 0]
        own = cache[:, :, sbs]
        least_held = worth.masked_fill(own == 0, torch.inf).amin(dim=1, keepdim=True)
        fetching = (5 * (worth - least_held - self.threshold)).masked_fill(own > 0.99, -torch.inf)
        return worth, nn.functional.pad(fetching, (0, 1))


def choose(network, env, observations, generator):
    """The (n, F, B) caches for a batch of observations, and the (n,) log of the chance of each."""
    views = env.split_observation(torch.tensor(np.array(observations)))
    cache = views.cache.clone()
    log_chance = 0
    for sbs, capacity in enumerate(env.storage.capacity):
        worth, logits = network.turn(views, cache, sbs)
        log_chances = torch.log_softmax(logits, dim=1)
        choice = torch.multinomial(log_chances.exp(), 1, generator=generator)
        log_chance = log_chance + log_chances.gather(1, choice)[:, 0]

        # Take the chosen file, and keep the others by falling worth while there is room. All have size 1.
        is_chosen = torch.arange(worth.shape[1]) == choice
        order = (worth + 1000 * is_chosen).argsort(dim=1, descending=True)
        wanted = torch.maximum(cache[:, :, sbs], is_chosen).gather(1, order)
        room = capacity + 1e-4 - (wanted.cumsum(dim=1) - wanted)
        kept = torch.minimum(wanted, room).round(decimals=2).clamp(min=0)
        cache[:, :, sbs] = kept.scatter(1, order, kept)
    return cache.numpy(), log_chance


def train(network):
    optimizer = torch.optim.Adam(network.parameters())
    generator = torch.Generator().manual_seed(SEED)
    make = lambda: gym.make("CSN-Cache-v0", scenario=SCENARIO, solver="greedy").unwrapped  # noqa: E731
    leaders = [make() for _ in range(NETWORKS)]
    starts = [env.reset(seed=SEED + i)[0] for i, env in enumerate(leaders)]
    n_updates = TOTAL_STEPS // (NETWORKS * TWINS * SPAN)
    for update in range(n_updates):
        envs = [leader.fork() for leader in leaders for _ in range(TWINS)]
        observations = [start for start in starts for _ in range(TWINS)]
        log_chances = []
        rewards = np.zeros((SPAN, len(envs)))
        for block in range(SPAN):
            caches, log_chance = choose(network, envs[0], observations, generator)
            log_chances.append(log_chance)
            for i, env in enumerate(envs):
                observations[i], rewards[block, i], _, truncated, _ = env.step(
                    env.action_from_cache(caches[i])
                )

        by_network = rewards.reshape(SPAN, NETWORKS, TWINS)
        advantages = by_network - by_network.mean(axis=2, keepdims=True)
        for block in reversed(range(SPAN - 1)):
            advantages[block] += DISCOUNT * advantages[block + 1]
        advantages = torch.tensor(advantages / (advantages.std() + 1e-9)).flatten(1)
        loss = -(torch.stack(log_chances) * advantages).mean()
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - update / n_updates)
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 0.5)
        optimizer.step()

        leaders = envs[::TWINS]  # The first twin of each network goes on.
        starts = [env.reset()[0] for env in leaders] if truncated else observations[::TWINS]
        if update % 25 == 24:
            print(f"update {update + 1} of {n_updates}: {-rewards.mean():.1f} W", flush=True)


class Agent(Policy):
    """The network as a policy that the benchmark can score."""

    def __init__(self, network):
        self.network = network

    def reset(self, env):
        super().reset(env)
        self.generator = torch.Generator().manual_seed(self.env.np_random_seed)

    @torch.no_grad()
    def act(self, observation):
        caches, _ = choose(self.network, self.env, [observation], self.generator)
        return self.env.action_from_cache(caches[0])


def new_network():
    torch.manual_seed(SEED)
    return Network()


if __name__ == "__main__":
    torch.set_num_threads(1)
    trained = new_network()
    train(trained)
    policies = {"untrained": Agent(new_network()), "trained": Agent(trained), "oga": "oga", "lru": "lru"}
    results = run(policies, seeds=range(10), settings={"scenario": SCENARIO})
    print(summarize(results, reference="oga")[["policy", "power_w", "ratio", "ratio_ci"]])
