"""What values a keyword may take. A rule checks a value, and states its range in words."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from csn_gym._util.checks import choice, finite_array, flag, number, whole
from csn_gym._util.naming import imported


class Rule(NamedTuple):
    check: Callable[[str, Any], Any]  # From a name and a value to its one hashable form, or a ValueError.
    words: str
    shape: tuple[str | int, ...] = ()  # of a value that is no number. A name stands for that keyword.
    takes_text: bool = False


def _as_list(value: Any) -> Any:
    """Any array or sequence as a list, such as that of an OmegaConf config. Other values stay."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [_as_list(entry) for entry in value]
    return value


def numbers(low: float, high: float) -> Rule:
    return Rule(partial(number, low=low, high=high), f"{low:g} to {high:g}")


def wholes(low: int, high: int) -> Rule:
    words = f"{low} to {high:,}" if high < 2**62 else f"{low} or more"
    return Rule(partial(whole, low=low, high=high), words)


def one_per(entries: Rule, count: str) -> Rule:
    """One number, or as many as the keyword `count` says."""

    def check(name: str, value: Any) -> Any:
        if isinstance(value := _as_list(value), list):
            return tuple(entries.check(name, entry) for entry in value)
        return entries.check(name, value)

    return Rule(check, f"{entries.words}; one number, or `{count}` of them", (count,))


def pairs(low: float, high: float) -> Rule:
    def check(name: str, value: Any) -> tuple[float, float]:
        if isinstance(value := _as_list(value), list) and len(value) == 2:
            start, end = (number(name, entry, low, high) for entry in value)
            if start <= end:
                return start, end
        raise ValueError(f"{name} must be a rising pair of numbers from {low} to {high}, got {value!r}")

    return Rule(check, f"a rising pair within {low:g} to {high:g}")


def matrices(low: float, high: float, rows: str, columns: str | int) -> Rule:
    """Rows of numbers, or the `module:attribute` that holds them."""

    def check(name: str, value: Any) -> Any:
        if isinstance(value, str) and ":" in value:
            value = imported(name, value)
        array = finite_array(name, _as_list(value), float, (rows, columns))
        if not array.size or array.min() < low or array.max() > high:
            raise ValueError(f"{name} must hold numbers from {low:g} to {high:g}")
        return tuple(map(tuple, array.tolist()))

    return Rule(check, f"an array ({rows}, {columns}) of {low:g} to {high:g}", (rows, columns))


def one_of(*known: str) -> Rule:
    return Rule(partial(choice, known=known), ", ".join(f'`"{word}"`' for word in known))


def plugins(*known: str) -> Rule:
    """A callable, its `module:attribute`, or one of the `known` names."""

    def check(name: str, value: Any) -> Any:
        is_text = isinstance(value, str)
        code = imported(name, value) if is_text and ":" in value else value
        if callable(code) or (is_text and value in known):
            return value
        names = f"one of {', '.join(known)}, or " if known else ""
        raise ValueError(f"{name} must be {names}a callable or its module:attribute, got {value!r}")

    return Rule(check, f"{one_of(*known).words}, or a callable" if known else "a callable", takes_text=True)


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"{name} must be text, got {value!r}")
    return os.fspath(value)


FLAG = Rule(flag, "true or false")
TEXT = Rule(_text, "text", takes_text=True)
