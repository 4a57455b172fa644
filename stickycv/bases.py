"""The functions φ from which controls are made: the user's, or a standard set (Chapter 12)."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, Self

import numpy as np

from ._arguments import Array
from ._compiler.compiling import Call, compile_model, compiled_once
from ._compiler.functions import Functions, arity
from ._compiler.simd import Lanes, Vector, jit, rows
from ._compiler.simd.jit import nothing
from .boxes import Box

_MOST_WAVES = 70  # and half as many for each particle, where a wave costs a sum
_HIGHEST_DEGREE = 12
_LARGEST_BLOCK = 128  # beyond this, not even one wave for each coordinate is worth its cost
_MARGIN = 1.15


class CompiledBasis(NamedTuple):
    """`evaluate(x, scales, scratch, out, active, theta)`, and the rows of `out` and `scratch`."""

    evaluate: Any
    size: int
    scratch: int = 0


@dataclass(frozen=True)
class Given:
    """The user's function, which is compiled with those of the model."""

    count: int

    scales = ()
    scale_count = 0

    @property
    def setting(self) -> int:
        return self.count

    def compile(self, functions: Functions) -> CompiledBasis:
        return _compile_given(compile_model(functions).controls, self.count)


@compiled_once
def _compile_given(phi: Call, count: int) -> CompiledBasis:
    def evaluate(
        x: Vector, scales: Vector, scratch: Vector, out: Vector, active: int, theta: int
    ) -> None:
        phi(x, x, x, out, active, theta)

    return CompiledBasis(_called(evaluate), count)


@dataclass(frozen=True)
class Waves:
    """The standing waves of a box around the states seen, and then the observables themselves.

    A wave is a product of cosines, cos(k₁θ₁) cos(k₂θ₂) ..., where each angle runs from 0 to π
    across the box. A `block` of coordinates is the whole state, or one particle; the waves of all
    blocks are summed. Being bounded, they are stationary whatever the model does. A block
    includes its velocities. A periodic coordinate has sin θ, cos θ, sin 2θ, ... as its factors.
    """

    stride: int  # the positions in a block
    periods: tuple[float, ...]  # for each coordinate of a block; infinite if it has none
    degree: int  # the most that k₁ + k₂ + ... may be
    observables: tuple[str, ...]
    count: int
    scales: tuple[float, ...] = ()  # the centre of the box, and then the angle for a unit of length

    setting = "auto"

    @classmethod
    def unscaled(cls, functions: Functions, particle_dim: int | None, box: Box) -> Self:
        """As many waves as a model can afford. They can be evaluated once they have scales."""
        stride = particle_dim or functions.dim
        block = stride * (2 if functions.kinetic else 1)
        periods = (*box.lengths[:stride], *[math.inf] * block)[:block]
        most = _MOST_WAVES if stride == functions.dim else _MOST_WAVES // 2
        affordable = (n for n in range(2, _HIGHEST_DEGREE + 1) if _waves(block, n) <= most)
        degree = max(affordable, default=int(block <= _LARGEST_BLOCK))
        # One that takes the drift would cost two more evaluations of it at each step.
        cheap = [name for name, R in functions.observables.items() if arity(R) < 3]
        sizes = [math.prod(functions.shapes.get(name, ())) for name in cheap]
        if sum(sizes) > _MOST_WAVES:
            cheap, sizes = [], []
        return cls(stride, periods, degree, tuple(cheap), _waves(block, degree) + sum(sizes))

    @property
    def scale_count(self) -> int:
        return 2 * len(self.periods)

    def scales_around(self, states: Array) -> tuple[float, ...]:
        vectors = np.split(states, len(self.periods) // self.stride, axis=-1)
        points = np.hstack([vector.reshape(-1, self.stride) for vector in vectors])
        centre = (points.max(axis=0) + points.min(axis=0)) / 2
        extent = np.ptp(points, axis=0)  # zero for a coordinate with neither noise nor drift
        once_across = math.pi / (_MARGIN * np.where(extent > 0, extent, math.inf))
        rate = np.where(np.isfinite(self.periods), np.divide(math.tau, self.periods), once_across)
        return (*centre.tolist(), *rate.tolist())

    def compile(self, functions: Functions) -> CompiledBasis:
        cheap = {name: functions.observables[name] for name in self.observables}
        observe = compile_model(functions._replace(observables=cheap)).observe if cheap else None
        periodic = tuple(map(math.isfinite, self.periods))
        return _compile_waves(
            functions.dim, self.stride, periodic, self.degree, self.count, observe
        )


Basis = Given | Waves


def _waves(block: int, degree: int) -> int:
    return math.comb(block + degree, degree) - 1


def _factors(block: int, degree: int) -> np.ndarray:
    """For each wave, the rows of its factors in a table of 1 and then cos(kθᵢ), by i and k."""
    table = np.zeros((_waves(block, degree), min(block, degree)), np.intp)
    orders = range(1, degree + 1)
    waves = (wave for n in orders for wave in combinations_with_replacement(range(block), n))
    for row, wave in zip(table, waves, strict=True):
        places = [i * degree + k for i, k in Counter(wave).items()]
        row[: len(places)] = places
    return table


@jit
def _harmonics(sine: Lanes, cosine: Lanes, out: Vector) -> None:
    sin_k, cos_k = sine, cosine
    for k in range(len(out)):
        out[k] = cos_k if k % 2 else sin_k
        if k % 2:
            sin_k, cos_k = sin_k * cosine + cos_k * sine, cos_k * cosine - sin_k * sine


@compiled_once
def _compile_waves(
    dim: int, stride: int, periodic: tuple[bool, ...], degree: int, count: int, observe: Any
) -> CompiledBasis:
    block, is_periodic, any_periodic = len(periodic), np.array(periodic), any(periodic)
    places = np.arange(block) // stride * dim + np.arange(block) % stride  # velocities follow x
    factors = _factors(block, degree)
    waves, depth = factors.shape
    observed, observe = count - waves, observe or nothing

    def evaluate(
        x: Vector, scales: Vector, cosines: Vector, out: Vector, active: int, theta: int
    ) -> None:
        out[:] = 0.0
        cosines[0] = 1.0
        for start in range(0, dim if waves else 0, stride):
            for i in range(block):
                angle = (x[start + places[i]] - scales[i]) * scales[block + i]
                first = np.sin(angle)  # cos θ, unless the coordinate is periodic
                if any_periodic and is_periodic[i]:
                    _harmonics(first, np.cos(angle), rows(cosines, i * degree + 1, degree))
                    continue
                before, current = cosines[0], first
                for k in range(1, degree + 1):
                    cosines[i * degree + k] = current
                    before, current = current, 2 * first * current - before
            for wave in range(waves):
                product = cosines[factors[wave, 0]]
                for f in range(1, depth):
                    product *= cosines[factors[wave, f]]
                out[wave] += product
        observe(x, x, x, rows(out, waves, observed), active, theta)

    return CompiledBasis(_called(evaluate), count, scratch=1 + block * degree)


def _called(evaluate: Any) -> Any:
    """The kernel uses a basis in six places, and would be slow to compile with six copies."""
    return jit(evaluate, forceinline=False)
