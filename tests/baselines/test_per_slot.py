"""The policies that act within a block."""

import itertools

import cachetools
import numpy as np
import pytest

from csn_gym import CacheEnv
from csn_gym.agents import PretrainedLive
from csn_gym.agents.training.recipe import VALIDATION_SEEDS
from csn_gym.baselines import BASELINES, FIFO, LFU, LRU
from csn_gym.scoring.loop import mean_power_w, run_episode


class StalestLFU(cachetools.LFUCache):
    """cachetools leaves open which of the least used it evicts; this takes the stalest of them."""

    def __init__(self, size):
        super().__init__(size)
        self.recency = {}

    def __getitem__(self, key):
        self.recency[key] = self.recency.pop(key, None)
        return super().__getitem__(key)

    def __setitem__(self, key, value):
        super().__setitem__(key, value)
        self.recency[key] = self.recency.pop(key, None)

    def popitem(self):
        rarest = self._LFUCache__root.next.keys
        key = next(key for key in self.recency if key in rarest)
        return key, self.pop(key)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("policy", "reference"), [(LRU, cachetools.LRUCache), (FIFO, cachetools.FIFOCache), (LFU, StalestLFU)]
)
def test_hits_on_one_sbs_agree_with_cachetools(policy, reference, seed):
    env = CacheEnv(
        n_sbs=1, n_patterns=1, users_per_pattern=1, noise_dbm=-150, cache_fraction=0.05, zipf_range=(0.8, 1)
    )
    cache, ours = reference(5), policy()

    def hit_rate(block):
        hits = 0
        for file in block.requests[:, 0]:
            if cache.get(file):
                hits += 1
            else:
                cache[file] = True
        return hits / len(block.requests)

    observation, _ = env.reset(seed=seed)
    ours.reset(env)
    hit_rate(env.last_block)
    for _ in range(5):
        observation, *_, info = env.step(ours.act(observation))
        assert info["hit_rate"] == hit_rate(env.last_block)
        assert set(np.flatnonzero(info["cache"])) == set(cache)


def test_lru_changes_only_the_sbss_that_served(started):
    env, policy = started(), LRU()
    policy.reset(env)
    links = np.zeros((4, 3), bool)
    links[0, 1] = True
    after = policy.after_slot(np.zeros((20, 3)), np.array([7, 8, 9, 10]), links)
    assert np.argwhere(after).tolist() == [[7, 1]]


@pytest.mark.parametrize("policy", [LRU, LFU, FIFO])
def test_per_slot_policies_pay_only_for_their_first_fill(policy, small):
    env = CacheEnv(**small, update_cost=1, file_sizes=np.linspace(1, 9, 20))
    updates = [row["update_power_w"] for row in run_episode(env, policy(), 0)]
    assert updates[0] > 0
    assert updates[1:] == [0, 0]


def fewest_fetches(slots, held, room):
    """Try every way to keep files after every slot."""
    if not slots:
        return 0
    choices = itertools.combinations(held | slots[0], min(room, len(held | slots[0])))
    return len(slots[0] - held) + min(fewest_fetches(slots[1:], set(kept), room) for kept in choices)


@pytest.mark.parametrize("seed", range(12))
def test_belady_fetches_as_little_as_an_exhaustive_search(seed):
    env = CacheEnv(
        **{"n_sbs": 1, "n_patterns": 1, "users_per_pattern": 1 + seed % 2, "noise_dbm": -150, "n_files": 5},
        **{"cache_fraction": 0.4, "zipf_range": (0, 0.5), "slots_per_block": 7},
    )
    (observation, _), policy = env.reset(seed=seed), BASELINES["belady"]()
    policy.reset(env)
    for _ in range(2):
        action = policy.act(observation)
        observation, *_, info = env.step(action)
        held, slots = set(np.flatnonzero(action > 0)), list(map(set, env.last_block.requests))
        assert info["outage_rate"] == 0
        assert 7 * info["fronthaul_power_w"] / env.config.fetch_w[0] == pytest.approx(
            fewest_fetches(slots, held, 2)
        )


def test_lru_can_start_every_block_empty(small):
    env, policy = CacheEnv(**small), LRU(start_empty=True)
    observation, _ = env.reset(seed=0)
    policy.reset(env)
    for _ in range(2):
        assert (policy.act(observation) == -1).all()
        assert env.step(policy.act(observation))[4]["cache"].any()


def test_deciding_within_the_block_pays_under_drift():
    env = CacheEnv(scenario="dynamic", fast=True, blocks_per_episode=3)
    priced, live, agent = (
        mean_power_w(env, policy, VALIDATION_SEEDS[200:203])
        for policy in (BASELINES["priced"], BASELINES["priced-live"], PretrainedLive)
    )
    assert max(live, agent) < 0.95 * priced


class PlainSieve:
    """The paper's pseudocode. The newest file is last."""

    def __init__(self, size):
        self.size = size
        self.queue = []
        self.visited = set()
        self.hand = 0

    def request(self, file):
        if file in self.queue:
            self.visited.add(file)
            return True
        if len(self.queue) == self.size:
            while self.queue[self.hand] in self.visited:
                self.visited.remove(self.queue[self.hand])
                self.hand = (self.hand + 1) % self.size
            del self.queue[self.hand]
            self.hand %= self.size - 1
        self.queue.append(file)
        return False


@pytest.mark.parametrize(("seed", "size"), [(0, 2), (1, 5), (2, 13)])
def test_sieve_on_one_sbs_agrees_hit_for_hit_with_a_plain_one(seed, size):
    world = {"n_sbs": 1, "n_patterns": 1, "users_per_pattern": 1, "noise_dbm": -150, "zipf_range": (0.8, 1)}
    env = CacheEnv(**world, cache_fraction=size / 100, slots_per_block=1, blocks_per_episode=400)
    plain, ours = PlainSieve(size), BASELINES["sieve"]()
    observation, _ = env.reset(seed=seed)
    ours.reset(env)
    plain.request(env.last_block.requests[0, 0])
    for _ in range(400):
        observation, *_, info = env.step(ours.act(observation))
        assert info["hit_rate"] == plain.request(env.last_block.requests[0, 0])
    assert set(np.flatnonzero(info["cache"])) == set(plain.queue)
