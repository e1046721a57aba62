"""The steps of `priced`, against exhaustive search."""

import itertools

import numpy as np
import pytest

from csn_gym import CacheEnv
from csn_gym.baselines import AlternatingOptimizer, Priced
from csn_gym.baselines._forecast import likeness_of
from csn_gym.baselines._placement import Savings
from csn_gym.baselines._prices import holding_costs, level_weights
from csn_gym.scoring.loop import mean_power_w
from csn_gym.simulation.cost_table import CostTable, Neighbours
from csn_gym.simulation.slots import solve_slots

SUBSETS = np.array(list(itertools.product([0, 1], repeat=3)))


def table_of(env, most_antennas=100):
    block = env.last_block
    solved = solve_slots(block, env.storage.uniform(), block.requests, block.channels, "greedy")
    return CostTable.of(block, block.channels, solved, most_antennas), solved


def test_holding_costs_match_a_search_over_clusters(started):
    table, _ = table_of(started())
    beams = table.heard[..., None] / np.maximum(table.gain[:, 0], 1e-20)
    missing = (SUBSETS[None] > SUBSETS[:, None]).sum(axis=2)
    expected = (beams[:, :, None] + 2 * missing).min(axis=3)
    assert holding_costs(table, np.full((*table.heard.shape, 3), 2.0))[:, :, 0] == pytest.approx(
        expected, rel=1e-5
    )


def test_more_antennas_than_users_give_the_gains_of_all_of_them(started):
    env = started(n_antennas=9)
    table, solved = table_of(env)
    h = env.last_block.channels[0].reshape(4, -1)
    others = np.sqrt(solved.uplink[0, 1:, None]) * h[1:]
    covariance = np.diag(np.repeat(solved.price[0], 9)) + others.T @ others.conj()
    assert table.gain[0, 0, 0, -1] == pytest.approx((h[0].conj() @ np.linalg.solve(covariance, h[0])).real)


@pytest.mark.parametrize("n_sbs", [3, 5])
def test_savings_are_the_fall_of_the_expected_cost(n_sbs):
    rng = np.random.default_rng(0)
    neighbours = Neighbours.of(rng.normal(0, 5, (4, n_sbs)), 1, most_antennas=3)
    cost = rng.random((2, 4, 1 + neighbours.has_far, 8)).astype(np.float32)
    weight, rates = rng.random((2, 6)), rng.random((4, 6))

    def expected_cost(held):
        total = np.zeros(6)
        for k, (s, subset) in itertools.product(range(4), enumerate(SUBSETS)):
            near_held = held[neighbours.near[k]]
            chance = np.where(subset[:, None], near_held, 1 - near_held).prod(axis=0)
            far = neighbours.far_share[k] @ held
            total += (
                rates[k]
                * chance
                * ((1 - far) * (cost[:, k, 0, s] @ weight) + far * (cost[:, k, -1, s] @ weight))
            )
        return total

    savings = Savings(neighbours, cost, weight)
    for sbs, whole in itertools.product(range(n_sbs), (False, True)):
        held = rng.random((n_sbs, 6))
        held = held.round() if whole else held
        is_it = np.arange(n_sbs)[:, None] == sbs
        fall = expected_cost(np.where(is_it, 0, held)) - expected_cost(np.where(is_it, 1, held))
        found = savings.to_near_users(sbs, held, rates) + savings.to_far_users(held, rates)[sbs]
        found = savings.of_whole_files(held.T, rates, np.arange(6), sbs) if whole else found
        assert found == pytest.approx(fall, abs=1e-5)


def test_levels_interpolate_a_cost_that_is_linear_in_the_link():
    levels, link_w, target = np.array([0.1, 1, 10]), np.array([0.5, 2, 30]), np.array([1, 2, 3])
    assert (7 + levels) @ level_weights(levels, link_w, target) == pytest.approx(7 * target + link_w)


def test_users_are_alike_by_taste_and_not_by_how_busy_they_are():
    rng = np.random.default_rng(0)
    taste = np.arange(1, 301) ** -0.7
    tastes = [taste, taste, taste[::-1], taste[::-1]]
    counts = np.array([rng.multinomial(n, p / p.sum()) for n, p in zip((150, 900) * 2, tastes, strict=True)])
    likeness = likeness_of(counts)
    assert likeness[0, 1] > 0.3
    assert likeness[0, 2:].max() < 0.02


@pytest.mark.parametrize(
    "world",
    [
        {"scenario": "long-tail"},
        {"scenario": "cell-free"},
        {"scenario": "dense", "n_antennas": 8, "load": 0.5},
    ],
    ids=str,
)
def test_priced_is_well_ahead_of_the_optimizer(world):
    env = CacheEnv(**world, blocks_per_episode=4, solver="greedy")
    assert mean_power_w(env, Priced(), [10**6]) < 0.95 * mean_power_w(env, AlternatingOptimizer(), [10**6])
