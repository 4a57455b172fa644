"""Arithmetic that emits LLVM vector instructions, so that formulas can be written as formulas."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target

WIDTH = 16
DOUBLE = ir.DoubleType()
INT32 = ir.IntType(32)
REALS = ir.VectorType(DOUBLE, WIDTH)
WORDS = ir.VectorType(ir.IntType(64), WIDTH)
_HALF, _QUARTER = WIDTH // 2, WIDTH // 4

# Fused multiply-adds are the only liberty taken: the rest of fast-math would hide NaNs.
_FUSE = ("contract",)

# Each comparison as LLVM names it and as AVX numbers it.
# fmt: off
_PREDICATES = {"==": ("oeq", 0), "!=": ("une", 4), "<": ("olt", 17), "<=": ("ole", 18),
               ">": ("ogt", 30), ">=": ("oge", 29), "not <=": ("ugt", 22)}
# fmt: on
_USUAL_ROUNDING = INT32(4)


def _has(feature: str) -> bool:
    """Whether Numba compiles for it, which NUMBA_CPU_FEATURES can turn off."""
    return f"+{feature}" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def has_avx512() -> bool:
    return _has("avx512f")


def stack_rows(builder: Any, count: int) -> Any:
    """A pointer to unset rows on the stack."""
    with builder.goto_entry_block():
        return builder.bitcast(builder.alloca(ir.ArrayType(REALS, count)), REALS.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, places: Sequence[int]) -> Any:
    indices = ir.Constant(ir.VectorType(INT32, len(places)), list(places))
    return builder.shuffle_vector(first, second, indices)


def _joined(builder: Any, parts: Sequence[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    low, high = (
        _joined(builder, parts[: len(parts) // 2]),
        _joined(builder, parts[len(parts) // 2 :]),
    )
    return _shuffle(builder, low, high, range(2 * low.type.count))


def _splat(builder: Any, scalar: Any, width: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, width), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, INT32(0)), empty, [0] * width)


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
        return Vec(builder, _splat(builder, scalar, WIDTH))

    def wrap(self, value: Any) -> Vec:
        return Vec(self.builder, value)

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

    def parts(self, size: int = _HALF) -> list[Any]:
        places = (range(start, start + size) for start in range(0, WIDTH, size))
        return [_shuffle(self.builder, self.ir, self.ir, part) for part in places]

    def from_parts(self, parts: Iterable[Any]) -> Vec:
        return self.wrap(_joined(self.builder, list(parts)))

    def spliced(self, other: Vec) -> Vec:
        """The first half of this value, and the second half of the other."""
        return self.from_parts([self.parts()[0], other.parts()[1]])

    def avx512_estimate(self, name: str) -> Vec:
        """AVX-512's 14-bit "rcp" or "rsqrt", which take eight lanes at a time."""
        name, every_lane = f"llvm.x86.avx512.{name}14.pd.512", ir.IntType(_HALF)(-1)
        return self.from_parts(self.call(name, h, h, every_lane) for h in self.parts())

    def avx512_exponent(self) -> Vec:
        name, flags = "llvm.x86.avx512.mask.getexp.pd.512", (ir.IntType(_HALF)(-1), _USUAL_ROUNDING)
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


def _logical(instruction: str) -> Callable[[Flags, Flags], Flags]:
    def method(self: Flags, other: Flags) -> Flags:
        emit = getattr(self.builder, instruction)
        return Flags(self.builder, list(map(emit, self.parts, other.parts)))

    return method


# A flag is a bit on AVX-512, and a word of ones on AVX2. Left to itself, LLVM would repack the
# flags at every branch, so they are kept in the registers and instructions of the processor.
_FLAGS_ARE_WORDS = _has("avx2") and not has_avx512()
_PART = (
    ir.VectorType(ir.IntType(64), _QUARTER)
    if _FLAGS_ARE_WORDS
    else ir.VectorType(ir.IntType(1), _HALF)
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
    def compared(x: Vec, symbol: str, y: Vec) -> Flags:
        builder = x.builder

        def emit(ours: Any, theirs: Any) -> Any:
            if x.ir.type != REALS:
                return builder.sext(builder.icmp_signed(symbol, ours, theirs), _PART)
            predicate, code = _PREDICATES[symbol]
            if _FLAGS_ARE_WORDS:
                ones = x.call("llvm.x86.avx.cmp.pd.256", ours, theirs, ir.IntType(8)(code))
                return builder.bitcast(ones, _PART)
            if has_avx512():
                options = INT32(code), _PART([1] * _HALF), _USUAL_ROUNDING
                name = "llvm.x86.avx512.mask.cmp.pd.512"
                return x.call(name, ours, theirs, *options, returns=_PART)
            return builder.fcmp_ordered(predicate, ours, theirs)

        return Flags(builder, list(map(emit, x.parts(_PART.count), y.parts(_PART.count))))

    @staticmethod
    def from_ir(builder: Any, value: Any) -> Flags:
        return Flags(builder, cgutils.unpack_tuple(builder, value))

    @staticmethod
    def splat(builder: Any, flag: Any) -> Flags:
        part = _splat(builder, builder.sext(flag, _PART.element), _PART.count)
        return Flags(builder, [part] * FLAGS.count)

    @property
    def ir(self) -> Any:
        return cgutils.pack_array(self.builder, self.parts)

    def __invert__(self) -> Flags:
        return Flags(self.builder, [self.builder.not_(part) for part in self.parts])

    def select(self, if_true: Vec | float, if_false: Vec) -> Vec:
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
        return self._bits(_joined(self.builder, self.parts))

    def any(self) -> Any:
        return cgutils.is_true(self.builder, self._bits(reduce(self.builder.or_, self.parts)))

    def if_any(self, rarely: Callable[[], Any], otherwise: Any) -> Any:
        """The value of `rarely()` if any flag is set. Its code runs only then."""
        result = cgutils.alloca_once_value(self.builder, otherwise)
        with self.builder.if_then(self.any(), likely=False):
            self.builder.store(rarely(), result)
        return self.builder.load(result)
