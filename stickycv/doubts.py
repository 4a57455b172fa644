"""What can be said against a run before it starts. None of it is sure enough to refuse the run."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from . import _arguments as check
from ._compiler.functions import Role, required_arguments
from ._compiler.plain import PlainModel
from ._description import keywords
from ._units import those_with_units
from .errors import ReliabilityWarning
from .model import Model
from .verdicts import Kind, Verdict, as_warnings

_MOST_MOBILITY_BIAS = 0.05

# What an argument's name says that it is. Any other name says nothing.
_NAMES = {
    "position": {"x", "y", "z", "q", "r", "pos", "position", "positions"},
    "velocity": {"v", "vel", "velocity", "velocities"},
    "momentum": {"p", "momentum", "momenta"},
    "drift": {"b", "drift"},
    "forcing": {"forcing"},
    "force": {"f", "F", "force", "forces"},
}


def about_call(model: Model, **arguments: Any) -> tuple[Verdict, ...]:
    """The `arguments` are as the user gave them, and have been checked."""
    with_units = [
        *model._with_units,
        *map(str, PlainModel(model._functions).roles_with_units(model.x0)),
        *those_with_units(**arguments),
    ]
    return (
        *_misplaced_arguments(model),
        *_eta_that_stays_zero(model),
        *about_units(with_units),
        *_step_too_long(model, arguments["dt"]),
    )


def announce(doubts: Iterable[Verdict], stacklevel: int) -> None:
    """`stacklevel` counts from the caller."""
    if texts := as_warnings(doubts):
        warnings.warn("\n".join(texts), ReliabilityWarning, stacklevel=stacklevel + 1)


def about_units(names: Sequence[str]) -> Iterator[Verdict]:
    if names:
        yield Verdict(
            Kind.UNITS_DROPPED,
            f"units are dropped from {', '.join(names)}: only the bare numbers are used, and "
            "nothing is converted. Give plain numbers, all in one system of units.",
        )


def _misplaced_arguments(model: Model) -> Iterator[Verdict]:
    """Arguments are passed by place, so a name that belongs to another place shows a mistake."""
    readers = model._functions.velocity_readers()
    for role, function in model._functions.as_written().items():
        names = required_arguments(function)
        places = ["position", "velocity"] if role in readers else ["position", "drift", "forcing"]
        for name, place in zip(names[:1] if role.is_field else names, places, strict=False):
            if not _may_name(model, name, place, is_alone=len(names) == 1):
                yield Verdict(
                    Kind.MISPLACED_ARGUMENTS,
                    f"{role} takes ({', '.join(names)}), but its {name} is given the {place}. "
                    f"{_forms(model, role)} If that is meant, rename the argument.",
                )
                break


def _may_name(model: Model, name: str, place: str, is_alone: bool) -> bool:
    meaning = next((meaning for meaning, names in _NAMES.items() if name in names), place)
    if meaning == "force":
        return is_alone or place in ("drift", "forcing")
    if model.friction is None and (is_alone or meaning in ("velocity", "momentum")):
        return place != "forcing"  # without inertia, the drift is the only velocity
    if meaning == "momentum":
        is_a_point = is_alone and name == "p"
        return is_a_point or (place == "velocity" and bool(np.all(model.mass == 1)))
    return meaning == place


def _forms(model: Model, role: Role) -> str:
    if role.is_field:
        return "The forms are f(x) and f(x, out)."
    if model.friction is None:
        return "The forms are R(x) and R(x, drift, forcing)."
    return "The forms are R(q), R(q, v) and R(q, drift, forcing)."


def _eta_that_stays_zero(model: Model) -> Iterator[Verdict]:
    for name, R in model.observables.items() if "eta" not in model.parameters else ():
        if any(
            p.name == "eta" and (p.default is None or np.array_equal(p.default, 0))
            for p in keywords(R)
        ):
            yield Verdict(
                Kind.MISPLACED_ARGUMENTS,
                f"observable {name!r} has a default for eta, and keeps it. To be given the η "
                "that its copy feels, leave the default out.",
            )


def _step_too_long(model: Model, dt: Any) -> Iterator[Verdict]:
    """Under BAOAB a free particle has (γΔt/2) coth(γΔt/2) times its true mobility."""
    if model.friction is None:
        return
    friction = float(np.max(model.friction))
    half = friction * check.real("dt", dt) / 2
    if (bias := half / math.tanh(half) - 1) > _MOST_MOBILITY_BIAS:
        yield Verdict(
            Kind.STEP_TOO_LONG,
            f"dt is long against the friction: friction × dt is {2 * half:.3g}, which makes a free "
            f"particle's mobility {bias:.0%} too high. Use a dt below {0.5 / friction:.2g}, "
            "or an overdamped model.",
        )
