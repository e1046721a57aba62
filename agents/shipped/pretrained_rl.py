"""`pretrained-rl`."""

from typing import Any

import gymnasium as gym

from csn_gym.agents.loading.weights import load_shared
from csn_gym.agents.networks.shared_agent import PlanningAgent
from csn_gym.agents.networks.shared_planning import PlanningNetwork
from csn_gym.agents.shipped import WEIGHTS
from csn_gym.agents.training.recipe import SHORT_BLOCK


def _network(name: str) -> PlanningNetwork:
    network = load_shared(WEIGHTS / f"{name}.npz")
    assert isinstance(network, PlanningNetwork)
    return network


class PretrainedRL(PlanningAgent):
    """The shipped agent that learned from the reward alone, in random worlds.

    It sees the observation and the env's constants. It has one set of weights for short blocks and one for
    all others. Each fits any number of files, SBSs and users.

    Example:
        >>> from csn_gym.benchmark import run
        >>> results = run([PretrainedRL()], [0], settings={"slots_per_block": 5}, progress=False)
        >>> bool(results.hit_rate.mean() > 0.2)  # that of uniform caching
        True
    """

    def __init__(self) -> None:
        self._general = _network("pretrained-rl")
        self._for_short_blocks = _network("pretrained-rl-short")
        super().__init__(self._general)

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        is_short = self.env.config.slots_per_block <= SHORT_BLOCK
        self.network = self._for_short_blocks if is_short else self._general
