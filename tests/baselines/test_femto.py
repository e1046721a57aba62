"""FemtoCaching's greedy placement, against exhaustive search."""

import itertools

import numpy as np

from csn_gym import CacheEnv
from csn_gym.baselines import FemtoCaching, MostPopular
from csn_gym.baselines.femto import greedy_placement
from csn_gym.model.storage import Storage
from csn_gym.scoring.loop import mean_power_w


def worth(cache, demand, cover):
    return (demand * (cache[None] * cover[:, None]).max(axis=2)).sum()


def share_of_the_best(seed, cover):
    demand = np.random.default_rng(seed).lognormal(0, 1, (len(cover), 5))
    storage = Storage.of(np.ones(5), np.full(3, 0.4))
    cache = greedy_placement(demand, cover, storage, np.zeros((5, 3)))
    assert cache.sum(axis=0).tolist() == [2] * 3
    pairs = [np.isin(range(5), pair) for pair in itertools.combinations(range(5), 2)]
    best = max(worth(np.transpose(each), demand, cover) for each in itertools.product(pairs, repeat=3))
    return worth(cache, demand, cover) / best


def test_it_is_exact_without_overlap_and_near_the_best_with_it():
    assert share_of_the_best(0, np.eye(3)) == 1
    shares = [share_of_the_best(seed, np.random.default_rng(seed).random((4, 3))) for seed in range(30)]
    assert min(shares) > 0.5  # the guarantee of its paper
    assert np.mean(shares) > 0.95


def test_unequal_files_fill_each_storage_exactly():
    rng = np.random.default_rng(0)
    storage = Storage.of(rng.lognormal(size=9), np.array([0, 0.3, 1]))
    cache = greedy_placement(rng.random((4, 9)), rng.random((4, 3)), storage, np.zeros((9, 3)))
    np.testing.assert_allclose(storage.used(cache), storage.capacity, atol=1e-9)


def test_it_gains_from_overlapping_coverage():
    env = CacheEnv(scenario="dense", solver="greedy", slots_per_block=40, blocks_per_episode=2)
    seeds = range(1_000_000, 1_000_003)
    assert mean_power_w(env, FemtoCaching, seeds) < 0.7 * mean_power_w(env, MostPopular, seeds)
