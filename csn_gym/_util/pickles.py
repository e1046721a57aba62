"""Load what cloudpickle has written, and leave this process's own classes alone.

cloudpickle gives each class that it stores by value an id. `cloudpickle.loads` finds the live class by that
id, and replaces its methods by copies with frozen globals. Under another id, a copy gets a class of its own.
"""

import copy
import io
import os
import pickle
import site
import sys
import sysconfig
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import Any

import cloudpickle

_LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), site.getusersitepackages())


class _Reader(pickle.Unpickler):
    def __init__(self, data: bytes, suffix: str, shared: Sequence[object]) -> None:
        super().__init__(io.BytesIO(data))
        self._suffix = suffix
        self._shared = shared

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if not (module.startswith("cloudpickle") and name.startswith("_make_skeleton_")):
            return found
        return lambda *parts: found(*parts[:-2], f"{parts[-2]}{self._suffix}", parts[-1])

    def persistent_load(self, index: int) -> object:
        return self._shared[index]


def loads_together(pickles: Sequence[bytes], shared: Sequence[object] = ()) -> list[Any]:
    """A class that several of them hold is one class."""
    suffix = uuid.uuid4().hex
    return [_Reader(data, suffix, shared).load() for data in pickles]


def loads(data: bytes) -> Any:
    return loads_together([data])[0]


class Snapshot:
    """An object as it is now. Its copies hold the parts of the class `shared` themselves."""

    def __init__(self, thing: object, shared: type) -> None:
        kept: list[object] = []

        class Writer(cloudpickle.Pickler):
            def persistent_id(self, part: object) -> int | None:
                if type(part) is not shared:
                    return None
                kept.append(part)
                return len(kept) - 1

        buffer = io.BytesIO()
        Writer(buffer).dump(thing)
        self.data = buffer.getvalue()
        self._kept = kept

    def copy(self) -> Any:
        return loads_together([self.data], self._kept)[0]


def is_users(module: str) -> bool:
    """Whether a module is neither Python's, nor ours, nor that of an installed package."""
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    is_installed = file.startswith(_LIBRARIES) or "site-packages" in file
    return not is_installed and module.partition(".")[0] not in (*sys.stdlib_module_names, "csn_gym")


def users_modules(home: str = "") -> set[str]:
    """Those that are imported from Python files. `home` counts as the user's wherever it lies."""
    modules = {name: module for name, module in list(sys.modules.items()) if isinstance(module, ModuleType)}
    sources = {name: str(vars(module).get("__file__")) for name, module in modules.items()}
    names = [name for name, file in sources.items() if os.path.isabs(file) and file.endswith(".py")]
    return {name for name in names if (name == home or is_users(name)) and modules[name].__name__ == name}


@contextmanager
def users_code_by_value(home: str = "") -> Iterator[None]:
    """Meanwhile, a pickle holds the code of `users_modules`, and the variables that this uses."""
    with ExitStack() as stack:
        for name in users_modules(home) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        yield


def by_value(thing: object, home: str, stand_in: Callable[[object], object]) -> bytes:
    """A pickle that no edit of the user's modules or of `home` changes.

    Where `stand_in` gives an object for a part, that is stored in the part's place.
    """

    class Writer(cloudpickle.Pickler):
        def reducer_override(self, part: object) -> Any:
            other = stand_in(part)
            return super().reducer_override(part) if other is None else (copy.copy, (other,))

    buffer = io.BytesIO()
    with users_code_by_value(home):
        Writer(buffer).dump(thing)
    return buffer.getvalue()
