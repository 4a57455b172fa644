"""Users' plain Python functions: what they depend on, and copies of them bound to a snapshot."""

import dis
import hashlib
import inspect
from collections.abc import Callable
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted

Function = Callable[..., Any]

# Numba knows the functions of these packages itself.
_LIBRARIES = {"builtins", "cmath", "math", "numba", "numpy", "operator", "random", "scipy"}


def python_function(value: Any) -> FunctionType | None:
    """The user's Python function behind `value`, which may be under `@njit` or `partial`."""
    keywords = {}
    if isinstance(value, partial) and not value.args:
        value, keywords = value.func, value.keywords
    value = value.py_func if is_jitted(value) else value
    if not isinstance(value, FunctionType) or _in_library(value.__module__):
        return None
    return _with_defaults(value, keywords) if keywords or value.__kwdefaults__ else value


def _with_defaults(function: FunctionType, keywords: dict[str, Any]) -> FunctionType | None:
    """Turn keywords and keyword-only arguments into the plain defaults that Numba understands."""
    code = function.__code__
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
    values = {p.name: p.default for p in parameters if p.default is not p.empty} | keywords
    last = names[len(names) - len(values) :]
    if set(last) != values.keys():
        return None
    code = code.replace(co_argcount=len(names), co_kwonlyargcount=0)
    defaults = tuple(values[name] for name in last)
    return FunctionType(code, function.__globals__, None, defaults, function.__closure__)


def arity(function: Function) -> int:
    """The number of arguments that have no default, or 0 if `*args` hides it."""
    plain = python_function(function) or function
    if plain.__code__.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS):
        return 0
    return plain.__code__.co_argcount - len(plain.__defaults__ or ())


def needs_plain_numbers(function: Function) -> bool:
    """Whether it prints, or may catch an IndexError, which lanes would never raise."""
    code = function.__code__
    return bool(code.co_exceptiontable) or "print" in _names(code, ("LOAD_GLOBAL",))


def _in_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


@lru_cache(maxsize=1024)
def _names(code: CodeType, loads: tuple[str, ...]) -> frozenset[str]:
    names = {step.argval for step in dis.get_instructions(code) if step.opname in loads}
    nested = (_names(inner, loads) for inner in code.co_consts if isinstance(inner, CodeType))
    return frozenset(names.union(*nested))


def _globals(function: FunctionType) -> dict[str, Any]:
    names = _names(function.__code__, ("LOAD_GLOBAL",)) & function.__globals__.keys()
    return {name: function.__globals__[name] for name in sorted(names)}


def _members(module: ModuleType, reader: FunctionType) -> dict[str, Any]:
    names = _names(reader.__code__, ("LOAD_ATTR", "LOAD_METHOD")) & vars(module).keys()
    return {name: getattr(module, name) for name in sorted(names)}


def fingerprint(*functions: Function) -> str:
    """A digest of the functions' code and of every value they read, equal between processes.

    Numba freezes globals when it compiles. Keying compiled code on this digest means that a
    parameter changed in a notebook takes effect, as it would in plain Python.
    """
    seen: list[Any] = []

    def describe(value: Any, reader: Any) -> Any:
        if (function := python_function(value)) is not None:
            if value in seen:
                return seen.index(value)
            seen.append(value)
            cells = [cell.cell_contents for cell in function.__closure__ or ()]
            reads = [_globals(function), cells, function.__defaults__]
            return describe([function.__code__, *reads], function)
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, describe(value.co_consts, reader)
        if isinstance(value, ModuleType):
            if _in_library(value.__name__) or (value, reader) in seen:
                return value.__name__
            seen.append((value, reader))
            return describe(_members(value, reader), reader)
        if isinstance(value, np.ndarray):
            return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        if isinstance(value, dict):
            return describe(list(value.items()), reader)
        if isinstance(value, (tuple, list)):
            return getattr(value, "_fields", None), [describe(item, reader) for item in value]
        if isinstance(value, np.generic):
            return value.dtype.name, value.item()
        if wrapped := python_function(getattr(value, "__wrapped__", None)):  # under @vectorize, say
            return describe(wrapped, reader)
        return getattr(value, "__name__", None) or repr(value)

    return hashlib.sha256(repr(describe(functions, None)).encode()).hexdigest()


def rebind(
    function: Function,
    wrap: Callable[[Function], Function],
    freeze: Callable[[Any], Any] = lambda value: value,
) -> Function:
    """Copy a function and the user's functions that it calls, passing each through `wrap`.

    The other values that they read are passed through `freeze`.
    """
    copies: dict[Any, Any] = {}

    def convert(value: Any, reader: Any) -> Any:
        if (source := python_function(value)) is not None:
            return copies[value] if value in copies else copy(value, source)
        if isinstance(value, ModuleType) and not _in_library(value.__name__):
            if (value, reader) not in copies:
                module = copies[value, reader] = ModuleType(value.__name__)
                for name, member in _members(value, reader).items():
                    setattr(module, name, convert(member, reader))
            return copies[value, reader]
        if type(value) in (list, tuple):
            value = type(value)(convert(item, reader) for item in value)
        return freeze(value)

    def copy(original: Function, source: FunctionType) -> Function:
        namespace = {"__builtins__": __builtins__, "__name__": source.__module__}
        cells = tuple(CellType() for _ in source.__closure__ or ())
        defaults = convert(source.__defaults__, source)
        twin = FunctionType(source.__code__, namespace, source.__name__, defaults, cells)
        copies[original] = wrap(twin)  # before its references are filled in, as it may recurse
        for name, value in _globals(source).items():
            namespace[name] = convert(value, source)
        for cell, filled in zip(cells, source.__closure__ or (), strict=True):
            cell.cell_contents = convert(filled.cell_contents, source)
        return copies[original]

    return convert(function, None)
