"""The envs in which a recipe's agent trains. Needs no torch."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from csn_gym._util.aliases import Info, Step
from csn_gym.agents import TWINS
from csn_gym.agents.training.actions import AnySize
from csn_gym.agents.training.groups import Group, Networks, Parts
from csn_gym.agents.training.methods import method_of
from csn_gym.agents.training.recipe import WHOLE_EPISODE, Recipe
from csn_gym.agents.training.twins import Twins
from csn_gym.agents.training.worlds import PLANNED_PACES, USUAL_PACES, NewWorldEachEpisode, Worlds
from csn_gym.scoring.envs import Env, layers_of
from csn_gym.scoring.interfaces import VIEWS, block_env, interface_of, row_spaces, through
from csn_gym.scoring.wrapped import PAIR_INTERFACES
from csn_gym.wrappers import PairView, RankedView


class EpisodeReturn(gym.Wrapper[Any, Any, Any, Any]):
    """An episode's last info gets its return and its length, where SB3 and CleanRL look for them."""

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        self.total = 0.0
        self._length = 0
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Step[Any]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.total += float(reward)
        self._length += 1
        if terminated or truncated:
            info = info | {"episode": {"r": self.total, "l": self._length}}
        return observation, reward, terminated, truncated, info


def stepped_env(recipe: Recipe, env: Env) -> Env:
    """The part of `env` that the recipe's agent can act through. Our networks need the plain block env."""
    view = method_of(recipe).view
    if view == "replace":
        return through(view, env, None)
    is_ready = view == interface_of(env) and (recipe.code_given or view != "block")
    return env if is_ready else block_env(env)


def training_env(recipe: Recipe, env: Env, candidates: int | None = None) -> Env:
    """TensorBoard's episode reward is the env's own, before any baseline. A user's reward stays as it is."""
    method = method_of(recipe)
    env = stepped_env(recipe, env)
    if not recipe.span:
        env = EpisodeReturn(env)
    shaping = None if recipe.own_reward else method.reward.wrapper
    if shaping and not any(isinstance(layer, shaping) for layer in layers_of(env)):
        env = shaping(env)
    if interface_of(env) != method.view and method.view in PAIR_INTERFACES:
        env = PairView(env, **PAIR_INTERFACES[method.view])
    elif interface_of(env) != method.view:
        env = RankedView(env, candidates) if method.view == "ranked" else VIEWS[method.view](env)
    return method.explores_by(env) if method.explores_by else env


def group_of(recipe: Recipe, env: Env) -> Group:
    """A training env in one row, or in one for each of its parts."""
    spaces = row_spaces(method_of(recipe).interface, env)
    return Parts(env, spaces) if spaces else Group(env)


def _env_maker(recipe: Recipe) -> Callable[[], Env]:
    if not recipe.has_many_worlds:
        return lambda: training_env(recipe, recipe.make_env())
    worlds = Worlds(recipe)
    largest = worlds.largest() if method_of(recipe).any_size else None
    paces = PLANNED_PACES if recipe.fit_steps else USUAL_PACES

    def make(seed: int) -> Env:
        env = training_env(recipe, recipe.make_env(**worlds.of_seed(seed, paces)), worlds.candidates)
        return AnySize(env, largest) if largest else env

    return lambda: NewWorldEachEpisode(make)


def _groups(recipe: Recipe) -> list[Group]:
    method = method_of(recipe)
    if recipe.suite and method.has_parts:  # A network keeps its rows, and so its scenario.
        scenarios = recipe.scenarios()
        worlds = [scenarios[index % len(scenarios)] for index in range(recipe.n_envs)]
        return [group_of(recipe, training_env(recipe, recipe.make_env(**world))) for world in worlds]
    make = _env_maker(recipe)
    if not method.reward.twins:
        return [group_of(recipe, make()) for _ in range(recipe.n_envs)]
    has_own_spans = recipe.has_many_worlds and not recipe.same_span
    spans = {"episode": WHOLE_EPISODE, "span": None if has_own_spans else recipe.span}
    return [Twins(make, spans[method.reward.twins]) for _ in range(recipe.n_envs // TWINS)]


def networks_of(recipe: Recipe) -> Networks:
    """The networks of a training, which no run of another seed meets."""
    return Networks(_groups(recipe), recipe.seed)
