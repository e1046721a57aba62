"""The default agent's two stages."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

sb3 = pytest.importorskip("stable_baselines3")

import torch

from csn_gym import CacheEnv
from csn_gym.agents import PretrainedRL, train
from csn_gym.agents.algorithms import TwinBuffer
from csn_gym.agents.training import regression
from csn_gym.agents.training.methods import with_defaults
from csn_gym.agents.training.models import new_model
from csn_gym.benchmark import run
from csn_gym.observation import observe
from csn_gym.simulation.simulator import Simulator


def untrained(**options):
    recipe = with_defaults(**options)
    return new_model(recipe), recipe


def test_skipped_blocks_leave_the_requests_that_delivered_ones_would(started):
    env = started(scenario="dynamic")
    for _ in range(2):
        observation = env.step(env.action_space.sample())[0]
    skipped = env.split_observation(observe(Simulator(env.config, env.last_block.seed, skipped=3)))
    delivered = env.split_observation(observation)
    for name in ("requests", "running_requests", "gain"):
        assert np.array_equal(getattr(skipped, name), getattr(delivered, name))


def test_regression_finds_what_a_miss_costs_where_that_is_known():
    """One SBS serves one user, so a miss costs exactly one link, at any distance."""
    world = {"n_sbs": 1, "n_users": 1, "n_files": 10, "cell_edge_m": 300, "slots_per_block": 40}
    model, recipe = untrained(settings=world, steps=2048)
    network = model.policy.network
    network.cover.output.bias.data[4:] = -1
    seen = regression.experience(network, CacheEnv(**world), list(range(8)))

    def saved_by_a_hit():
        costs = network.model(CacheEnv(**world).split_observation(seen.observations), seen.constants)
        return (costs.need_cost * -torch.expm1(-costs.strength)).sum(dim=2).detach().numpy()

    assert saved_by_a_hit().max() < 0.5
    list(regression.fit(network, recipe))
    assert saved_by_a_hit() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "world", [{"load": 0}, {"fronthaul_j_per_bit": 0}, {"n_files": 1, "cache_fraction": 0}], ids=str
)
def test_regression_stays_finite_where_there_is_nothing_to_learn(world, small):
    model, recipe = untrained(settings=small | world, steps=256)
    list(regression.fit(model.policy.network, recipe))
    assert np.isfinite(model.policy.parameters_to_vector()).all()


def test_ppo_follows_only_where_a_refill_is_dear(small, tmp_path):
    for name, update_cost in (("free", 0), ("dear", 1)):
        options = {"settings": small | {"update_cost": update_cost, "blocks_per_episode": 8}, "steps": 256}
        folder, _ = train(tmp_path / name, validation_episodes=1, quiet=True, **options)
        network = sb3.PPO.load(folder / "checkpoint.zip").policy.network
        assert network.cover.output.weight.any()
        assert bool(network.dials.bias.any()) == bool(update_cost)
    assert pd.read_csv(folder / "curve.csv").steps.tolist()[:2] == [0, 128]


def test_a_span_that_a_rollout_cuts_keeps_its_whole_return():
    """Spans of three steps, in rollouts of two. A step's observation is its number."""
    space = gym.spaces.Box(0, 99, (1,))
    buffer = TwinBuffer(2, space, space, "cpu", gae_lambda=1, gamma=0.5, n_envs=4)
    returns = []
    for first in (0, 2, 4):
        buffer.reset()
        for step in (first, first + 1):
            numbers = np.full((4, 1), step)
            buffer.add(
                numbers, numbers, np.full(4, 8.0), np.full(4, step % 3 == 0), torch.zeros(4), torch.zeros(4)
            )
        buffer.compute_returns_and_advantage(torch.zeros(4), np.full(4, (first + 2) % 3 == 0))
        for batch in buffer.get(5):
            is_used = batch.advantages != 0
            returns += zip(
                batch.observations[is_used, 0].tolist(), batch.returns[is_used].tolist(), strict=True
            )
    assert sorted(returns) == [(step, [14, 12, 8][step % 3]) for step in range(6) for _ in range(4)]


def test_the_policy_acts_whatever_device_the_algorithm_moves_it_to(small):
    """The device "meta" stands in for a GPU: NumPy cannot read from either."""
    model, _ = untrained(settings=small)
    observation, _ = CacheEnv(**small).reset(seed=0)
    before = model.predict(observation, deterministic=True)[0]
    model.policy = model.policy.to("meta")
    assert np.array_equal(model.predict(observation, deterministic=True)[0], before)


def test_no_small_file_is_fetched_at_a_loss():
    world = {"slots_per_block": 5, "blocks_per_episode": 5, "update_cost": 10_000, "size_sigma": 2}
    results = run([PretrainedRL], [0, 1], settings=world, progress=False)
    assert results.update_power_w.max() < 1e-3
