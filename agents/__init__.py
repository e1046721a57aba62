"""Learning to cache. What uses Stable-Baselines3 or torch needs the `rl` extra."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from csn_gym._util.extras import require

if TYPE_CHECKING:
    from csn_gym.agents.loading.agent import load_agent
    from csn_gym.agents.policies import SharedPolicy, SharedSACPolicy, SharedTD3Policy
    from csn_gym.agents.shipped.live import PretrainedLive
    from csn_gym.agents.shipped.pretrained import Pretrained
    from csn_gym.agents.shipped.pretrained_rl import PretrainedRL
    from csn_gym.agents.training.adapters import pair_vec_env, pair_vector_env
    from csn_gym.agents.training.command import train
    from csn_gym.agents.training.twins import twin_vec_env

__all__ = [
    "Pretrained",
    "PretrainedLive",
    "PretrainedRL",
    "SharedPolicy",
    "SharedSACPolicy",
    "SharedTD3Policy",
    "load_agent",
    "pair_vec_env",
    "pair_vector_env",
    "train",
    "twin_vec_env",
]
TWINS = 4  # envs that go through the same blocks in training
_MODULES = {
    "PretrainedRL": "shipped.pretrained_rl",
    "pair_vec_env": "training.adapters",
    "pair_vector_env": "training.adapters",
    "train": "training.command",
    "twin_vec_env": "training.twins",
    "Pretrained": "shipped.pretrained",
    "PretrainedLive": "shipped.live",
    "load_agent": "loading.agent",
}
# Each asks for torch where it needs it.
_WITHOUT_TORCH = ("PretrainedLive", "load_agent", "pair_vector_env", "train")


def require_torch() -> None:
    """Say what to install, if the `rl` extra is missing."""
    require("rl", "training or loading an agent", "torch", "stable_baselines3")


def __getattr__(name: str) -> Any:
    # Imported on first use, so that what needs no torch loads without it.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _MODULES.get(name, "policies")
    if name not in _WITHOUT_TORCH:
        require_torch()
    return getattr(import_module(f"{__name__}.{module}"), name)
