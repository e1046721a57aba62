"""One row of the results is one method, and each of its runs is one finished training."""

import hashlib
from collections.abc import Hashable, Mapping
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

from csn_gym._util.files import differences
from csn_gym.agents.loading.run_files import doubts_of_run
from csn_gym.benchmark.checksums import model_checksums
from csn_gym.benchmark.naming import is_path
from csn_gym.policy import ModelPolicy, Policy
from csn_gym.scoring.evidence import of_policy
from csn_gym.scoring.wrapped import Wrapped

_OF_ONE_RUN = ("seed", "checkpoint_every", "validation_episodes")


class Run(NamedTuple):
    """A policy as it was given, and what that stands for."""

    source: object
    found: object


class _Origin(NamedTuple):
    method: dict[str, Any]  # what is known of it
    marks: dict[str, Hashable]  # Two runs that share one are the same training.


def _bare(policy: object) -> Any:
    return policy.policy if isinstance(policy, Wrapped) else policy


def doubts_of_runs(source: object) -> list[str]:
    """A sentence, if a policy is the folder of a run that has not reached its steps."""
    path = _bare(source)
    return doubts_of_run(Path(path).expanduser()) if is_path(path) else []


def _of_network(network: Any) -> _Origin:
    arrays = [tensor.numpy(force=True) for tensor in network.state_dict().values()]
    if not arrays:
        return _Origin({}, {})
    digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
    layers = {"class": type(network).__name__, "layers": [array.shape for array in arrays]}
    return _Origin(layers, {"weights": digest})


def _origin(run: Run) -> _Origin:
    policy = _bare(run.found)
    if hasattr(policy, "predict") and not isinstance(policy, Policy | type):
        policy = ModelPolicy(policy)
    model = getattr(policy, "model", policy)
    network = getattr(policy, "network", policy)
    is_torchs = hasattr(network, "state_dict") and not isinstance(network, type)
    method, marks = _of_network(network) if is_torchs else ({}, {})
    marks["object"] = tuple(map(id, model.values())) if isinstance(model, Mapping) else id(model)
    marks["file"] = tuple(model_checksums(run.source).values()) or None
    recipe = of_policy(policy).recipe if isinstance(policy, Policy) else None
    if recipe:
        method = {name: value for name, value in recipe.items() if name not in _OF_ONE_RUN}
        marks.pop("weights", None)  # Some networks begin alike, whatever the seed.
        marks["training seed"] = recipe["seed"]
    elif isinstance(policy, ModelPolicy):
        method |= {
            name: getattr(model, name) for name in ("gamma", "n_steps", "batch_size") if hasattr(model, name)
        }
        marks["start of training"] = getattr(model, "start_time", None) or None
    return _Origin(method, {name: mark for name, mark in marks.items() if mark is not None})


def check_one_method(label: str, runs: list[Run]) -> None:
    """Raise ValueError if these cannot share a row."""
    if len(runs) < 2:
        return
    for run in runs:
        for doubt in doubts_of_runs(run.source):
            raise ValueError(f"{label!r} cannot count {_bare(run.source)} as a run: {doubt}")
    for (i, one), (j, other) in combinations(enumerate(map(_origin, runs)), 2):
        pair = f"runs {i} and {j} of {label!r}"
        for name, _ in sorted(one.marks.items() & other.marks.items()):
            raise ValueError(f"{pair} have the same {name}, so they are one training: give it once")
        shared = one.method.keys() & other.method.keys()
        known = [{name: origin.method[name] for name in sorted(shared)} for origin in (one, other)]
        if changed := differences(*known):
            raise ValueError(f"{pair} are different methods ({changed[:200]}): give each its own label")
