"""LLVM's types for sixteen lanes, how they are cut into registers, and what the processor has."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core.registry import cpu_target

WIDTH = 16  # 8 would fit the registers of AVX2 better, but save a tenth of the time at best
DOUBLE = ir.DoubleType()
INT32 = ir.IntType(32)
REALS = ir.VectorType(DOUBLE, WIDTH)
WORDS = ir.VectorType(ir.IntType(64), WIDTH)
HALF, QUARTER = WIDTH // 2, WIDTH // 4
USUAL_ROUNDING = INT32(4)


def has_feature(feature: str) -> bool:
    """Whether Numba compiles for it, which NUMBA_CPU_FEATURES can turn off."""
    return f"+{feature}" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def has_avx512() -> bool:
    return has_feature("avx512f")


def divider_lags() -> bool:
    """Whether AVX-512's multipliers outrun the divider. On Zen 5 it keeps up with them."""
    return has_avx512() and cpu_target.target_context.codegen().magic_tuple()[1] != "znver5"


def stack_rows(builder: Any, count: int) -> Any:
    """A pointer to unset rows on the stack."""
    with builder.goto_entry_block():
        return builder.bitcast(builder.alloca(ir.ArrayType(REALS, count)), REALS.as_pointer())


def shuffle(builder: Any, first: Any, second: Any, places: Sequence[int]) -> Any:
    indices = ir.Constant(ir.VectorType(INT32, len(places)), list(places))
    return builder.shuffle_vector(first, second, indices)


def joined(builder: Any, parts: Sequence[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    low, high = (
        joined(builder, parts[: len(parts) // 2]),
        joined(builder, parts[len(parts) // 2 :]),
    )
    return shuffle(builder, low, high, range(2 * low.type.count))


def splat(builder: Any, scalar: Any, width: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, width), ir.Undefined)
    return shuffle(builder, builder.insert_element(empty, scalar, INT32(0)), empty, [0] * width)
