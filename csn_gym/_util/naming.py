"""Between users' code and text: import `module:attribute`, and name a callable for the record."""

import functools
import hashlib
import importlib
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy as np


def imported(what: str, name: str) -> Any:
    """The object called `module:attribute`. `what` says in an error what it was meant to be."""
    module, _, attribute = name.partition(":")
    try:
        return functools.reduce(getattr, attribute.split("."), importlib.import_module(module))
    except Exception as error:
        raise ValueError(f"cannot import {what} {name!r}: {type(error).__name__}: {error}") from error


def name_of(thing: Any) -> str:
    """`module:attribute` of a function or class, with the arguments of a partial or of an object."""
    if isinstance(thing, functools.partial):
        return name_of(thing.func) + _arguments(thing.args, thing.keywords)
    if hasattr(thing, "__qualname__"):
        return f"{str(thing.__module__).replace('__mp_main__', '__main__')}:{thing.__qualname__}"
    public = {key: value for key, value in getattr(thing, "__dict__", {}).items() if key[0] != "_"}
    return name_of(type(thing)) + _arguments((), public)


def _arguments(values: tuple[Any, ...], keywords: dict[str, Any]) -> str:
    parts = [*map(_short, values), *(f"{key}={_short(value)}" for key, value in keywords.items())]
    return f"({', '.join(parts)})"


def _short(value: Any) -> str:
    text = name_of(value) if hasattr(value, "__qualname__") else repr(value)
    return re.sub(r" at 0x[0-9a-fA-F]+|\n\s*", "", text)[:200]


def plain(value: Any) -> Any:
    """A value as JSON can hold it. Code and other objects become their names."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "c":
        return f"array {hashlib.sha256(value.tobytes()).hexdigest()[:16]}"
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    return name_of(value) if callable(value) else _short(value)


def module_of(function: Any) -> str:
    """The name of the one that defines it."""
    return module_of(function.func) if isinstance(function, functools.partial) else function.__module__


def _names_in(code: CodeType) -> list[str]:
    inner = [_names_in(each) for each in code.co_consts if isinstance(each, CodeType)]
    return [*code.co_names, *(name for names in inner for name in names)]


def _made_of(thing: Any, module: str, seen: set[int]) -> Iterator[object]:
    """Instructions and plain values. Lists and other objects are left out, as programs keep notes in them."""
    parts: Sequence[Any] = ()
    if isinstance(thing, int | float | str | bytes):
        yield thing
    elif isinstance(thing, tuple):
        parts = thing
    elif isinstance(thing, CodeType):
        parts = thing.co_code, thing.co_names, thing.co_consts
    elif isinstance(thing, functools.partial):
        parts = thing.func, thing.args, tuple(thing.keywords.items())
    elif getattr(thing, "__module__", None) == module and id(thing) not in seen:
        seen.add(id(thing))
        if isinstance(thing, FunctionType):
            named = [thing.__globals__.get(name) for name in _names_in(thing.__code__) if name[:2] != "__"]
            named = [tuple(each.items()) if isinstance(each, dict) else each for each in named]
            enclosed = [cell.cell_contents for cell in thing.__closure__ or () if cell != CellType()]
            parts = thing.__code__, thing.__defaults__, *named, *enclosed
        elif isinstance(thing, type):
            parts = [part for name, part in vars(thing).items() if name[:2] != "__" or callable(part)]
    for part in parts:
        yield from _made_of(part, module, seen)


def code_digest(function: Any) -> str:
    """A checksum of a function, and of what it uses of its own module. Comments play no part."""
    parts = list(_made_of(function, module_of(function), set()))
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
