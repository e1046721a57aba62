"""How functions are compiled with Numba.

`jit_tuning.py` and `jit_cache.py` use Numba's internals. Where one is missing or has changed, this
module falls back to the public `njit` and its cache, with the same results.
"""

import functools
import hashlib
import inspect
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba.extending import register_jitable

from csn_gym._util.jit_cache import count_compiled, keep_on_disk, progress

tuning: Any
try:
    from csn_gym._util import jit_tuning as tuning
except (ImportError, AttributeError, TypeError):
    tuning = None

F = TypeVar("F", bound=Callable[..., Any])

# NaN and infinity keep their meaning: the solvers rely on both to reject a diverged iterate.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def _internal(function: F, **options: Any) -> F:
    if numba.config.DISABLE_JIT:
        return function
    if tuning is None or not tuning.known_options(no_cpython_wrapper=True):
        return cast(F, register_jitable(**_OPTIONS)(function))  # Python could not be given its SIMD types.
    options = tuning.known_options(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)
    compiled = numba.njit(pipeline_class=tuning.LinkOnly, **_OPTIONS, **options)(function)
    progress.n_functions += 1
    with suppress(AttributeError):
        tuning.without_constants(compiled, count_compiled)
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile a function that only compiled code calls. It cannot allocate, nor counts references."""
    return _internal(function, _nrt=False)


def allocating(function: F) -> F:
    """Compile a function that only compiled code calls, and that may allocate."""
    return _internal(function)


@functools.cache
def _digest(folder: Path) -> str:
    sources = [*sorted(Path(__file__).parent.glob("jit*.py")), *sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _refuse(*_: Any) -> NoReturn:
    raise OSError("csn-gym's solvers use SIMD types that only compiled code has: unset NUMBA_DISABLE_JIT")


def entry_point(function: F) -> F:
    """Compile a function that Python calls. It runs without the GIL.

    It is cached on disk until a source file in its folder changes.
    """
    if numba.config.DISABLE_JIT:
        return cast(F, _refuse)
    options: dict[str, Any] = {"nogil": True, **_OPTIONS}
    if tuning is not None:
        options |= {"pipeline_class": tuning.WholeProgram, **tuning.known_options(no_cfunc_wrapper=True)}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):  # With nowhere to write, each process compiles for itself.
        compiled = numba.njit(**options)(function)
    keep_on_disk(compiled, _digest(Path(inspect.getfile(function)).parent))
    return cast(F, compiled)


def clock() -> float:
    """Seconds on a clock that stands still while this process compiles or loads an entry point."""
    return time.perf_counter() - progress.seconds
