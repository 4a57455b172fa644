"""Run each of a model's functions in lanes if possible, else lane by lane, else in Python."""

import linecache
import os
import re
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial, wraps
from numbers import Real
from typing import Any, Literal, NamedTuple, ParamSpec, Protocol, TypeVar

import numpy as np
from numba import types

from .callback import in_python
from .functions import (
    CONTROLS,
    DRIFT,
    FORCING,
    NOISE,
    Function,
    Functions,
    Role,
    UnfitForLanesError,
    arity,
    require_fit_for_lanes,
)
from .parameters import READERS, Slots
from .plain import PlainFunction, place
from .semantics import Table, faithful_compiler
from .simd import Vector, assign, get_lane, jit, rows, set_lane
from .simd.jit import nothing
from .simd.state_rows import VectorType
from .snapshot import Snapshot
from .tracing import TooLongError, trace

T = TypeVar("T")
P = ParamSpec("P")

_cache: dict[Hashable, Any] = {}
_lock = threading.RLock()

_FEWEST_TOGETHER = 5  # observables that are worth tracing as one function


class Call(Protocol):
    """A function of the model as compiled code calls it, whatever form it was written in.

    It fills `out` in the first `active` lanes. Only R(x, drift, forcing) reads those two.
    `theta` is the address of the parameters' values.
    """

    def __call__(
        self, x: Vector, drift: Vector, forcing: Vector, out: Vector, active: int, theta: int
    ) -> None: ...


class CompiledFunction(NamedTuple):
    call: Call
    path: Literal["lanes", "lane by lane", "python"]
    reason: str = ""  # what keeps it from a faster path


class Uncompiled(NamedTuple):
    """A function that Numba cannot compile in any form."""

    reason: str


class CompiledModel(NamedTuple):
    drift: Call
    forcing: Call
    noise: Call  # does nothing unless the noise is a function
    noise_size: int  # the rows that it writes
    observe: Call
    controls: Call  # does nothing if there are none
    dim: int
    observables: int  # the rows that `observe` writes
    observes_forcing: bool
    kinetic: bool  # the rows of the velocity then follow those of the x that `observe` is given
    slow: tuple[tuple[Role, CompiledFunction], ...]  # the roles that do not run in lanes

    @property
    def lane_by_lane(self) -> tuple[Role, ...]:
        """The roles that take one replica at a time, whether compiled or not."""
        return tuple(role for role, _ in self.slow)

    @property
    def in_python(self) -> tuple[Role, ...]:
        return tuple(role for role, function in self.slow if function.path == "python")


def once(key: Hashable, build: Callable[[], T]) -> T:
    """Build each compiled thing once per process, whichever thread asks."""
    if key not in _cache:
        with _lock:
            if key not in _cache:
                _cache[key] = build()
    return _cache[key]


def compiled_once(build: Callable[P, T]) -> Callable[P, T]:
    """Equal arguments give the same object, so that code built on it is not compiled again."""

    @wraps(build)
    def cached(*arguments: P.args, **keywords: P.kwargs) -> T:
        return once((build, *arguments, *keywords.items()), lambda: build(*arguments, **keywords))

    return cached


def _freezer(as_floats: bool = False) -> Callable[[Any], Any]:
    """Makes one private copy of each constant, in a form that Numba can compile in."""
    arrays: dict[int, Any] = {}

    def freeze(value: Any) -> Any:
        if isinstance(value, dict):
            return Table(value)
        if isinstance(value, list):
            if not all(isinstance(item, Real) for item in value):
                return tuple(value)
            return np.array(value, float if as_floats else None)
        if isinstance(value, np.ndarray):
            if id(value) not in arrays:
                kind = float if as_floats and value.dtype.kind in "iuf" else None
                arrays[id(value)] = np.array(value, kind, order="C")
            return arrays[id(value)]
        return value

    return freeze


def _in_lanes(snapshot: Snapshot, slots: Slots, freeze: Callable[[Any], Any]) -> Any:
    def wrap(part: Function) -> Any:
        require_fit_for_lanes(part)
        return jit(part, pipeline_class=faithful_compiler(not snapshot.leaves_numpy))

    return _uniform_call(snapshot.copy(wrap, freeze), arity(snapshot.function), slots)


def _uniform_call(f: Any, arguments: int, slots: Slots) -> Any:
    """`f`, in any of its three forms and with the parameters that it asks for, as a `Call`."""
    keywords = "".join(f", {slot.name}={slot.source}" for slot in slots)
    statement = (
        f"assign(out, f(x{keywords}))",
        f"f(x, out{keywords})",
        f"assign(out, f(x, drift, forcing{keywords}))",
    )[arguments - 1]
    namespace = {"f": f, "assign": assign, "__name__": __name__, **READERS}
    exec(f"def call(x, drift, forcing, out, active, theta): {statement}", namespace)
    return jit(namespace["call"])


