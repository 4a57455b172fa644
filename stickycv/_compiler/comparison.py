"""Plain Python is the meaning of a model. Compare its compiled functions with that.

No tolerance here is absolute. Each comes from how the function itself varies about the state.
"""

import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from copy import copy
from typing import Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._arguments import Array
from .compiling import compile_model
from .functions import DRIFT, FORCING, Functions, Role
from .inspection import Evaluator
from .parameters import CLOCK, ETA
from .plain import REPEATABLE, ChangedInputError, PlainModel, shown

T = TypeVar("T")
Evaluate = Callable[[Array], Array]  # from rows of points to rows of values

_NEIGHBOURS = 8  # pairs of opposite directions
_OF_THE_VARIATION = 1e-4  # a smaller share of how a function varies nearby is no difference
_LAST_PLACES = 64  # what rounding may do to a coordinate


class MiscompiledError(Exception):
    """Its arguments are the role that must run in plain Python, and the evidence."""


def faithfully(attempt: Callable[[Functions], T], functions: Functions) -> T:
    """Try again, for as long as that moves another function to plain Python."""
    while True:
        try:
            return attempt(functions)
        except MiscompiledError as error:
            role, evidence = error.args
        warnings.warn(
            f"the {role} {evidence}. Starting again with it in plain Python, which is slower. The "
            "usual cause is an integer that overflows, or a sum that loses most of its digits.",
            RuntimeWarning,
            stacklevel=2,
        )
        functions = functions._replace(in_python=functions.in_python | {role})


class Comparison:
    """Values lie side by side in a row, and `columns` gives those of each role."""

    def __init__(self, functions: Functions) -> None:
        self.plain, self.evaluate = PlainModel(functions), Evaluator(functions)
        self.columns, self.in_python = self.evaluate.columns, compile_model(functions).in_python
        self.precision = np.empty(self.evaluate.width)
        for role, columns in self.columns.items():
            # An observable may hold a large offset, beside which a real difference looks small.
            lenient = role.is_field or role in self.in_python
            self.precision[columns] = REPEATABLE if lenient else 1e-13

    def at(self, theta: Array) -> Self:
        """The same functions with other values of the parameters."""
        other = copy(self)
        other.plain = self.plain.at(theta)
        return other

    def force(self, values: Array) -> Array:
        """What moves a copy, from rows of values: b + ηF, times the rate of its clock."""
        theta, columns = self.plain.theta, self.columns
        return theta[CLOCK] * (values[:, columns[DRIFT]] + theta[ETA] * values[:, columns[FORCING]])

    def values(self, points: Array) -> Array:
        """As the kernel finds them, but NaN at a point where a function raises an exception."""
        with suppress(Exception):
            return self.evaluate(points, self.plain.theta)
        if len(points) == 1:
            return np.full((1, self.evaluate.width), np.nan)
        return np.concatenate([self.values(point[None]) for point in points])

    def close(self, one: Array, other: Array) -> NDArray[np.bool_]:
        """Entry by entry, whether two values are the same to the precision of their function."""
        size = np.minimum(np.abs(one), np.abs(other))
        close = (one == other) | (np.abs(one - other) <= self.precision * size)
        return close | (np.isnan(one) & np.isnan(other))

    def leeway(self, x: Array, length: float, evaluate: Evaluate | None = None) -> Array:
        """How far rounding may put each value at x out, as `evaluate` or else the kernel finds it.

        Terms may cancel, and x may lie on a jump, so rounding is judged by what it does to the
        function: over the last digits of x, and, in small part, over a distance `length`.
        """
        blur = _LAST_PLACES * np.spacing(np.abs(x) + length)
        near, far = (self._variation(x, radius, evaluate) for radius in (blur, length))
        return 4 * near + _OF_THE_VARIATION * far

    def differing_column(self, one: Array, other: Array, leeways: Iterable[Array]) -> int | None:
        """The first entry in which two rows of values differ by more than rounding explains.

        Give the leeway of each, as a sum may cancel exactly in one, and only nearly in the other.
        """
        agree = self.close(one, other)
        for leeway in leeways:
            if (agree := agree | (np.abs(one - other) <= leeway)).all():
                return None
        return int(agree.argmin())

    def role_of(self, column: int) -> Role:
        return next(role for role, at in self.columns.items() if at.start <= column < at.stop)

    def _variation(
        self, x: Array, radius: float | Array, evaluate: Evaluate | None = None
    ) -> Array:
        steps = radius * np.random.default_rng(0).standard_normal((_NEIGHBOURS, len(x)))
        values = (evaluate or self.values)(np.vstack([x, x + steps, x - steps]))
        changes = np.abs(values - values[0])
        return np.max(changes, axis=0, initial=0.0, where=np.isfinite(changes))

    def require_faithful(
        self, points: Array, values: Array, count: int, length: float, rng: np.random.Generator
    ) -> None:
        """Check the compiled `values` at `count` of the points."""
        for i in _most_telling(points, values, count, rng):
            x, found = points[i], values[i]
            if (expected := self._in_python(x)) is None or self.close(found, expected).all():
                continue
            self._require_repeatable(x, expected, length)
            for role in self.in_python:  # they are not compiled, and they do repeat
                expected[self.columns[role]] = found[self.columns[role]]
            leeways = (self.leeway(x, length, way) for way in (self.values, self._python_values))
            if (column := self.differing_column(found, expected, leeways)) is not None:
                raise MiscompiledError(
                    self.role_of(column),
                    f"gives {expected[column]:.9g} in Python but {found[column]:.9g} once "
                    f"compiled, at x = {shown(x)}",
                )

    def _python_values(self, points: Array) -> Array:
        unknown = np.full(self.evaluate.width, np.nan)
        return np.array([unknown if (row := self._in_python(x)) is None else row for x in points])

    def _in_python(self, x: Array) -> Array | None:
        """None where Python has no value: it stops at math.exp(1000), and Numba does not."""
        try:
            values = self.plain.values(x)
        except ChangedInputError:
            raise
        except ValueError:
            return None
        row = np.empty(self.evaluate.width)
        for role, columns in self.columns.items():
            row[columns] = values[role].ravel()
        return row

    def _require_repeatable(self, x: Array, first: Array, length: float) -> None:
        repeats = [again for _ in range(3) if (again := self._in_python(x)) is not None]
        if self.close(first, np.reshape(repeats, (-1, len(first)))).all():
            return
        scatter = np.ptp([first, *repeats], axis=0)
        size = np.abs(first) + self._variation(x, length)
        for role, columns in self.columns.items():
            if scatter[columns].max() > 10 * REPEATABLE * size[columns].max():
                raise ValueError(
                    f"{role} must depend on x alone, but two calls at x = {shown(x)} gave two "
                    "results: it draws random numbers, or remembers earlier calls."
                )


