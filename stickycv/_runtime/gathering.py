"""Complete a result: add what the runtime saw, and put the entries of each array together again."""

import math
import re
from dataclasses import replace

from .._compiler.entries import entry_names
from ..results import Estimate, Result
from ..summaries import Batches


def completed(result: Result, batches: Batches) -> Result:
    return replace(_with_warnings(_gathered(result), batches), note=batches.note)


def _with_warnings(result: Result, batches: Batches) -> Result:
    plain = result.uncontrolled and _with_warnings(result.uncontrolled, batches)
    return replace(result, warnings=batches.warnings + result.warnings, uncontrolled=plain)


def _gathered(result: Result) -> Result:
    """One estimate for each observable, and one warning for each of its faults."""
    if not (shapes := result.settings.get("shapes")):
        return result
    whole_of = {e: name for name, shape in shapes.items() for e in entry_names(name, shape)}
    entries: dict[str, list[Estimate]] = {}
    for name, estimate in result.items():
        entries.setdefault(whole_of.get(name, name), []).append(estimate)
    estimates = {
        name: Estimate._stack(found, shapes[name]) if name in shapes else found[0]
        for name, found in entries.items()
    }
    # An empty bin has an infinite error bar, which says all there is to say, unless all are empty.
    seen = {name for name in shapes if any(math.isfinite(e.stderr) for e in entries[name])}
    empty = {e for e, name in whole_of.items() if name in seen and math.isinf(result[e].stderr)}
    inner = {name: _gathered(r) for name, r in vars(result).items() if isinstance(r, Result)}
    warnings = _merged([w for w in result.warnings if w.partition(": ")[0] not in empty], whole_of)
    return replace(result, _estimates=estimates, warnings=warnings, **inner)  # type: ignore[arg-type]


def _merged(warnings: list[str], whole_of: dict[str, str]) -> tuple[str, ...]:
    alike: dict[tuple[str, str], list[str]] = {}
    for warning in warnings:
        name, _, fault = warning.partition("]: ")
        cause = re.split(r"[\d:]", fault)[0]  # its figures differ from entry to entry
        key = (whole_of[f"{name}]"], cause) if f"{name}]" in whole_of else (warning, "")
        alike.setdefault(key, []).append(warning)
    return tuple(map(_as_one, alike.values()))


def _as_one(warnings: list[str]) -> str:
    names = [warning.partition("]: ")[0] + "]" for warning in warnings]
    if len(names) == 1:
        return warnings[0]
    if len(names) > 4:
        names[2:] = [f"and {len(names) - 2} more, up to {names[-1]}"]
    return f"{', '.join(names)}: {warnings[0].partition(']: ')[2]}"
