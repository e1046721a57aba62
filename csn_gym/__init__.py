"""Edge caching in cloud small-cell networks, as a Gymnasium environment."""

import gymnasium as gym

from csn_gym._version import __version__
from csn_gym.config import Config
from csn_gym.env import CacheEnv
from csn_gym.policy import Policy

__all__ = ["CacheEnv", "Config", "Policy", "__version__"]

_SCENARIOS: dict[str, dict[str, float]] = {
    "CSN-Cache-v0": {},
    "CSN-Cache-Fast-v0": {"fast": True},
    "CSN-Cache-Dynamic-v0": {
        "popularity_drift": 0.05,
        "new_files_per_block": 1.0,
        "user_step_m": 25.0,
        "update_cost": 1.0,
        "history_decay": 0.7,
    },
}
for _id, _keywords in _SCENARIOS.items():
    gym.register(_id, "csn_gym.env:CacheEnv", kwargs=_keywords)
