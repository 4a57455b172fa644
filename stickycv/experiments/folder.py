"""A section's folder: what it holds, and how a grid point is run into it or resumed."""

import json
import shutil
import threading
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import AcquireReturnProxy, FileLock, Timeout

import stickycv as sc

from .._storage import files
from .grid import LENGTHS, Point, Section, file_name
from .stored import as_run, read_run

FRAMES = 125  # recorded over a staged point's burn-in, and again over its discard
Arrays = dict[str, Any]

_ABANDONED_MINUTES = 10  # a command at work writes a checkpoint every ten seconds


def _lock(path: Path) -> AcquireReturnProxy:
    """The system frees a lock however its process ends, but a file system may offer none.

    The lock is then a file that names its owner, and outlasts one that is killed on another host.
    """
    with suppress(Timeout):
        return FileLock(path).acquire(timeout=0)
    busy = f"another stickycv command is working in {path.parent}"
    if not path.stat().st_size:
        raise ValueError(f"{busy}, and holds the lock {path}")
    # A folder's time is that at which a file in it was last made or renamed.
    last_sign = max(p.stat().st_mtime for p in (path, path.parent, *path.parent.glob("unfinished")))
    if time.time() - last_sign > 60 * _ABANDONED_MINUTES:
        path.unlink(missing_ok=True)
        return _lock(path)
    raise ValueError(
        f"{busy}, or was killed there. If none is running, delete {path}, or wait until the "
        f"folder has been idle for {_ABANDONED_MINUTES} minutes"
    )


