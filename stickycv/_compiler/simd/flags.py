"""The outcome of a comparison in each lane, in the form that suits the processor."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, Protocol, Self, TypeVar

from llvmlite import ir
from numba.core import cgutils

from .machine import (
    HALF,
    INT32,
    QUARTER,
    REALS,
    USUAL_ROUNDING,
    WIDTH,
    has_avx512,
    has_feature,
    joined,
    splat,
)


class Operand(Protocol):
    """What flags need of the numbers in lanes that they compare, or choose between."""

    builder: Any
    ir: Any

    def like(self, other: Any) -> Operand: ...
    def parts(self, size: int) -> list[Any]: ...
    def from_parts(self, parts: Iterable[Any]) -> Self: ...
    def call(self, name: str, *arguments: Any, returns: Any = None) -> Any: ...


Chosen = TypeVar("Chosen", bound=Operand)

# Each comparison as LLVM names it and as AVX numbers it.
# fmt: off
_PREDICATES = {"==": ("oeq", 0), "!=": ("une", 4), "<": ("olt", 17), "<=": ("ole", 18),
               ">": ("ogt", 30), ">=": ("oge", 29), "not <=": ("ugt", 22)}
# fmt: on


def _logical(instruction: str) -> Callable[[Flags, Flags], Flags]:
    def method(self: Flags, other: Flags) -> Flags:
        emit = getattr(self.builder, instruction)
        return Flags(self.builder, list(map(emit, self.parts, other.parts)))

    return method


# A flag is a bit on AVX-512, and a word of ones on AVX2. Left to itself, LLVM would repack the
# flags at every branch, so they are kept in the registers and instructions of the processor.
_FLAGS_ARE_WORDS = has_feature("avx2") and not has_avx512()
_PART = (
    ir.VectorType(ir.IntType(64), QUARTER)
    if _FLAGS_ARE_WORDS
    else ir.VectorType(ir.IntType(1), HALF)
)
FLAGS = ir.ArrayType(_PART, WIDTH // _PART.count)


class Flags:
    """One flag for each lane, in parts that each fill a register."""

    def __init__(self, builder: Any, parts: Sequence[Any]) -> None:
        self.builder = builder
        self.parts = parts

    __and__ = _logical("and_")
    __or__ = _logical("or_")
    __xor__ = _logical("xor")

    @staticmethod
    def compared(x: Operand, symbol: str, y: Operand) -> Flags:
        builder = x.builder

        def emit(ours: Any, theirs: Any) -> Any:
            if x.ir.type != REALS:
                return builder.sext(builder.icmp_signed(symbol, ours, theirs), _PART)
            predicate, code = _PREDICATES[symbol]
            if _FLAGS_ARE_WORDS:
                ones = x.call("llvm.x86.avx.cmp.pd.256", ours, theirs, ir.IntType(8)(code))
                return builder.bitcast(ones, _PART)
            if has_avx512():
                options = INT32(code), _PART([1] * HALF), USUAL_ROUNDING
                name = "llvm.x86.avx512.mask.cmp.pd.512"
                return x.call(name, ours, theirs, *options, returns=_PART)
            return builder.fcmp_ordered(predicate, ours, theirs)

        return Flags(builder, list(map(emit, x.parts(_PART.count), y.parts(_PART.count))))

    @staticmethod
    def from_ir(builder: Any, value: Any) -> Flags:
        return Flags(builder, cgutils.unpack_tuple(builder, value))

    @staticmethod
    def splat(builder: Any, flag: Any) -> Flags:
        part = splat(builder, builder.sext(flag, _PART.element), _PART.count)
        return Flags(builder, [part] * FLAGS.count)

    @property
    def ir(self) -> Any:
        return cgutils.pack_array(self.builder, self.parts)

    def __invert__(self) -> Flags:
        return Flags(self.builder, [self.builder.not_(part) for part in self.parts])

    def select(self, if_true: Chosen | float, if_false: Chosen) -> Chosen:
        def emit(flags: Any, yes: Any, no: Any) -> Any:
            if not _FLAGS_ARE_WORDS:
                return self.builder.select(flags, yes, no)
            signs = self.builder.bitcast(flags, yes.type)
            return if_false.call("llvm.x86.avx.blendv.pd.256", no, yes, signs)

        choices = if_false.like(if_true).parts(_PART.count), if_false.parts(_PART.count)
        return if_false.from_parts(map(emit, self.parts, *choices))

    def _bits(self, flags: Any) -> Any:
        if _FLAGS_ARE_WORDS:
            flags = self.builder.icmp_signed("<", flags, flags.type(None))
        return self.builder.bitcast(flags, ir.IntType(flags.type.count))

    def packed(self) -> Any:
        """An integer whose bit i is the flag of lane i."""
        return self._bits(joined(self.builder, self.parts))

    def any(self) -> Any:
        return cgutils.is_true(self.builder, self._bits(reduce(self.builder.or_, self.parts)))

    def if_any(self, rarely: Callable[[], Any], otherwise: Any) -> Any:
        """The value of `rarely()` if any flag is set. Its code runs only then."""
        result = cgutils.alloca_once_value(self.builder, otherwise)
        with self.builder.if_then(self.any(), likely=False):
            self.builder.store(rarely(), result)
        return self.builder.load(result)
