"""Type aliases shared by the whole package."""

from typing import Any, SupportsFloat, TypeVar

from numpy.typing import NDArray

Array = NDArray[Any]
Info = dict[str, Any]
_Observation = TypeVar("_Observation")
Step = tuple[_Observation, SupportsFloat, bool, bool, Info]  # what an env's `step` returns
