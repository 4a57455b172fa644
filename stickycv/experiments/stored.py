"""Stored runs: one small ``.npz`` file per grid point, and a way to pick among them."""

from __future__ import annotations

import csv
import json
import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

import stickycv as sc
from stickycv._runtime.files import replacing

FORMAT = 1
MEASURES = {  # each measured number of an estimate, and the name of its standard error
    "value": "stderr",
    "asymptotic_variance": "asymptotic_variance_stderr",
    "summand_variance": "summand_variance_stderr",
}
NUMBERS = tuple(name for pair in MEASURES.items() for name in pair)
SERIES = ("per_replica", "times", "running", "running_stderr")


class ReproduceError(Exception):
    """A fault that the user can mend, explained in one line."""


@dataclass(frozen=True)
class Run:
    """A finished grid point. It reads like a ``Result``: ``run["mobility"].stderr``.

    ``about`` has the settings, seed, version, command, warnings and CPU seconds. ``arrays`` has
    the estimates' series and, for a staged point, the record of its burn-in and discard.
    """

    about: Mapping[str, Any]
    arrays: Mapping[str, np.ndarray]
    part: str = "main"

    def __getitem__(self, observable: str) -> SimpleNamespace:
        prefix = f"{self.part}/{observable}"
        series = {name: self.arrays[f"{prefix}/{name}"] for name in SERIES}
        return SimpleNamespace(**self._result["estimates"][observable], **series)

    @property
    def _result(self) -> Mapping[str, Any]:
        return self.about["results"][self.part]

    @property
    def method(self) -> str:
        return "nemd" if self.part == "nemd" else self.about["point"]["method"]

    @property
    def settings(self) -> dict[str, Any]:
        """The model's name and parameters, the method and its options, in one dictionary."""
        point = self.about["point"]
        names = {"model": point["model"], "method": self.method}
        return {**names, **point["parameters"], **point["options"]}

    @property
    def observables(self) -> list[str]:
        return list(self._result["estimates"])

    @property
    def fraction_apart(self) -> float | None:
        return self._result["fraction_apart"]

    @property
    def fraction_apart_stderr(self) -> float | None:
        return self._result["fraction_apart_stderr"]

    @property
    def warnings(self) -> list[str]:
        return self._result["warnings"]

    @property
    def cpu_seconds(self) -> float:
        return self.about["cpu_seconds"]

    @property
    def nemd(self) -> Run | None:
        """The NEMD estimator from the X of this run, whose ``cpu_seconds`` it inherits."""
        return replace(self, part="nemd") if "nemd" in self.about["results"] else None

    @property
    def half_window(self) -> Run | None:
        return replace(self, part="half_window") if "half_window" in self.about["results"] else None


@dataclass(frozen=True)
class Stored:
    """The finished runs of one section."""

    runs: list[Run]

    @property
    def scale(self) -> float:
        return self.runs[0].about["scale"]

    def select(self, method: str, **where: Any) -> list[Run]:
        """The runs of a method whose settings match, by increasing η.

        Where NEMD was not run by itself, it is the X of the synchronous runs.
        """
        runs = [
            run
            for run in self.runs
            if run.method == method and where.items() <= run.settings.items()
        ]
        if method == "nemd" and not runs:
            runs = [run.nemd for run in self.select("synchronous", **where) if run.nemd]
        return sorted(runs, key=lambda run: run.settings.get("eta", 0))

    def one(self, method: str, **where: Any) -> Run:
        runs = self.select(method, **where)
        if len(runs) != 1:
            raise LookupError(f"{len(runs)} stored {method} runs match {where}; expected one")
        return runs[0]

    def curve(
        self, method: str, observable: str, measure: str = "value", x: str = "eta", **where: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The setting ``x``, one of ``MEASURES`` and its standard error, over matching runs."""
        runs = sorted(self.select(method, **where), key=lambda run: run.settings[x])
        return (
            np.array([run.settings[x] for run in runs]),
            np.array([getattr(run[observable], measure) for run in runs]),
            np.array([getattr(run[observable], MEASURES[measure]) for run in runs]),
        )

    def write_csv(self, path: Path) -> None:
        """One row for each run and observable."""
        methods = sorted({run.method for run in self.runs} | {"nemd"})
        runs = [run for method in methods for run in self.select(method)]
        settings = list(dict.fromkeys(key for run in runs for key in run.settings))
        rows = [
            {
                **{key: run.settings.get(key) for key in settings},
                "observable": observable,
                **{name: getattr(run[observable], name) for name in NUMBERS},
                "fraction_apart": run.fraction_apart,
                "fraction_apart_stderr": run.fraction_apart_stderr,
                "reliable": not run.warnings,
                "cpu_seconds": run.cpu_seconds,
                "file": run.about["name"] + ".npz",
            }
            for run in runs
            for observable in run.observables
        ]
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
            writer.writeheader()
            for row in rows:
                writer.writerow({k: f"{v:.6g}" if type(v) is float else v for k, v in row.items()})


def load(folder: str | os.PathLike[str]) -> Stored:
    """Read the finished runs in a section's folder, such as ``book/results/harmonic``."""
    runs = [read_run(path) for path in sorted(Path(folder).glob("*.npz"))]
    if not runs:
        raise ReproduceError(f"there are no stored runs in {folder}")
    return Stored(runs)


def read_run(path: Path) -> Run:
    arrays = read_arrays(path)
    if "about" not in arrays:
        raise ReproduceError(f"{path} was not written by 'stickycv reproduce'")
    about = json.loads(arrays.pop("about").item())
    if about["format"] > FORMAT:
        raise ReproduceError(f"{path} needs stickycv {about['version']} or later")
    return Run(about, arrays)


def write_run(
    path: Path, result: sc.Result, about: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Keep what a figure or a table could need of a result, and of the results within it."""
    parts = {"main": result, "nemd": result.nemd, "half_window": result.half_window}
    summaries, series = {}, dict(arrays)
    for label, part in parts.items():
        if part is None:
            continue
        estimates = {}
        for name in part:
            estimates[name] = {key: float(getattr(part[name], key)) for key in NUMBERS}
            series |= {f"{label}/{name}/{key}": getattr(part[name], key) for key in SERIES}
        summaries[label] = {
            "estimates": estimates,
            "fraction_apart": part.fraction_apart,
            "fraction_apart_stderr": part.fraction_apart_stderr,
            "warnings": list(part.warnings),
        }
    text = json.dumps({"format": FORMAT, **about, "results": summaries})
    # Single precision is far finer than any error bar, and halves the files.
    compact = {key: np.asarray(array, np.float32) for key, array in series.items()}
    write_arrays(path, {"about": np.array(text.encode()), **compact})


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with path.open("rb") as file:
            return dict(np.load(file, allow_pickle=False))
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ReproduceError(f"{path} is damaged or foreign; move it away to redo it") from error


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        np.savez_compressed(file, **arrays)
