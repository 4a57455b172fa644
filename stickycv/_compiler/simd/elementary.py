"""Elementary functions without a call into the C library, which would end vectorisation.

Each reduces its argument to a short interval and evaluates a Chebyshev fit there. Lanes outside
the range where that is accurate (huge, subnormal, infinite) are handed to the C library.
"""

import math
from typing import Any

from numba.core import cgutils

from .llvm_values import Vec
from .machine import divider_lags, has_avx512

# fmt: off
_ATANH = (0.666666666666667, 0.3999999999989889, 0.28571428626253836, 0.22222211089379496,
          0.1818289243253687, 0.15331611722055008, 0.14617807153417325)
_SIN = (-0.16666666666666666, 0.008333333333333316, -0.00019841269841254966,
        2.7557319219160833e-06, -2.505210761669045e-08, 1.6058977292642743e-10,
        -7.643969663988074e-13, 2.7314368769379893e-15)
_EXPM1 = (0.5, 0.1666666666666667, 0.04166666666666667, 0.008333333333326084,
          0.0013888888888883711, 0.0001984126987500228, 2.480158732567746e-05,
          2.755725517000089e-06, 2.755727347871858e-07, 2.5105312729622103e-08,
          2.09147553258932e-09)
# fmt: on

# Split so that a small integer times a leading part is exact.
_PI = (3.1415926534682512, 1.2154201012607932e-10, 4.044532497591901e-21)
_LOG2 = (0.6931471803691238, 1.9082149292705877e-10)

# Adding this rounds a double to an integer, and leaves that integer in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
ONE_BITS = 0x3FF0000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXPONENT_BITS = 0x7FF0000000000000
_TWO_TO_52_BITS = 0x4330000000000000

LOG_FROM_BELOW_ERROR = 0.06


def reciprocal(x: Vec) -> Vec:
    """Where the divider holds up a pair force, half of the lanes go around it."""
    if not divider_lags():
        return 1.0 / x
    guess = x.avx512_estimate("rcp")
    error = 1.0 - x * guess
    error = (error > -2.0).select(error, error.like(-2.0))  # keeps a guess of 0 or ∞ as it is
    square = error * error
    series = error + square
    return (guess + guess * (series + series * square)).spliced(1.0 / x)


def sqrt_of_normal_number(x: Vec) -> Vec:
    """As for the reciprocal, half of the lanes go around the divider."""
    if not divider_lags():
        return x.intrinsic("sqrt")
    guess = x.avx512_estimate("rsqrt")
    root = x * guess
    error = 1.0 - root * guess
    series = root + (root * error) * error.polynomial((1 / 2, 3 / 8, 5 / 16))
    return series.spliced(x.intrinsic("sqrt"))


def nearest_power_of_two(x: Vec) -> tuple[Vec, Vec]:
    """k and 2^k, such that √½ ≤ x / 2^k < √2."""
    power = ((x.words() + (ONE_BITS - _SQRT_HALF_BITS)) & _EXPONENT_BITS).reals()
    if has_avx512():
        return power.avx512_exponent(), power
    return power.words().shifted_in(_TWO_TO_52_BITS >> 12, 52).reals() - (2.0**52 + 1023), power


def log_of_normal_number(x: Vec) -> Vec:
    """log x = k log 2 + 2 atanh(f / (2 + f)), where x = 2^k (1 + f) and √½ ≤ 1 + f < √2."""
    shifted = x.words() + (ONE_BITS - _SQRT_HALF_BITS)
    k = ((shifted >> 52) | _TWO_TO_52_BITS).reals() - (2.0**52 + 1023)
    f = ((shifted & (2**52 - 1)) + _SQRT_HALF_BITS).reals() - 1.0
    s = f / (f + 2.0)
    z = s * s
    return k * math.log(2) + (f - s * (f - z * z.polynomial(_ATANH)))


