"""A few observations, and a policy's actions on them. A stored policy must give those again."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.chance import random_state_kept

TOLERANCE = 1e-3  # Another processor rounds an action differently,
MOST_FLIPPED = 0.01  # and so may flip a few close choices.


def _actions(act: Callable[[Any], Any], observations: Any) -> Array:
    with random_state_kept(0):
        return np.array(act(observations), float)


class Proof(NamedTuple):
    """Files hold it as a plain tuple."""

    observations: Any  # one batch
    actions: Array

    @classmethod
    def of(cls, act: Callable[[Any], Any], observations: Any) -> "Proof":
        return cls(observations, _actions(act, observations))

    def check(self, act: Callable[[Any], Any], what: str) -> None:
        """Raise ValueError if the actions are others now."""
        now = _actions(act, self.observations)
        if now.shape == self.actions.shape:
            is_same = np.isclose(now, self.actions, rtol=TOLERANCE, atol=TOLERANCE)
            if is_same.mean() >= 1 - MOST_FLIPPED:
                return
        raise ValueError(
            f"{what} does not act as it did when it was trained. It depends on something that was not stored "
            "with it, or on code that has changed since"
        )
