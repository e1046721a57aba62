"""Learning to cache with Stable-Baselines3. Needs the `rl` extra."""

from importlib.util import find_spec

if not all(map(find_spec, ("torch", "stable_baselines3"))):
    raise ModuleNotFoundError(
        "training and trained agents need torch and stable-baselines3: install csn-gym[rl], "
        'for example with pip install ".[rl]" in a clone'
    )

from csn_gym.agents.policies import SharedPolicy, SharedSACPolicy, SharedTD3Policy
from csn_gym.agents.trained import Pretrained, load_agent

__all__ = ["Pretrained", "SharedPolicy", "SharedSACPolicy", "SharedTD3Policy", "load_agent"]
