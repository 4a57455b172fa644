"""Rewrite whole-array code, such as `A @ x - x**3`, one coordinate at a time, for the lanes.

The function is called once in plain Python, on an array of symbols. NumPy does the slicing,
broadcasting and summing, and each operation on a symbol writes a line of code. Whatever needs
a symbol's value, as an `if` does, raises an error.
"""

import math
from functools import partial, reduce
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .functions import Function, arity, needs_plain_numbers, rebind

_MOST_LINES = 500  # each takes some milliseconds to compile

# fmt: off
_ARITHMETIC = {"add": "{} + {}", "subtract": "{} - {}", "multiply": "{} * {}", "divide": "{} / {}",
               "power": "{} ** {}", "remainder": "{} % {}", "negative": "-{}", "positive": "+{}",
               "reciprocal": "1.0 / {}", "conjugate": "+{}"}
_LOGIC = {"less": "{} < {}", "less_equal": "{} <= {}", "greater": "{} > {}",
          "greater_equal": "{} >= {}", "equal": "{} == {}", "not_equal": "{} != {}",
          "bitwise_and": "{} & {}", "bitwise_or": "{} | {}", "invert": "~{}"}
# fmt: on


class _Traced:
    """What a symbol and an array of symbols share: NumPy hands its operations to them."""

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        if method == "__call__" and ufunc.signature is None and not options:
            result = _for_each(ufunc, *inputs)
        else:  # a sum or a matrix product, which NumPy does with Python's operators
            result = _as_symbols(getattr(ufunc, method)(*map(_boxed, inputs), **options))
        if not isinstance(out, np.ndarray):
            return result
        out[...] = result
        return out

    def __array_function__(self, function: Any, kinds: Any, inputs: Any, options: Any) -> Any:
        if function in (np.where, np.clip) and not options:
            return _for_each(function, *inputs)
        return _as_symbols(np.empty(0).__array_function__(function, (), inputs, options))


class _Symbols(_Traced, np.ndarray):
    pass


class _Symbol(_Traced, NDArrayOperatorsMixin):
    def __init__(self, lines: list[str], name: str, is_flag: bool = False) -> None:
        self.lines, self.name, self.is_flag = lines, name, is_flag

    def __bool__(self) -> bool:
        raise TypeError("the code branches on the state")


def _boxed(value: Any) -> Any:
    return np.asarray(value, dtype=object)


def _as_symbols(value: Any) -> Any:
    is_array = isinstance(value, np.ndarray) and value.dtype == object
    return value.view(_Symbols) if is_array else value


def _code(value: Any) -> str:
    return value.name if isinstance(value, _Symbol) else f"({float(value)!r})"


def _apply(function: Any, *operands: Any) -> Any:
    """Write the line for one operation on single numbers or symbols."""
    symbols = [operand for operand in operands if isinstance(operand, _Symbol)]
    if not symbols:
        return np.asarray(function(*operands))[()]
    name, lines = function.__name__, symbols[0].lines
    if name in _ARITHMETIC and all(getattr(o, "is_flag", type(o) is bool) for o in operands):
        raise TypeError("NumPy's arithmetic on flags is logic")
    if len(lines) == _MOST_LINES:
        raise OverflowError("too long to compile")
    call = f"{'' if function in (min, max) else 'np.'}{name}({', '.join(['{}'] * len(operands))})"
    formula = (_ARITHMETIC | _LOGIC).get(name, call).format(*map(_code, operands))
    result = _Symbol(lines, f"t{len(lines)}", name in _LOGIC or name.startswith("logical"))
    lines.append(f"{result.name} = {formula}")
    return result


def _for_each(function: Any, *operands: Any) -> Any:
    elementwise = np.frompyfunc(partial(_apply, function), len(operands), 1)
    return _as_symbols(elementwise(*map(_boxed, operands)))


def _blank(shape: Any) -> Any:
    return _as_symbols(np.full(shape, 0.0, dtype=object))


def _extreme(function: Any, *operands: Any) -> Any:
    def of_two(a: Any, b: Any) -> Any:
        return (partial(_apply, function) if _Symbol in map(type, (a, b)) else function)(a, b)

    return reduce(of_two, operands if len(operands) > 1 else operands[0])


# These would ask a symbol for its value, so the traced function gets stand-ins.
_FROM_MATH = {name: getattr(np, name) for name in "sqrt exp log sin cos tan tanh fabs".split()}
_STAND_INS: dict[int, Any] = {
    id(math): SimpleNamespace(**vars(math) | _FROM_MATH),
    id(np): SimpleNamespace(**vars(np) | {"linalg": np.linalg, "zeros": _blank, "empty": _blank}),
    **{id(getattr(math, name)): ufunc for name, ufunc in _FROM_MATH.items()},
}


def _prepared(function: Function) -> Function:
    if needs_plain_numbers(function):
        raise TypeError(f"{function.__name__} cannot run in lanes")
    function.__globals__.update(min=partial(_extreme, min), max=partial(_extreme, max))
    return function


def trace(function: Function, dim: int, outputs: int, freeze: Function) -> Function:
    """The same arithmetic in a straight line, as a function of (x, drift, forcing, out, active)."""
    lines: list[str] = []
    x, drift, forcing = (
        _as_symbols(_boxed([_Symbol(lines, f"{name}[{i}]") for i in range(dim)]))
        for name in ("x", "drift", "forcing")
    )
    plain = rebind(function, _prepared, lambda value: _STAND_INS.get(id(value)) or freeze(value))
    if arity(function) == 2:
        plain(x, result := _blank(outputs))
    else:
        result = plain(*(x, drift, forcing)[: arity(function)])
    lines += [f"out[{i}] = {_code(v)}" for i, v in enumerate(_boxed(result).reshape(outputs))]
    if len(lines) > _MOST_LINES:
        raise OverflowError("too long to compile")
    namespace: dict[str, Any] = {"np": np, "inf": math.inf, "nan": math.nan}
    exec("\n    ".join(["def traced(x, drift, forcing, out, active):", *lines]), namespace)
    return namespace["traced"]
