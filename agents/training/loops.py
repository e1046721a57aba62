"""Run the user's own training loop: count its steps, validate what it yields, and end it. Needs no torch."""

import inspect
import logging
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
from gymnasium.wrappers.vector import ClipAction

from csn_gym._util.aliases import Array, Info
from csn_gym._util.naming import module_of
from csn_gym._util.pickles import by_value
from csn_gym.agents.loading.functions import StoredFunction
from csn_gym.agents.loading.run_files import POLICY_FILE
from csn_gym.agents.training.envs import networks_of
from csn_gym.agents.training.gymnasium_envs import GymnasiumEnvs
from csn_gym.agents.training.progress import Progress
from csn_gym.agents.training.recipe import Recipe
from csn_gym.agents.training.validation import Validation, training_record

MOST_IDLE_YIELDS = 1000  # in a row, without a step
LONGEST_ROLLOUT = 256  # steps of each network. A loop may pass twice its steps by this, before it yields.
PROOF_ROWS = 256
_KEPT = ["num_envs", "n_networks", "network_of_row", "state_space", "observation_space", "action_space"]
_KEPT += ["single_observation_space", "single_action_space"]


class _Misuse(ValueError):
    """What the loop does to its envs, as against what it raises itself."""


class _LoopEnvs(GymnasiumEnvs):
    """They stop a loop that can never be validated, or whose policy would be scored on other observations."""

    most_steps = 0

    def reset(self, *, seed: int | list[int] | None = None, options: Info | None = None) -> tuple[Any, Info]:
        frame = inspect.currentframe()
        while frame := frame and frame.f_back:  # Any wrapper around these envs is among the callers.
            caller = frame.f_locals.get("self")
            changes = isinstance(caller, gym.vector.VectorObservationWrapper | gym.vector.VectorActionWrapper)
            if changes and not isinstance(caller, ClipAction):
                raise _Misuse(
                    f"puts {type(caller).__name__} around its envs, and its policy is scored without that: "
                    "change the observations and the actions inside the policy"
                )
        return super().reset(seed=seed, options=options)

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, Info]:
        if not self.most_steps:
            raise _Misuse("never yields: it must be a generator, which yields its policy between updates")
        if self.networks.steps > self.most_steps:
            raise _Misuse(f"has taken {self.networks.steps:,} steps, far more than --steps: yield more often")
        return super().step(actions)


def _stand_in(thing: object) -> object:
    """A policy may read the spaces of its envs, and is stored without the networks behind them."""
    if isinstance(thing, GymnasiumEnvs):
        return SimpleNamespace(**{name: getattr(thing, name) for name in _KEPT})
    return None


@contextmanager
def _blamed(recipe: Recipe) -> Iterator[None]:
    try:
        yield
    except _Misuse as error:
        raise ValueError(f"{recipe.label} {error}") from None
    except Exception as error:
        raise ValueError(f"{recipe.label} raised {type(error).__name__}: {error}") from error


def _policies(recipe: Recipe, envs: _LoopEnvs) -> Generator[object]:
    """What the loop yields."""
    with _blamed(recipe):
        loop = recipe.function()(envs, recipe.seed)
        if not isinstance(loop, Generator):
            raise _Misuse(f"never yields: it must be a generator, and returned {type(loop).__name__}")
        envs.most_steps = 2 * recipe.steps + LONGEST_ROLLOUT * recipe.n_envs
        yield from loop


def _some_observations(recipe: Recipe) -> Any:
    """From networks of their own, so that the loop's go on undisturbed."""
    envs = GymnasiumEnvs(networks_of(recipe))
    envs.action_space.seed(0)
    envs.reset()
    observations = envs.step(envs.action_space.sample())[0]
    return (
        observations if isinstance(observations, dict) else observations[:: 1 + envs.num_envs // PROOF_ROWS]
    )


def check(recipe: Recipe, validation: Validation) -> None:
    """A loop is tried out by its first yield, so that it is called once for each run."""
    if not callable(recipe.function()):
        raise ValueError(f"{recipe.label} must be a function of the envs and a seed")


class _Keeper:
    """Validates a policy as it comes back from its file, and keeps the best."""

    def __init__(self, progress: Progress, envs: GymnasiumEnvs) -> None:
        self._progress = progress
        self._module = module_of(progress.recipe.function())
        self._spaces = envs.networks.spaces
        self._record = training_record(progress.recipe, envs.networks.envs[0])
        self._observations = _some_observations(progress.recipe)

    def validate(self, policy: object, steps: int) -> None:
        progress = self._progress
        try:
            code = by_value((policy, self._spaces, self._observations), self._module, _stand_in)
            stored = StoredFunction(code, self._record)
            score = progress.validation.score(stored)
        except Exception as error:
            raise ValueError(
                f"the policy of {progress.recipe.label} cannot be stored or scored after {steps:,} steps "
                f"({type(error).__name__}: {error})"
            ) from error
        if progress.history.add(steps, score):
            stored.save(progress.folder / POLICY_FILE)
        progress.store(score)


def learn(progress: Progress) -> None:
    """A loop holds its own state, so an unfinished one begins again. Its best policy stays until beaten."""
    recipe = progress.recipe
    history = progress.history
    if history.finished:
        return
    if history.curve:
        logging.getLogger("csn_gym").warning(
            "%s is unfinished, and its loop begins again. Its best policy stays until one is better.",
            progress.folder,
        )
        history.curve.clear()
    envs = _LoopEnvs(networks_of(recipe))
    keeper = _Keeper(progress, envs)
    policy = None
    steps = -1
    n_idle = 0
    with closing(_policies(recipe, envs)) as policies:
        for policy in policies:
            if not callable(policy):
                raise ValueError(f"{recipe.label} must yield a function, and yielded {type(policy).__name__}")
            n_idle = n_idle + 1 if steps == envs.networks.steps else 0
            if n_idle >= MOST_IDLE_YIELDS:
                raise ValueError(f"{recipe.label} yields again and again, and never steps its envs")
            steps = envs.networks.steps
            progress.show(steps)
            if steps >= recipe.steps or progress.is_due(steps):
                keeper.validate(policy, steps)
            if steps >= recipe.steps:
                break
    if policy is None:
        raise ValueError(f"{recipe.label} returned, and never yielded a policy")
    if recipe.steps and not envs.networks.steps:
        raise ValueError(f"{recipe.label} returned, and never stepped its envs")
    if envs.networks.steps > history.steps:
        keeper.validate(policy, envs.networks.steps)
    history.finished = True
    progress.store()
