"""The fast estimate, against the full delivery."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from csn_gym import CacheEnv
from csn_gym.baselines import LRU, MostPopular
from csn_gym.scoring.loop import mean_power_w, run_episode
from csn_gym.simulation import estimate
from csn_gym.simulation.slots import service_of, solve_slots
from csn_gym.studies.estimate_error import OneCopy, summary


@pytest.mark.parametrize(
    ("world", "policy"),
    [
        ({"scenario": "dense", "n_antennas": 8}, OneCopy),
        ({"scenario": "cell-free"}, OneCopy),
        ({"scenario": "sizes"}, MostPopular),
        ({"load": 0.3}, MostPopular),
        ({"scenario": "long-tail"}, LRU),
    ],
    ids=str,
)
def test_it_holds_far_from_the_papers_scenario(world, policy):
    envs = [CacheEnv(**world, blocks_per_episode=2, effort=0, fast=fast) for fast in (False, True)]
    full, fast = (mean_power_w(env, policy, range(10**6, 10**6 + 4)) for env in envs)
    assert fast == pytest.approx(full, rel=0.12)


@pytest.mark.parametrize("policy", [OneCopy, LRU])
def test_with_every_slot_checked_it_is_the_full_delivery(policy, monkeypatch):
    """The channels are the same in each slot, so that the table's samples are the block's own."""
    monkeypatch.setattr(estimate, "CHECKED_SHARE", 1)
    monkeypatch.setattr(estimate, "REAL_LINKS_SHARE", 0)
    parts = np.random.default_rng(0).normal(size=(2, 16, 5, 4))
    env = CacheEnv(
        channels=1e-6 * (parts[0] + 1j * parts[1]), fast=True, slots_per_block=12, blocks_per_episode=1
    )
    observation, _ = env.reset(seed=0)
    agent = policy()
    agent.reset(env)
    action = agent.act(observation)
    caches = [env.cache_from_action(action)]
    if hook := env.slot_hook:
        env.slot_hook = lambda *given: caches.append(hook(*given).copy()) or caches[-1]
    reward = env.step(action)[1]

    full = CacheEnv(**env.config.keywords() | {"fast": False, "effort": 0})
    full.reset(seed=0)
    later = iter(caches[1:])
    full.slot_hook = (lambda *_: next(later)) if hook else None
    assert reward == pytest.approx(full.step(action)[1], rel=0.01)


@pytest.mark.parametrize(("scenario", "least", "most"), [("paper", 0, 0), ("cell-free", 6, 25)])
def test_slot_by_slot_the_most_doubtful_get_real_links(scenario, least, most):
    env = CacheEnv(scenario=scenario, fast=True)
    observation, _ = env.reset(seed=10**6)
    policy = OneCopy() if most else MostPopular()
    policy.reset(env)
    observation = env.step(policy.act(observation))[0]  # Its checks may earn the table trust.
    cache = env.cache_from_action(policy.act(observation))
    whole, by_slot = env.simulator.open(cache), env.simulator.open(cache)
    whole.deliver(100)
    for _ in range(100):
        by_slot.deliver()
    block, estimated = whole.block, whole.estimated
    channels = estimated.estimate.channels[estimated._samples]
    real = service_of(
        block, block.requests, solve_slots(block, cache, block.requests, channels, "greedy").beams
    )
    changed = (by_slot.tally.links != whole.tally.links).any(axis=(1, 2))
    assert least <= changed.sum() <= most
    assert np.array_equal(by_slot.tally.links[changed], real.links[changed])


def test_the_checked_slots_stand_for_all_without_bias(monkeypatch):
    env = CacheEnv(scenario="dense", fast=True)
    env.reset(seed=0)
    block = env.simulator.open(env.storage.uniform())
    block.deliver(100)
    rng = np.random.default_rng(0)
    monkeypatch.setattr(type(block.block), "checks_rng", lambda _: rng)
    weights = [np.bincount(*block.estimated._checks(), minlength=100) for _ in range(4000)]
    assert np.mean(weights, axis=0) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(("world", "checked"), [({}, 2), ({"scenario": "dense", "n_antennas": 8}, 7)])
def test_blocks_go_unchecked_only_after_checks_that_agree(world, checked):
    env = CacheEnv(**world, fast=True, blocks_per_episode=6)
    run_episode(env, OneCopy if world else MostPopular, 10**6)
    assert env.simulator.estimate.checked.n_blocks == checked


def test_checks_bring_the_tables_links_nearer_to_the_real_ones(monkeypatch):
    def links_used(**keywords):
        env = CacheEnv(n_sbs=5, n_antennas=2, users_per_pattern=2, cell_edge_m=250, **keywords)
        env.reset(seed=0)
        action = env.action_from_cache(env.storage.uniform())
        observations = [env.step(action)[0] for _ in range(5)]
        return env.split_observation(np.array(observations[2:])).link_use.sum()

    monkeypatch.setattr(estimate, "TRUSTED_ERROR", 0)
    real = links_used()
    adapted = links_used(fast=True)
    monkeypatch.setattr(estimate, "LINK_PRICE_STEP", 0)
    assert abs(adapted - real) < 0.8 * (real - links_used(fast=True))


def test_twins_check_nearly_the_same_slots():
    env = CacheEnv(scenario="dense", fast=True)
    env.reset(seed=0)
    cache = env.storage.knapsack(np.random.default_rng(0).random((100, 7)))
    checked = []
    for own in (cache, np.vstack([cache[1::-1], cache[2:]])):
        block = env.simulator.open(own)
        block.deliver(100)
        checked.append(set(block.estimated._checks()[0]))
    assert len(checked[0] & checked[1]) >= 6


def test_a_block_of_a_few_slots_is_delivered_for_real():
    full, fast = (CacheEnv(scenario="churn", blocks_per_episode=3, fast=fast) for fast in (False, True))
    assert mean_power_w(fast, MostPopular, [0]) == mean_power_w(full, MostPopular, [0])


def test_rewards_are_the_same_in_another_process_and_after_other_envs():
    program = "from csn_gym import CacheEnv; from csn_gym.scoring.loop import mean_power_w\n"
    program += "print(mean_power_w(CacheEnv(scenario='dense', fast=True), lambda seen: seen[:700], [3]))"
    there = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    run_episode(CacheEnv(scenario="dense", fast=True), MostPopular, 3)
    assert float(there.stdout) == mean_power_w(
        CacheEnv(scenario="dense", fast=True), lambda seen: seen[:700], [3]
    )


def test_the_summary_counts_errors_and_clear_swaps():
    rows = [(0, "a", 10, 12, 30), (0, "b", 11.5, 11.5, 20), (0, "c", 10.5, 11, 10)]
    table = summary(pd.DataFrame(rows, columns=["world", "policy", "full_w", "fast_w", "speed"]))
    assert table.swaps.tolist() == [0, 1, 0, 1]
    assert table.iloc[-1][["worst error %", "least speed"]].tolist() == pytest.approx([20, 10])