def evaluate_faithfully(functions: Functions, states: Array, x0: Array) -> dict[Role, Array]:
    """Each function's values at states of shape (..., width), after a check of some of them."""
    PlainModel(functions).require_sound_at("x0", x0)
    points = states.reshape(-1, states.shape[-1])

    def attempt(functions: Functions) -> dict[Role, Array]:
        comparison = Comparison(functions)
        values = comparison.evaluate(points)
        length = 0.01 * float(np.abs(points[:, : len(x0)] - x0).max(initial=0.0))
        count = min(max(128 // functions.dim, 4), 16)
        with np.errstate(all="ignore"):
            comparison.require_faithful(points, values, count, length, np.random.default_rng(0))
        return {
            role: values[:, columns].reshape(states.shape[:-1] + functions.shape_of(role))
            for role, columns in comparison.columns.items()
        }

    return faithfully(attempt, functions)


def _most_telling(points: Array, values: Array, count: int, rng: np.random.Generator) -> list[int]:
    """A third are the points furthest out, or without finite values. The rest are random."""
    if len(points) <= count:
        return list(range(len(points)))
    offsets = np.abs(points - points.mean(axis=0))
    oddness = np.fmax.reduce(offsets / offsets.mean(axis=0), axis=1)
    oddness[~np.isfinite(values).all(axis=1)] = np.inf
    odd = max(count // 3, 1)
    order = np.argpartition(-oddness, odd)
    return [*order[:odd], *order[rng.integers(odd, len(points), count - odd)]]