def _lane_by_lane(snapshot: Snapshot, slots: Slots, freeze: Callable[[Any], Any]) -> Any:
    # Here an index, or a write to x, can depend on the state, and so escape the check at the start.
    wrap = partial(jit, boundscheck=True, forceinline=False, pipeline_class=faithful_compiler())
    call = _uniform_call(snapshot.copy(wrap, freeze), arity(snapshot.function), slots)
    reuses = arity(snapshot.function) == 3

    def each_lane(
        x: Vector, drift: Vector, forcing: Vector, out: Vector, active: int, theta: int
    ) -> None:
        if not active:
            return
        point, b, F, value = (
            np.empty(len(x)),
            np.empty(len(x)),
            np.empty(len(x)),
            np.empty(len(out)),
        )
        changed = False
        for lane in range(active):
            for i in range(len(x)):
                point[i] = get_lane(x, i, lane)
                if reuses:
                    b[i], F[i] = get_lane(drift, i, lane), get_lane(forcing, i, lane)
            for i in range(len(out)):
                value[i] = np.nan  # an entry left unset then stops the run
            call(point, b, F, value, active, theta)
            for i in range(len(x)):
                changed |= (point[i] < get_lane(x, i, lane)) | (point[i] > get_lane(x, i, lane))
            for i in range(len(out)):
                set_lane(out, i, lane, value[i])
        if changed:
            raise ValueError("a function of the model must not change its input, but did")

    return jit(each_lane, forceinline=False)


def _complaint(error: Exception, snapshot: Snapshot) -> str:
    """Numba's first complaint, and the deepest line of the user's code that it mentions."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    text = re.sub(r"Module\(<module '(.*?)'.*?>\)", r"\1", text)
    lines = (line.strip() for line in text.splitlines())
    reason = next((line for line in lines if line and not line.startswith("Failed in")), "")
    if reason.endswith(":") and (call := re.search(r">>> (.*)", text)):
        reason = f"it has no {call[1]}"
    places = re.findall(r'File "(.+?)", line (\d+)', text)
    for shown, line in places + re.findall(r" at (.+?) \((\d+)\)", text):
        for file in snapshot.files:  # Numba shows relative paths
            source = linecache.getline(file, int(line)).strip()
            if source and os.path.basename(file) == os.path.basename(shown):
                return f"Numba stops at line {line}, `{source:.100}`: {reason:.160}"
    return f"Numba stops: {reason:.160}"


def _compiled(call: Any, dim: int, outputs: int) -> Call:
    call.compile((*[VectorType(dim)] * 3, VectorType(outputs), types.intp, types.intp))
    return call


def _adapt(
    snapshot: Snapshot, dim: int, outputs: int, slots: Slots
) -> CompiledFunction | Uncompiled:
    """The fastest form that compiles. Numba's failures share no base class but Exception."""
    compiled = partial(_compiled, dim=dim, outputs=outputs)
    freeze = _freezer()
    with suppress(Exception):
        return CompiledFunction(compiled(_in_lanes(snapshot, slots, freeze)), "lanes")

    too_long = ""
    try:
        return CompiledFunction(compiled(jit(trace([(snapshot, outputs, slots)], dim))), "lanes")
    except UnfitForLanesError as error:
        not_in_lanes = place(f"it {error}", error)
        if isinstance(error, TooLongError):
            too_long = f"it {error}, and "
    except Exception as error:
        not_in_lanes = place("it needs each replica's own numbers", error)

    def lane_by_lane(freeze: Callable[[Any], Any]) -> CompiledFunction:
        call = compiled(_lane_by_lane(snapshot, slots, freeze))
        return CompiledFunction(call, "lane by lane", not_in_lanes)

    try:
        return lane_by_lane(freeze)
    except Exception as error:
        complaint = _complaint(error, snapshot)
    with suppress(Exception):  # Numba refuses `A @ x` if A holds integers
        return lane_by_lane(_freezer(as_floats=True))
    return Uncompiled(too_long + complaint)


