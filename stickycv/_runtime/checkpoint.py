"""Save a run as it goes, and resume it only if it is the same run."""

import platform
import time
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from . import files
from .job import Block, Outcome

_INTERVAL_SECONDS = 10.0


class Checkpoint:
    """`settings` must match exactly; `samples` and `code` identify each function of the model."""

    def __init__(
        self,
        path: Path,
        settings: dict[str, Any],
        samples: dict[str, list[float]],
        code: dict[str, str],
    ) -> None:
        versions = [__version__, *platform.python_version_tuple()[:2]]
        self.path = path
        self.header: dict[str, Any] = {
            "settings": settings,
            "samples": samples,
            "code": code,
            "versions": versions,
        }
        self.due = 0.0

    def open(self, fresh: Outcome) -> Outcome:
        """The stored run, or `fresh` if there is none. An unwritable path fails here."""
        outcome = self._read(fresh) if self.path.exists() else fresh
        self.write(outcome)
        self.due = 0.0  # write again as soon as there is anything to keep
        return outcome

    def write(self, outcome: Outcome) -> None:
        blocks = outcome.blocks
        arrays = {
            "steps": np.array([block.step for block in blocks]),
            "heights": np.array([len(block.state) for block in blocks]),
            "states": np.concatenate([block.state for block in blocks]),
            "records": outcome.records,
        }
        header = {**self.header, "cpu_seconds": outcome.cpu_seconds}
        files.write(self.path, "checkpoint", header, arrays)
        self.due = time.monotonic() + _INTERVAL_SECONDS

    def _read(self, fresh: Outcome) -> Outcome:
        header, arrays = files.read(self.path, "checkpoint")
        with files.intact(self.path, "checkpoint"):
            differences = self._differences(header)
        if differences:
            raise ValueError(
                f"the checkpoint {self.path} belongs to another run: {'; '.join(differences)}. "
                "Restore those, or choose another path."
            )
        with files.intact(self.path, "checkpoint"):
            states = np.split(arrays["states"], np.cumsum(arrays["heights"])[:-1])
            parts = zip(fresh.blocks, arrays["steps"].tolist(), states, strict=True)
            blocks = [Block(block.first_replica, step, state) for block, step, state in parts]
            records = arrays["records"].reshape(fresh.records.shape)
            return Outcome(blocks, records, header["cpu_seconds"])

    def _differences(self, stored: dict[str, Any]) -> list[str]:
        ours, theirs = self.header["settings"], stored["settings"]
        names = [
            name for name in ours | theirs if not _same(name, ours.get(name), theirs.get(name))
        ]
        found = [f"{n} is {theirs.get(n)!r:.80} there and {ours.get(n)!r:.80} here" for n in names]
        if "x0" in names:
            return found  # the samples are taken around x0
        # Bytecode changes with Python, and a built-in model's with this package; its values do not.
        same_versions = stored["versions"] == self.header["versions"]
        for role, samples in self.header["samples"].items():
            before = stored["samples"].get(role, [])
            if (
                len(before) != len(samples)
                or not np.allclose(before, samples, rtol=1e-9, atol=1e-12)
                or (same_versions and stored["code"].get(role) != self.header["code"][role])
            ):
                found.append(f"the model's {role} differs")
        return found


def _same(name: str, ours: Any, theirs: Any) -> bool:
    """A computed start, such as the cluster's, can change in its last bit with NumPy's version."""
    if name == "x0" and np.shape(ours) == np.shape(theirs) != ():
        return np.allclose(ours, theirs, rtol=1e-15, atol=0)
    return bool(ours == theirs)


def stored_seed(path: Path) -> Any:
    """The seed of the run at `path`, if any, so that a call without a seed can resume."""
    if not path.exists():
        return None
    header, _ = files.read(path, "checkpoint")
    with files.intact(path, "checkpoint"):
        return header["settings"]["seed"]
