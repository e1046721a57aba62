"""The network of `pretrained-live`. It values the new file and each candidate. Needs no torch."""

from collections.abc import Mapping

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.policy import Policy
from csn_gym.replacement import FEATURES, LOG_RANGE

SIZE = 5  # among a file's features
HELD = 6


def file_inputs(observation: Array) -> Array:
    """The network's inputs: one row for the new file, and one for each candidate that there is."""
    rows = observation[:-2].reshape(-1, FEATURES)
    rows = rows[rows[:, HELD] >= 0]
    return np.column_stack([rows[:, :SIZE], np.full(len(rows), observation[-1])])


class PerMissAgent(Policy):
    """Evicts the candidate that is worth least for its size, if the new file is worth more."""

    interface = "replace"

    def __init__(self, weights: Mapping[str, Array]) -> None:
        self._layers = [(weights[f"{i}.weight"].T, weights[f"{i}.bias"]) for i in (0, 2, 4)]

    def act(self, observation: Array) -> int:
        hidden = file_inputs(observation)
        if len(hidden) < 2 or observation[-2] >= 1:  # There is nothing to evict, or no need to.
            return 1
        for i, (weight, bias) in enumerate(self._layers):
            hidden = (np.maximum(hidden, 0) if i else hidden) @ weight + bias
        return int(np.argmin(hidden[:, 0] - LOG_RANGE * observation[SIZE::FEATURES][: len(hidden)]))
