"""What values a keyword may take. A rule checks a value, and as text it states its range."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from csn_gym._util.checks import choice, finite_array, flag, number, whole
from csn_gym._util.naming import imported


class Rule(Protocol):
    def __call__(self, name: str, value: Any) -> Any:
        """The value in its one canonical, hashable form. Raise ValueError if it is not allowed."""


def _as_list(value: Any) -> Any:
    """Any array or sequence as a list, such as that of an OmegaConf config. Other values stay."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [_as_list(entry) for entry in value]
    return value


@dataclass(frozen=True)
class Number:
    low: float
    high: float

    def __call__(self, name: str, value: Any) -> Any:
        return number(name, value, self.low, self.high)

    def __str__(self) -> str:
        return f"{self.low:g} to {self.high:g}"


@dataclass(frozen=True)
class Whole:
    low: int
    high: int

    def __call__(self, name: str, value: Any) -> int:
        return whole(name, value, self.low, self.high)

    def __str__(self) -> str:
        return f"{self.low} to {self.high:,}" if self.high < 2**62 else f"{self.low} or more"


@dataclass(frozen=True)
class OneOrEach(Number):
    """One number, or as many as the keyword `count` says."""

    count: str
    check: Any = number

    def __call__(self, name: str, value: Any) -> Any:
        value = _as_list(value)
        if isinstance(value, list):
            return tuple(self.check(name, entry, self.low, self.high) for entry in value)
        return self.check(name, value, self.low, self.high)

    def __str__(self) -> str:
        return f"{super().__str__()}; one number, or `{self.count}` of them"


class Interval(Number):
    def __call__(self, name: str, value: Any) -> Any:
        value = _as_list(value)
        if isinstance(value, list) and len(value) == 2:
            start, end = (number(name, entry, self.low, self.high) for entry in value)
            if start <= end:
                return start, end
        raise ValueError(
            f"{name} must be a rising pair of numbers from {self.low} to {self.high}, got {value!r}"
        )

    def __str__(self) -> str:
        return f"a rising pair within {super().__str__()}"


@dataclass(frozen=True)
class Matrix(Number):
    """Rows of numbers, or the `module:attribute` that holds them."""

    shape: tuple[str, int | str]

    def __call__(self, name: str, value: Any) -> Any:
        if isinstance(value, str) and ":" in value:
            value = imported(name, value)
        array = finite_array(name, _as_list(value), float, self.shape)
        if not array.size or array.min() < self.low or array.max() > self.high:
            raise ValueError(f"{name} must hold numbers from {self.low:g} to {self.high:g}")
        return tuple(map(tuple, array.tolist()))

    def __str__(self) -> str:
        return f"an array ({self.shape[0]}, {self.shape[1]}) of {super().__str__()}"


class Flag:
    def __call__(self, name: str, value: Any) -> bool:
        return flag(name, value)

    def __str__(self) -> str:
        return "true or false"


class Text:
    def __call__(self, name: str, value: Any) -> str:
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        if not isinstance(value, str):
            raise ValueError(f"{name} must be text, got {value!r}")
        return value

    def __str__(self) -> str:
        return "text"


@dataclass(frozen=True)
class Choice:
    known: tuple[str, ...]

    def __call__(self, name: str, value: Any) -> Any:
        return choice(name, value, self.known)

    def __str__(self) -> str:
        return ", ".join(f'`"{word}"`' for word in self.known)


@dataclass(frozen=True)
class Plugin(Choice):
    """A callable, its `module:attribute`, or one of the `known` names."""

    known: tuple[str, ...] = ()

    def __call__(self, name: str, value: Any) -> Any:
        is_text = isinstance(value, str)
        code = imported(name, value) if is_text and ":" in value else value
        if callable(code) or (is_text and value in self.known):
            return value
        words = f"one of {', '.join(self.known)}, or " * bool(self.known)
        raise ValueError(f"{name} must be {words}a callable or its module:attribute, got {value!r}")

    def __str__(self) -> str:
        return ", or ".join(filter(None, [super().__str__(), "a callable"]))
