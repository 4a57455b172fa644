"""Rewrite whole-array code, such as `A @ x - x**3`, one coordinate at a time, for the lanes.

A copy of the function is called once in plain Python, on an array of symbols. NumPy does the
slicing, broadcasting and summing, and each operation on a symbol writes a line of code. Whatever
needs a symbol's value, as an `if` does, raises an error.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from types import MappingProxyType, ModuleType
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from .functions import Function, UnfitForLanesError, arity, require_fit_for_lanes
from .parameters import READERS, Slot, Slots
from .snapshot import Snapshot

_MOST_LINES = 500  # each takes some milliseconds to compile
_LARGEST_ARRAY = 100 * _MOST_LINES  # an entry takes 32 bytes as an object

# fmt: off
_ARITHMETIC = {np.add: "{} + {}", np.subtract: "{} - {}", np.multiply: "{} * {}",
               np.divide: "{} / {}", np.power: "{} ** {}", np.remainder: "{} % {}",
               np.negative: "-{}", np.positive: "+{}", np.reciprocal: "1.0 / {}",
               np.conjugate: "+{}", min: "min({}, {})", max: "max({}, {})",
               special.erf: "math.erf({})", special.erfc: "math.erfc({})",
               special.expit: "1.0 / (1.0 + np.exp(-{}))"}
_LOGIC = {np.less: "{} < {}", np.less_equal: "{} <= {}", np.greater: "{} > {}",
          np.greater_equal: "{} >= {}", np.equal: "{} == {}", np.not_equal: "{} != {}",
          np.bitwise_and: "{} & {}", np.bitwise_or: "{} | {}", np.invert: "~{}",
          np.logical_and: "{} & {}", np.logical_or: "{} | {}", np.logical_not: "~{}"}
# fmt: on

# These only move entries about or do arithmetic on them. Others may treat an array of objects in
# their own way: nan_to_num returns it as it is.
_SAFE = {
    getattr(np, name)
    for name in """
    append array asarray ascontiguousarray atleast_1d atleast_2d average block broadcast_to
    column_stack concatenate copy copyto cross cumprod cumsum delete diag diagonal diff dot
    einsum empty_like expand_dims fill_diagonal flip full_like hstack inner insert kron mean
    moveaxis ndim ones_like outer polyval prod ravel repeat reshape roll shape size split
    squeeze stack sum swapaxes take tensordot tile trace transpose tril triu var vdot vstack
    zeros_like
    """.split()
}
_AXES = {"axis", "keepdims"}


class TooLongError(UnfitForLanesError):
    def __init__(self) -> None:
        super().__init__(f"is whole-array code of more than {_MOST_LINES} operations")


class _Traced:
    """What a symbol and an array of symbols share: NumPy hands its operations to them."""

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        options = {k: v for k, v in options.items() if k not in ("casting", "subok")}
        if method == "__call__" and ufunc.signature is None and not options:
            result = _for_each(ufunc, *inputs)
        elif ufunc in (np.logical_and, np.logical_or) and method == "reduce" and not options:
            result = reduce(ufunc, inputs[0])
        elif ufunc in (np.add, np.subtract, np.multiply) or ufunc.signature is not None:
            if ufunc is np.add and method in ("reduce", "accumulate"):  # these count flags
                inputs = (_for_each(_Float, inputs[0]),)
            # A sum or a matrix product, which NumPy does with Python's operators.
            result = _as_symbols(getattr(ufunc, method)(*map(_boxed, inputs), **options))
        else:
            raise UnfitForLanesError(f"uses np.{ufunc.__name__}.{method}")
        if not isinstance(out, np.ndarray):
            return result
        out[...] = result
        return out

    def __array_function__(self, function: Any, kinds: Any, inputs: Any, options: Any) -> Any:
        if function in (np.where, np.clip) and not options:
            return _for_each(function, *inputs)
        if function is np.select:
            return _select(*inputs, **options)
        if function is np.linalg.norm and len(inputs) == 1 and options.keys() <= _AXES:
            entries = _as_symbols(_boxed(inputs[0]))
            return np.sqrt((entries * entries).sum(**options))
        copies_a_dtype = function.__name__.endswith("_like")  # an array of flags is not of floats
        if function not in _SAFE or (copies_a_dtype and any(map(_is_flag, _boxed(inputs[0]).flat))):
            raise UnfitForLanesError(f"uses {function.__name__}")
        for operand in inputs:
            _require_small(operand)
        return _as_symbols(np.empty(0).__array_function__(function, (), inputs, options))


class _Symbols(_Traced, np.ndarray):
    # From NumPy 2.5, np.var would otherwise ask each symbol for its real part.
    real: Any = property(lambda self: self)

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        if np.dtype(dtype) != float:
            raise UnfitForLanesError(f"converts the state to {np.dtype(dtype)}")
        return _for_each(_Float, self)


class _Symbol(_Traced, NDArrayOperatorsMixin):
    def __init__(self, lines: list[str], name: str, is_flag: bool = False) -> None:
        self.lines, self.name, self.is_flag = lines, name, is_flag

    def __bool__(self) -> bool:
        raise UnfitForLanesError("branches on the state")


class _Float:
    """Stands in for `float`, also where that names a dtype."""

    dtype = np.dtype(float)

    def __new__(cls, value: Any) -> Any:
        if not isinstance(value, _Symbol):
            return float(value)
        return value * 1.0 if value.is_flag else value


def _require_small(value: Any) -> None:
    if isinstance(value, np.ndarray) and value.size > _LARGEST_ARRAY:
        raise TooLongError


def _boxed(value: Any) -> Any:
    _require_small(value)
    return np.asarray(value, dtype=object)


def _as_symbols(value: Any) -> Any:
    is_array = isinstance(value, np.ndarray) and value.dtype == object
    return value.view(_Symbols) if is_array else value


def _holds_symbols(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(map(_holds_symbols, value))
    return isinstance(value, _Traced) or getattr(value, "dtype", None) == np.dtype(object)


def _is_flag(value: Any) -> bool:
    return getattr(value, "is_flag", isinstance(value, (bool, np.bool_)))


def _code(value: Any) -> str:
    if isinstance(value, _Symbol):
        return value.name
    return repr(bool(value)) if _is_flag(value) else f"({float(value)!r})"


def _apply(function: Any, *operands: Any) -> Any:
    """Write the line for one operation on single numbers or symbols."""
    symbols = [operand for operand in operands if isinstance(operand, _Symbol)]
    if function is _Float:
        return _Float(*operands)
    if not symbols:
        return np.asarray(function(*operands))[()]
    if function is np.where and not isinstance(operands[0], _Symbol):
        return operands[1] if operands[0] else operands[2]
    name, lines = function.__name__, symbols[0].lines
    if function not in _LOGIC and all(map(_is_flag, operands)):
        if function is not np.multiply:  # NumPy's flags and Python's differ in all the rest
            raise UnfitForLanesError("does arithmetic on comparisons")
        function = np.bitwise_and
    if len(lines) == _MOST_LINES:
        raise TooLongError
    if (formula := _ARITHMETIC.get(function) or _LOGIC.get(function)) is None:
        if getattr(np, name, None) is not function:
            raise UnfitForLanesError(f"uses {name}")
        formula = f"np.{name}({', '.join(['{}'] * len(operands))})"
    result = _Symbol(lines, f"t{len(lines)}", function in _LOGIC)
    lines.append(f"{result.name} = {formula.format(*map(_code, operands))}")
    return result


def _for_each(function: Any, *operands: Any) -> Any:
    elementwise = np.frompyfunc(partial(_apply, function), len(operands), 1)
    return _as_symbols(elementwise(*map(_boxed, operands)))


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = _for_each(np.where, condition, choice, default)
    return default


def _blank(shape: Any, dtype: Any = float) -> Any:
    if np.dtype(dtype) != float:
        return np.zeros(shape, dtype)
    return _as_symbols(_boxed(np.zeros(shape)))


def _extreme(function: Any, *operands: Any) -> Any:
    def of_two(a: Any, b: Any) -> Any:
        return (partial(_apply, function) if _Symbol in map(type, (a, b)) else function)(a, b)

    return reduce(of_two, operands if len(operands) > 1 else operands[0])


class _Library:
    """A module or function of a library. NumPy alone would not notice the symbols in a list."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getattr__(self, name: str) -> Any:
        return _stand_in(getattr(self._original, name))

    def __call__(self, *inputs: Any, **options: Any) -> Any:
        function = self._original
        if not _holds_symbols([inputs, *options.values()]):
            return function(*inputs, **options)
        if function in (np.array, np.asarray, np.ascontiguousarray):
            return _array(function, *inputs, **options)
        if isinstance(getattr(function, "__self__", function), np.ufunc):
            arrays = (_as_symbols(_boxed(i)) if _holds_symbols(i) else i for i in inputs)
            return function(*arrays, **options)
        function = _FROM_MATH.get(function, function)
        if isinstance(function, np.ufunc):
            return function(*inputs, **options)
        return _Traced().__array_function__(function, (), inputs, options)


