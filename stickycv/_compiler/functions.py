"""A model's functions, and the many forms in which Python lets a user write one."""

import dis
import inspect
import math
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from inspect import Parameter
from types import CodeType, FunctionType, MethodType
from typing import Any, Literal, NamedTuple

import numpy as np
from numba.extending import is_jitted

Function = Callable[..., Any]
Shape = tuple[int, ...]

# Their functions are known by name: nobody edits them between two calls.
_LIBRARIES = set("builtins cmath functools itertools math numba numpy operator scipy".split())
_with_velocity: dict[int, Function] = {}


class Role(NamedTuple):
    """The part that a function plays in a run. As text, it is what messages call the function."""

    kind: Literal["drift", "forcing", "observable", "controls"]
    name: str = ""  # of an observable

    @property
    def is_field(self) -> bool:
        """Whether the function gives a vector as long as x."""
        return self.kind in ("drift", "forcing")

    def __str__(self) -> str:
        return f"observable {self.name!r}" if self.kind == "observable" else self.kind


DRIFT, FORCING, CONTROLS = Role("drift"), Role("forcing"), Role("controls")


class Functions(NamedTuple):
    drift: Function
    forcing: Function
    observables: dict[str, Function]
    dim: int
    shapes: Mapping[str, Shape] = {}  # by name, of the observables that return several numbers
    in_python: frozenset[Role] = frozenset()  # the roles that must not be compiled
    controls: Function | None = None
    control_count: int = 0
    kinetic: bool = False  # a state is then a position followed by a velocity

    @property
    def observable_roles(self) -> list[Role]:
        return [Role("observable", name) for name in self.observables]

    def _measured(self) -> dict[Role, Function]:
        measured = {role: self.observables[role.name] for role in self.observable_roles}
        if self.controls is not None:
            measured[CONTROLS] = self.controls
        return measured

    def by_role(self) -> dict[Role, Function]:
        measured = self._measured()
        measured |= {role: with_velocity(measured[role]) for role in self.velocity_readers()}
        return {DRIFT: self.drift, FORCING: self.forcing, **measured}

    def velocity_readers(self) -> list[Role]:
        """The roles written R(q, v). They are called as R(x, drift, forcing), with v for drift."""
        return [role for role, f in self._measured().items() if self.kinetic and reads_velocity(f)]

    def states(self, points: Any) -> Any:
        """States as they are; or positions, with an arbitrary velocity if a state has one."""
        lacks_velocity = self.kinetic and points.shape[-1] == self.dim
        return np.concatenate([points, np.cos(points)], axis=-1) if lacks_velocity else points

    def shape_of(self, role: Role) -> Shape:
        if role.is_field:
            return (self.dim,)
        return (self.control_count,) if role == CONTROLS else self.shapes.get(role.name, ())

    def size_of(self, role: Role) -> int:
        return math.prod(self.shape_of(role))


def in_library(module: str | None) -> bool:
    return (module or "").lstrip("_").partition(".")[0] in _LIBRARIES


def required_arguments(function: Function) -> list[str]:
    """The names of the positional arguments without a default; x alone, if they are hidden."""
    for follow_wrapped in (False, True):  # a decorator's *args hide those of what it wraps
        try:
            found = inspect.signature(function, follow_wrapped=follow_wrapped).parameters.values()
        except (TypeError, ValueError):
            continue
        positional = [p for p in found if p.kind <= Parameter.POSITIONAL_OR_KEYWORD]
        if positional:
            return [p.name for p in positional if p.default is p.empty] or [positional[0].name]
    return ["x"]


def arity(function: Function) -> int:
    """1 for f(x), 2 for f(x, out) and 3 for f(x, drift, forcing)."""
    return len(required_arguments(function))


def reads_velocity(function: Function) -> bool:
    """In a kinetic model a second argument is the velocity, unless its name says otherwise."""
    names = required_arguments(function) if callable(function) else []
    return len(names) == 2 and not {"t", "time", "out"} & set(names)


def with_velocity(function: Function) -> Function:
    """The same object each time, since code that calls plain Python is filed under its id."""
    return _with_velocity.setdefault(id(function), lambda q, v, forcing: function(q, v))


def is_given_velocity(function: Function) -> bool:
    return any(function is known for known in _with_velocity.values())


def python_function(value: Any) -> FunctionType | None:
    """`value` as a plain function, if it is the user's own or is a method or `partial`."""
    if isinstance(value, MethodType):
        return _with_leading(value, value.__func__, (value.__self__,))
    if isinstance(value, partial):
        return _with_leading(value, value.func, value.args)
    value = value.py_func if is_jitted(value) else value
    if not isinstance(value, FunctionType) or in_library(value.__module__):
        return None
    return _without_keyword_only(value) if value.__code__.co_kwonlyargcount else value


def _with_leading(bound: Function, target: Function, leading: tuple[Any, ...]) -> Any:
    """A function with the signature of `bound`, which passes `leading` and its own arguments on."""
    namespace = {f"_{i}": value for i, value in enumerate(leading)}
    takes, passes, is_foreign = [], list(namespace), python_function(target) is None
    for name, p in inspect.signature(bound, follow_wrapped=False).parameters.items():
        if p.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD):
            return None
        if p.default is not p.empty and is_foreign and name not in getattr(bound, "keywords", ()):
            continue  # a library's defaults are its own business
        namespace[f"_default_{name}"] = p.default
        takes.append(name if p.default is p.empty else f"{name}=_default_{name}")
        passes.append(f"{name}={name}" if p.kind is Parameter.KEYWORD_ONLY else name)
    source = f"lambda {', '.join(takes)}: _target({', '.join(passes)})"
    return eval(source, namespace | {"_target": target, "__name__": "bound"})


def _without_keyword_only(function: FunctionType) -> FunctionType | None:
    """Numba understands only defaults that stand last among positional arguments."""
    code = function.__code__
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
    values = {p.name: p.default for p in parameters if p.default is not p.empty}
    if code.co_flags & inspect.CO_VARARGS:
        return None
    first = min(map(names.index, values), default=len(names))
    defaults = tuple(values.get(name) for name in names[first:])  # every call overrides a None
    code = code.replace(co_argcount=len(names), co_kwonlyargcount=0)
    return FunctionType(code, function.__globals__, None, defaults, function.__closure__)


@lru_cache(maxsize=1024)
def operands(code: CodeType, *instructions: str) -> frozenset[Any]:
    """What these bytecode instructions act on, in `code` and in the functions that it defines."""
    found = {step.argval for step in dis.get_instructions(code) if step.opname in instructions}
    nested = (inner for inner in code.co_consts if isinstance(inner, CodeType))
    return frozenset(found.union(*(operands(inner, *instructions) for inner in nested)))


class UnfitForLanesError(TypeError):
    """Its message completes a sentence about the function."""


def require_fit_for_lanes(function: Function) -> None:
    """Lanes cannot be printed, and never raise the IndexError that a `try` may wait for."""
    code = function.__code__
    # Not the table of exceptions: from Python 3.12 on, a comprehension has one too.
    if operands(code, "PUSH_EXC_INFO") or "print" in operands(code, "LOAD_GLOBAL"):
        raise UnfitForLanesError("uses `try`, `with` or `print`")
