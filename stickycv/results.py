"""What an estimator returns."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeAlias

import numpy as np
from scipy.special import stdtrit

from . import _arguments as check
from ._arguments import Array
from ._compiler.entries import entry_names
from ._runtime import display

Numbers: TypeAlias = Any  # a float, or an array for an observable that returns one
_SHARED = ("degrees_of_freedom", "times")  # the same for every entry of an array


class UnknownObservableError(KeyError, ValueError):
    """A missing key to a mapping, and bad input to its user."""

    __str__ = ValueError.__str__


def _equal(first: Any, second: Any) -> bool:
    """Field by field and bit for bit, leaving out the time that a run took."""
    if type(first) is not type(second):
        return False
    names = (f.name for f in fields(first) if f.compare)
    return all(_same(getattr(first, name), getattr(second, name)) for name in names)


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.array_equal(a, b)
    return bool(a == b)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """The response of one observable.

    If the observable returns an array, each number here is an array of that shape, and
    ``per_replica`` and the running estimates have that shape after their first axis.

    Attributes
    ----------
    value, stderr
        The estimate of the response per unit of η, and its standard error.
    degrees_of_freedom
        One less than the number of averages behind ``stderr``.
    asymptotic_variance, asymptotic_variance_stderr
        T times the variance of one replica's estimate, and the standard error of that.
    summand_variance, summand_variance_stderr
        The variance of a single R(X) − R(Y), or R(X) for NEMD, not divided by η. For Green–Kubo
        and the likelihood ratio it is that of (R − c) times the score, where c is the reference
        mean, or the value of R at the start if the model gives none.
    per_replica
        The estimate from each replica.
    times, running, running_stderr
        The estimate and its standard error had the run stopped at each of up to 128 times.
    """

    value: Numbers
    stderr: Numbers
    degrees_of_freedom: int
    asymptotic_variance: Numbers
    asymptotic_variance_stderr: Numbers
    summand_variance: Numbers
    summand_variance_stderr: Numbers
    per_replica: Array
    times: Array
    running: Array
    running_stderr: Array

    __eq__ = _equal

    def interval(self, level: float = 0.95) -> tuple[Numbers, Numbers]:
        """A confidence interval, from Student's t distribution."""
        if not 0 < (level := check.real("level", level)) < 1:
            raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level:g}")
        half = float(stdtrit(max(self.degrees_of_freedom, 1), (1 + level) / 2)) * self.stderr
        return self.value - half, self.value + half

    def __repr__(self) -> str:
        if not np.ndim(self.value):
            return f"{self.value:.6g} ± {self.stderr:.2g}"
        pairs = np.vectorize("{:.6g} ± {:.2g}".format)(self.value, self.stderr)
        return np.array2string(pairs, separator=", ").replace("'", "")

    @classmethod
    def _stack(cls, entries: list[Estimate], shape: list[int]) -> Estimate:
        def stacked(name: str) -> Numbers:
            array = np.stack([getattr(entry, name) for entry in entries], axis=-1)
            return array.reshape(*array.shape[:-1], *shape)

        varying = {name: stacked(name) for name in vars(entries[0]) if name not in _SHARED}
        return replace(entries[0], **varying)

    def _entry(self, position: int) -> Estimate:
        index = ..., *np.unravel_index(position, self.value.shape)
        parts = {name: part[index] for name, part in vars(self).items() if name not in _SHARED}
        entry: dict[str, Numbers] = {name: p if p.ndim else float(p) for name, p in parts.items()}
        return replace(self, **entry)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Mapping[str, Estimate]):
    """A mapping from the name of each observable to its :class:`Estimate`.

    One entry of an array can be looked up by a name like ``"profile[3]"``.

    Attributes
    ----------
    settings
        Every argument that affects the numbers, with the seed that was used.
    warnings
        Why the error bars cannot be trusted. Empty for a sound run.
    fraction_apart, fraction_apart_stderr
        The share of averaged steps with X ≠ Y. None when there is no Y.
    nemd
        For a pair whose model has ``reference_means``, the NEMD result from X alone.
    half_window
        For the two correlation estimators, the result with half the window.
    uncontrolled
        With ``controls``, the result that the same call gives without them.
    cpu_seconds
        The processor time of the steps, over all workers and without compilation.
    note
        If some function did not run in lanes: how much slower that was, why, and what to change.
    """

    _estimates: dict[str, Estimate]
    settings: Mapping[str, Any]
    warnings: tuple[str, ...]
    fraction_apart: float | None = None
    fraction_apart_stderr: float | None = None
    nemd: Result | None = None
    half_window: Result | None = None
    cpu_seconds: float = field(default=0.0, compare=False)
    note: str = field(default="", compare=False)
    uncontrolled: Result | None = None

    __eq__ = _equal

    @property
    def reliable(self) -> bool:
        """Whether the run passed every test of its error bars."""
        return not self.warnings

    @property
    def vectorized(self) -> bool:
        """Whether all functions ran in SIMD lanes; ``settings["lane_by_lane"]`` lists the rest.

        Of those, ``settings["in_python"]`` lists the ones that were not compiled.
        """
        return not self.settings["lane_by_lane"]

    def __getitem__(self, name: str) -> Estimate:
        if name in self._estimates:
            return self._estimates[name]
        for whole, estimate in self._estimates.items():
            if name in (names := entry_names(whole, np.shape(estimate.value))):
                return estimate._entry(names.index(name))
        valid = ", ".join(map(repr, self))
        raise UnknownObservableError(f"unknown observable {name!r}; choose from {valid}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one file, which :func:`load` reads."""
        from ._runtime import packing  # which imports this module

        packing.save(self, path)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)
