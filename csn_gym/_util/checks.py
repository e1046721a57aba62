"""Checks of users' values, with errors that name the keyword and its range."""

import difflib
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from csn_gym._util.aliases import Array


def number(name: str, value: Any, low: float, high: float) -> float:
    """A real number from `low` to `high`."""
    if isinstance(value, str) and value == "inf":  # JSON has no number for it.
        value = np.inf
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, got {value!r}")
    return float(value)


def whole(name: str, value: Any, low: int, high: int) -> int:
    """An integer from `low` to `high`."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise ValueError(f"{name} must be a whole number from {low} to {high:,}, got {value!r}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def finite_array(name: str, value: Any, dtype: type, shape: tuple[int | str, ...]) -> Array:
    """A contiguous copy without NaN or infinity. A word in `shape` stands for any length."""
    try:
        if dtype is not complex and np.iscomplexobj(value):
            raise TypeError
        array: Array = np.array(value, dtype, order="C")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers with shape {shape}") from None
    lengths = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(isinstance(n, int) and n != given for n, given in lengths):
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array


def suggestion(word: Any, known: Iterable[str]) -> str:
    """A question that names the known word nearest to `word`."""
    (nearest,) = difflib.get_close_matches(str(word), list(known), n=1, cutoff=0)
    return f"did you mean {nearest!r}?"


def choice(name: str, value: Any, known: Sequence[str]) -> str:
    """One of `known`."""
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"{name} must be one of {', '.join(known)}, got {value!r}")
    return value