def _array(function: Any, entries: Any, dtype: Any = None) -> Any:
    array = _as_symbols(function(entries, dtype=object))
    return array if dtype is None else array.astype(dtype)


# These would ask a symbol for its value.
_FROM_MATH = {math.erf: special.erf, math.erfc: special.erfc, math.pow: np.power} | {
    getattr(math, name): getattr(np, name)
    for name in "sqrt exp log sin cos tan sinh cosh tanh fabs expm1 log1p hypot atan2".split()
}


class _FrozenList(list[Any]):
    __setitem__ = __delitem__ = __iadd__ = append = extend = insert = pop = clear = None  # type: ignore[assignment]


def _stand_in(value: Any) -> Any:
    """What the traced copy sees in place of `value`. It can leave no symbol behind in it."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    elif isinstance(value, (list, dict)):
        value = _FrozenList(value) if isinstance(value, list) else MappingProxyType(value)
    elif value is np.zeros or value is np.empty:
        value = _blank
    elif isinstance(value, ModuleType) or (callable(value) and not isinstance(value, type)):
        home = getattr(value, "__module__", None) or getattr(value, "__name__", "")
        if home.lstrip("_") not in ("builtins", "functools", "itertools", "operator"):
            value = _Library(value)
    return value


def _prepared(function: Function) -> Function:
    require_fit_for_lanes(function)
    function.__globals__.update(
        min=partial(_extreme, min), max=partial(_extreme, max), float=_Float
    )
    return function


def _parameter(slot: Slot, lines: list[str]) -> Any:
    if slot.stop - slot.start > _LARGEST_ARRAY:
        raise TooLongError
    entries = [
        _Symbol(lines, slot._replace(start=i, shape=()).source)
        for i in range(slot.start, slot.stop)
    ]
    return _stand_in(_as_symbols(_boxed(entries).reshape(slot.shape))) if slot.shape else entries[0]


def trace(parts: Sequence[tuple[Snapshot, int, Slots]], dim: int) -> Function:
    """The same arithmetic in a straight line, as a function with the arguments of a `Call`.

    Each part is a function, how many entries it gives, and the parameters that it asks for. The
    entries follow each other in `out`.
    """
    lines: list[str] = []
    x, drift, forcing = (
        _stand_in(_as_symbols(_boxed([_Symbol(lines, f"{name}[{i}]") for i in range(dim)])))
        for name in ("x", "drift", "forcing")
    )
    entries: list[Any] = []
    for snapshot, outputs, slots in parts:
        keywords = {slot.name: _parameter(slot, lines) for slot in slots}
        plain = partial(snapshot.copy(_prepared, _stand_in), **keywords)
        arguments = arity(snapshot.function)
        with np.errstate(all="ignore"):
            if arguments == 2:
                plain(x, result := _blank(outputs))
            else:
                result = plain(*(x, drift, forcing)[:arguments])
        entries.extend(_boxed(result).reshape(outputs))
    lines += [f"out[{i}] = {_code(entry)}" for i, entry in enumerate(entries)]
    if len(lines) > _MOST_LINES:
        raise TooLongError
    namespace: dict[str, Any] = {"math": math, "np": np, "inf": math.inf, "nan": math.nan}
    namespace |= READERS
    exec("\n    ".join(["def traced(x, drift, forcing, out, active, theta):", *lines]), namespace)
    return namespace["traced"]
