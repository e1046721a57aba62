"""The policies that decide once per block, and the order of them all."""

from dataclasses import replace

import numpy as np
import pytest

from csn_gym import CacheEnv
from csn_gym.agents.training.recipe import VALIDATION_SEEDS
from csn_gym.baselines import BASELINES, AlternatingOptimizer, MostPopular
from csn_gym.baselines._forecast import Forecast
from csn_gym.scoring.envs import make_env
from csn_gym.scoring.loop import mean_power_w, run_episode
from csn_gym.simulation.accounting import tally_block


def test_the_order_of_the_policies_at_the_default_size():
    env, names = (
        CacheEnv(blocks_per_episode=2, solver="greedy"),
        ("gac", "priced", "optimizer", "lru", "uc", "none"),
    )
    watts = [mean_power_w(env, BASELINES[name](), range(5)) for name in names]
    assert watts == sorted(set(watts))


@pytest.mark.parametrize("name", BASELINES)
def test_only_the_marked_policies_see_the_future(name, small):
    def caches_in_block_2(future):
        """Up to its sixth slot, from which on the two futures differ."""
        env, policy, seen = (
            make_env("CSN-Cache-Dynamic-v0", small | {"zipf_range": (0, 0.5)}),
            BASELINES[name](),
            [],
        )
        observation, _ = env.reset(seed=0)
        policy.reset(env)
        observation = env.step(policy.act(observation))[0]
        block = env.peek_next_block()
        other = replace(env.last_block, seed=future).following()
        requests = np.concatenate([block.requests[:5], other.requests[5:]])
        vars(block).update(requests=requests, demand=other.demand)
        if hook := env.slot_hook:
            env.slot_hook = lambda *slot: seen.append(hook(*slot).copy()) or seen[-1]
        action = policy.act(observation)
        env.step(action)
        return np.concatenate([action, *seen[:5]], axis=None)

    same = all(np.array_equal(caches_in_block_2(1), caches_in_block_2(future)) for future in (2, 3))
    assert same != BASELINES[name].sees_future


def test_the_optimizer_improves_on_the_block_that_it_fits(started):
    env, policy = started(slots_per_block=50), AlternatingOptimizer()
    policy.reset(env)
    tally = tally_block(env.last_block, env.cache_from_action(policy.act(None)))
    assert (tally.delivery_w) / 50 < 0.7 * env.last_outcome.power_w


@pytest.mark.parametrize("decay", [0, 1])
def test_popular_holds_the_most_requested(decay, small):
    env, policy = CacheEnv(**small), MostPopular(decay)
    observation, _ = env.reset(seed=0)
    policy.reset(env)
    first = np.bincount(env.last_block.requests.ravel(), minlength=20)
    cache = env.cache_from_action(policy.act(env.step(policy.act(observation))[0]))[:, 0]
    counts = decay * first + np.bincount(env.last_block.requests.ravel(), minlength=20)
    assert counts @ cache == np.sort(counts)[-4:].sum()


def test_the_forecast_beats_a_users_own_mean():
    env, forecast = CacheEnv(fast=True), Forecast(16, 100)
    env.reset(seed=0)
    truth = np.repeat(env.last_block.demand.popularity, 4, axis=0)
    blocks = np.random.default_rng(0).multinomial(100, truth, (6, 16))
    predicted = [forecast.update(counts) for counts in blocks][-1]
    errors = [
        ((np.sqrt(guess / 100) - np.sqrt(truth)) ** 2).sum() for guess in (predicted, blocks.mean(axis=0))
    ]
    assert errors[0] < 0.5 * errors[1]


def test_priced_stops_refilling_when_that_is_dear(small):
    rows = run_episode(CacheEnv(**small, update_cost=1000), BASELINES["priced"](), 0)
    assert sum(row["update_power_w"] for row in rows) == pytest.approx(0, abs=1e-6)


def test_ftpl_without_noise_follows_the_leader_and_with_it_strays(started):
    env, caches = started(n_sbs=1, slots_per_block=200), []
    for noise in (0, 100):
        policy = BASELINES["ftpl"](noise)
        policy.reset(env)
        caches.append(env.cache_from_action(policy.act(None))[:, 0])
    counts = env.last_block.request_counts.sum(axis=0)
    assert counts @ caches[0] == np.sort(counts)[-4:].sum() > counts @ caches[1]


def test_the_oracle_holds_the_truly_most_popular(started):
    env, policy = started(n_sbs=1, n_patterns=1, slots_per_block=1, noise_dbm=-130), BASELINES["oracle"]()
    policy.reset(env)
    cache = env.cache_from_action(policy.act(None))[:, 0]
    assert set(np.flatnonzero(cache)) == set(np.argsort(-env.last_block.demand.popularity[0])[:4])


def test_in_a_dense_network_priced_is_far_ahead_and_the_estimate_agrees():
    def watts(name, fast):
        env = CacheEnv(scenario="dense", blocks_per_episode=2, fast=fast)
        return mean_power_w(env, BASELINES[name], VALIDATION_SEEDS[:3])

    full, fast = (
        {name: watts(name, fast) for name in ("priced", "oga", "popular")} for fast in (False, True)
    )
    assert full["priced"] < 0.75 * full["oga"] < 0.6 * full["popular"]
    assert fast == pytest.approx(full, rel=0.15)
