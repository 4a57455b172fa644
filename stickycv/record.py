"""What a run hands to its summary: a reading of its running totals at each of some marks.

Totals are never cleared. The sum over a batch is the difference of two readings, and two batches
merge when the reading between them is dropped. So no total depends on where the marks are, and a
run that is carried on to a greater length ends with the very bits of an unbroken one.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from ._arguments import Array
from ._compiler.functions import CONTROLS, Role
from ._entries import Entry
from ._version import __version__
from .errorbars import Series
from .process import Process
from .verdicts import Verdict

Totals = TypeVar("Totals")
Reporter = AbstractContextManager[Callable[[float], Any]]  # to be called with the fraction done

_MOST_BATCHES = 256
_FEWER_BATCHES = 64  # the most for a short run, or for one whose readings would be bulky
_SHORT_BATCH = 32  # steps
BULKY = 2**25  # numbers in all the readings


@dataclass(frozen=True)
class Marks:
    """The steps, counted from the first one recorded, at which a reading is taken.

    They are 0, the multiples of the `spacing`, and the `end`. Only a checkpoint of 0.3.0 or
    earlier has a spacing that is no whole number. Its multiples are rounded down.
    """

    spacing: Fraction
    end: int

    @classmethod
    def of_batches(cls, steps: int, numbers_per_mark: int) -> Self:
        """The spacing is a power of two that never shrinks as a run grows, so batches can merge."""
        affordable = min(max(BULKY // numbers_per_mark, _FEWER_BATCHES), _MOST_BATCHES)
        shortest = max(steps / affordable, min(steps / _FEWER_BATCHES, _SHORT_BATCH))
        return cls(_doubled_to(Fraction(1), shortest), steps)

    def continuing(self, held: Self) -> Self:
        """Marks like these, for a run that already has readings at the `held` ones."""
        return replace(self, spacing=_doubled_to(held.spacing, self.spacing))

    def __len__(self) -> int:
        return math.ceil(self.end / self.spacing) + 1

    def multiples_by(self, step: int) -> int:
        """How many multiples of the spacing, from 0 on, lie at or before this step."""
        return math.ceil((step + 1) / self.spacing)

    def taken_by(self, step: int) -> int:
        """How many readings a run has at this step. It takes the first as it leaves step 0."""
        if step <= 0:
            return 0
        return len(self) if step >= self.end else self.multiples_by(step)

    def steps(self, first: int, last: int) -> NDArray[np.int64]:
        """The marks numbered first, ..., last − 1."""
        k = np.arange(first, last, dtype=np.int64)
        whole, remainder = divmod(self.spacing.numerator, self.spacing.denominator)
        return np.minimum(k * whole + k * remainder // self.spacing.denominator, self.end)


def _doubled_to(spacing: Fraction, least: float | Fraction) -> Fraction:
    while spacing < least:
        spacing *= 2
    return spacing


@dataclass(frozen=True, eq=False)
class Record(Generic[Totals]):
    """A run so far. `readings` names the totals, each of shape (replicas, marks, rows)."""

    process: Process
    readings: Totals
    marks: Marks
    arguments: dict[str, Any]  # all that affects the numbers, for the user to read
    lane_by_lane: tuple[Role, ...]
    in_python: tuple[Role, ...]
    verdicts: tuple[Verdict, ...]  # those that the totals could not show
    while_fitting: Callable[[], Reporter]  # keeps the user informed through a long regression

    @property
    def settings(self) -> dict[str, Any]:
        return self.arguments | {
            "lane_by_lane": list(map(str, self.lane_by_lane)),
            "in_python": list(map(str, self.in_python)),
            "version": __version__,
        }

    def without_controls(self) -> Self:
        """The record as the same call without controls would describe it."""
        return replace(
            self,
            arguments={name: value for name, value in self.arguments.items() if name != "controls"},
            lane_by_lane=tuple(role for role in self.lane_by_lane if role != CONTROLS),
            in_python=tuple(role for role in self.in_python if role != CONTROLS),
        )

    @cached_property
    def _edges(self) -> NDArray[np.int64]:
        """The marks that bound batches. A last batch under half a spacing joins its neighbour."""
        edges = np.arange(len(self.marks))
        before, end = self.marks.steps(len(edges) - 2, len(edges)).tolist()
        return np.delete(edges, -2) if before and 2 * (end - before) < self.marks.spacing else edges

    @cached_property
    def lengths(self) -> Array:
        """The steps in each batch."""
        return np.diff(self.marks.steps(0, len(self.marks))[self._edges]).astype(np.float64)

    def sums(self, readings: Array) -> Array:
        """What a total gained in each batch, of shape (replicas, batches, rows)."""
        with np.errstate(invalid="ignore"):  # ∞ − ∞, in a control that will be dropped
            return np.diff(readings[:, self._edges], axis=1)

    def at_batch_ends(self, readings: Array) -> Array:
        """For rows that hold a present value, and no total."""
        return readings[:, self._edges[1:]]

    def by_entry(self, sums: Array) -> dict[Entry, Series]:
        """For batch sums that have a row for each entry of the observables."""
        return {
            entry: Series(np.ascontiguousarray(sums[..., j]), self.lengths)
            for j, entry in enumerate(self.process.entries)
        }
