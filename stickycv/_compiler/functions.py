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

from .._arguments import Array
from .parameters import Slot, Slots, pack

Function = Callable[..., Any]
Shape = tuple[int, ...]

# Their functions are known by name: nobody edits them between two calls.
_LIBRARIES = set("builtins cmath functools itertools math numba numpy operator scipy".split())
_with_velocity: dict[tuple[int, tuple[str, ...]], Function] = {}


class Role(NamedTuple):
    """The part that a function plays in a run. As text, it is what messages call the function."""

    kind: Literal["drift", "forcing", "noise", "observable", "controls"]
    name: str = ""  # of an observable

    @property
    def is_field(self) -> bool:
        """Whether the function gives a number for each coordinate."""
        return self.kind in ("drift", "forcing", "noise")

    def __str__(self) -> str:
        return f"observable {self.name!r}" if self.kind == "observable" else self.kind


DRIFT, FORCING, NOISE, CONTROLS = Role("drift"), Role("forcing"), Role("noise"), Role("controls")


def no_forcing(x: Any, out: Any) -> None:
    """Stands in for the forcing of a model that has none."""
    for i in range(len(out)):
        out[i] = 0.0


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
    noise: Function | None = None
    noise_size: int = 0  # 1 if it gives one number for all the coordinates
    slots: Mapping[str, Slot] = {}  # of the model's parameters
    asks: Mapping[Role, Slots] = {}  # the slots that each function is given, by keyword
    theta: Array = pack({})[1]  # the model's own values

    @property
    def observable_roles(self) -> list[Role]:
        return [Role("observable", name) for name in self.observables]

    def _measured(self) -> dict[Role, Function]:
        measured = {role: self.observables[role.name] for role in self.observable_roles}
        if self.controls is not None:
            measured[CONTROLS] = self.controls
        return measured

    def as_written(self) -> dict[Role, Function]:
        noise = {} if self.noise is None else {NOISE: self.noise}
        return {DRIFT: self.drift, FORCING: self.forcing, **noise, **self._measured()}

    def by_role(self) -> dict[Role, Function]:
        """As they are called."""
        functions = self.as_written()
        for role in self.velocity_readers():
            functions[role] = with_velocity(functions[role], self.asked_by(role))
        return functions

    def asked_by(self, role: Role) -> Slots:
        return self.asks.get(role, ())

    def roles_asking_for(self, name: str) -> set[Role]:
        return {role for role, slots in self.asks.items() if any(s.name == name for s in slots)}

    def velocity_readers(self) -> list[Role]:
        """The roles written R(q, v). They are called as R(x, drift, forcing), with v for drift."""
        return [role for role, f in self._measured().items() if self.kinetic and reads_velocity(f)]

    def states(self, points: Any) -> Any:
        """States as they are; or positions, with an arbitrary velocity if a state has one."""
        lacks_velocity = self.kinetic and points.shape[-1] == self.dim
        return np.concatenate([points, np.cos(points)], axis=-1) if lacks_velocity else points

    def shape_of(self, role: Role) -> Shape:
        if role.is_field:
            return (self.noise_size if role == NOISE else self.dim,)
        return (self.control_count,) if role == CONTROLS else self.shapes.get(role.name, ())

    def size_of(self, role: Role) -> int:
        return math.prod(self.shape_of(role))


def in_library(module: str | None) -> bool:
    return (module or "").lstrip("_").partition(".")[0] in _LIBRARIES


def declared_arguments(function: Function) -> list[Parameter]:
    """Those of the function, or of what it wraps if a decorator's *args hide them."""
    for follow_wrapped in (False, True):
        try:
            found = inspect.signature(function, follow_wrapped=follow_wrapped).parameters.values()
        except (TypeError, ValueError):
            continue
        if any(p.kind <= Parameter.POSITIONAL_OR_KEYWORD for p in found):
            return list(found)
    return []


def required_arguments(function: Function) -> list[str]:
    """The names of the positional arguments without a default; x alone, if they are hidden."""
    declared = declared_arguments(function)
    positional = [p for p in declared if p.kind <= Parameter.POSITIONAL_OR_KEYWORD]
    required = [p.name for p in positional if p.default is p.empty]
    return required or [positional[0].name if positional else "x"]


def arity(function: Function) -> int:
    """1 for f(x), 2 for f(x, out) and 3 for f(x, drift, forcing)."""
    return len(required_arguments(function))


def reads_velocity(function: Function) -> bool:
    """In a kinetic model a second argument is the velocity, unless its name says otherwise."""
    names = required_arguments(function) if callable(function) else []
    return len(names) == 2 and not {"t", "time", "out"} & set(names)


def with_velocity(function: Function, slots: Slots) -> Function:
    """The same object each time, since code that calls plain Python is filed under its id."""
    names = tuple(slot.name for slot in slots)
    if (key := (id(function), names)) not in _with_velocity:
        takes = ", ".join(["_q", "_v", "_forcing", *(["*", *names] if names else [])])
        passes = ", ".join(["_q", "_v", *(f"{name}={name}" for name in names)])
        namespace = {"_target": function, "__name__": "bound"}
        _with_velocity.setdefault(key, eval(f"lambda {takes}: _target({passes})", namespace))
    return _with_velocity[key]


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
        namespace[f"_default_{name}"] = None if p.default is p.empty else p.default
        is_required = p.default is p.empty and p.kind is not Parameter.KEYWORD_ONLY
        takes.append(name if is_required else f"{name}=_default_{name}")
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
