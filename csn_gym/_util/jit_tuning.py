"""Three changes to Numba's compilation of csn-gym's own functions. None changes a result.

They rest on Numba's internals, so `jit.py` uses them only if this module imports, and only after a
small function has been compiled with them and has given the right answer.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import numba
from numba.core.compiler import Compiler
from numba.core.cpu import CPUTargetOptions


def known_options(**options: Any) -> dict[str, Any]:
    """Those of Numba's undocumented options that it still has."""
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


class _Check:
    """Whether the changes work with the Numba at hand. It is found out at the first compilation."""

    def __init__(self) -> None:
        self._passed: bool | None = None

    def __call__(self) -> bool:
        if self._passed is None:
            self._passed = True  # The trial itself needs them.
            self._passed = _trial_works()
        return self._passed


works = _Check()


def _trial_works() -> bool:
    try:
        twice = numba.njit(pipeline_class=LinkOnly)(lambda x: 2 * x)
        without_constants(twice, lambda: None)
        return bool(numba.njit(pipeline_class=WholeProgram)(lambda x: twice(x) + twice(1))(20) == 42)
    except Exception:
        return False


class LinkOnly(Compiler):
    """Leaves a function as LLVM IR, for the entry points that call it to optimise.

    Numba would otherwise optimise and assemble it, and all that it calls, once more for each level of
    callers above it. This gains most of the time of the first compilation.
    """

    def compile_extra(self, function: Any) -> Any:
        if works():
            codegen = copy.copy(self.state.targetctx.codegen())
            codegen.set_env = lambda *_: None  # There is no machine code to bind it to.
            library = self.state.library = codegen.create_library(function.__qualname__)
            library.enable_object_caching()
            library._optimize_final_module = lambda: None
            library._finalize_final_module = functools.partial(setattr, library, "_finalized", True)
        return super().compile_extra(function)


class WholeProgram(Compiler):
    """Tells LLVM that nothing else calls an entry point's callees, so it may drop their unused arguments.

    The kernels pass records of many arrays, so this gains time in every slot.
    """

    def compile_extra(self, function: Any) -> Any:
        if works():
            codegen = self.state.targetctx.codegen()
            library = self.state.library = codegen.create_library(function.__qualname__)
            library.enable_object_caching()
            optimise = library._optimize_final_module

            def optimise_as_a_whole() -> None:
                for callee in library._final_module.functions:
                    if callee.linkage.name == "linkonce_odr" and "csn_gym" in callee.name:
                        callee.linkage = "internal"
                optimise()

            library._optimize_final_module = optimise_as_a_whole
        return super().compile_extra(function)


def without_constants(dispatcher: Any, when_compiled: Callable[[], None]) -> None:
    """Numba would compile a function, and all that it calls, anew for each constant passed to it."""
    template = dispatcher.get_call_template

    def for_any_value(*given: Any, **keywords: Any) -> Any:
        if not works():
            return template(*given, **keywords)
        arguments, named = given
        is_new = not dispatcher.overloads
        found = template(tuple(map(numba.types.unliteral, arguments)), named)
        if is_new:
            when_compiled()
        return found

    dispatcher.get_call_template = for_any_value
