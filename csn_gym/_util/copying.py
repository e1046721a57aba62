"""Deep copies of users' objects, which leave some parts shared."""

import copy
import io
import pickle
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

# How a part answers the pickle protocol if it is no data, as a file, a lock or a connection is not.
REFUSALS = (TypeError, ValueError, RuntimeError, pickle.PicklingError)


class Copier:
    """It asks every part of a thing for its state before it copies any.

    Args:
        is_shared: Whether the copies hold a part itself. They always share code.
        counterparts: By the ids of some parts, what stands for them in the copies. It grows with each copy.
    """

    def __init__(self, is_shared: Callable[[object], bool], counterparts: dict[int, Any]) -> None:
        self._is_shared = is_shared
        self._counterparts = counterparts
        self._asked: list[object] = []  # They stay alive, so that no other object gets their ids.

    def _is_settled(self, part: Any) -> bool:
        """Whether its own parts need not be asked."""
        if isinstance(part, io.IOBase):
            raise TypeError("a file is no data")
        if isinstance(part, type | FunctionType | ModuleType) or self._is_shared(part):
            self._counterparts[id(part)] = part
        elif hasattr(type(part), "grad_fn") and part.grad_fn:  # torch copies no tensor with its history.
            self._counterparts.setdefault(id(part), part.detach().clone())
            self._asked.append(part)
        is_numeric = type(part).__module__.partition(".")[0] in ("numpy", "torch")
        return id(part) in self._counterparts or (is_numeric and hasattr(type(part), "__deepcopy__"))

    def _ask(self, thing: object) -> None:
        is_settled = self._is_settled

        class Survey(pickle.Pickler):
            def persistent_id(self, part: object) -> int | None:
                return 0 if is_settled(part) else None

        Survey(io.BytesIO()).dump(thing)

    def is_data(self, thing: object) -> bool:
        """Whether every part of it has a state to give."""
        try:
            self._ask(thing)
        except REFUSALS:
            return False
        return True

    def copied(self, thing: Any) -> Any:
        """Raise one of `REFUSALS` for a thing that is no data."""
        self._ask(thing)
        return copy.deepcopy(thing, self._counterparts)

    def copied_or(self, thing: Any, other: Any) -> Any:
        """`other` stands for a thing that is no data."""
        return copy.deepcopy(thing, self._counterparts) if self.is_data(thing) else other
