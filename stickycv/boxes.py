"""Periodic boxes (Chapter 13). A coupling never sees one: Y is kept at its image nearest to X."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._arguments import Array
from ._compiler.compiling import compiled_once
from ._compiler.simd import Vector, jit
from ._compiler.simd.jit import nothing


@dataclass(frozen=True)
class Box:
    """The period of each coordinate, or no lengths at all for open space."""

    lengths: tuple[float, ...] = ()

    @property
    def periods(self) -> Array:
        """The lengths, with zero in place of infinity."""
        return np.where(np.isfinite(self.lengths), self.lengths, 0.0)

    def wrap(self, z: Array) -> Array:
        """The minimum image: z, moved by whole periods into [−L/2, L/2]."""
        return z - self.periods * np.rint(z / self.lengths) if self.lengths else z

    def compiled(self) -> Any:
        """`fold(x, y, x_shift, y_shift)` moves x into the box, and y to its image nearest to x.

        A shift that has rows gains what its copy loses, so that their sum is unwrapped.
        """
        return _compile_fold(self) if self.lengths else nothing


@compiled_once
def _compile_fold(box: Box) -> Any:
    period, inverse = box.periods, 1 / np.array(box.lengths)

    def fold(x: Vector, y: Vector, x_shift: Vector, y_shift: Vector) -> None:
        for i in range(len(x)):
            folded = x[i] - period[i] * np.rint(x[i] * inverse[i])
            if len(x_shift):
                x_shift[i] += x[i] - folded
            x[i] = folded
            folded = y[i] - period[i] * np.rint((y[i] - x[i]) * inverse[i])
            if len(y_shift):
                y_shift[i] += y[i] - folded
            y[i] = folded

    return jit(fold)
