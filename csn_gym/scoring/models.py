"""Give one policy the statistics, vector wrappers and masks of its training, or say what is missing.

What the user says comes first, then what is on record, and only then a sign of doubt.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.policy import ModelPolicy, Policy, as_policy
from csn_gym.scoring import evidence, signs, vector
from csn_gym.scoring.contracts import (
    Observation,
    Spaces,
    VecEnv,
    VecNormalize,
    VecWrap,
    is_vec_normalize,
    spaces_of,
)
from csn_gym.scoring.envs import Env, core_of, is_ours, layers_of
from csn_gym.scoring.interfaces import ThroughAgents, shows_running_means
from csn_gym.scoring.spaces import VECTOR_REMEDY, WRAP_REMEDY, fits, same_space
from csn_gym.scoring.wrapped import Wrapped

STATISTICS_REMEDY = (
    "save them as vecnormalize.pkl beside the zip, or pass "
    "csn_gym.benchmark.Wrapped(model, vec_normalize=statistics)"
)
Masks = Callable[[], Array]


class Member:
    """One policy that is to be scored: the only one, or that of one SBS.

    Attributes:
        used: What stands between the env and the policy, in words.
        acting: Whether its actions are sampled, in words. Empty if that is not in question.
        doubts: Why it may be scored otherwise than it was trained.
    """

    def __init__(self, source: object, given: Wrapped) -> None:
        self.source = source
        self.given = given
        policy = as_policy(source)
        self.training = evidence.of_policy(policy)
        is_said = given.deterministic is not None
        self.wants_sampling = not given.deterministic if is_said else self.training.sampled
        self.policy = self._as_agent(policy) or policy
        self.model = self.policy.model if isinstance(self.policy, ModelPolicy) else None
        self.used: dict[str, str] = {}
        self.acting = ""
        self.doubts: list[str] = []
        self.vector: vector.VectorWrappers | None = None
        if not isinstance(policy, ModelPolicy) and given.vec_normalize:
            raise ValueError("vec_normalize applies to a model with predict(), and this policy is none")

    def _as_agent(self, policy: Policy) -> Policy | None:
        """A model of csn-gym's own network acts by its weights, in whatever form it was handed in."""
        if not isinstance(policy, ModelPolicy) or not hasattr(policy.network, "as_agent"):
            return None
        vector_layers = [*self.training.vector, self.training.statistics, self.given.vec_normalize]
        is_wrapped = self.given.vec_wrap or self.training.stored_vector
        if is_wrapped or any(map(vector.changes_observations, filter(None, vector_layers))):
            return None
        return policy.network.as_agent(deterministic=not (self.wants_sampling and policy.can_sample))

    def fits(self, spaces: Spaces, n_rows: int | None = None) -> bool:
        """Put the vector wrappers over an env of these spaces. Whether the policy then takes them.

        `n_rows` is given if the policy acts on a batch of so many observations.
        """
        _, statistics = self._statistics()
        if self.given.vec_wrap is not None:
            self.vector = vector.VectorWrappers(spaces, self._users_wrappers(statistics), n_rows)
        elif self.training.stored_vector:
            if not all(map(same_space, spaces, self.training.stored_vector[0].takes)):
                return False
            self.vector = vector.VectorWrappers.of_run(self.training.stored_vector, n_rows)
        elif any(not is_vec_normalize(layer) for layer in self.training.vector):
            trained = self.training.vector
            layers = [(statistics or each) if vector.normalises(each) else each for each in trained]
            self.vector = vector.VectorWrappers(spaces, vector.like_training(layers), n_rows)
        return fits(self.model, *(self.vector.spaces if self.vector else spaces))

    def connected(self, env: Env) -> Policy:
        """The policy, ready for the env that it fits. Raise ValueError if it cannot be scored as trained."""
        self._check_history(env)
        self._check_wrappers(env)
        policy = self.policy
        if self.model is not None:
            normalise = self._normaliser(env)
            policy = ModelPolicy(self.model, normalise, self._masks(env))
            self._check_memory(policy)
        policy = self._acting_as_asked(policy)
        return vector.Vectorised(policy, self.vector) if self.vector else policy

    def _acting_as_asked(self, policy: Any) -> Policy:
        if not getattr(policy, "can_sample", False):
            self.acting = "nothing to sample" if self.wants_sampling else ""
            return policy
        self.acting = "sampled actions" if self.wants_sampling else "most likely actions"
        if self.wants_sampling and self.given.deterministic is None:
            self.acting += ", as its validation chose"
        return policy.acting(deterministic=not self.wants_sampling)

    def _check_memory(self, policy: ModelPolicy) -> None:
        stacks_frames = self.vector and any("stacked_obs" in vars(layer) for layer in self.vector.layers)
        if self.training.cut_episodes and (stacks_frames or hasattr(policy.network, "lstm_actor")):
            self.doubts.append(
                "twins cleared its memory after each span, and here it lasts a whole episode. Train with a "
                "span as long as the episode, or stack the frames inside make_env"
            )

    def _statistics(self) -> tuple[str, VecNormalize | None]:
        """Where the `VecNormalize` of the training comes from, and that object or None."""
        if self.given.vec_normalize is not None:
            return "as given", self.given.vec_normalize or None
        if self.training.statistics is not None:
            return str(self.training.statistics_file), self.training.statistics
        live = getattr(self.model, "get_vec_normalize_env", lambda: None)()
        return "of the model's env", live

    def _users_wrappers(self, statistics: VecNormalize | None) -> VecWrap:
        """The user's `vec_wrap`, with known statistics first if it has none and they fit only there."""
        users = self.given.vec_wrap
        assert users is not None

        def wrap(envs: VecEnv) -> VecEnv:
            wrapped = users(envs)
            if statistics is None or any(map(vector.normalises, evidence.stack_of(wrapped))):
                return wrapped
            comes_first = not same_space(statistics.observation_space, wrapped.observation_space)
            if comes_first and same_space(statistics.observation_space, envs.observation_space):
                return users(vector.again(statistics, envs))
            return wrapped

        return wrap

    def _normaliser(self, env: Env) -> Callable[[Observation], Observation] | None:
        """What normalises an observation last, unless the vector wrappers already do."""
        source, statistics = self._statistics()
        among_wrappers = list(filter(vector.normalises, self.vector.layers)) if self.vector else []
        for layer in among_wrappers:
            if vector.has_statistics(layer):
                source = "of vec_wrap" if statistics is None and self.given.vec_wrap else source
            elif statistics is not None:
                layer.obs_rms = statistics.obs_rms
            elif self.given.vec_wrap is not None:
                raise ValueError(
                    "the VecNormalize of vec_wrap has no statistics: use VecNormalize.load in it"
                )
        if among_wrappers:
            self.used["statistics"] = source
            return None
        is_said = self.training.interface or self.given.vec_normalize is False  # A run's record says all.
        if statistics is None and not is_said:
            self._check_signs(env)
        if statistics is None or not vector.normalises(statistics):
            return None
        takes, _ = spaces_of(self.model)
        if takes is not None and not same_space(takes, statistics.observation_space):
            raise ValueError(
                "the VecNormalize statistics are of other observations than the model's. If frames were "
                f"stacked after it, leave the stack out of wrap and {VECTOR_REMEDY}"
            )
        self.used["statistics"] = source
        is_found = statistics is self.training.statistics
        if is_found and (doubt := signs.doubt_of_statistics(self.model, statistics)):
            self.doubts.append(
                f"it gets the statistics {source}, although {doubt}. If they are another's, move them"
            )
        return statistics.normalize_obs

    def _check_signs(self, env: Env) -> None:
        if signs.saw_normalised_observations(self.model, env):
            raise ValueError(
                "the model was trained on normalised observations, and its VecNormalize statistics are "
                f"missing: {STATISTICS_REMEDY}"
            )
        if signs.hides_its_observations(self.model):
            raise ValueError(
                "loading the model onto an env erased what shows whether its observations were normalised: "
                "give the zip's path, or pass Wrapped(model, vec_normalize=statistics), with False for none"
            )
        if callable(self.given.wrap) or self.given.vec_wrap is not None:
            return
        if signs.saw_foreign_observations(self.model, env) and all(map(is_ours, layers_of(env))):
            raise ValueError(
                f"the model was trained on observations that this env never gives: {WRAP_REMEDY}"
            )

    def _check_history(self, env: Env) -> None:
        trained = self.training.history_decay
        scored = core_of(env).history_decay
        if trained not in (None, scored) and shows_running_means(env):
            self.doubts.append(
                f"it was trained with history_decay={trained:g}, which shapes its observations, and is "
                f"scored with {scored:g}. Set history_decay={trained:g} to score it as it was trained"
            )

    def _missing(self, env: Env) -> list[evidence.Layer]:
        """The wrappers of the training that have no counterpart here."""
        present = [type(layer).__name__ for layer in self.layers_before(env)]
        missing = []
        for layer in self.training.layers:
            if layer.name in present:
                present.remove(layer.name)
            else:
                missing.append(layer)
        return missing

    def layers_before(self, env: Env) -> list[object]:
        """All that stands between the simulator and the policy, from the outermost in."""
        layers: list[object] = [*(self.vector.layers if self.vector else []), *layers_of(env)]
        return layers + (evidence.stack_of(env.agents) if isinstance(env, ThroughAgents) else [])

    def _check_wrappers(self, env: Env) -> None:
        self._copy_running_means(env)
        for name, effect, _ in self._missing(env):
            lacking = f"it was trained inside {name}, which this env lacks"
            # A user's `wrap` may do the same under another name, so with one this is only a doubt.
            if effect == evidence.CHANGES and not callable(self.given.wrap):
                raise ValueError(f"{lacking}: {WRAP_REMEDY}")
            if effect != evidence.MASKS:
                remedy = VECTOR_REMEDY if effect == evidence.UNKNOWN_VECTOR else WRAP_REMEDY
                self.doubts.append(f"{lacking}. If that changes observations or actions, {remedy}")

    def _copy_running_means(self, env: Env) -> None:
        """Give Gymnasium's `NormalizeObservation` the statistics that it had in training."""
        trained = [layer.live for layer in self.training.layers]
        for layer in layers_of(env) if self.model is not None else ():
            if isinstance(layer, gym.wrappers.NormalizeObservation) and layer.update_running_mean:
                source = next((each for each in trained if isinstance(each, type(layer))), None)
                if source is None:
                    raise ValueError(
                        "NormalizeObservation would start without the statistics of the training: in wrap, "
                        "set its obs_rms to the saved ones and its update_running_mean to False"
                    )
                layer.obs_rms = copy.deepcopy(source.obs_rms)
                layer.update_running_mean = False

    def _masks(self, env: Env) -> Masks | None:
        """The masks of the outermost layer that has any, in this env or else in that of the training."""
        assert isinstance(self.policy, ModelPolicy)
        owner: Any = next((layer for layer in layers_of(env) if hasattr(layer, "action_masks")), None)
        trained = [layer for layer in self._missing(env) if layer.effect == evidence.MASKS]
        if trained and (owner is None or is_ours(owner)):
            owner = self._training_masks(trained[0], env) or owner
        if owner is None or not self.policy.takes("action_masks"):
            return None
        self.used["masks"] = "of the env" if is_ours(owner) else f"of {type(owner).__name__}"
        masks: Masks = owner.action_masks
        return masks

    def _training_masks(self, layer: evidence.Layer, env: Env) -> Any:
        """sb3-contrib's `ActionMasker` moved onto `env`. Other wrappers may have state, so they cannot be."""
        if layer.name == "ActionMasker" and _reads_its_env(layer.live):
            moved = copy.copy(layer.live)
            moved.env = env
            return moved
        lacking = f"it was trained inside {layer.name}, which gives action masks and which this env lacks"
        if _masks_differ(layer.live):
            raise ValueError(f"{lacking}: {WRAP_REMEDY}")
        self.doubts.append(f"{lacking}. Unless they are the env's own, {WRAP_REMEDY}")
        return None


def _reads_its_env(masker: Any) -> bool:
    """False if the mask function ignores its argument. It may then be tied to the training env."""
    without_env = copy.copy(masker)
    without_env.env = None
    try:
        without_env.action_masks()
    except (AttributeError, TypeError) as error:
        return isinstance(error, AttributeError)
    return False


def _masks_differ(wrapper: Any) -> bool:
    """Whether a wrapper's masks are not those of the env beneath it, as the training left both."""
    own = getattr(getattr(wrapper, "unwrapped", None), "action_masks", None)
    return own is not None and not np.array_equal(wrapper.action_masks(), own())
