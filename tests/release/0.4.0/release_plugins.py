"""Plug-ins and a policy, as a user of this release wrote them."""

import numpy as np

from csn_gym import Policy


def fading(rng, shape):
    return 0.8 + 0.4 * (rng.normal(size=(*shape, 2)) @ [1, 1j])


def mobility(rng, user_xy, block):
    return user_xy + 20 * rng.normal(size=user_xy.shape)


class demand:
    def __init__(self, rng, config):
        self.config = config
        self.top = rng.integers(config.n_files)
        self.sizes = np.linspace(1, 2, config.n_files)

    def requests(self, rng):
        shape = self.config.slots_per_block, self.config.n_users
        return (self.top + rng.geometric(0.4, shape)) % self.config.n_files

    def following(self, rng):
        self.top += 1


class EvictOldest(Policy):
    interface = "replace"

    def act(self, observation):
        return 1


class MostRequested(Policy):
    def act(self, observation):
        requests = self.env.split_observation(observation).running_requests.sum(axis=0)
        return self.env.action_from_cache(self.env.storage.knapsack(requests[:, None]))
