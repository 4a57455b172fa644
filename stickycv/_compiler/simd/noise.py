"""Random numbers in lanes. Each lane runs NumPy's SFC64 generator, bit for bit."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from . import elementary
from .flags import Flags
from .jit import jit
from .llvm_values import Vec
from .machine import WIDTH, stack_rows
from .numba_types import Vector, lanes, mask
from .state_rows import load_row, rows, store_row

STREAM_ROWS = 4
_PAIRS_AT_ONCE = 32

# Chebyshev fits in t²: cos(πt/2) and sin(πt/2)/t for |t| ≤ ½, and −4 atanh(t)/t for |t| ≤ 3 − √8.
# fmt: off
_COS = (1.0, -1.2337005501361513, 0.25366950789986475, -0.02086348073494657,
        0.000919259950041661, -2.520013526428479e-05, 4.6552961874867623e-07)
_SIN = (1.5707963267948966, -0.6459640975062443, 0.07969262624604301, -0.004681754132340976,
        0.0001604411507421909, -3.59864335298231e-06, 5.633933781537854e-08)
_ATANH = (-4.000000000000001, -1.3333333333310584, -0.8000000012348323, -0.5714283204221534,
          -0.4444686909503581, -0.3624386886243043, -0.33675319941360976)
# fmt: on


def _sfc64(a: Any, b: Any, c: Any, counter: Any) -> tuple[Any, tuple[Any, ...]]:
    """The next word and the next state, for NumPy arrays and for lanes alike."""
    word = a + b + counter
    return word, (b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + word, counter + 1)


def seed_streams(seed: int | Sequence[int], first_replica: int) -> NDArray[np.float64]:
    """Two streams for each replica of a block, as raw bits in 2 × STREAM_ROWS rows.

    Replica i takes six words from child i of `SeedSequence(seed)`. The first three start the
    stream that drives X, which is thus `np.random.SFC64(child)`; the rest start the coupling's.
    """
    children = (np.random.SeedSequence(seed, spawn_key=(first_replica + i,)) for i in range(WIDTH))
    words = np.array([child.generate_state(6, np.uint64) for child in children])
    state = (*words.reshape(WIDTH, 2, 3).T, np.ones((2, WIDTH), np.uint64))
    for _ in range(12):
        _, state = _sfc64(*state)
    return np.stack(state, axis=1).reshape(-1, WIDTH).view(np.float64)


@contextmanager
def _words(builder: Any, stream: Any) -> Iterator[Iterator[Vec]]:
    """The words of a stream, whose state stays in registers until the block ends."""
    state = (load_row(builder, stream, i) for i in range(STREAM_ROWS))
    slots = [cgutils.alloca_once_value(builder, row) for row in state]

    def next_word() -> Vec:
        word, following = _sfc64(*(Vec(builder, builder.load(slot)).words() for slot in slots))
        for slot, row in zip(slots, following, strict=True):
            builder.store(row.reals().ir, slot)
        return word

    yield iter(next_word, None)
    for i, slot in enumerate(slots):
        store_row(builder, stream, i, builder.load(slot))


def _between_one_and_two(word: Vec) -> Vec:
    return word.shifted_in(elementary.ONE_BITS >> 52, 12).reals()


def _to_uniform(word: Vec) -> Vec:
    return _between_one_and_two(word) - (1 - 2.0**-53)


def _next_word(builder: Any, stream: Any) -> Vec:
    with _words(builder, stream) as words:
        return next(words)


@intrinsic
def uniform(context: Any, stream: Any) -> Any:
    """U = (k + ½)/2⁵², where k is the top 52 bits of a word: never 0 and never 1."""
    return lanes(stream), lambda _, builder, __, v: _to_uniform(_next_word(builder, v[0])).ir


@intrinsic
def happens(context: Any, log_probability: Any, stream: Any) -> Any:
    """Draw U and test log U ≤ log_probability."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        z, word = Vec(builder, values[0]), _next_word(builder, values[1])
        # U ≤ 1 + z ≤ exp z nearly always settles a pair that is together.
        unsettled = _between_one_and_two(word).compare("not <=", z + (2 - 2.0**-51))

        def refusals() -> Any:
            """A rough logarithm nearly always settles the rest."""
            u = _to_uniform(word)
            excess = elementary.log_from_below(u) - z
            refused = unsettled & excess.compare("not <=", -elementary.LOG_FROM_BELOW_ERROR)
            doubtful = refused & (excess <= 0.0)
            return doubtful.if_any(
                lambda: (refused ^ (doubtful & (elementary.log_of_normal_number(u) <= z))).ir,
                otherwise=refused.ir,
            )

        return (~Flags.from_ir(builder, unsettled.if_any(refusals, otherwise=unsettled.ir))).ir

    return mask(lanes, stream), lower


@intrinsic
def _box_muller(context: Any, out: Any, stream: Any) -> Any:
    """Up to _PAIRS_AT_ONCE pairs of normals.

    The radius is √(−2 log U), where log U = k log 2 + 2 atanh t. One loop would be a single long
    chain of dependent instructions; the processor overlaps the turns of these two.
    """

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        out, stream = values
        pairs = builder.lshr(builder.extract_value(out, 1), cgutils.intp_t(1))
        exponents = stack_rows(builder, _PAIRS_AT_ONCE)

        def places(index: Any) -> tuple[Any, Any, Any]:
            first = builder.add(index, index)
            exponent = builder.gep(exponents, [index])
            return first, builder.add(first, first.type(1)), exponent

        with _words(builder, stream) as words, cgutils.for_range(builder, pairs) as loop:
            first, second, exponent = places(loop.index)
            u = _to_uniform(next(words))
            k, power = elementary.nearest_power_of_two(u)
            builder.store(k.ir, exponent)
            store_row(builder, out, first, ((u - power) / (u + power)).ir)
            store_row(builder, out, second, next(words).reals().ir)

        with cgutils.for_range(builder, pairs) as loop:
            first, second, exponent = places(loop.index)
            t, bits = (Vec(builder, load_row(builder, out, place)) for place in (first, second))
            k = Vec(builder, builder.load(exponent))
            squared_radius = t * (t * t).polynomial(_ATANH) + k * (-2 * math.log(2))
            point = _point_on_circle(squared_radius, bits.words())
            for place, normal in zip((first, second), point, strict=True):
                store_row(builder, out, place, normal.ir)
        return context.get_dummy_value()

    return types.none(out, stream), lower


def _point_on_circle(squared_radius: Vec, word: Vec) -> tuple[Vec, Vec]:
    """The angle lies within π/4 of an axis, and two spare bits choose the axis."""
    radius = (elementary.sqrt_of_normal_number(squared_radius).words() ^ (word << 63)).reals()
    t = _between_one_and_two(word) - 1.5
    cos, sin = (t * t).polynomial(_COS), t * (t * t).polynomial(_SIN)
    swap = (word & 2).compare("!=", 0)
    return radius * swap.select(sin, cos), radius * swap.select(cos, sin)


@jit
def normals(out: Vector, stream: Vector) -> None:
    """Fill an even number of rows with standard normals."""
    for start in range(0, len(out), 2 * _PAIRS_AT_ONCE):
        _box_muller(rows(out, start, min(2 * _PAIRS_AT_ONCE, len(out) - start)), stream)


@jit
def redraw(G: Vector, stream: Vector) -> None:
    """New normals in G, which must be followed by a spare row if its length is odd."""
    normals(rows(G, 0, len(G) + len(G) % 2), stream)
