"""Load the policy inside any Stable-Baselines3 zip, and its `VecNormalize` statistics.

Both are pickles, so they run code as they load.
"""

import base64
import inspect
import json
import pickle
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import ZipFile, is_zipfile

from stable_baselines3.common.save_util import load_from_zip_file

from csn_gym._util.chance import random_state_kept
from csn_gym._util.pickles import loads_together
from csn_gym.scoring.contracts import VecNormalize, is_vec_normalize
from csn_gym.scoring.evidence import RECORD, VECTOR, record_in
from csn_gym.scoring.proof import Proof
from csn_gym.scoring.signs import KEPT_BY_SB3

ALGORITHM = "csn_algorithm"  # the attribute in which a run's model keeps its class
PROOF = "csn_proof"  # and that in which it keeps a `Proof`
_KEPT = (*KEPT_BY_SB3, RECORD, VECTOR, PROOF, "csn_curve")
_PICKLED = ":serialized:"


def zip_data(path: Path) -> dict[str, Any]:
    """The attributes of the algorithm that was saved. As `custom_objects`, they keep SB3 from unpickling."""
    with ZipFile(path) as archive:
        data = json.loads(archive.read("data"))
    names = [name for name, item in data.items() if isinstance(item, dict) and _PICKLED in item]
    objects = loads_together([base64.b64decode(data[name][_PICKLED]) for name in names])
    return data | dict(zip(names, objects, strict=True))


def _build_policy(path: Path) -> Any:
    data = zip_data(path)
    algorithm = data.get(ALGORITHM)
    if algorithm and not algorithm.__module__.startswith(("stable_baselines3.", "sb3_contrib.")):
        return algorithm.load(path, device="cpu", custom_objects=data)  # Only it knows what it has built.
    _, parameters, _ = load_from_zip_file(path, load_data=False, device="cpu")
    kind = data["policy_class"]
    keywords = dict(data.get("policy_kwargs", {}))
    if "use_sde" in inspect.signature(kind).parameters or data.get("use_sde"):
        keywords.setdefault("use_sde", data.get("use_sde", False))
    schedule = [] if "ARS" in " ".join(base.__name__ for base in kind.__mro__) else [lambda _: 0.0]
    policy = kind(data["observation_space"], data["action_space"], *schedule, **keywords)
    policy.load_state_dict(parameters["policy"])
    vars(policy).update({name: data[name] for name in _KEPT if name in data})
    return policy


def likely_actions(model: Any, observations: Any) -> Any:
    return model.predict(observations, deterministic=True)[0]


def load_zip(path: Path) -> Any:
    """A model with `predict`. Of SB3's own algorithms only the policy is built, which needs no buffer."""
    if not is_zipfile(path):
        raise ValueError(f"{path} is neither csn-gym weights (.npz) nor an SB3 model (.zip)")
    try:
        with random_state_kept():
            model = _build_policy(path)
    except ModuleNotFoundError as error:
        remedy = "install it, or put it on the path"
        raise ValueError(f"{path} needs the package {error.name}: {remedy}") from None
    except Exception as error:
        raise ValueError(
            f"{path} cannot be loaded as an SB3 model ({type(error).__name__}: {str(error)[:200]}): "
            "load it yourself, and pass the model"
        ) from None
    if record_in(model) and getattr(model, PROOF, None):
        Proof(*getattr(model, PROOF)).check(partial(likely_actions, model), str(path))
    return model


def load_statistics(path: Path) -> VecNormalize:
    """A saved `VecNormalize`."""
    try:
        statistics = pickle.loads(path.read_bytes())
    except (pickle.UnpicklingError, EOFError, ValueError, KeyError, IndexError):
        statistics = None
    if not is_vec_normalize(statistics):
        raise ValueError(f"{path} is not a saved VecNormalize")
    return statistics
