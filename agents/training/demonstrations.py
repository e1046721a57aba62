"""An expert's observations and actions, recorded and stored. Needs no torch."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.files import read_arrays, write_arrays
from csn_gym.env import CacheEnv
from csn_gym.observation import Layout
from csn_gym.policy import Policy
from csn_gym.scoring.connection import connect
from csn_gym.scoring.envs import Env
from csn_gym.simulation.simulator import SlotHook
from csn_gym.wrappers._layers import block_core


def _on_blocks(role: str, source: object, env: Env) -> Policy:
    policy, stepped, *_ = connect(source, env)
    if stepped is not env:
        raise ValueError(f"the {role} must act in the spaces of CSN-Cache-v0, as demonstrations do")
    return policy


class _Shadow:
    """Lets a per-slot expert follow every slot on a cache of its own, while a driver acts."""

    cache: Array

    def __init__(self, expert: SlotHook | None) -> None:
        self.expert = expert

    def attach(self, env: CacheEnv) -> None:
        driver = env.slot_hook
        expert = self.expert

        def both(cache: Array, requests: Array, links: Array) -> Array:
            self.cache = expert(self.cache, requests.copy(), links.copy())  # type: ignore[misc]
            return driver(cache, requests, links) if driver else cache

        env.slot_hook = both if expert else driver


@dataclass(frozen=True, eq=False)
class Demonstrations:
    """One row per decision."""

    layout: Layout
    observations: Array
    actions: Array

    @classmethod
    def record(cls, env: Env, expert: Any, seeds: Iterable[int], driver: Any = None) -> "Demonstrations":
        """Run an episode per seed. With a `driver`, it acts and the expert only labels, as in DAgger."""
        core = block_core(env, "record")
        observations = []
        actions = []
        expert = _on_blocks("expert", expert, env)
        driver = driver and _on_blocks("driver", driver, env)
        for seed in seeds:
            observation, _ = env.reset(seed=seed)
            expert.reset(core)
            if driver:
                shadow = _Shadow(core.slot_hook)
                driver.reset(core)
                shadow.attach(core)
            for _ in range(core.config.blocks_per_episode):
                observations.append(observation)
                actions.append(action := np.array(expert.act(observation), np.float32))
                if driver:
                    shadow.cache = core.cache_from_action(action)
                    action = driver.act(observation)
                observation = env.step(action)[0]
        return cls(core.layout, np.array(observations), np.array(actions))

    def joined(self, other: "Demonstrations") -> "Demonstrations":
        """These decisions, then the other's."""
        if other.layout != self.layout:
            raise ValueError(f"cannot join demonstrations of {self.layout} and of {other.layout}")
        observations = np.concatenate([self.observations, other.observations])
        return Demonstrations(self.layout, observations, np.concatenate([self.actions, other.actions]))

    def save(self, path: Path, about: Mapping[str, object]) -> None:
        arrays = {"observations": self.observations, "actions": self.actions}
        write_arrays(path, "demonstrations", {**about, "layout": asdict(self.layout)}, arrays)

    @classmethod
    def load(cls, path: Path) -> "Demonstrations":
        about, arrays = read_arrays(path, "demonstrations")
        return cls(Layout(**about["layout"]), arrays["observations"], arrays["actions"])
