"""The machine's arithmetic limit, and the fewest operations that a sticky step needs."""

from typing import Any

from stickycv._compiler.simd import WIDTH, aligned_rows, rows
from stickycv._compiler.simd.jit import entry_point

# Counted from the formulas, with a multiply-add, a division or a square root as one operation.
_NORMAL_PAIR, _PAIR_FORCE, _SINE, _TANH, _PER_COORDINATE = 59, 16, 17, 24, 20
OPERATIONS = {
    "harmonic": _NORMAL_PAIR + 50,  # 39, and 20 more on the half of the steps with a pair apart
    "cluster": 342 * _PAIR_FORCE + 18 * _NORMAL_PAIR + 36 * (_SINE + 2 * _TANH + _PER_COORDINATE),
}

_ROUNDS = 10**7
MULTIPLY_ADDS = 6 * WIDTH * _ROUNDS


@entry_point
def _multiply_adds(work: Any) -> None:
    v = rows(work, 0, 7)
    a, b, c, d, e, f, k = v[0], v[1], v[2], v[3], v[4], v[5], v[6]
    for _ in range(_ROUNDS):
        a, b, c, d, e, f = a * k + k, b * k + k, c * k + k, d * k + k, e * k + k, f * k + k
    v[0] = a + b + c + d + e + f


def multiply_adds() -> None:
    _multiply_adds(aligned_rows(7))
