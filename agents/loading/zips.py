"""Load the policy inside any Stable-Baselines3 zip, and its `VecNormalize` statistics.

Both are pickles, so they run code as they load.
"""

import inspect
import pickle
from pathlib import Path
from typing import Any
from zipfile import is_zipfile

from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.save_util import load_from_zip_file

from csn_gym._util.chance import random_state_kept
from csn_gym.scoring.contracts import VecNormalize, is_vec_normalize
from csn_gym.scoring.evidence import RECORD, VECTOR
from csn_gym.scoring.signs import KEPT_BY_SB3


def zip_data(path: Path) -> dict[str, Any]:
    """The attributes of the algorithm that was saved."""
    return load_from_zip_file(path, device="cpu")[0] or {}


def _build_policy(path: Path) -> Any:
    data, parameters, _ = load_from_zip_file(path, device="cpu")
    assert data is not None
    algorithm = data.get("csn_algorithm")
    if algorithm and not algorithm.predict.__module__.startswith(("stable_baselines3.", "sb3_contrib.")):
        return algorithm.load(path, device="cpu")  # The user's own predict is part of the policy.
    kind = data["policy_class"]
    keywords = dict(data.get("policy_kwargs", {}))
    if "use_sde" in inspect.signature(kind).parameters or data.get("use_sde"):
        keywords.setdefault("use_sde", data.get("use_sde", False))
    schedule = [] if "ARS" in " ".join(base.__name__ for base in kind.__mro__) else [lambda _: 0.0]
    policy = kind(data["observation_space"], data["action_space"], *schedule, **keywords)
    policy.load_state_dict(parameters["policy"])
    vars(policy).update({name: data[name] for name in (*KEPT_BY_SB3, RECORD, VECTOR) if name in data})
    return policy


def load_zip(path: Path) -> BasePolicy:
    """The policy network, with its `predict`. Building no algorithm, it needs no seed and no buffer."""
    if not is_zipfile(path):
        raise ValueError(f"{path} is neither csn-gym weights (.npz) nor an SB3 model (.zip)")
    try:
        with random_state_kept():
            return _build_policy(path)
    except ModuleNotFoundError as error:
        remedy = "install it, or put it on the path"
        raise ValueError(f"{path} needs the package {error.name}: {remedy}") from None
    except Exception as error:
        raise ValueError(
            f"{path} cannot be loaded as an SB3 model ({type(error).__name__}: {str(error)[:200]}): "
            "load it yourself, and pass the model"
        ) from None


def load_statistics(path: Path) -> VecNormalize:
    """A saved `VecNormalize`."""
    try:
        statistics = pickle.loads(path.read_bytes())
    except (pickle.UnpicklingError, EOFError, ValueError, KeyError, IndexError):
        statistics = None
    if not is_vec_normalize(statistics):
        raise ValueError(f"{path} is not a saved VecNormalize")
    return statistics
