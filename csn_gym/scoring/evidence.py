"""What is on record of a model's training: in its live env, or in the files that it was loaded from."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import starmap
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym

from csn_gym._base_env import BaseEnv
from csn_gym._util.pickles import loads
from csn_gym._util.upgrade import was_trained_further
from csn_gym.policy import ModelPolicy, Policy
from csn_gym.scoring.contracts import Spaces, VecFrameStack, VecNormalize
from csn_gym.scoring.envs import is_ours
from csn_gym.scoring.world_checksums import log_part

# What a wrapper does to a model.
CHANGES = "changes observations or actions"
MASKS = "gives action masks"
UNKNOWN = "unknown"
UNKNOWN_VECTOR = "unknown, around a vector env"

# These leave observations and actions as they are, or are told from a model's spaces.
_HARMLESS = {
    "csn_gym": "CacheEnv ReplaceEnv RankedView DictView MeasuredView SwapView PairView RelativeReward "
    "HindsightReward",
    "gymnasium": "Wrapper OrderEnforcing PassiveEnvChecker TimeLimit Autoreset RecordEpisodeStatistics "
    "RecordVideo RenderCollection HumanRendering TransformReward ClipReward NormalizeReward "
    "FlattenObservation",
    "stable_baselines3": "Monitor VecMonitor VecCheckNan VecVideoRecorder ClipRewardEnv",
    "pettingzoo": "BaseParallelWrapper OrderEnforcingWrapper aec_to_parallel_wrapper parallel_to_aec_wrapper",
    "supersuit": "SB3VecEnvWrapper",
}
_HARMLESS_NAMES = " ".join(_HARMLESS.values()).split()
_REBUILT = ("VecNormalize", "VecFrameStack")  # SB3's vector wrappers that the benchmark applies itself
RECORD = "csn_training"  # the attribute in which a model of `csn-gym train` keeps its `Training`
VECTOR = "csn_vector"  # and that in which it keeps its vector wrappers, as `detached` gives them
_PLAIN = ("history_decay", "sampled", "interface", "cut_episodes", "decay_was_set", "log", "recipe")
_TRANSFORMS = (gym.ObservationWrapper, gym.ActionWrapper)


class Layer(NamedTuple):
    """A wrapper of the training that is not known to be harmless."""

    name: str
    effect: str
    live: Any = None  # the wrapper itself, if it is in this process


class Detached(NamedTuple):
    """A vector wrapper without its envs. Zips hold it as a plain tuple."""

    kind: type
    attributes: dict[str, Any]
    takes: Spaces  # those of the envs inside it


@dataclass(frozen=True)
class Training:
    """What is known. A zip alone gives nothing of this."""

    seen: bool = False  # whether its wrappers are on record
    layers: tuple[Layer, ...] = ()
    vector: tuple[VecNormalize | VecFrameStack, ...] = ()  # those of a live model, the innermost first
    stored_vector: tuple[Detached, ...] = ()  # those of a run, if they may change observations or actions
    history_decay: float | None = None
    statistics: VecNormalize | None = None  # a VecNormalize that was saved beside it
    statistics_file: str | None = None
    sampled: bool = False  # whether sampled actions did better on the validation seeds
    interface: str | None = None
    cut_episodes: bool = False  # whether twins ended its episodes after each span
    decay_was_set: bool = False  # whether the user chose its history_decay
    log: Sequence[Any] | None = None  # the `log_part` that it trained on
    recipe: Mapping[str, Any] | None = None  # the options of `csn-gym train`

    def to_json(self) -> dict[str, Any]:
        """What a run keeps in its models, so that they are scored alike wherever they go."""
        wrappers = [[layer.name, layer.effect] for layer in self.layers]
        return {"wrappers": wrappers} | {name: getattr(self, name) for name in _PLAIN}

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> Training:
        wrappers = record.get("wrappers")
        layers = tuple(starmap(Layer, wrappers or ()))
        return cls(wrappers is not None, layers, **{name: record[name] for name in _PLAIN if name in record})


def _package(thing: object) -> str:
    return type(thing).__module__.partition(".")[0]


def _beneath(layer: object) -> object:
    """What a wrapper or a vector env holds, in Gymnasium, SB3, PettingZoo and SuperSuit. Else None."""
    attributes = getattr(layer, "__dict__", {})  # Wrappers pass other look-ups on to what they hold.
    for name in ("venv", "envs", "vec_envs", "par_env", "aec_env", "env"):
        if name in attributes:
            inner = attributes[name]
            return inner[0] if isinstance(inner, list) else inner
    return None


def stack_of(env: object) -> list[Any]:
    """An env of any library and all beneath it, from the outermost in."""
    stack = [env]
    while not isinstance(stack[-1], BaseEnv) and (inner := _beneath(stack[-1])) not in (None, *stack):
        stack.append(inner)
    return stack


def _effect(layer: object) -> str | None:
    """None if the layer is known to be harmless."""
    kind = type(layer)
    if is_ours(layer) or kind.__name__ in _HARMLESS.get(_package(layer), "").split():
        return None
    if isinstance(layer, _TRANSFORMS):
        return CHANGES
    if isinstance(layer, gym.Wrapper) and hasattr(kind, "action_masks"):
        return MASKS
    if isinstance(layer, gym.RewardWrapper):
        only_rewards = type(layer).step is gym.RewardWrapper.step and type(layer).reset is gym.Wrapper.reset
        return None if only_rewards else UNKNOWN
    if "venv" in vars(layer):
        return UNKNOWN_VECTOR
    if "num_envs" in vars(layer):  # A vector env that wraps no other one only holds envs.
        return None
    return UNKNOWN if isinstance(layer, BaseEnv) or _beneath(layer) is not None else None


def _in_subprocess(envs: Any) -> Training:
    """Ask a worker for text and numbers alone: an answer that cannot be pickled would end it."""
    if envs.closed or envs.waiting:
        return Training()
    try:
        names = re.findall(r"<(\w+)(?=<| instance)", envs.env_method("__str__", indices=0)[0])
        transforms = envs.env_is_wrapped(_TRANSFORMS, indices=0)[0]
        ours = {"CacheEnv", "ReplaceEnv"} & set(names)
        history_decay = envs.get_attr("history_decay", indices=0)[0] if ours else None
    except (EOFError, OSError):
        return Training()
    unknown = [name for name in names if name not in _HARMLESS_NAMES]
    no_other_transforms = len(unknown) == 1 and not {"DictView", "FlattenObservation"} & set(names)
    effect = CHANGES if transforms and no_other_transforms else UNKNOWN
    return Training(True, tuple(Layer(name, effect) for name in unknown), history_decay=history_decay)


def of_env(env: object) -> Training:
    """What a training env shows."""
    layers = []
    vector: list[VecNormalize | VecFrameStack] = []
    stack = stack_of(env)
    for layer in stack:
        name = type(layer).__name__
        if name in _REBUILT and _package(layer) == "stable_baselines3":
            vector.insert(0, layer)
        elif effect := _effect(layer):
            layers.append(Layer(name, effect, layer))
    core = stack[-1]
    if isinstance(core, BaseEnv):
        inner = Training(True, history_decay=core.history_decay, log=log_part(core.config))
    elif "remotes" in vars(core):
        inner = _in_subprocess(core)
    else:
        inner = Training(is_ours(core))
    is_cut = any(getattr(layer, "cuts_episodes", False) for layer in filter(is_ours, stack))
    return replace(inner, layers=(*layers, *inner.layers), vector=tuple(vector), cut_episodes=is_cut)


def _copied(value: object) -> object:
    """None for what no file can hold, such as another file."""
    try:
        return loads(cloudpickle.dumps(value))
    except Exception:
        return None


def detached(envs: object) -> list[tuple[Any, ...]]:
    """Copies of a vector env's wrappers as they are now, the innermost first."""
    found = []
    for layer in reversed(stack_of(envs)):
        if "venv" in vars(layer):
            own = vars(layer).keys() - {"venv", "class_attributes"}
            attributes = {name: _copied(vars(layer)[name]) for name in own}
            found.append((type(layer), attributes, (layer.venv.observation_space, layer.venv.action_space)))
    return found