class Folder:
    """The runs of one section, each in a file, and their scale, seed and grid in settings.json.

    Checkpoints and the stages of unfinished points are in the subfolder ``unfinished``. With no
    `scale`, the folder is only to be read.
    """

    def __init__(self, section: Section, out: Path, scale: float | None, seed: int = 0) -> None:
        self.section, self.scale, self.seed = section, scale, seed
        self.path = out / section.name
        self._manifest, self._unfinished = self.path / "settings.json", self.path / "unfinished"
        self._burning_in = threading.Lock()
        self._inspect()

    def _inspect(self) -> None:
        """Find the grid that the folder was begun with. Refuse one that was made otherwise."""
        self.grid = len(self.section.grids)
        if self._manifest.exists():
            text = self._manifest.read_bytes()
            with files.intact(self._manifest, "settings file"):
                found = json.loads(text)
                scale, seed = float(found["scale"]), found["seed"]
                self.grid = int(found.get("grid", 1))
            if self.scale is not None and (scale, seed) != (self.scale, self.seed):
                raise ValueError(
                    f"{self.path} holds results for --scale {scale:g} --seed {seed}, not "
                    f"--scale {self.scale:g} --seed {self.seed}; choose another --out"
                )
            if not 1 <= self.grid <= len(self.section.grids):
                raise ValueError(f"{self.path} has a grid that needs a later stickycv")
        elif self.scale and any(not p.match("stickycv-*.tmp") for p in self.path.glob("[!.]*")):
            raise ValueError(f"{self.path} holds other files; choose another --out")
        self.points = [p.scaled(self.scale or 1) for p in self.section.grids[self.grid - 1]]

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other commands out."""
        self.path.mkdir(parents=True, exist_ok=True)
        with _lock(self.path / ".lock"):
            self._inspect()  # again, since another command may have come and gone
            if not self._manifest.exists():
                text = json.dumps({"scale": self.scale, "seed": self.seed, "grid": self.grid})
                files.replace(self._manifest, lambda file: file.write(f"{text}\n".encode()))
            yield

    def pending(self) -> list[Point]:
        """The points still to run."""
        for point in self.points:
            if self._file(point).exists():
                made = read_run(self._file(point)).provenance
                wanted = json.loads(json.dumps([point.description, self._seed(point.name)]))
                if [made["point"], made["seed"]] != wanted:
                    raise ValueError(
                        f"{self._file(point)} was made with other settings; choose another --out"
                    )
        return [point for point in self.points if not self._file(point).exists()]

    def tidy(self) -> None:
        """Once every point is stored, remove the stages, and the drafts of killed commands."""
        shutil.rmtree(self._unfinished, ignore_errors=True)
        for pattern in ("stickycv-*.tmp", f".{'[0-9a-f]' * 32}.tmp"):  # ours, and 0.2.0's
            for draft in self.path.glob(pattern):
                draft.unlink(missing_ok=True)

    def run(
        self, point: Point, command: str, progress: Callable[[float], None], **execution: Any
    ) -> None:
        """Run one point, or the rest of it, and store it."""
        self._unfinished.mkdir(exist_ok=True)
        options, record, discarded = dict(point.options), {}, 0.0
        if point.staged:
            del options["burn_in"]
            discard = options.pop("discard", 0)
            discarded = discard / (discard + options["time"])
            # Reporting no progress still gives an interrupt its chance to stop the burn-in.
            record = self._burn_in(point, progress=lambda _: progress(0.0), **execution)
            options["x0"] = record.pop("states")
            if discard:
                execution["progress"] = lambda done: progress(discarded * done)
                record |= self._discard(point, x0=options["x0"], **execution)
                options |= {"x0": record["x"], "y0": record["y"] if point.paired else None}
        execution["progress"] = lambda done: progress(discarded + (1 - discarded) * done)
        result = point.estimate(**options, **execution, **self._own(point.name))
        result = replace(result, settings={**result.settings, **point.description["options"]})
        provenance = {
            "name": point.name,
            "point": point.description,
            "scale": self.scale,
            "seed": self._seed(point.name),
            "version": sc.__version__,
            "command": command,
        }
        as_run(result, provenance, record, **point.settings).save(self._file(point))

    def _file(self, point: Point) -> Path:
        return self.path / f"{point.name}.npz"

    def _seed(self, name: str) -> list[int]:
        """Independent for each name, and unchanged when the grid gains or loses a point."""
        return [self.seed, zlib.crc32(f"{self.section.name}/{name}".encode())]

    def _own(self, name: str) -> dict[str, Any]:
        return {"seed": self._seed(name), "checkpoint": self._unfinished / f"{name}.checkpoint"}

    def _burn_in(self, point: Point, **execution: Any) -> Arrays:
        shared = {key: point.options[key] for key in ("dt", "burn_in", "replicas")}
        name = file_name("start", point.model, **point.parameters, **shared)
        potential = point.build_model().potential or (lambda x: np.nan)

        def keep(paths: sc.Paths) -> Arrays:
            energy = np.array([[potential(x) for x in path] for path in paths.x])
            return {
                "states": paths.x[:, -1],
                "burn_in_times": paths.t,
                "energy": energy.mean(axis=0),
                "energy_stderr": energy.std(axis=0, ddof=1) / np.sqrt(len(energy)),
            }

        with self._burning_in:
            return self._stage(name, point, "burn_in", keep, method="nemd", eta=0, **execution)

    def _discard(self, point: Point, **arguments: Any) -> Arrays:
        def keep(paths: sc.Paths) -> Arrays:
            if paths.y is None:
                return {"x": paths.x[:, -1]}
            return {
                "x": paths.x[:, -1],
                "y": paths.y[:, -1],
                "discard_times": paths.t,
                "distance": np.linalg.norm(paths.x - paths.y, axis=-1),
            }

        others = (*LENGTHS, "dt", "replicas", "controls")  # controls change no path
        arguments |= {key: value for key, value in point.options.items() if key not in others}
        name = f"discard-{point.name}"
        return self._stage(name, point, "discard", keep, method=point.method, **arguments)

    def _stage(
        self, name: str, point: Point, length: str, keep: Callable[..., Mapping], **arguments: Any
    ) -> Arrays:
        """What `keep` takes from the paths over one of a point's lengths, simulated only once."""
        path = self._unfinished / f"{name}.npz"
        if not path.exists():
            dt, replicas = point.options["dt"], point.options["replicas"]
            steps = max(1, round(point.options[length] / dt))
            every = max(1, steps // FRAMES)  # and the last frame falls on the last step
            arguments |= {"dt": dt, "time": steps // every * every * dt, "every": every}
            paths = sc.simulate(
                point.build_model(), replicas=replicas, **arguments, **self._own(name)
            )
            files.write(path, "stage", {}, keep(paths))
        with files.opened(path, "stage") as (_, arrays), files.intact(path, "stage"):
            return {name: arrays[name] for name in arrays if name != "header"}
