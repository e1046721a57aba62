"""Give one env the state of another, so that it goes its own way from there.

State is data. Files, locks, functions and paths are no data, so each env keeps its own.
"""

import copy
import functools
import logging
import os
from collections.abc import Callable, Iterator
from enum import Enum
from types import BuiltinFunctionType, CellType, FunctionType, SimpleNamespace
from typing import Any
from weakref import ReferenceType

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from csn_gym._util.copying import Copier
from csn_gym._util.pickles import is_users

Place = tuple[object, ...]  # the names and indices that lead to a value
_MISSING: Any = object()
_SCALARS = (type(None), bool, int, float, complex, str, bytes)
# These copy to themselves, so taking one would tie two envs together.
_TIES = (FunctionType, BuiltinFunctionType, ReferenceType, logging.Logger)
_by_class: Callable[[Any], Callable[[type], bool]] = functools.cache


@_by_class
def _has_values(kind: Any) -> bool:
    """Whether objects of the class never change, so that envs may share them."""
    is_frozen = getattr(getattr(kind, "__dataclass_params__", None), "frozen", False)
    is_ours = kind.__module__.startswith("csn_gym.")
    return issubclass(kind, (*_SCALARS, Enum, type, gym.Space, EnvSpec)) or (is_frozen and is_ours)


def is_value(thing: object) -> bool:
    return _has_values(type(thing))


@_by_class
def _is_open(kind: Any) -> bool:
    """Whether objects of the class are taken attribute by attribute: envs are, and the user's own objects."""
    is_plain = all(base is object or "__dict__" in dir(base) for base in kind.__mro__)
    is_own = is_plain and is_users(kind.__module__)
    return is_own or issubclass(kind, gym.Env | SimpleNamespace)


def _parts(thing: Any) -> dict[Any, Any] | None:
    """What an object holds, by name or index. None for one that is taken whole."""
    if isinstance(thing, dict):
        return thing
    if type(thing) in (list, tuple):
        return dict(enumerate(thing))
    if isinstance(thing, FunctionType):
        return dict(enumerate(thing.__closure__ or ()))
    if isinstance(thing, CellType):
        return {} if thing == CellType() else {0: thing.cell_contents}
    return vars(thing) if _is_open(type(thing)) else None


def differing_names(one: Any, other: Any, place: Place = ()) -> Iterator[Place]:
    """Where two new envs from one function hold other texts or whole numbers. Those tell them apart."""
    if one is other or type(one) is not type(other) or len(place) > 12:
        return
    if type(one) in (int, str) and one != other:
        yield place
    parts, others = _parts(one) or {}, _parts(other) or {}
    for key in parts.keys() & others.keys():
        if not isinstance(parts[key], gym.Env):
            yield from differing_names(parts[key], others[key], (*place, key))


class Handover:
    """One transfer of state.

    Args:
        counterparts: By the ids of some of the giver's objects, what stands for them in the taker.
        names: The places at which the taker keeps what it has.
    """

    def __init__(self, counterparts: dict[int, Any], names: frozenset[Place] = frozenset()) -> None:
        self._counterparts = counterparts
        self._copier = Copier(is_value, counterparts)
        self._names = names

    def fill(self, own: Any, theirs: Any, place: Place) -> Any:
        """Make the parts of `own` those of `theirs`, in place unless it is a tuple."""
        own_parts = _parts(own) or {}
        found = {}
        for key, part in list((_parts(theirs) or {}).items()):
            taken = self._taken(own_parts.get(key, _MISSING), part, (*place, key))
            if taken is not _MISSING:
                found[key] = taken
        if isinstance(own, tuple):
            return tuple(found.values())
        if isinstance(own, list):
            own[:] = found.values()
        elif isinstance(own, CellType) and found:
            own.cell_contents = found[0]
        else:
            kept = {key: part for key, part in own_parts.items() if key not in found and self._is_own(part)}
            own_parts.clear()
            own_parts.update(found | kept)
        return own

    def _is_own(self, part: object) -> bool:
        return isinstance(part, os.PathLike) or not self._copier.is_data(part)

    def _taken(self, own: Any, theirs: Any, place: Place) -> Any:
        if id(theirs) in self._counterparts:
            return self._counterparts[id(theirs)]
        if own is theirs or place in self._names or isinstance(theirs, os.PathLike):
            return own
        if is_value(theirs):
            return theirs
        is_alike = type(own) is type(theirs) and getattr(own, "__code__", 0) is getattr(theirs, "__code__", 0)
        if is_alike and _parts(theirs) is not None:
            if not isinstance(own, FunctionType | CellType) and self._copier.is_data(own):
                own = copy.copy(own)  # Others may hold it too, as an entry of a global table.
            self._counterparts[id(theirs)] = own
            self._counterparts[id(theirs)] = self.fill(own, theirs, place)
            return self._counterparts[id(theirs)]
        is_tie = is_alike and isinstance(own, (*_TIES, functools.partial))
        return own if is_tie else self._copier.copied_or(theirs, own)