def _may_change_a_score(layer: Detached) -> bool:
    kind, attributes, _ = layer
    is_sb3s = kind.__module__.startswith("stable_baselines3.")
    return not is_sb3s or (kind.__name__ not in _HARMLESS_NAMES and attributes.get("norm_obs", True))


def stamp_of(model: object) -> list[Any]:
    """What changes whenever an SB3 model learns."""
    return [getattr(model, "num_timesteps", None), getattr(model, "start_time", None)]


def record_in(model: object) -> Mapping[str, Any] | None:
    """What `csn-gym train` noted in a model, unless that has been trained further since."""
    record = getattr(model, RECORD, None)
    if not isinstance(record, Mapping):
        return None
    is_stale = record["stamp"] != stamp_of(model) if "stamp" in record else was_trained_further(vars(model))
    return None if is_stale else record


def of_policy(policy: Policy) -> Training:
    """What is on record of a policy."""
    if isinstance(policy.training_record, Training):
        return policy.training_record
    model = policy.model if isinstance(policy, ModelPolicy) else None
    env = getattr(model, "env", None)
    live = of_env(env) if hasattr(env, "observation_space") else Training()
    if (record := record_in(model)) is None:
        return live
    if stored := tuple(filter(_may_change_a_score, starmap(Detached, getattr(model, VECTOR, ())))):
        return replace(Training.from_json(record), stored_vector=stored)
    return replace(Training.from_json(record), vector=live.vector)
