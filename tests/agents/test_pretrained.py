"""The shipped agents, and the view through which one of them sees."""

import gymnasium as gym
import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

import torch

from csn_gym import CacheEnv
from csn_gym.agents import Pretrained, PretrainedLive, PretrainedRL
from csn_gym.agents.networks.forecaster import Forecaster, forecast_features
from csn_gym.agents.networks.per_miss import PerMissAgent
from csn_gym.agents.networks.shared_agent import PlanningAgent
from csn_gym.agents.networks.shared_planning import PlanningNetwork
from csn_gym.baselines import LRU, Priced
from csn_gym.model.block import Block
from csn_gym.scoring.loop import mean_power_w
from csn_gym.wrappers import MeasuredView

UNSEEN = range(1_000_600, 1_000_603)  # No checkpoint was chosen on these.


def test_pretrained_rl_is_well_ahead_of_its_untrained_network():
    env = CacheEnv(scenario="dense", solver="greedy", slots_per_block=30, blocks_per_episode=2)
    shipped = PretrainedRL()
    torch.manual_seed(0)
    untrained = PlanningAgent(PlanningNetwork(len(shipped.network.sharpness), shipped.network.home.tolist()))
    assert mean_power_w(env, shipped, UNSEEN) < 0.93 * mean_power_w(env, untrained, UNSEEN)


def test_pretrained_rl_takes_the_weights_of_each_world_that_it_meets(small):
    agent = PretrainedRL()
    worlds = [{"pilot_dbm": 40}, {"fronthaul_limit_bps": 1e7}, {}]
    sums = []
    for world in worlds:
        mean_power_w(CacheEnv(**small | world), agent, [0])
        sums.append(agent.network.cover.output.weight.sum().item())
    assert len(set(sums)) == 3
    assert sums[-1] == PretrainedRL().network.cover.output.weight.sum().item()


def test_a_file_too_large_for_a_cache_does_not_fill_them_all():
    """Only the best holder's part lowers the cost of a request for it."""
    world = {"scenario": "dense", "file_sizes": [50] + [1] * 99, "solver": "greedy", "blocks_per_episode": 2}
    env = CacheEnv(**world, zipf_range=(0.5, 0.5), slots_per_block=50)
    assert mean_power_w(env, PretrainedRL, UNSEEN) < 1.1 * mean_power_w(env, Priced, UNSEEN)


def untrained_live(seed):
    torch.manual_seed(seed)
    layers = [torch.nn.Linear(6, 32), torch.nn.ReLU(), torch.nn.Linear(32, 32), torch.nn.ReLU()]
    weights = torch.nn.Sequential(*layers, torch.nn.Linear(32, 1)).state_dict()
    return PerMissAgent({name: each.numpy() for name, each in weights.items()})


def test_pretrained_live_is_ahead_of_lru_and_of_the_mean_untrained_network(small):
    """By luck an untrained network may rank the files by their requests, and come close."""
    env = CacheEnv(**small | {"slots_per_block": 30}, solver="greedy")
    untrained_w = [mean_power_w(env, untrained_live(seed), UNSEEN) for seed in range(3)]
    shipped_w = mean_power_w(env, PretrainedLive, UNSEEN)
    assert shipped_w < 0.97 * min(np.mean(untrained_w), mean_power_w(env, LRU, UNSEEN))


@pytest.mark.parametrize(
    "keywords",
    [{}, {"n_sbs": 9, "fetch_by_size": True, "size_sigma": 1}, {"fronthaul_j_per_bit": 0, "load": 0}],
    ids=str,
)
def test_the_view_shows_all_that_the_agent_acts_on(keywords, small):
    small["slots_per_block"] = 100
    view, plain = MeasuredView(gym.make("CSN-Cache-v0", **small | keywords)), CacheEnv(**small | keywords)
    seen, _ = view.reset(seed=0)
    observation, _ = plain.reset(seed=0)
    agent = Pretrained()
    agent.reset(plain)
    for _ in range(3):
        assert seen in view.observation_space
        action = agent.act(observation)
        assert np.array_equal(action, plain.action_from_cache(agent.network.cache(seen)))
        seen, observation = view.step(action)[0], plain.step(action)[0]


def test_on_short_blocks_the_agent_keeps_the_history_of_its_training(small, monkeypatch):
    shown = []
    monkeypatch.setattr(Forecaster, "rates", lambda _, seen: shown.append(seen) or [seen["forecast"]] * 2)
    env = CacheEnv(**small | {"blocks_per_episode": 2})
    env.reset(seed=0)
    counts = [env.last_block.request_counts, env.peek_next_block().request_counts]
    mean_power_w(env, Pretrained(), [0])
    assert shown[1]["fading_requests"][:2] == pytest.approx(
        np.array([counts[1], (counts[0] + 2 * counts[1]) / 3]) / 10
    )


def test_the_view_never_draws_the_next_block(small, monkeypatch):
    monkeypatch.setattr(Block, "following", None)
    seen, _ = MeasuredView(CacheEnv(**small, sinr_target_db=10)).reset(seed=0)
    assert seen["sinr_target"] == pytest.approx(10)
    assert seen["link_w"] == pytest.approx(np.log2(11))


def test_without_its_corrections_the_agent_is_priced(small):
    env = CacheEnv(**small, update_cost=1)
    seen, _ = MeasuredView(env).reset(seed=0)
    priced = Priced()
    priced.reset(env)
    situation = Pretrained().network.situation(seen)._replace(rates=seen["forecast"])
    assert situation.cache(np.zeros((20, 3))) == pytest.approx(
        env.cache_from_action(priced.act(None)), abs=1e-6
    )


def test_the_forecast_is_nearer_to_the_truth_than_that_of_priced():
    env = MeasuredView(CacheEnv(scenario="long-tail", fast=True))
    seen, _ = env.reset(seed=10**6)
    truth = env.unwrapped.last_block.demand.expected_requests()
    learned = Pretrained().network.situation(seen).rates
    errors = [np.square(np.sqrt(rates) - np.sqrt(truth)).sum() for rates in (learned, seen["forecast"])]
    assert errors[0] < 0.9 * errors[1]


def test_reordering_the_files_reorders_their_features(small):
    seen, _ = MeasuredView(CacheEnv(**small)).reset(seed=0)
    order = np.random.default_rng(0).permutation(20)
    shuffled = seen | {
        name: seen[name][..., order] for name in ("forecast", "recent_requests", "fading_requests")
    }
    assert forecast_features(shuffled) == pytest.approx(forecast_features(seen)[:, order], abs=1e-5)
