"""Compile each of a model's functions for lanes if possible, and lane by lane if not."""

import linecache
import re
import threading
from collections.abc import Callable, Hashable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numba import types

from .functions import Function, arity, fingerprint, needs_plain_numbers, python_function, rebind
from .simd import Vector, assign, get_lane, jit, rows, set_lane
from .simd.state_rows import VectorType
from .tracing import trace

T = TypeVar("T")

_cache: dict[Hashable, Any] = {}
_lock = threading.RLock()


class Functions(NamedTuple):
    drift: Function
    forcing: Function
    observables: dict[str, Function]
    dim: int

    def by_role(self) -> dict[str, Function]:
        observables = {f"observable {name!r}": f for name, f in self.observables.items()}
        return {"drift": self.drift, "forcing": self.forcing, **observables}


class CompiledModel(NamedTuple):
    drift: Any
    forcing: Any
    observe: Any
    dim: int
    observables: int
    observes_forcing: bool
    lane_by_lane: tuple[str, ...]


def once(key: Hashable, build: Callable[[], T]) -> T:
    """Build each compiled thing once per process, whichever thread asks."""
    if key not in _cache:
        with _lock:
            if key not in _cache:
                _cache[key] = build()
    return _cache[key]


def _freeze(value: Any, as_floats: bool = False) -> Any:
    """A private copy of a constant, in a form that Numba can compile in."""
    if isinstance(value, list):
        numbers = all(isinstance(item, Real) for item in value)
        value = np.array(value) if numbers else tuple(value)
    if isinstance(value, np.ndarray):
        return value.astype(np.float64) if as_floats and value.dtype.kind in "iuf" else value.copy()
    return value


def _in_lanes(function: Function) -> Any:
    def wrap(part: Function) -> Any:
        if needs_plain_numbers(part):
            raise TypeError(f"{part.__name__} cannot run in lanes")
        return jit(part)

    return _uniform_call(rebind(function, wrap, _freeze), arity(function))


def _uniform_call(f: Any, arguments: int) -> Any:
    """`f`, in any of its three forms, as call(x, drift, forcing, out, active)."""

    def returns(x: Any, drift: Any, forcing: Any, out: Any, active: int) -> None:
        assign(out, f(x))

    def fills(x: Any, drift: Any, forcing: Any, out: Any, active: int) -> None:
        f(x, out)

    def reuses(x: Any, drift: Any, forcing: Any, out: Any, active: int) -> None:
        assign(out, f(x, drift, forcing))

    return jit((returns, fills, reuses)[arguments - 1])


def _lane_by_lane(function: Function, as_floats: bool = False) -> Any:
    # Here an index can depend on the state, so the check at the start does not cover it.
    wrap = partial(jit, boundscheck=True, forceinline=False)
    f = rebind(function, wrap, partial(_freeze, as_floats=as_floats))
    call = _uniform_call(f, arity(function))
    reuses = arity(function) == 3

    def each_lane(x: Vector, drift: Vector, forcing: Vector, out: Vector, active: int) -> None:
        point, b, F, value = (
            np.empty(len(x)),
            np.empty(len(x)),
            np.empty(len(x)),
            np.empty(len(out)),
        )
        for lane in range(active):
            for i in range(len(x)):
                point[i] = get_lane(x, i, lane)
                if reuses:
                    b[i], F[i] = get_lane(drift, i, lane), get_lane(forcing, i, lane)
            for i in range(len(out)):
                value[i] = np.nan  # an entry left unset then stops the run
            call(point, b, F, value, active)
            for i in range(len(out)):
                set_lane(out, i, lane, value[i])

    return jit(each_lane, forceinline=False)


def _explain(role: str, function: Function, error: Exception) -> str:
    """Numba's first complaint, and the deepest line of the user's code that it mentions."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    lines = (line.strip() for line in text.splitlines())
    reason = next((line for line in lines if line and not line.startswith("Failed in")), "")
    if reason.endswith(":") and (call := re.search(r">>> (.*)", text)):
        reason = f"it has no {call[1]}"
    places = re.findall(r'File "(.+?)", line (\d+)', text) + re.findall(
        r" at (.+?) \((\d+)\)", text
    )
    code = function.__code__
    name = re.split(r"[\\/]", code.co_filename)[-1]
    line = next((int(n) for file, n in places if file.endswith(name)), code.co_firstlineno)
    source = linecache.getline(code.co_filename, line).strip()
    return (
        f"Numba cannot compile the {role} ({function.__name__}, line {line}: `{source}`): "
        f"{reason:.200}. Use loops and the functions of math and NumPy, and keep parameters in "
        "numbers, arrays or a namedtuple."
    )


def _adapt(role: str, function: Function, dim: int, outputs: int) -> tuple[Any, bool]:
    """The function as (x, drift, forcing, out, lanes in use), and whether it runs in lanes."""
    signature = (*[VectorType(dim)] * 3, VectorType(outputs), types.intp)

    def attempt(build: Callable[[], Any]) -> Any:
        try:
            adapted = build()
            adapted.compile(signature)
        except Exception as error:  # Numba's failures share no base class
            return error
        return adapted

    if not isinstance(fast := attempt(lambda: _in_lanes(function)), Exception):
        return fast, True
    if isinstance(slow := attempt(lambda: _lane_by_lane(function)), Exception):
        # Numba refuses `A @ x` if A holds integers.
        failure, slow = slow, attempt(lambda: _lane_by_lane(function, as_floats=True))
        if isinstance(slow, Exception):
            raise TypeError(_explain(role, python_function(function) or function, failure))
    # Only what Numba accepts is traced: other code may read values that `fingerprint` misses.
    fast = attempt(lambda: jit(trace(function, dim, outputs, _freeze)))
    return (slow, False) if isinstance(fast, Exception) else (fast, True)


def _in_sequence(observables: list[Any]) -> Any:
    """One function that writes observable i to row i."""
    if len(observables) == 1:
        return observables[0]
    half, rest = len(observables) // 2, (len(observables) + 1) // 2
    first, second = _in_sequence(observables[:half]), _in_sequence(observables[half:])

    def both(x: Vector, drift: Vector, forcing: Vector, out: Vector, active: int) -> None:
        first(x, drift, forcing, rows(out, 0, half), active)
        second(x, drift, forcing, rows(out, half, rest), active)

    return jit(both)


def compile_model(functions: Functions) -> CompiledModel:
    """Only for functions that a Probe has passed, since indices in lanes are not checked."""

    def adapt(role: str, function: Function) -> tuple[Any, bool]:
        sizes = functions.dim, functions.dim if role in ("drift", "forcing") else 1
        return once((fingerprint(function), sizes), lambda: _adapt(role, function, *sizes))

    adapted = {role: adapt(role, function) for role, function in functions.by_role().items()}
    drift, forcing, *observables = (compiled for compiled, _ in adapted.values())
    return CompiledModel(
        drift,
        forcing,
        once(tuple(observables), lambda: _in_sequence(observables)),
        functions.dim,
        len(observables),
        any(arity(function) == 3 for function in functions.observables.values()),
        tuple(role for role, (_, in_lanes) in adapted.items() if not in_lanes),
    )
