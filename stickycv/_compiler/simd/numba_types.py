"""Numba types for one number per replica (Lanes), and for one flag per replica (Mask)."""

from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, lower_cast, models, register_model

from .flags import FLAGS, Flags
from .llvm_values import Vec
from .machine import REALS

# For annotations. Values of these types exist only inside compiled code.
Lanes: TypeAlias = Any
Vector: TypeAlias = Any

SCALARS = (types.Float, types.Integer, types.Boolean)


class LanesType(types.Type):
    def unify(self, context: Any, other: Any) -> Any:
        """Lets `total = 0.0` be followed by `total += x[i]`."""
        return self if isinstance(other, (*SCALARS, MaskType)) else None


class MaskType(types.Type):
    """Has no truth value, so an `if` on the state fails to compile and runs lane by lane."""

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Boolean) else None


lanes = LanesType("Lanes")
mask = MaskType("Mask")
NUMERIC = (LanesType, MaskType, *SCALARS)


@register_model(LanesType)
@register_model(MaskType)
class _PackedModel(models.PrimitiveModel):
    """Packed when stored, since a list's memory lacks the alignment of a bare LLVM vector."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, REALS if isinstance(kind, LanesType) else FLAGS)

    def get_data_type(self) -> Any:
        return ir.LiteralStructType([self.be_type], packed=True)

    def as_data(self, builder: Any, value: Any) -> Any:
        return builder.insert_value(self.get_data_type()(ir.Undefined), value, 0)

    def from_data(self, builder: Any, value: Any) -> Any:
        return builder.extract_value(value, 0)


@lower_cast(types.Number, LanesType)
@lower_cast(types.Boolean, LanesType)
def _spread_number(context: Any, builder: Any, source: Any, _: Any, value: Any) -> Any:
    return Vec.splat(builder, context.cast(builder, value, source, types.float64)).ir


@lower_cast(types.Boolean, MaskType)
def _spread_flag(context: Any, builder: Any, source: Any, _: Any, value: Any) -> Any:
    return Flags.splat(builder, value).ir


@lower_cast(MaskType, LanesType)
def _zero_or_one(context: Any, builder: Any, source: Any, _: Any, value: Any) -> Any:
    return Flags.from_ir(builder, value).select(1.0, Vec(builder, ir.Constant(REALS, None))).ir


def _register(function: Any, generic: Callable[..., Any]) -> None:
    # As a decorator, infer_global reads `__module__`, which ufuncs lack before NumPy 2.2.
    template = type("Template", (AbstractTemplate,), {"key": function, "generic": generic})
    infer_global(function, types.Function(template))


def declare(function: Any, result_of: Callable[..., Any], arity: int) -> None:
    """Tell Numba that `function` returns `result_of(*argument_types)`, unless that is None."""

    def generic(self: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        kinds = [types.unliteral(kind) for kind in arguments]
        result = result_of(*kinds) if len(kinds) == arity and not keywords else None
        return None if result is None else signature(result, *kinds)

    _register(function, generic)


def define(function: Any, emit: Callable[..., Any], takes: tuple[Any, ...], gives: Any) -> None:
    """Extend `function` to lanes: its arguments are cast to `takes` and passed to `emit`."""
    allowed = [NUMERIC if kind is lanes else (MaskType, types.Boolean) for kind in takes]

    def generic(self: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        if keywords or len(arguments) != len(takes):
            return None
        fits = all(map(isinstance, arguments, allowed))
        return signature(gives, *takes) if fits and {lanes, mask} & set(arguments) else None

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        wrappers = (Vec if kind is lanes else Flags.from_ir for kind in takes)
        return emit(*(wrap(builder, v) for wrap, v in zip(wrappers, values, strict=True))).ir

    _register(function, generic)
    lower_builtin(function, *map(type, takes))(lower)
