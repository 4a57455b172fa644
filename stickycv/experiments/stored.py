"""Stored runs, and ways to pick among them, pool them and compare them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Array, choice
from .._storage import files
from ..loading import unpack
from ..results import Result, pack

RESULTS = Path(__file__).parent / "results"

MEASURES = {  # each measured number of an estimate, and the name of its standard error
    "value": "stderr",
    "asymptotic_variance": "asymptotic_variance_stderr",
    "summand_variance": "summand_variance_stderr",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Run(Result):
    """A :class:`~stickycv.Result` that says where it came from.

    Its ``settings`` include the model's parameters, and its series are in single precision.

    Attributes
    ----------
    provenance
        The ``command`` that made it, and its ``version``, ``scale``, ``seed``, ``name`` and grid
        ``point``.
    record
        For the cluster, arrays from before the averaging: the mean ``energy`` and its
        ``energy_stderr`` at the ``burn_in_times``; each pair's ``distance`` at the
        ``discard_times``; and the pairs ``x``, ``y`` with which the averaging began.
    """

    provenance: Mapping[str, Any]
    record: Mapping[str, Array]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result with its provenance and record."""
        arrays: dict[str, Array] = {}
        header = {"result": pack(self, arrays), "provenance": self.provenance}
        # Single precision is far finer than any error bar, and halves the files.
        compact = {key: np.float32(array) for key, array in {**arrays, **self.record}.items()}
        header["record"] = list(self.record)
        files.write(files.as_path("path", path), "result", header, compact)


def as_run(
    result: Result, provenance: Mapping[str, Any], record: Mapping[str, Array], **settings: Any
) -> Run:
    """Give a result, and each one within it, a provenance, a record and further settings."""
    parts: dict[str, Any] = {
        name: as_run(part, provenance, record, **settings) if isinstance(part, Result) else part
        for name, part in vars(result).items()
    }
    parts["settings"] = {**result.settings, **settings}
    return Run(**parts, provenance=provenance, record=record)


def read_run(path: Path) -> Run:
    with files.opened(path, "result") as (header, arrays):
        if "provenance" not in header:
            raise ValueError(f"{path} was not written by 'stickycv reproduce'")
        with files.intact(path, "result"):
            keys = ("name", "point", "scale", "seed", "version", "command")
            provenance = {key: header["provenance"][key] for key in keys}
            record = {name: arrays[name] for name in header["record"]}
            return as_run(unpack(header["result"], arrays), provenance, record)


def load(*sections: str | os.PathLike[str]) -> Stored:
    """Read the runs of one or more sections.

    A name, such as ``"harmonic"``, stands for the book's runs, which come with the package. Any
    other string or path is a folder that ``stickycv reproduce`` made, such as ``"runs/harmonic"``.
    """
    shipped = sorted(path.name for path in RESULTS.iterdir() if path.is_dir())
    runs: dict[str, Run] = {}
    for section in sections:
        folder = RESULTS / str(section) if section in shipped else files.as_path("section", section)
        paths = sorted(folder.glob("[!.]*.npz"))  # macOS leaves a "._" file beside each
        if not paths:
            raise ValueError(f"there are no stored runs in {folder}; the book's are {shipped}")
        for path in paths:
            run = read_run(path)
            # Runs with one seed are not independent, and pooling them would shrink the error.
            if runs.setdefault(f"{run.provenance['seed']}", run) is not run:
                raise ValueError(f"{path} has the same seed as another of the runs")
    return Stored(runs.values())


class Stored(tuple[Any, ...]):
    """A tuple of runs. Any results will do, but only a :class:`Run` has a scale."""

    @property
    def scale(self) -> float:
        """The ``--scale`` at which the runs were made."""
        scales = {run.provenance["scale"] for run in self}
        if len(scales) != 1:
            raise ValueError(f"these runs have no one scale, but {sorted(scales)}")
        return scales.pop()

    def select(self, method: str | None = None, **where: Any) -> Stored:
        """The runs of a method whose settings match, by increasing η.

        Each of ``where`` is a value, or a function that accepts or rejects one. Where NEMD was not
        run by itself it is, as in the paper, the X of the synchronous runs.
        """

        def matches(run: Result, key: str, wanted: Any) -> bool:
            found = run.settings.get(key)
            return found is not None and (wanted(found) if callable(wanted) else found == wanted)

        wanted = where | ({"method": method} if method else {})
        runs = [run for run in self if all(matches(run, *item) for item in wanted.items())]
        if method == "nemd" and not runs:
            return self.select("synchronous", **where).part("nemd")
        return Stored(sorted(runs, key=lambda run: run.settings.get("eta", 0)))

    def one(self, method: str, **where: Any) -> Run:
        """The only run that :meth:`select` finds."""
        if len(runs := self.select(method, **where)) != 1:
            raise LookupError(f"{len(runs)} stored {method} runs match {where}; expected one")
        return runs[0]

    def part(self, name: str) -> Stored:
        """The result of this name within each run that has one, such as ``"half_window"``.

        ``"nemd"`` gives the X of every pair, and the runs of NEMD itself.
        """
        parts = (run if run.settings["method"] == name else getattr(run, name) for run in self)
        return Stored(part for part in parts if part is not None)

    def pooled(self, observable: str, measure: str = "value") -> tuple[float, float]:
        """The mean of a measure over these independent runs, and its standard error.

        The measure is ``"value"``, ``"asymptotic_variance"`` or ``"summand_variance"``. Values are
        weighted by their precision. Variances are weighted by the number of averages behind them,
        since their own error bars would favour those that came out low.
        """
        if not self:
            raise LookupError("there are no runs to pool")
        names = measure, MEASURES[choice("measure", measure, MEASURES)], "degrees_of_freedom"
        mean, error, dof = np.array([[getattr(r[observable], n) for r in self] for n in names])
        precise = measure == "value" and error.all() and np.isfinite(error).any()
        weights = error**-2 if precise else dof + 1
        used, weights = weights > 0, weights / weights.sum()
        return float(weights @ mean), float(np.linalg.norm(weights[used] * error[used]))

    def curve(
        self, method: str, observable: str, measure: str = "value", x: str = "eta", **where: Any
    ) -> tuple[Array, Array, Array]:
        """Three arrays: the setting ``x``, the pooled measure there, and its standard error."""
        runs = self.select(method, **where)
        xs = sorted({run.settings[x] for run in runs})
        rows = [(at, *runs.select(**{x: at}).pooled(observable, measure)) for at in xs]
        at, mean, stderr = np.reshape(rows, (-1, 3)).T
        return at, mean, stderr


def agree(a: ArrayLike, a_stderr: ArrayLike, b: ArrayLike, b_stderr: ArrayLike = 0.0) -> bool:
    """Whether two independent measurements are within four standard errors of each other."""
    return bool(np.all(np.abs(np.subtract(a, b)) < 4 * np.hypot(a_stderr, b_stderr)))
