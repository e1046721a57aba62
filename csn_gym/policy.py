"""The one interface of baselines, agents and users' policies."""

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, cast

import gymnasium as gym
import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.env import CacheEnv

_WITHOUT_A_DISTRIBUTION = ("q_net", "quantile_net", "actor_target")  # parts of such policies


class Policy:
    """Chooses an action at each step of an env. Subclasses define `act`.

    A policy that also changes the cache within a block defines `after_slot(cache, requests, links)`.
    It gets the (F, B) cache, the slot's (K,) requests and the (K, B) cluster that served each user,
    and returns the cache for the next slot. Keeping what the slot fetched costs nothing.

    Attributes:
        env: The unwrapped env, from `reset` on.
        interface: The spaces in which the policy acts, whichever id is benchmarked: one of the names that
            `Wrapped` takes, such as "pairs" or "block". None stands for those of the id.
        sees_future: Set it if the policy uses more than the past. Tables then mark it.
        measured_prices: The same if it uses the prices that `priced` measures. A view's are marked anyway.

    Example:
        >>> class FirstFiles(Policy):
        ...     def act(self, observation):
        ...         cache = np.zeros((100, 7))
        ...         cache[:20] = 1
        ...         return self.env.action_from_cache(cache)
        >>> env = CacheEnv(slots_per_block=10)
        >>> observation, _ = env.reset(seed=0)
        >>> policy = FirstFiles()
        >>> policy.reset(env)
        >>> info = env.step(policy.act(observation))[4]
        >>> int(info["cache"].sum())
        140
    """

    env: CacheEnv
    interface: str | None = None
    sees_future: bool = False
    measured_prices: bool = False
    training_record: object = None  # what the files that it was loaded from say of its training

    def reset(self, env: gym.Env[Any, Any]) -> None:
        """Begin an episode, just after `env.reset()`. Overrides call this first. The env may be wrapped.

        It sets the env's `slot_hook` to this policy's `after_slot`, or to None. A loop of `act` and
        `step` thus needs nothing more for a policy that also acts within a block.
        """
        self.env = cast(CacheEnv, env.unwrapped)
        self.env.slot_hook = getattr(self, "after_slot", None)

    def act(self, observation: Any) -> Any:
        """The action for the next step."""
        raise NotImplementedError(f"{type(self).__name__} must define act(observation)")


class BlockPolicy(Policy):
    """A policy in the spaces of `CSN-Cache-v0`, as every built-in one is."""

    interface = "block"


class FunctionPolicy(Policy):
    """A function of the observation."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def act(self, observation: Any) -> Any:
        return self.function(observation)


class ModelPolicy(Policy):
    """A model with Stable-Baselines3's `predict`. It gets back its state, and masks if it takes them."""

    def __init__(
        self,
        model: Any,
        normalise: Callable[[Any], Any] | None = None,
        masks: Callable[[], Array] | None = None,
        deterministic: bool = True,
    ) -> None:
        self.model = model
        self.deterministic = deterministic
        self.normalise = normalise
        self.masks = masks
        parameters = inspect.signature(model.predict).parameters
        self._takes = set(parameters)
        if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
            self._takes |= {"deterministic", "state", "episode_start"}
        self._noise: dict[Any, Any] = {}
        self._state: Any = None
        self._first = True

    def takes(self, keyword: str) -> bool:
        """Whether the model's `predict` has this argument."""
        return keyword in self._takes

    @property
    def network(self) -> Any:
        """The part of an algorithm that acts. Any other model is that itself."""
        return getattr(self.model, "policy", self.model)

    @property
    def can_sample(self) -> bool:
        """SB3's DQN, TD3 and DDPG cannot: they explore by noise that is no part of their policy."""
        explores_outside = any(hasattr(self.network, name) for name in _WITHOUT_A_DISTRIBUTION)
        return self.takes("deterministic") and not explores_outside

    def acting(self, deterministic: bool) -> "ModelPolicy":
        """The same policy, with its most likely actions or with sampled ones."""
        return ModelPolicy(self.model, self.normalise, self.masks, deterministic)

    def reset(self, env: gym.Env[Any, Any]) -> None:
        super().reset(env)
        modules = self.network.modules() if isinstance(getattr(self.network, "training", None), bool) else ()
        noisy = [module for module in modules if getattr(module, "use_sde", False)]
        self._noise = {module: copy.copy(module.action_dist) for module in noisy}
        with self._borrowed():
            for module in noisy:  # State-dependent noise is drawn once, and then kept.
                module.reset_noise()
        self._state = None
        self._first = True

    @contextmanager
    def _borrowed(self) -> Iterator[None]:
        """The model may be in the middle of its training, so it gets back its noise and its mode."""
        with ExitStack() as stack:
            if hasattr(self.network, "set_training_mode") and getattr(self.network, "training", False):
                stack.callback(self.network.set_training_mode, True)
            for module, own_noise in self._noise.items():
                stack.callback(setattr, module, "action_dist", module.action_dist)
                module.action_dist = own_noise
            yield

    def act(self, observation: Any) -> Any:
        offered = {"deterministic": self.deterministic, "state": self._state}
        shape = getattr(getattr(self.model, "observation_space", None), "shape", None)
        is_batch = shape is not None and np.ndim(observation) > len(shape)
        offered["episode_start"] = np.full(len(observation) if is_batch else 1, self._first)
        if self.masks:
            offered["action_masks"] = self.masks()
        if self.normalise:
            observation = self.normalise(observation)
        keywords = {name: value for name, value in offered.items() if self.takes(name)}
        with self._borrowed():
            result = self.model.predict(observation, **keywords)
        self._state = result[1] if len(result) > 1 else None
        self._first = False
        return result[0]


def as_policy(thing: Any) -> Policy:
    """Adapt a `Policy` or its class, a model with `predict`, or a function of the observation."""
    if isinstance(thing, type):
        thing = thing()
    if isinstance(thing, Policy):
        return thing
    if hasattr(thing, "predict"):
        return ModelPolicy(thing)
    if callable(thing):
        return FunctionPolicy(thing)
    raise TypeError(
        "a policy is a csn_gym.Policy, a model with predict(), or a function of the observation; "
        f"got {type(thing).__name__}"
    )
