"""`pretrained-rl`."""

from typing import Any

import gymnasium as gym

from csn_gym.agents.loading.weights import load_network
from csn_gym.agents.networks.shared_agent import PlanningAgent
from csn_gym.agents.shipped import WEIGHTS
from csn_gym.config.random_worlds import hardship_of


def weights_name(kind: str | None = None) -> str:
    return f"pretrained-rl-{kind}.npz" if kind else "pretrained-rl.npz"


class PretrainedRL(PlanningAgent):
    """The default agent of `csn-gym train`, trained in random worlds on what its twins were delivered.

    It sees the observation and the env's constants, and fits any length of a block, and any number of files,
    SBSs and users. It has further weights for a channel error, and for a fronthaul limit.

    Example:
        >>> from csn_gym.benchmark import run
        >>> results = run([PretrainedRL()], [0], settings={"slots_per_block": 5}, progress=False)
        >>> bool(results.hit_rate.mean() > 0.2)  # that of uniform caching
        True
    """

    def __init__(self) -> None:
        super().__init__(load_network(WEIGHTS / weights_name()))
        self._kind: str | None = None

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        if (kind := hardship_of(self.env.config)) != self._kind:
            self.network = load_network(WEIGHTS / weights_name(kind))
            self._kind = kind
