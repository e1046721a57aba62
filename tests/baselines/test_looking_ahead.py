"""The policies and scenarios in which an action reaches past its own block."""

import numpy as np
import pytest

from csn_gym import CacheEnv
from csn_gym.baselines import AlternatingOptimizer, PeriodicOptimizer, Priced
from csn_gym.config.scenarios import LONG_SUITE
from csn_gym.scoring.loop import mean_power_w, run_episode


@pytest.mark.parametrize("scenario", LONG_SUITE.scenarios)
def test_a_horizon_of_one_block_loses_clearly(scenario):
    n_blocks = 10 if scenario == "costly-refill" else 40
    env = CacheEnv(scenario=scenario, solver="greedy", blocks_per_episode=n_blocks)
    myopic_w, patient_w = (mean_power_w(env, Priced(horizon), [10**6]) for horizon in (1, None))
    assert myopic_w > 1.15 * patient_w


def last_horizon(small, **world):
    policy = Priced()
    run_episode(CacheEnv(**small | {"blocks_per_episode": 25, "update_cost": 1} | world), policy, 0)
    return policy._planner.horizon


def test_the_horizon_grows_with_the_cost_of_a_refill_and_falls_with_the_drift(small):
    assert last_horizon(small, update_cost=8) > 1.5 * last_horizon(small)
    assert last_horizon(small, popularity_drift=0.5, slots_per_block=50) < 0.7 * last_horizon(
        small, slots_per_block=50
    )


def test_the_horizon_does_not_read_the_episodes_end(small):
    short, long = (
        run_episode(CacheEnv(**small | {"blocks_per_episode": n}, update_cost=1), Priced, 0) for n in (6, 30)
    )
    assert [row["power_w"] for row in short] == [row["power_w"] for row in long[:6]]


def test_with_the_papers_blocks_the_periodic_optimizer_is_the_optimizer(small):
    env = CacheEnv(**small | {"slots_per_block": 100}, update_cost=1, popularity_drift=0.2)
    assert mean_power_w(env, PeriodicOptimizer, [0, 1]) == mean_power_w(env, AlternatingOptimizer, [0, 1])


@pytest.mark.parametrize("n_slots", [5, 30, 150])
def test_the_periodic_optimizer_holds_what_one_user_requested_most_in_the_last_100_slots(n_slots):
    period = -(-100 // n_slots)
    world = {
        "n_sbs": 1,
        "n_patterns": 1,
        "users_per_pattern": 1,
        "cell_edge_m": 100,
        "zipf_range": (0.3, 0.3),
    }
    env = CacheEnv(**world, n_files=30, slots_per_block=n_slots)
    observation, _ = env.reset(seed=0)
    policy = PeriodicOptimizer()
    policy.reset(env)
    requests = []
    for block in range(2 * period + 1):
        requests += env.last_block.requests[:, 0].tolist()
        observation, _, _, _, info = env.step(policy.act(observation))
        counts = np.bincount(requests[-100:], minlength=30)
        if block % period:
            assert info["cache_replaced"] == 0
        else:
            assert counts @ info["cache"][:, 0] == np.sort(counts)[-6:].sum()
