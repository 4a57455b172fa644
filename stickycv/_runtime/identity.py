"""Whether a checkpoint's functions, or a worker's, are those of this run."""

from contextlib import suppress
from typing import Any

import numpy as np

from .._compiler.plain import REPEATABLE, PlainModel
from .._compiler.snapshot import Snapshot
from .run import Run

# By role: a digest of the function and all that it reads, if there is one, and sample values.
Identity = dict[str, dict[str, Any]]


def identify(run: Run) -> Identity:
    functions, model = run.functions.by_role(), PlainModel(run.functions)
    digests = {role: Snapshot(function).digest for role, function in functions.items()}
    directions = np.sin(np.arange(1.0, 12 * model.dim + 1) ** 2).reshape(12, model.dim)
    values: dict[str, list[float]] = {role: [] for role in functions}
    for offset in run.spread * np.geomspace(0.1, 300, 12)[:, None] * directions:
        with suppress(ValueError):  # so far out, a model need not be defined
            for role, value in model.values(run.x0[0] + offset).items():
                total = float(value.ravel() @ (2 + np.cos(np.arange(value.size))))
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


def differing_roles_of_format_1(run: Run, stored: dict[str, list[float]]) -> list[str]:
    """Those checkpoints knew the functions by their values at fixed distances from the start."""
    model, samples = PlainModel(run.functions), []
    directions = np.sin(np.arange(1.0, 12 * model.dim + 1) ** 2).reshape(12, model.dim)
    for offset in np.geomspace(0.02, 40, 12)[:, None] * directions:
        with suppress(ValueError):
            values = model.values(run.x0[0] + offset)
            if all(np.isfinite(value).all() for value in values.values()):
                samples.append(values)

    def same(role: str) -> bool:
        ours = [np.sum(values[role] * (2 + np.cos(np.arange(model.dim)))) for values in samples]
        if len(theirs := stored.get(role, [])) != len(ours) or not ours:
            return len(theirs) == len(ours)
        return np.allclose(theirs, ours, rtol=1e-9, atol=1e-12 * np.median(np.abs(ours)))

    return [role for role in model.plain if not same(role)]
