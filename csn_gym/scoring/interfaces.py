"""Each of csn-gym's interfaces, over the world of any env."""

import math
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from csn_gym._util.aliases import Array, Info, Step
from csn_gym.env import CacheEnv
from csn_gym.observation import observe
from csn_gym.replacement import ReplaceEnv
from csn_gym.scoring.contracts import Space, Spaces, Wrap
from csn_gym.scoring.envs import Env, core_of, is_ours, layers_of
from csn_gym.scoring.wrapped import PAIR_INTERFACES
from csn_gym.wrappers import DictView, MeasuredView, PairView, RankedView, RelativeReward, SwapView
from csn_gym.wrappers.pairs import pair_spaces
from csn_gym.wrappers.ranked import agent_names, local_spaces, share_with_choice

VIEWS: dict[str, type] = {"dict": DictView, "measured": MeasuredView, "swaps": SwapView}  # without arguments


class ByPair(gym.Wrapper[Array, Array, Array, Array]):
    """A pair view with the spaces of one pair. Its observation and its action have a row for each."""

    def __init__(self, view: Env) -> None:
        super().__init__(view)
        self.observation_space, self.action_space = pair_spaces(view.observation_space, view.action_space)
        self._shape = view.action_space.shape or ()
        self.n_rows = math.prod(self._shape)

    def _rows(self, observation: Array) -> Array:
        return observation.reshape(self.n_rows, *observation.shape[2:])

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._rows(observation), info

    def step(self, action: Array) -> Step[Array]:
        if np.shape(action) not in ((self.n_rows,), (self.n_rows, 1)):
            raise ValueError(f"{self.n_rows} pairs need one action each, got the shape {np.shape(action)}")
        observation, reward, terminated, truncated, info = self.env.step(np.reshape(action, self._shape))
        return self._rows(observation), reward, terminated, truncated, info


class BySbs(gym.Wrapper[Any, Any, Any, Any]):
    """A ranked view whose observation and action are lists, with one entry for each SBS."""

    def __init__(self, view: RankedView) -> None:
        super().__init__(view)
        self.names = agent_names(core_of(view).config)
        self.take_spaces([local_spaces(view.candidates) for _ in self.names])

    def take_spaces(self, spaces: list[Spaces]) -> None:
        self.spaces = spaces
        self.observation_space = gym.spaces.Tuple(observations for observations, _ in spaces)
        self.action_space = gym.spaces.Tuple(actions for _, actions in spaces)

    def reset(self, *, seed: int | None = None, options: object = None) -> tuple[list[Array], Info]:
        observation, info = self.env.reset(seed=seed)
        return np.split(observation, len(self.names)), info

    def step(self, action: Sequence[Array]) -> Step[list[Array]]:
        observation, reward, terminated, truncated, info = self.env.step(np.concatenate(action))
        return np.split(observation, len(self.names)), reward, terminated, truncated, info


class ThroughAgents(BySbs):
    """The same, through the user's PettingZoo wrappers."""

    def __init__(self, view: RankedView, wrap: Wrap) -> None:
        from csn_gym.multi_agent import SbsAgents

        super().__init__(view)
        inner = SbsAgents(view)
        self.agents = wrap(inner)
        if isinstance(self.agents, gym.Env) or getattr(self.agents, "unwrapped", None) is not inner:
            raise ValueError("wrap must return the ParallelEnv that it is given, inside PettingZoo wrappers")
        agents = self.agents
        self.take_spaces([(agents.observation_space(name), agents.action_space(name)) for name in self.names])

    def reset(self, *, seed: int | None = None, options: object = None) -> tuple[list[Array], Info]:
        observations, _ = self.agents.reset(seed=seed)
        return [observations[name] for name in self.names], {}

    def step(self, action: Sequence[Array]) -> Step[list[Array]]:
        observations = self.agents.step(dict(zip(self.names, action, strict=True)))[0]
        return [observations.get(name) for name in self.names], 0.0, False, not self.agents.agents, {}


class _OwnObservations(gym.ObservationWrapper[Array, Any, Any]):
    """Undoes wrappers that change the observation space, and keeps what they do to actions."""

    def __init__(self, env: Env, core: CacheEnv) -> None:
        super().__init__(env)
        self.observation_space = core.layout.spaces()[0]
        self._core = core

    def observation(self, observation: object) -> Array:
        return observe(self._core.simulator)


def block_env(env: Env) -> Env:
    """The env in the block env's spaces, inside as many of its wrappers as take the same actions."""
    core = core_of(env)
    if not isinstance(core, CacheEnv):
        return CacheEnv(**core.config.keywords())
    observations, actions = core.layout.spaces()
    if core.action_space != actions:
        raise ValueError(f"{type(core).__name__} has its own action space: make the change in a wrapper")
    outermost: Env = core
    for layer in reversed(layers_of(env)):
        if layer.action_space != actions:
            break
        if not isinstance(layer, RelativeReward):  # It would deliver each block twice, for nothing.
            outermost = layer
    return outermost if outermost.observation_space == observations else _OwnObservations(outermost, core)


