"""A policy of your own, compared with the baselines.

python examples/my_policy.py
csn-gym benchmark --policies examples.my_policy:LocallyPopular optimizer --out runs/mine
"""

import numpy as np

from csn_gym import Policy
from csn_gym.benchmark import run, summarize


class LocallyPopular(Policy):
    """Each SBS caches what the users who hear it best request most."""

    def act(self, observation: np.ndarray) -> np.ndarray:
        views = self.env.split_observation(observation)
        amplitude = 10 ** (50 * views.gain / 20)  # (users, SBSs)
        share = amplitude / amplitude.sum(axis=1, keepdims=True)
        demand = views.running_requests.T @ share  # (files, SBSs)
        return self.env.action_from_cache(self.env.storage.knapsack(demand))


if __name__ == "__main__":
    results = run([LocallyPopular, "popular", "optimizer"], range(3), settings={"blocks_per_episode": 2})
    print(summarize(results)[["policy", "power_w", "ratio", "ratio_ci"]])