def log_from_below(x: Vec) -> Vec:
    """Read as an integer, a double is its own base-2 logarithm, linearly interpolated."""
    leading_bits = x.words().shifted_in(_TWO_TO_52_BITS >> 52, 12).reals()  # 2⁵² + bits / 2¹²
    return leading_bits * (math.log(2) / 2**40) - ((2**12 + 1023) * math.log(2) + 1e-9)


def log(x: Vec) -> Vec:
    ordinary = (x >= 2.0**-1022) & (x < math.inf)
    return log_of_normal_number(x).patched(~ordinary, lambda: x.libm("log"))


def _split_exponent(x: Vec) -> tuple[Vec, Vec]:
    """2^k and r, where x = k log 2 + r."""
    rounded = x * (1 / math.log(2)) + _ROUNDER
    k = rounded - _ROUNDER
    return ((rounded.words() << 52) + ONE_BITS).reals(), x - k * _LOG2[0] - k * _LOG2[1]


def exp(x: Vec) -> Vec:
    scale, r = _split_exponent(x)
    result = scale * (r + r * r * r.polynomial(_EXPM1)) + scale
    return result.patched(~(abs(x) < 700.0), lambda: x.libm("exp"))


def tanh(x: Vec) -> Vec:
    """From exp 2x, with Padé's exp r = (even + odd)/(even − odd), so that one division serves."""
    scale, r = _split_exponent(abs(x).at_most(20.0) * 2.0)  # tanh 20 rounds to 1
    even = (r * r).polynomial((1.0, 5 / 44, 1 / 792, 1 / 665280))
    odd = r * (r * r).polynomial((1 / 2, 1 / 66, 1 / 15840))
    less, more = scale - 1.0, scale + 1.0
    ratio = (less * even + more * odd) * reciprocal(more * even + less * odd)
    return ratio.at_most(1.0).intrinsic("copysign", x)


def _sine(x: Vec, name: str) -> Vec:
    """sin x = ±sin(x − kπ), where k is an integer; for the cosine, half an odd integer."""
    turns = x * (1 / math.pi)
    rounded = (turns + 0.5 if name == "cos" else turns) + _ROUNDER
    k = rounded - _ROUNDER - 0.5 if name == "cos" else rounded - _ROUNDER
    r = x - k * _PI[0] - k * _PI[1] - k * _PI[2]
    r = (r.words() ^ (rounded.words() << 63)).reals()  # the sign goes in first, to free registers
    z = r * r
    even, odd = (z * z).polynomial(_SIN[::2]), (z * z).polynomial(_SIN[1::2])  # two short chains
    sine = r * (1.0 + z * (even + z * odd))
    return sine.patched(abs(x) >= 1e5, lambda: x.libm(name))


def sin(x: Vec) -> Vec:
    return _sine(x, "sin")


def cos(x: Vec) -> Vec:
    return _sine(x, "cos")


def integer_power(x: Vec, exponent: Any) -> Vec:
    """Square and multiply. LLVM unrolls the loop when the exponent is a constant."""
    builder = x.builder
    zero, one = exponent.type(0), exponent.type(1)
    negative = builder.icmp_signed("<", exponent, zero)
    size = builder.select(negative, builder.neg(exponent), exponent)
    length = builder.sub(exponent.type(64), builder.ctlz(size, cgutils.false_bit))
    product = cgutils.alloca_once_value(builder, x.like(1.0).ir)
    square = cgutils.alloca_once_value(builder, x.ir)
    with cgutils.for_range(builder, length) as loop:
        factor = x.wrap(builder.load(square))
        bit = builder.and_(builder.lshr(size, loop.index), one)
        with builder.if_then(cgutils.is_true(builder, bit)):
            builder.store((x.wrap(builder.load(product)) * factor).ir, product)
        builder.store((factor * factor).ir, square)
    with builder.if_then(negative):
        builder.store((1.0 / x.wrap(builder.load(product))).ir, product)
    return x.wrap(builder.load(product))
