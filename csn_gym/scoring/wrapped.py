"""What a user says of how a policy was trained."""

from dataclasses import dataclass
from typing import Any

from csn_gym._util.checks import choice, flag
from csn_gym.scoring.contracts import VecWrap, Wrap

# The keywords of `PairView` in each.
PAIR_INTERFACES = {"pairs": {}, "pairs-plain": {"prices": False}, "pairs-discrete": {"discrete": True}}
INTERFACES = (*PAIR_INTERFACES, "block", "ranked", "dict", "measured", "swaps", "per-sbs", "replace")


@dataclass(frozen=True, eq=False)
class Wrapped:
    """A policy, with what stood between it and the env when it was trained.

    The watts always come from the env underneath, whatever the wrappers do to the reward.

    Args:
        policy: Anything that `run` takes as a policy.
        wrap: A function that applies the Gymnasium wrappers of the training, action masks among them,
            or for one agent per SBS its PettingZoo wrappers. It may also be the name of an interface.
        vec_normalize: The `VecNormalize` of the training, or the file in which it was saved. False says
            that there was none.
        vec_wrap: A function that applies SB3's vector wrappers to a `VecEnv`, in the training's order.
            They get no rewards, and `VecNormalize` no longer updates its statistics.
        interface: The env that `wrap` is given: "pairs", "pairs-plain", "pairs-discrete", "block", "ranked",
            "dict", "measured", "swaps", "replace", or "per-sbs" for a `ParallelEnv`. By default it is the
            benchmark's own env, or else the one with which the wrappers give a model's spaces.
        deterministic: False scores a stochastic model by sampled actions, and True by its most likely ones.
            By default it is True, unless `csn-gym train` found sampling better for this run.

    Example:
        >>> from csn_gym.benchmark import run
        >>> evict_oldest = Wrapped(lambda observation: 1, "replace")
        >>> results = run({"mine": evict_oldest}, [0], settings={"slots_per_block": 2}, progress=False)
        >>> results.attrs["connections"]["mine"]
        'interface replace; 8 candidates; no wrappers'
    """

    policy: object
    wrap: Wrap | str | None = None
    vec_normalize: Any = None
    vec_wrap: VecWrap | None = None
    interface: str | None = None
    deterministic: bool | None = None

    def __post_init__(self) -> None:
        if self.deterministic is not None:
            flag("deterministic", self.deterministic)
        if self.wrap is not None and not callable(self.wrap):
            choice("wrap, unless it is a function,", self.wrap, INTERFACES)
        if self.vec_wrap is not None and not callable(self.vec_wrap):
            raise ValueError(f"vec_wrap must be a function of a VecEnv, got {self.vec_wrap!r}")
        if self.interface is not None:
            choice("interface", self.interface, INTERFACES)
            if isinstance(self.wrap, str) and self.wrap != self.interface:
                raise ValueError(f"wrap={self.wrap!r} and interface={self.interface!r} name two interfaces")