def bypassed(env: Env, stepped: Env) -> list[str]:
    """The user's wrappers of `env` that a policy does not pass through if it steps `stepped`."""
    passed = layers_of(stepped)
    return [type(layer).__name__ for layer in layers_of(env) if layer not in passed and not is_ours(layer)]


def candidates_of(env: Env) -> int | None:
    """How many files an action chooses among, if the env has such a number."""
    counted = (layer for layer in layers_of(env) if isinstance(layer, RankedView | ReplaceEnv))
    return next((layer.candidates for layer in counted), None)


def doubts_of_choice(env: Env, seeds: Sequence[int]) -> list[str]:
    """Raise ValueError if an action in the ranked view cannot change the caches. Say so if it seldom can."""
    view = next((layer for layer in layers_of(env) if isinstance(layer, RankedView)), None)
    if view is None:
        return []
    share = np.mean([share_with_choice(core_of(env), view.candidates, seed) for seed in seeds[:10]])
    remedy = "train with more candidates than an SBS holds files"
    if share == 0:
        raise ValueError(
            f"its {view.candidates} candidates leave no choice here, so every action gives the same "
            f"caches: {remedy}"
        )
    doubt = f"its {view.candidates} candidates leave no choice in {1 - share:.0%} of the SBSs: {remedy}"
    return [doubt] if share < 0.5 else []


def interface_of(env: Env) -> str:
    """The name of the outermost of csn-gym's interfaces in an env."""
    names = {BySbs: "per-sbs", _OwnObservations: "block", RankedView: "ranked"}
    names |= {view: name for name, view in VIEWS.items()}
    for layer in layers_of(env):
        if isinstance(layer, PairView):
            return "pairs-discrete" if layer.discrete else "pairs" if layer.prices else "pairs-plain"
        for kind, name in names.items():
            if isinstance(layer, kind):
                return name
    return "replace" if isinstance(env.unwrapped, ReplaceEnv) else "block"


def row_spaces(interface: str, env: Env) -> Spaces | None:
    """Those of one SBS or one pair, in an interface that splits a view. None in the others."""
    if interface in PAIR_INTERFACES:
        return pair_spaces(env.observation_space, env.action_space)
    return local_spaces(candidates_of(env) or 0) if interface == "per-sbs" else None


def shows_running_means(env: Env) -> bool:
    """Whether `history_decay` shapes its observations."""
    return interface_of(env) not in ("replace", *PAIR_INTERFACES)


def uses_prices(env: Env) -> bool:
    """Whether its observations hold the measured prices of `priced`."""
    views = [layer for layer in layers_of(env) if isinstance(layer, MeasuredView | PairView)]
    return any(getattr(view, "prices", True) for view in views)


def _ranked(env: Env, wanted: int) -> RankedView:
    """With the `wanted` number of candidates if there can be so many, and else with the env's own."""
    core = core_of(env)
    own = candidates_of(env) if isinstance(core, CacheEnv) else None
    return RankedView(block_env(env), wanted if 0 < wanted <= core.config.n_files else own)


def _per_miss(env: Env, actions: Space | None) -> Env:
    core = core_of(env)
    if isinstance(core, ReplaceEnv) and actions in (None, env.action_space):
        return env
    if isinstance(actions, gym.spaces.Discrete):
        return ReplaceEnv(candidates=int(actions.n) - 1, **core.config.keywords())
    return ReplaceEnv(**core.config.keywords())


def through(interface: str, env: Env, actions: Space | None, wrap: Wrap | None = None) -> Env:
    """An interface over the world of `env`, inside the user's `wrap`.

    `actions` is the policy's action space, if it has one: that gives the number of candidates.
    """
    size = math.prod(actions.shape or (0,)) if actions is not None else 0
    if interface == "per-sbs":
        view = _ranked(env, size)
        return ThroughAgents(view, wrap) if wrap else BySbs(view)
    if interface == "replace":
        env = _per_miss(env, actions)
    elif interface == "ranked":
        env = _ranked(env, size // core_of(env).config.n_sbs)
    elif interface in PAIR_INTERFACES:  # Only a wrapper could read the credit.
        env = PairView(block_env(env), credit=wrap is not None, **PAIR_INTERFACES[interface])
    elif interface in VIEWS:
        env = VIEWS[interface](block_env(env))
    else:
        env = block_env(env)
    return inside(wrap, env) if wrap else env


def inside(wrap: Wrap, env: Env) -> Env:
    """The env inside the user's Gymnasium wrappers."""
    wrapped = wrap(env)
    if not isinstance(wrapped, gym.Env) or wrapped.unwrapped is not env.unwrapped:
        raise ValueError("wrap must return the env that it is given, inside Gymnasium wrappers")
    return wrapped