def compile_function(
    role: Role,
    function: Function,
    dim: int,
    outputs: int,
    slots: Slots = (),
    force_python: bool = False,
) -> CompiledFunction:
    """Only for a function that has been called in plain Python: in lanes no index is checked."""
    reason = "once compiled, it did not give what Python gives"
    if not force_python:
        snapshot = Snapshot(function)
        reason = snapshot.obstacle
        if snapshot.digest is not None:
            key = snapshot.digest, arity(function), dim, outputs, slots
            compiled = once(key, lambda: _adapt(snapshot, dim, outputs, slots))
            if isinstance(compiled, CompiledFunction):
                return compiled
            reason = compiled.reason

    def build() -> Any:
        return in_python(PlainFunction(role, function, (outputs,), slots), dim)

    # What is built holds the function, whose id therefore stays its own.
    call = once((id(function), role, dim, outputs, slots), build)
    return CompiledFunction(call, "python", reason)


@compiled_once
def _in_sequence(observables: tuple[tuple[Call, int], ...]) -> Call:
    """One function that writes the observables, each with its number of rows, in turn."""
    if len(observables) == 1:
        return observables[0][0]
    halves = observables[: len(observables) // 2], observables[len(observables) // 2 :]
    first, second = map(_in_sequence, halves)
    half, rest = (sum(size for _, size in part) for part in halves)

    def both(
        x: Vector, drift: Vector, forcing: Vector, out: Vector, active: int, theta: int
    ) -> None:
        first(x, drift, forcing, rows(out, 0, half), active, theta)
        second(x, drift, forcing, rows(out, half, rest), active, theta)

    return jit(both)


@compiled_once
def _given_velocity(call: Call, dim: int) -> Call:
    """For a function made by `with_velocity`. The velocity lies in the rows that follow x."""

    def moving(
        x: Vector, drift: Vector, forcing: Vector, out: Vector, active: int, theta: int
    ) -> None:
        call(x, rows(x, dim, dim), forcing, out, active, theta)

    return jit(moving)


def _traced_together(functions: Functions, roles: list[Role]) -> Call | None:
    """One function for all these observables, if they allow it. Each compilation has its price."""
    by_role, readers = functions.by_role(), set(functions.velocity_readers())
    if len(roles) < _FEWEST_TOGETHER or functions.in_python.intersection(roles):
        return None
    if len({role in readers for role in roles}) > 1:
        return None
    parts = [
        (Snapshot(by_role[role]), functions.size_of(role), functions.asked_by(role))
        for role in roles
    ]
    if any(snapshot.digest is None for snapshot, *_ in parts):
        return None

    def build() -> Call | None:
        with suppress(Exception):
            traced = jit(trace(parts, functions.dim))
            return _compiled(traced, functions.dim, sum(size for _, size, _ in parts))
        return None

    key = tuple((snapshot.digest, arity(snapshot.function), *rest) for snapshot, *rest in parts)
    return once((key, functions.dim), build)


def _in_groups(
    functions: Functions, roles: list[Role], alone: Callable[[Role], CompiledFunction]
) -> dict[tuple[Role, ...], CompiledFunction]:
    """The observables in their order, as few functions as halving finds."""
    if len(roles) == 1:
        return {(roles[0],): alone(roles[0])}
    if (call := _traced_together(functions, roles)) is not None:
        return {tuple(roles): CompiledFunction(call, "lanes")}
    half = len(roles) // 2
    return _in_groups(functions, roles[:half], alone) | _in_groups(functions, roles[half:], alone)


def compile_model(functions: Functions) -> CompiledModel:
    """Only for functions that have run in plain Python, since indices in lanes are not checked."""
    dim, size_of, by_role = functions.dim, functions.size_of, functions.by_role()

    def alone(role: Role) -> CompiledFunction:
        slots, force_python = functions.asked_by(role), role in functions.in_python
        return compile_function(role, by_role[role], dim, size_of(role), slots, force_python)

    fields = [role for role in by_role if role.is_field]
    compiled: dict[tuple[Role, ...], CompiledFunction] = {(role,): alone(role) for role in fields}
    compiled |= (observed := _in_groups(functions, functions.observable_roles, alone))
    if CONTROLS in by_role:
        compiled[CONTROLS,] = alone(CONTROLS)
    readers = functions.velocity_readers()
    calls = {
        group: _given_velocity(function.call, dim) if group[0] in readers else function.call
        for group, function in compiled.items()
    }
    observables = tuple((calls[group], sum(map(size_of, group))) for group in observed)
    return CompiledModel(
        drift=calls[DRIFT,],
        forcing=calls[FORCING,],
        noise=calls.get((NOISE,), nothing),
        noise_size=functions.noise_size,
        observe=_in_sequence(observables),
        controls=calls.get((CONTROLS,), nothing),
        dim=dim,
        observables=sum(size for _, size in observables),
        observes_forcing=any(arity(R) == 3 for R in functions.observables.values()),
        kinetic=functions.kinetic,
        slow=tuple((group[0], f) for group, f in compiled.items() if f.path != "lanes"),
    )
