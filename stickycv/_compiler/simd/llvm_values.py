"""Arithmetic that emits LLVM vector instructions, so that formulas can be written as formulas."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

from llvmlite import ir
from numba.core import cgutils

from .flags import Flags
from .machine import (
    DOUBLE,
    HALF,
    INT32,
    REALS,
    USUAL_ROUNDING,
    WIDTH,
    WORDS,
    joined,
    shuffle,
    splat,
)

# Fused multiply-adds are the only liberty taken: the rest of fast-math would hide NaNs.
_FUSE = ("contract",)


def _binary(on_reals: str | None, on_words: str, swap: bool = False) -> Callable[[Vec, Any], Vec]:
    def method(self: Vec, other: Any) -> Vec:
        operands = (self.ir, self.like(other).ir)[:: -1 if swap else 1]
        if on_reals and self.ir.type == REALS:
            return self.wrap(getattr(self.builder, on_reals)(*operands, flags=_FUSE))
        return self.wrap(getattr(self.builder, on_words)(*operands))

    return method


def _comparison(symbol: str) -> Callable[[Vec, Any], Flags]:
    return lambda self, other: self.compare(symbol, other)


class Vec:
    """A value with WIDTH lanes of doubles or 64-bit words, in a function being compiled."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.ir = value

    __add__ = __radd__ = _binary("fadd", "add")
    __mul__ = __rmul__ = _binary("fmul", "mul")
    __sub__ = _binary("fsub", "sub")
    __rsub__ = _binary("fsub", "sub", swap=True)
    __truediv__ = _binary("fdiv", "udiv")
    __rtruediv__ = _binary("fdiv", "udiv", swap=True)
    __and__ = _binary(None, "and_")
    __or__ = _binary(None, "or_")
    __xor__ = _binary(None, "xor")
    __lshift__ = _binary(None, "shl")
    __rshift__ = _binary(None, "lshr")
    __lt__ = _comparison("<")
    __le__ = _comparison("<=")
    __gt__ = _comparison(">")
    __ge__ = _comparison(">=")

    @staticmethod
    def splat(builder: Any, scalar: Any) -> Vec:
        """The same run-time scalar in every lane."""
        return Vec(builder, splat(builder, scalar, WIDTH))

    def wrap(self, value: Any) -> Self:
        return type(self)(self.builder, value)

    def like(self, other: Vec | float) -> Vec:
        """`other` itself, or a constant of this value's type."""
        if isinstance(other, Vec):
            return other
        return self.wrap(ir.Constant(self.ir.type, [other] * WIDTH))

    def compare(self, symbol: str, other: Vec | float) -> Flags:
        """Python's comparisons, and "not <=", which unlike ">" holds for a NaN."""
        return Flags.compared(self, symbol, self.like(other))

    def at_most(self, limit: Vec | float) -> Vec:
        """Python's `min(self, limit)`, which keeps a NaN, in one instruction."""
        return self._limited(">", self.like(limit))

    def at_least(self, limit: Vec | float) -> Vec:
        return self._limited("<", self.like(limit))

    def _limited(self, symbol: str, limit: Vec) -> Vec:
        beyond = self.builder.fcmp_ordered(symbol, self.ir, limit.ir)
        return self.wrap(self.builder.select(beyond, limit.ir, self.ir))

    def __neg__(self) -> Vec:
        return self.wrap(self.builder.fneg(self.ir))

    def __abs__(self) -> Vec:
        return self.intrinsic("fabs")

    def words(self) -> Vec:
        return self.wrap(self.builder.bitcast(self.ir, WORDS))

    def reals(self) -> Vec:
        return self.wrap(self.builder.bitcast(self.ir, REALS))

    def shifted_in(self, top_bits: int, count: int) -> Vec:
        """These words shifted right by `count`, with `top_bits` entering from the left."""
        operands = (self.like(top_bits).ir, self.ir, self.like(count).ir)
        return self.wrap(self.call(f"llvm.fshr.v{WIDTH}i64", *operands))

    def call(self, name: str, *arguments: Any, returns: Any = None) -> Any:
        """Call an LLVM or C function, which by default returns the type of its first argument."""
        kinds = [value.type for value in arguments]
        signature = ir.FunctionType(kinds[0] if returns is None else returns, kinds)
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, arguments)

    def intrinsic(self, name: str, *others: Vec) -> Vec:
        operands = [other.ir for other in others]
        return self.wrap(self.call(f"llvm.{name}.v{WIDTH}f64", self.ir, *operands))

    def parts(self, size: int = HALF) -> list[Any]:
        places = (range(start, start + size) for start in range(0, WIDTH, size))
        return [shuffle(self.builder, self.ir, self.ir, part) for part in places]

    def from_parts(self, parts: Iterable[Any]) -> Self:
        return self.wrap(joined(self.builder, list(parts)))

    def spliced(self, other: Vec) -> Vec:
        """The first half of this value, and the second half of the other."""
        return self.from_parts([self.parts()[0], other.parts()[1]])

    def avx512_estimate(self, name: str) -> Vec:
        """AVX-512's 14-bit "rcp" or "rsqrt", which take eight lanes at a time."""
        name, every_lane = f"llvm.x86.avx512.{name}14.pd.512", ir.IntType(HALF)(-1)
        return self.from_parts(self.call(name, h, h, every_lane) for h in self.parts())

    def avx512_exponent(self) -> Vec:
        name, flags = "llvm.x86.avx512.mask.getexp.pd.512", (ir.IntType(HALF)(-1), USUAL_ROUNDING)
        return self.from_parts(self.call(name, h, h, *flags) for h in self.parts())

    def polynomial(self, coefficients: Sequence[float]) -> Vec:
        """c[0] + c[1] x + c[2] x² + ..., by Horner's rule."""
        total = self.like(coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            total = total * self + coefficient
        return total

    def libm(self, name: str, *others: Vec) -> Vec:
        """Apply a function of the C library to one lane after another."""
        builder = self.builder
        slots = [cgutils.alloca_once_value(builder, vec.ir) for vec in (self, *others)]
        arrays = [builder.bitcast(slot, DOUBLE.as_pointer()) for slot in slots]
        with cgutils.for_range(builder, INT32(WIDTH)) as loop:
            cells = [builder.gep(array, [loop.index]) for array in arrays]
            builder.store(self.call(name, *map(builder.load, cells)), cells[0])
        return self.wrap(builder.load(slots[0]))

    def patched(self, rare: Flags, slow: Callable[[], Vec]) -> Vec:
        """This value, with `slow()` in the lanes flagged `rare`. It runs only if there are any."""
        return self.wrap(rare.if_any(lambda: rare.select(slow(), self).ir, otherwise=self.ir))
