"""Save a run as it goes, and resume it only if it is the same run."""

import platform
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._compiler.comparison import MiscompiledError
from .._version import __version__
from . import files
from .audit import Audit
from .identity import differing_roles, differing_roles_of_format_1, identify
from .kernel import kernel_for
from .run import Block, Outcome, Run

_BLOCKS_AUDITED = 12
_INTERVAL_SECONDS = 10.0
_RETRY_SECONDS = (0.05, 0.25)  # a virus scanner or a backup lets go of a file in about this time


class Checkpoint:
    """The settings must match exactly. So must the functions, as far as can be told."""

    def __init__(self, path: Path, run: Run) -> None:
        self.path, self.run = path, run
        self.header: dict[str, Any] = {
            "settings": run.settings,
            "functions": identify(run),
            "demoted": sorted(run.functions.in_python),
            "versions": [__version__, *platform.python_version_tuple()[:2]],
        }
        self.due, self.failing = 0.0, False

    def open(self, outcome: Outcome) -> None:
        """Fill `outcome` from the file. A new path that cannot be written fails here, early."""
        if self.path.exists():
            self._read(outcome)
        else:
            self._write(outcome)

    def keep(self, outcome: Outcome) -> None:
        """Write the file if that can be done. The run is worth more than its checkpoint."""
        try:
            self._write(outcome)
            self.failing = False
        except OSError as error:
            if not self.failing:
                warnings.warn(
                    f"{error}. The run goes on and will try again; until then, an interruption "
                    "loses the work since the last checkpoint.",
                    RuntimeWarning,
                    stacklevel=2,
                )
            self.failing = True
        self.due = time.monotonic() + _INTERVAL_SECONDS

    def _write(self, outcome: Outcome) -> None:
        header = {**self.header, "cpu_seconds": outcome.cpu_seconds}
        arrays = {
            "steps": np.array([block.step for block in outcome.blocks]),
            "heights": np.array([len(block.state) for block in outcome.blocks]),
            "states": np.concatenate([block.state for block in outcome.blocks]),
            "records": outcome.records,
        }
        for pause in _RETRY_SECONDS:
            try:
                return files.write(self.path, "checkpoint", header, arrays)
            except OSError:
                time.sleep(pause)
        files.write(self.path, "checkpoint", header, arrays)

    def _read(self, outcome: Outcome) -> None:
        header, arrays = files.read(self.path, "checkpoint")
        with files.intact(self.path, "checkpoint"):
            differences = self._differences(header)
        if differences:
            raise ValueError(
                f"the checkpoint {self.path} belongs to another run: {'; '.join(differences)}. "
                "Restore those, or choose another path."
            )
        demoted = set(header.get("demoted", ()))
        if unheeded := demoted - self.run.functions.in_python:
            raise MiscompiledError(min(unheeded), "differed once compiled, as the checkpoint says")
        if demoted != self.run.functions.in_python:  # its work was done by the faulty code
            return self._write(outcome)
        with files.intact(self.path, "checkpoint"):
            states = np.split(arrays["states"], np.cumsum(arrays["heights"])[:-1])
            parts = zip(outcome.blocks, arrays["steps"].tolist(), states, strict=True)
            outcome.blocks = [Block(old.first_replica, step, state) for old, step, state in parts]
            outcome.records[:] = arrays["records"].reshape(outcome.records.shape)
            outcome.cpu_seconds = header["cpu_seconds"]
        if header["format"] == 1:
            _regroup_sums(self.run, outcome)
            _audit_late(self.run, outcome)

    def _differences(self, stored: dict[str, Any]) -> list[str]:
        ours, theirs = self.header["settings"], stored["settings"]
        names = [
            name for name in ours | theirs if not _same(name, ours.get(name), theirs.get(name))
        ]
        found = [f"{n} is {theirs.get(n)!r:.80} there and {ours.get(n)!r:.80} here" for n in names]
        if {"x0", "dt", "beta", "shapes"} & set(names):
            return found  # these shape the samples
        if "functions" in stored:
            same_versions = stored["versions"] == self.header["versions"]
            roles = differing_roles(self.header["functions"], stored["functions"], same_versions)
        else:
            roles = differing_roles_of_format_1(self.run, stored["samples"])
        return found + [f"the model's {role} differs" for role in roles]


def _regroup_sums(run: Run, outcome: Outcome) -> None:
    """Format 1 kept the sums of one observable together. Format 2 keeps those of one name."""
    if run.every or (count := len(run.centres)) == 1:
        return
    order = np.arange(run.sums.rows)
    grouped = count * run.sums.sizes.count(count)
    order[:grouped] = order[:grouped].reshape(count, -1).T.ravel()
    outcome.records[:] = outcome.records[..., order]
    for block in outcome.blocks:
        if block.step:
            sums = kernel_for(run).state.split(block.state, axis=0).sums
            sums[:] = sums[order]


def _audit_late(run: Run, outcome: Outcome) -> None:
    """The work in format 1 was never audited, and may be finished."""
    audit = Audit(run)
    for block in outcome.blocks[:_BLOCKS_AUDITED]:
        x, y, *_ = np.split(block.state, run.functions.dim * np.array([1, 2]))
        audit.look(block.first_replica, block.step, x, y)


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
