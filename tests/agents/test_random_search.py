"""The search that trains the shipped agent's corrections."""

from types import SimpleNamespace

import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

from csn_gym.agents.networks.price_corrections import PriceCorrections
from csn_gym.agents.shipped import random_search


def test_it_finds_the_least_of_a_bowl_whatever_the_luck_of_each_world(monkeypatch):
    best = np.random.default_rng(0).uniform(-0.2, 0.2, (3, 12))

    def watts(_env, agent, seeds):
        luck = np.random.default_rng(seeds).lognormal(0, 2)
        return luck * np.exp(0.1 * np.square(random_search.weights_of(agent.network) - best).sum())

    monkeypatch.setattr(random_search, "mean_power_w", watts)
    monkeypatch.setattr(random_search, "env_of", lambda *_: None)
    network = PriceCorrections()
    random_search.set_weights(network, np.zeros((3, 12)))
    for first in range(0, 500, 5):
        random_search.improve(network, np.eye(12), range(first, first + 5), 0.04, SimpleNamespace(map=map))
    assert random_search.weights_of(network) == pytest.approx(best, abs=0.02)
