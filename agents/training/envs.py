"""The envs in which a recipe's agent trains."""

from collections.abc import Callable

from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from csn_gym.agents.training.actions import AnySize
from csn_gym.agents.training.methods import method_of
from csn_gym.agents.training.recipe import WHOLE_EPISODE, Recipe
from csn_gym.agents.training.twins import Twins
from csn_gym.agents.training.worlds import PLANNED_PACES, USUAL_PACES, NewWorldEachEpisode, Worlds
from csn_gym.scoring.envs import Env, layers_of
from csn_gym.scoring.interfaces import VIEWS, block_env, interface_of, through
from csn_gym.wrappers import RankedView


def stepped_env(recipe: Recipe, env: Env) -> Env:
    """The part of `env` that the recipe's agent can act through. Our networks need the plain block env."""
    interface = method_of(recipe).interface
    if interface == "replace":
        return through(interface, env, None)
    is_ready = interface == interface_of(env) and (recipe.method or interface != "block")
    return env if is_ready else block_env(env)


def training_env(recipe: Recipe, env: Env, candidates: int | None = None) -> Env:
    """TensorBoard's episode reward is the env's own, before any baseline. A user's reward stays as it is."""
    method = method_of(recipe)
    env = stepped_env(recipe, env)
    if not recipe.span:
        env = Monitor(env)
    shaping = None if recipe.own_reward else method.reward.wrapper
    if shaping and not any(isinstance(layer, shaping) for layer in layers_of(env)):
        env = shaping(env)
    if interface_of(env) != method.interface:
        env = RankedView(env, candidates) if method.interface == "ranked" else VIEWS[method.interface](env)
    return method.explores_by(env) if method.explores_by else env


def _env_maker(recipe: Recipe) -> Callable[[], Env]:
    if not recipe.has_many_worlds:
        return lambda: training_env(recipe, recipe.make_env())
    worlds = Worlds(recipe)
    largest = worlds.largest() if method_of(recipe).any_size else None
    paces = PLANNED_PACES if recipe.fit_steps else USUAL_PACES

    def make(seed: int) -> Env:
        env = training_env(recipe, recipe.make_env(**worlds.of_seed(seed, paces)), worlds.candidates)
        return AnySize(env, largest, recipe.fit_steps > 0) if largest else env

    return lambda: NewWorldEachEpisode(make)


def make_vec_env(recipe: Recipe, first_seed: int) -> VecEnv:
    """The training envs."""
    make = _env_maker(recipe)
    has_own_spans = recipe.has_many_worlds and not recipe.same_span
    spans = {"episode": WHOLE_EPISODE, "span": None if has_own_spans else recipe.span}
    twins = method_of(recipe).reward.twins
    envs = Twins(make, recipe.n_envs, spans[twins]) if twins else DummyVecEnv([make] * recipe.n_envs)
    envs.seed(first_seed)
    return envs
