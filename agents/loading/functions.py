"""The policy of a user's own loop, stored by value. It runs code as it loads, and needs no torch."""

import copy
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.chance import random_state_kept
from csn_gym._util.files import read_arrays, write_arrays
from csn_gym._util.pickles import loads
from csn_gym._util.threads import one_torch_thread
from csn_gym.scoring.evidence import RECORD
from csn_gym.scoring.proof import Proof


class StoredFunction:
    """A function of a batch, as a model with `predict`. Each episode gets it as it was stored.

    Args:
        code: A pickle of the function, its spaces, and some observations.
        record: What is known of its training.
    """

    def __init__(self, code: bytes, record: dict[str, Any]) -> None:
        self._code = code
        _, (self.observation_space, self.action_space), observations = loads(code)
        self._function: Any = None
        setattr(self, RECORD, record)
        self._proof = Proof.of(self._first_actions, observations)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_function": None}

    def save(self, path: Path) -> None:
        arrays = {"code": np.frombuffer(self._code, np.uint8), "actions": self._proof.actions}
        write_arrays(path, "policy", {"training": getattr(self, RECORD)}, arrays)

    @classmethod
    def load(cls, path: Path) -> "StoredFunction":
        """Raise ValueError unless it acts as it did when it was validated."""
        about, arrays = read_arrays(path, "policy")
        try:
            with random_state_kept():
                stored = cls(arrays["code"].tobytes(), about["training"])
        except Exception as error:
            raise ValueError(
                f"{path} cannot act here ({type(error).__name__}: {error}). It needs the packages of its "
                f"training, which ran on Python {about['versions']['python']}"
            ) from error
        stored._proof._replace(actions=arrays["actions"]).check(stored._first_actions, str(path))
        return stored

    def _first_actions(self, observations: Any) -> Array:
        return self.predict(observations, np.array([True]))[0]

    def predict(self, observation: Any, episode_start: Array) -> tuple[Array, None]:
        """For one observation, or for a batch of them."""
        if episode_start.all() or self._function is None:
            with random_state_kept():
                self._function = loads(self._code)[0]
        space = self.observation_space
        if isinstance(space, gym.spaces.Dict):
            name, space = next(iter(space.items()))
            one_part = observation[name]
        else:
            one_part = observation
        if np.ndim(one_part) > len(space.shape):
            return self._actions(observation, len(one_part)), None
        is_dict = isinstance(observation, dict)
        batch = {name: part[None] for name, part in observation.items()} if is_dict else observation[None]
        return self._actions(batch, 1)[0], None

    def _actions(self, batch: Any, n_rows: int) -> Array:
        with one_torch_thread():
            found = self._function(copy.deepcopy(batch))
        actions = np.asarray(found.detach().cpu() if hasattr(found, "detach") else found)
        shape = (n_rows, *self.action_space.shape)
        if actions.shape != shape and (*actions.shape, 1) != shape:
            raise ValueError(
                f"for {n_rows} observations the actions need the shape {shape}, not {actions.shape}"
            )
        if not np.isfinite(actions).all():
            raise ValueError("the actions hold NaN or infinity")
        return actions.reshape(shape)
