"""The learning rate's schedule. Stored zips name it by this path."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FallingRate:
    """A linear schedule. As a class, unlike a lambda, it loads from a checkpoint under any Python."""

    start: float

    def __call__(self, remaining: float) -> float:
        return self.start * max(remaining, 0.02)
