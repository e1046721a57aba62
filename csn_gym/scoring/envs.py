"""From a registered id to its env, also in a process that has never seen the registration."""

import copy
import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, cast

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from csn_gym._base_env import BaseEnv
from csn_gym._util.naming import name_of, plain
from csn_gym.config import SCENARIOS, Config

Env = gym.Env[Any, Any]


def core_of(env: Env) -> BaseEnv[Any]:
    return cast(BaseEnv[Any], env.unwrapped)


def layers_of(env: Env) -> list[Env]:
    """The wrappers from the outermost in, and last the env itself."""
    return [env, *layers_of(env.env)] if isinstance(env, gym.Wrapper) else [env]


def is_ours(layer: object) -> bool:
    """Whether an env or a wrapper is of one of csn-gym's own classes."""
    return type(layer).__module__.startswith("csn_gym.")


def _refusal(env_id: str) -> ValueError:
    ours = ", ".join(key for key in gym.registry if key.startswith("CSN-"))
    return ValueError(
        f"env must be one of {ours}, or an id that you registered for one of these envs or a subclass; "
        f"got {env_id!r}"
    )


@dataclass(frozen=True)
class EnvMaker:
    """A registration with its code looked up, so that cloudpickle can send it to a worker."""

    id: str
    create: Callable[..., Env]
    keywords: dict[str, Any]
    wrappers: tuple[tuple[Callable[..., Env], dict[str, Any]], ...]
    max_steps: int | None

    @classmethod
    def of(cls, env_id: str, settings: Mapping[str, Any]) -> "EnvMaker":
        """`settings` override the id's own keywords. As in `gym.make`, `module:id` imports the module."""
        module, _, name = env_id.rpartition(":")
        if module:
            importlib.import_module(module)
        if name not in gym.registry:
            raise _refusal(env_id)
        spec = gym.registry[name]
        create: Any = spec.entry_point
        if isinstance(create, str):
            create = load_env_creator(create)
        if isinstance(create, type) and not issubclass(create, BaseEnv | gym.Wrapper):
            raise _refusal(env_id)
        wrappers: list[Any] = []
        for wrapper in spec.additional_wrappers:
            if wrapper.kwargs is None:
                raise ValueError(
                    f"{name} cannot be made again: its {wrapper.name} did not record its arguments"
                )
            wrappers.append((load_env_creator(wrapper.entry_point), wrapper.kwargs))
        return cls(name, create, {**spec.kwargs, **settings}, tuple(wrappers), spec.max_episode_steps)

    def over(self, defaults: Mapping[str, Any]) -> "EnvMaker":
        """With other defaults. The id's keywords, the settings and the scenario all come before them."""
        of_scenario = SCENARIOS.get(self.keywords.get("scenario", "paper"), {})
        unset = {name: value for name, value in defaults.items() if name not in of_scenario}
        return replace(self, keywords=unset | self.keywords)

    def __call__(self) -> Env:
        """A new env inside its registered wrappers, without those that `gym.make` adds to every env."""
        env = self.create(**self.keywords)
        if not isinstance(getattr(env, "unwrapped", None), BaseEnv):
            raise _refusal(self.id)
        # As in gym.make, a spec also lists the wrappers that its entry point has already applied.
        applied = [type(layer) for layer in reversed(layers_of(env)[:-1])]
        listed = [wrapper for wrapper, _ in self.wrappers]
        n_done = len(applied) if listed[: len(applied)] == applied else 0
        for wrapper, arguments in self.wrappers[n_done:]:
            env = wrapper(env=env, **copy.deepcopy(arguments))
        return env

    def record(self) -> dict[str, Any]:
        """What decides the results besides the config. It is empty for csn-gym's own ids."""
        known = {"render_mode", "n_users", *(each.name for each in fields(Config))}
        found = {
            "entry_point": None if name_of(self.create).startswith("csn_gym.") else name_of(self.create),
            "keywords": plain({key: value for key, value in self.keywords.items() if key not in known}),
            "wrappers": [[name_of(wrapper), plain(arguments)] for wrapper, arguments in self.wrappers],
            "max_episode_steps": self.max_steps,
        }
        return {key: value for key, value in found.items() if value}


def make_env(env_id: str, settings: Mapping[str, Any]) -> Any:
    """The env of a registered id, with `settings` over the id's own keywords."""
    return EnvMaker.of(env_id, settings)()
