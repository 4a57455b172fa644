"""Call a model's functions in plain Python, and check the form and shape of what they give."""

import traceback
from typing import Any

import numpy as np

from .._arguments import Array
from ..errors import SingularStartError
from .compiling import Functions
from .functions import Function, arity, python_function, rebind

# A NaN that no arithmetic produces, to tell an entry left unset from one set to NaN.
_UNSET = np.uint64(0x7FF8_0000_DEAD_BEEF)


def _call(role: str, function: Function, *arguments: Array) -> Any:
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        frame = [f for f in frames if f.filename == function.__code__.co_filename] or frames
        place = f"{role} ({function.__name__}, line {frame[-1].lineno}: `{frame[-1].line}`)"
        if isinstance(error, ArithmeticError):
            raise SingularStartError(f"{place} is not finite at the start: {error}") from None
        if isinstance(error, IndexError):
            size = f"x0 has length {len(arguments[0])}"
            raise ValueError(f"{place} indexes past the end ({size}): {error}") from None
        if "read-only" in str(error):
            raise ValueError(f"{place} must not change its input") from None
        raise ValueError(f"{place} fails: {type(error).__name__}: {error}") from error


def _numbers(role: str, value: Any, shape: tuple[int, ...]) -> Array:
    wanted = f"a vector of length {shape[0]}, like x0" if shape else "one number"
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{role} must return {wanted}, not entries of unequal shape") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{role} must return {wanted}, of real type, not {value!r:.80}")
    if array.shape != shape and {array.shape, shape} != {(), (1,)}:
        raise ValueError(f"{role} must return {wanted}, but its result has shape {array.shape}")
    return array.astype(np.float64).reshape(shape)


def _frozen(array: Array) -> Array:
    copy = np.array(array)
    copy.flags.writeable = False
    return copy


class PlainModel:
    """A model's functions, stripped of any `@njit`, with their results checked."""

    def __init__(self, functions: Functions) -> None:
        self.functions, self.dim = functions, functions.dim
        self.plain: dict[str, Function] = {}
        for role, function in functions.by_role().items():
            is_field = role in ("drift", "forcing")
            forms = "(x) or (x, out)" if is_field else "(x) or (x, drift, forcing)"
            if python_function(function) is None:
                raise TypeError(f"{role} must be a def or lambda of {forms}, not {function!r:.80}")
            self.plain[role] = rebind(function, lambda f: f)
            if arity(self.plain[role]) not in ((1, 2) if is_field else (1, 3)):
                raise TypeError(
                    f"{role} must take {forms}, with defaults for the rest and no *args"
                )

    def field(self, role: str, x: Array) -> Array:
        function = self.plain[role]
        if arity(function) == 1:
            return _numbers(role, _call(role, function, _frozen(x)), (self.dim,))
        out = np.full(self.dim, _UNSET).view(np.float64)
        returned = _call(role, function, _frozen(x), out)
        if len(unset := np.flatnonzero(np.abs(out).view(np.uint64) == _UNSET)):
            hint = "" if returned is None else "; to return the result instead, take x alone"
            raise ValueError(f"{role} leaves out[{unset[0]}] unset, or reads it first{hint}")
        return out

    def values(self, x: Array) -> dict[str, Array]:
        """Every function at x, by role."""
        found = {role: self.field(role, x) for role in ("drift", "forcing")}
        inputs = [_frozen(array) for array in (x, *found.values())]
        for role, function in list(self.plain.items())[2:]:
            found[role] = _numbers(role, _call(role, function, *inputs[: arity(function)]), ())
        return found

    def require_sound_at(self, name: str, x: Array) -> None:
        again = self.values(x)
        for role, value in self.values(x).items():
            if not np.isfinite(value).all():
                raise SingularStartError(
                    f"{role} is not finite at the start {name}, so replica 0 would diverge at time "
                    "0 however small dt is. Is the start singular, like two particles on one spot?"
                )
            if not np.array_equal(value, again[role]):
                raise ValueError(f"{role} must depend on x alone, but two calls gave two results")
