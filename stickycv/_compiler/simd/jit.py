"""The one set of compiler options used throughout."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite.binding import newpassmanagers

# llvmlite frees neither kind of pass manager, as a base class that does nothing hides this method.
# They would be half of the memory that each new model keeps. Version 0.44 has no such class.
if base := getattr(newpassmanagers, "NewPassManager", None):
    newpassmanagers.FunctionPassManager._dispose = base._dispose
    newpassmanagers.ModulePassManager._dispose = base._dispose


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a piece of a kernel: inlined into its caller, and not callable from Python."""
    defaults = {
        "forceinline": True,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
        "error_model": "numpy",
    }
    return numba.njit(**(defaults | options))(function)


def pasted(function: Callable[..., Any]) -> Any:
    """A part of the time loop, which Numba pastes into it before LLVM sees either.

    Which products LLVM fuses into sums depends on how the loop is cut into functions. Pasting keeps
    it one function, and so keeps the last bit of a seeded path from release to release.
    """
    return jit(function, inline="always")


def entry_point(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, releasing the GIL while it runs."""
    return jit(function, forceinline=False, no_cpython_wrapper=False, nogil=True)


@jit
def nothing(*_: Any) -> None:
    """Stands in a kernel for a part that this run does not have."""
