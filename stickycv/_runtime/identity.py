"""Whether a checkpoint's functions, or a worker's, are those of this run."""

from contextlib import suppress
from typing import Any

import numpy as np

from .._arguments import Array
from .._compiler.plain import REPEATABLE, PlainModel
from .._compiler.snapshot import Snapshot
from ..process import Process

# By role: a digest of the function and all that it reads, if there is one, and sample values.
Identity = dict[str, dict[str, Any]]


def samples(process: Process, points: Array) -> list[dict[str, Array]]:
    """The values of the functions, by role, at each of the points where they have any."""
    model, found = PlainModel(process.functions), []
    for x in points:
        with suppress(ValueError):  # so far out, a model need not be defined
            values = model.values(x)
            found.append({str(role): value for role, value in values.items()})
    return found


def weights(count: int) -> Array:
    return 2 + np.cos(np.arange(count))


def identify(process: Process) -> Identity:
    functions = {str(role): function for role, function in process.functions.by_role().items()}
    digests = {role: Snapshot(function).digest for role, function in functions.items()}
    values: dict[str, list[float]] = {role: [] for role in functions}
    for sample in samples(process, process.points_near_the_start(12)):
        for role, value in sample.items():
            total = float(value.ravel() @ weights(value.size))
            values[role].append(total if np.isfinite(total) else 0.0)
    # What changes as the function is called, such as a buffer or a counter, identifies nothing.
    lasting = {role for role, f in functions.items() if Snapshot(f).digest == digests[role]}
    return {
        role: {"digest": digests[role] if role in lasting else None, "values": values[role]}
        for role in functions
    }


def differing_roles(ours: Identity, theirs: Identity, same_versions: bool = True) -> list[str]:
    """Bytecode changes with Python, and a built-in model's with this package; values do not."""

    def same(one: dict[str, Any], other: dict[str, Any]) -> bool:
        if same_versions and one["digest"] and other["digest"]:
            return bool(one["digest"] == other["digest"])
        first, second = np.array(one["values"]), np.array(other["values"])
        if first.shape != second.shape or not first.size:
            return first.shape == second.shape
        # A weighted sum may cancel, so it is judged by the typical size too.
        floor = REPEATABLE * np.median(np.abs(first))
        return np.allclose(first, second, rtol=REPEATABLE, atol=floor)

    return [role for role in ours if role not in theirs or not same(ours[role], theirs[role])]
