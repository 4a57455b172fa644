"""Python's operators, and the functions of `math` and NumPy, extended to lanes."""

import math
import operator as op
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, overload

from . import elementary
from .flags import Flags
from .llvm_values import Vec
from .numba_types import SCALARS, LanesType, declare, define, lanes, mask


def _is_nan(x: Vec) -> Flags:
    return x.compare("!=", x)


def _modulo(x: Vec, y: Vec) -> Vec:
    rest = x.libm("fmod", y)
    wrong_side = rest.compare("!=", 0.0) & ((rest < 0.0) ^ (y < 0.0))
    return wrong_side.select(rest + y, rest)


@overload(np.clip, strict=False)  # strict would ask the lambda for the same annotations
def _clip_number(a: Any, a_min: Any, a_max: Any) -> Any:
    """Numba itself clips only arrays."""
    if all(isinstance(kind, SCALARS) for kind in (a, a_min, a_max)):
        return lambda a, a_min, a_max: np.minimum(np.maximum(a, a_min), a_max)
    return None


def _instruction(name: str) -> Callable[..., Vec]:
    return lambda x, *others: x.intrinsic(name, *others)


def _from_libm(name: str) -> Callable[..., Vec]:
    return lambda x, *others: x.libm(name, *others)


_UNARY: dict[tuple[Any, ...], Callable[..., Vec]] = {
    (op.neg, np.negative): op.neg,
    (op.pos, float): lambda x: x,
    (abs, np.abs, np.fabs, math.fabs): abs,
    (np.square,): lambda x: x * x,
    (np.sign,): lambda x: (x > 0.0).select(1.0, (x < 0.0).select(-1.0, abs(x))),
    (np.sqrt, math.sqrt): _instruction("sqrt"),
    (np.floor,): _instruction("floor"),
    (np.ceil,): _instruction("ceil"),
    (np.rint, np.round): _instruction("rint"),
}
for _name in ("exp", "log", "sin", "cos", "tanh"):
    _UNARY[getattr(np, _name), getattr(math, _name)] = getattr(elementary, _name)
for _name in ("tan", "sinh", "cosh", "expm1", "log1p", "log2", "log10"):
    _UNARY[getattr(np, _name), getattr(math, _name)] = _from_libm(_name)
for _name in ("sin", "cos", "tan"):
    _UNARY[getattr(np, "arc" + _name), getattr(math, "a" + _name)] = _from_libm("a" + _name)
for _name in ("erf", "erfc"):
    _UNARY[(getattr(math, _name),)] = _from_libm(_name)

_BINARY: dict[tuple[Any, ...], Callable[..., Vec]] = {
    (op.add, op.iadd): op.add,
    (op.sub, op.isub): op.sub,
    (op.mul, op.imul): op.mul,
    (op.mod, op.imod): _modulo,
    (min,): Vec.at_most,
    (max,): Vec.at_least,
    (np.minimum,): lambda x, y: ((y < x) | _is_nan(y)).select(y, x),
    (np.maximum,): lambda x, y: ((y > x) | _is_nan(y)).select(y, x),
    (np.copysign, math.copysign): _instruction("copysign"),
    (np.arctan2, math.atan2): _from_libm("atan2"),
    (np.hypot, math.hypot): _from_libm("hypot"),
}
_LOGICAL: dict[tuple[Any, ...], Callable[..., Flags]] = {
    (op.and_, op.iand, np.logical_and): op.and_,
    (op.or_, op.ior, np.logical_or): op.or_,
    (op.xor, op.ixor): op.xor,
}
_COMPARISONS = {op.lt: "<", op.le: "<=", op.gt: ">", op.ge: ">=", op.eq: "==", op.ne: "!="}

for _table, _takes, _gives in (
    (_UNARY, (lanes,), lanes),
    (_BINARY, (lanes, lanes), lanes),
    (_LOGICAL, (mask, mask), mask),
    ({(op.invert, op.not_, np.logical_not): op.invert}, (mask,), mask),
    ({(np.where,): Flags.select}, (mask, lanes, lanes), lanes),
    (
        {(np.clip,): lambda x, low, high: x.at_least(low).at_most(high)},
        (lanes, lanes, lanes),
        lanes,
    ),
):
    for _functions, _emit in _table.items():
        for _function in _functions:
            define(_function, _emit, _takes, _gives)
for _function, _symbol in _COMPARISONS.items():
    define(_function, partial(lambda s, x, y: x.compare(s, y), _symbol), (lanes, lanes), mask)


def _divide(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    x, y = (
        Vec(builder, context.cast(builder, value, kind, lanes))
        for value, kind in zip(values, signature.args, strict=True)
    )
    if signature.args[1] != lanes:
        return (x * (1.0 / y)).ir  # the reciprocal is hoisted out of the time loop
    return (x / y if signature.args[0] == lanes else x * elementary.reciprocal(y)).ir


def _power(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    x = Vec(builder, context.cast(builder, values[0], signature.args[0], lanes))
    y = Vec(builder, context.cast(builder, values[1], signature.args[1], lanes))
    if signature.args[1] == lanes:
        return x.libm("pow", y).ir
    exponent = context.cast(builder, values[1], signature.args[1], types.float64)
    small = builder.fcmp_ordered("<=", x.call("llvm.fabs.f64", exponent), exponent.type(64))
    whole = builder.fptosi(builder.select(small, exponent, exponent.type(0)), ir.IntType(64))
    is_whole = builder.fcmp_ordered("==", builder.sitofp(whole, exponent.type), exponent)
    result = cgutils.alloca_once(builder, x.ir.type)
    with builder.if_else(is_whole) as (then, otherwise):
        with then:
            builder.store(elementary.integer_power(x, whole).ir, result)
        with otherwise:
            builder.store(x.libm("pow", y).ir, result)
    return builder.load(result)


def _lanes_if_any(*kinds: Any) -> Any:
    fits = all(isinstance(kind, (LanesType, *SCALARS)) for kind in kinds)
    return lanes if fits and lanes in kinds else None


# These two treat a plain number differently from lanes.
for _functions, _lower in (
    ((op.truediv, op.itruediv), _divide),
    ((op.pow, op.ipow, pow, np.power, math.pow), _power),
):
    for _function in _functions:
        declare(_function, _lanes_if_any, arity=2)
        lower_builtin(_function, LanesType, LanesType)(_lower)
        for _scalar in SCALARS:
            lower_builtin(_function, LanesType, _scalar)(_lower)
            lower_builtin(_function, _scalar, LanesType)(_lower)


@intrinsic
def lane_bits(context: Any, flags: Any) -> Any:
    """An integer whose bit i is the flag of lane i."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.zext(Flags.from_ir(builder, values[0]).packed(), ir.IntType(64))

    return types.int64(mask), lower


@intrinsic
def all_lanes(context: Any, flags: Any) -> Any:
    """Whether a flag holds for every replica of the block."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.not_((~Flags.from_ir(builder, values[0])).any())

    return types.boolean(mask), lower


@intrinsic
def any_lane(context: Any, flags: Any) -> Any:
    """Whether a flag holds for some replica of the block."""
    return types.boolean(mask), lambda _, builder, __, v: Flags.from_ir(builder, v[0]).any()
