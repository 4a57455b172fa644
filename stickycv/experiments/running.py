"""Run a section's grid points into a folder, several at a time, and resume after a kill."""

from __future__ import annotations

import json
import shutil
import threading
import zlib
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import stickycv as sc
from stickycv.experiments.grid import LENGTHS, Point, Section, file_name
from stickycv.experiments.stored import (
    ReproduceError,
    read_arrays,
    read_run,
    write_arrays,
    write_run,
)

FRAMES = 125  # recorded over a staged point's burn-in, and again over its discard
Arrays = dict[str, np.ndarray]


def _manifest(folder: Path) -> dict[str, Any] | None:
    """The scale, seed and grid of a section's folder, if it has been begun."""
    path = folder / "settings.json"
    if not path.exists():
        return None
    try:
        found = json.loads(path.read_text())
        return {"scale": found["scale"], "seed": found["seed"], "grid": int(found.get("grid", 1))}
    except (ValueError, KeyError, TypeError) as error:
        raise ReproduceError(f"{path} is damaged or foreign") from error


def as_begun(section: Section, out: Path) -> Section:
    """The section with the grid that its folder in ``out`` was begun with."""
    manifest = _manifest(out / section.name)
    if manifest is None:
        return section
    if not 1 <= manifest["grid"] <= section.grid:
        raise ReproduceError(f"{out / section.name} has a grid that needs a later stickycv")
    return section.with_grid(manifest["grid"])


@dataclass
class Folder:
    """Where one section's results go, and how they are made.

    Finished points are files in the folder. Checkpoints and the stages of unfinished points
    are in its subfolder ``unfinished``.
    """

    path: Path
    scale: float
    seed: int
    grid: int
    command: str
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def unfinished(self) -> Path:
        return self.path / "unfinished"

    def pending(self, points: list[Point]) -> list[Point]:
        """The points still to run. Refuses a folder that holds anything made otherwise."""
        if manifest := _manifest(self.path):
            scale, seed = manifest["scale"], manifest["seed"]
            if (scale, seed) != (self.scale, self.seed):
                raise ReproduceError(
                    f"{self.path} holds results for --scale {scale:g} --seed {seed}, not "
                    f"--scale {self.scale:g} --seed {self.seed}; choose another --out"
                )
        elif self.path.exists() and any(self.path.iterdir()):
            raise ReproduceError(f"{self.path} holds other files; choose another --out")
        for point in points:
            if self._file(point).exists():
                about = read_run(self._file(point)).about
                wanted = json.loads(json.dumps([asdict(point), self._seed(point.name)]))
                if [about["point"], about["seed"]] != wanted:
                    raise ReproduceError(
                        f"{self._file(point)} was made with other settings; choose another --out"
                    )
        return [point for point in points if not self._file(point).exists()]

    def open(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        manifest = self.path / "settings.json"
        if not manifest.exists():
            settings = {"scale": self.scale, "seed": self.seed, "grid": self.grid}
            manifest.write_text(json.dumps(settings) + "\n")
        self.unfinished.mkdir(exist_ok=True)

    def close(self) -> None:
        shutil.rmtree(self.unfinished, ignore_errors=True)

    def run(
        self,
        point: Point,
        threads: int,
        executor: Executor | None,
        progress: Callable[[float], None],
    ) -> None:
        """Run one point, or the rest of it, and store it."""
        options, record, discarded = dict(point.options), {}, 0.0
        execution: dict[str, Any] = {"threads": threads, "executor": executor}
        if point.staged:
            discarded = options.get("discard", 0) / (options.get("discard", 0) + options["time"])
            # Reporting no progress still gives an interrupt its chance to stop the burn-in.
            record = self._burn_in(point, execution | {"progress": lambda _: progress(0.0)})
            options["x0"] = record.pop("states")
            if discarded:
                reporting = {"progress": lambda done: progress(discarded * done)}
                record |= self._discard(point, options["x0"], execution | reporting)
                options |= {"x0": record["x"], "y0": record.get("y")}
            options = {k: v for k, v in options.items() if k not in ("burn_in", "discard")}
        result = point.estimator(
            point.build_model(),
            **options,
            **execution,
            seed=self._seed(point.name),
            progress=lambda done: progress(discarded + (1 - discarded) * done),
            checkpoint=self._checkpoint(point.name),
        )
        about = {
            "name": point.name,
            "point": asdict(point),
            "scale": self.scale,
            "seed": self._seed(point.name),
            "version": sc.__version__,
            "command": self.command,
            "cpu_seconds": result.cpu_seconds,
        }
        write_run(self._file(point), result, about, record)

    def _file(self, point: Point) -> Path:
        return self.path / f"{point.name}.npz"

    def _checkpoint(self, name: str) -> Path:
        return self.unfinished / f"{name}.checkpoint"

    def _seed(self, name: str) -> list[int]:
        """Independent for each name, and unchanged when the grid gains or loses a point."""
        return [self.seed, zlib.crc32(f"{self.path.name}/{name}".encode())]

    def _burn_in(self, point: Point, execution: dict[str, Any]) -> Arrays:
        shared = {key: point.options.get(key, 0) for key in ("dt", "burn_in", "replicas")}
        name = file_name("start", point.model, **point.parameters, **shared)
        model = point.build_model()
        potential = model.potential or (lambda x: np.nan)

        def simulate() -> Arrays:
            frames = _frames(shared["burn_in"], shared["dt"])
            common = {"replicas": shared["replicas"], "seed": self._seed(name), **execution}
            paths = sc.simulate(
                model, "nemd", eta=0, checkpoint=self._checkpoint(name), **frames, **common
            )
            energy = np.array([[potential(x) for x in path] for path in paths.x])
            return {
                "states": paths.x[:, -1],
                "burn_in_times": paths.t,
                "energy": energy.mean(axis=0),
                "energy_stderr": energy.std(axis=0, ddof=1) / np.sqrt(len(energy)),
            }

        with self._lock:
            return self._stage(name, simulate)

    def _discard(self, point: Point, start: np.ndarray, execution: dict[str, Any]) -> Arrays:
        name = f"discard-{point.name}"
        options = {key: value for key, value in point.options.items() if key not in LENGTHS}
        options |= _frames(point.options["discard"], point.options["dt"])
        options |= {"x0": start, "seed": self._seed(name), **execution}

        def simulate() -> Arrays:
            paths = sc.simulate(
                point.build_model(), point.method, checkpoint=self._checkpoint(name), **options
            )
            if paths.y is None:
                return {"x": paths.x[:, -1]}
            return {
                "x": paths.x[:, -1],
                "y": paths.y[:, -1],
                "discard_times": paths.t,
                "distance": np.linalg.norm(paths.x - paths.y, axis=-1),
            }

        return self._stage(name, simulate)

    def _stage(self, name: str, simulate: Callable[[], Arrays]) -> Arrays:
        path = self.unfinished / f"{name}.npz"
        if not path.exists():
            write_arrays(path, simulate())
        return read_arrays(path)


def _frames(length: float, dt: float) -> dict[str, Any]:
    """Arguments for ``simulate`` that put the last frame on the last step."""
    steps = max(1, round(length / dt))
    every = max(1, steps // FRAMES)
    return {"dt": dt, "time": steps // every * every * dt, "every": every}
