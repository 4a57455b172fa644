"""From the arguments of an entry point to a Run, or to an error that names the cause."""

import math
from typing import Any

import numpy as np

from .. import _arguments as check
from .._arguments import Array
from .._compiler.plain import PlainModel, count_controls
from .._entries import by_entry
from ..bases import Given
from ..couplings import Method, Needs
from ..errors import DivergenceError
from ..model import Model
from ..summands import WINDOW_PIECES, Correlations, Summand
from .kernel import STIFFNESS_LIMIT
from .run import Duration, Run

_STARTS_CHECKED = 16


def plan(
    model: Model,
    method: Method,
    summand: Summand,
    *,
    dt: Any,
    time: Any,
    replicas: Any,
    seed: Any,
    x0: Any,
    y0: Any = None,
    eta: Any = 0.0,
    burn_in: Any = 0.0,
    discard: Any = 0.0,
    window: Any = None,
    every: int = 0,
    controls: Any = None,
) -> Run:
    """Check the arguments, and the model at the starts, on which compiled code relies."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model, such as models.double_well(), not {model!r}")
    eta, dt = check.real("eta", eta), check.positive("dt", dt)
    s = math.sqrt(2 * dt / model.beta)
    if not 1e-150 < s < 1e150:
        raise ValueError(f"dt/beta is out of range: dt={dt:g}, beta={model.beta:g}")
    averaged = _duration("time", time, dt, optional=False)
    if every > averaged.steps:
        raise ValueError(f"every={every} is more than the {averaged.steps} steps of the run")
    replicas = check.count("replicas", replicas, check.MAX_REPLICAS)
    starts = {"x0": check.starts("x0", model.x0 if x0 is None else x0, replicas, model.dim)}
    if y0 is not None:
        starts["y0"] = check.starts("y0", y0, replicas, model.dim)
        if not method.paired:
            raise ValueError(f"y0 has no meaning for method {method.name!r}, which runs X alone")
        if check.non_negative("burn_in", burn_in):
            raise ValueError("y0 cannot be used with burn_in, which ends by setting Y to X")

    if Needs.PARTICLES in method.needs and model.particle_dim is None:
        raise ValueError(f"method {method.name!r} needs a model that declares particle_dim")

    functions, first, basis = model._functions, starts["x0"][0], None
    if isinstance(controls, str):
        check.choice("controls", controls, ["auto"])  # its basis is known only after a pilot run
    elif controls is not None:
        basis = Given(count_controls(controls, first))
        functions = functions._replace(controls=controls, control_count=basis.count)
    plain = PlainModel(functions)
    for name, points in starts.items():
        plain.require_sound_at(name, points[0])
        for replica, point in enumerate(points[:_STARTS_CHECKED]):
            _require_stable_step(plain, name, replica, point, dt, s)
    drift, forcing, *observed = plain.values(first).values()
    pull = np.abs(drift).max() + abs(eta) * np.abs(forcing).max()
    at_start = by_entry(dict(zip(model.observables, observed, strict=False)))
    reference_means = by_entry(model.reference_means)

    return Run(
        model_name=model.name,
        functions=functions,
        beta=model.beta,
        reference_means=reference_means,
        particle_dim=model.particle_dim or 0,
        method=method,
        summand=summand,
        eta=eta,
        dt=dt,
        burn_in=_duration("burn_in", burn_in, dt),
        discard=_duration("discard", discard, dt),
        averaged=averaged,
        piece_steps=_piece_steps(window, dt) if isinstance(summand, Correlations) else 0,
        every=every,
        replicas=replicas,
        seed=check.entropy(seed),
        x0=starts["x0"],
        y0=starts.get("y0"),
        centres=tuple({**at_start, **reference_means}.values()),
        force_scale=math.sqrt(model.dim) * float(pull + s / dt),
        basis=basis,
    )


def _duration(name: str, time: Any, dt: float, optional: bool = True) -> Duration:
    steps = check.steps(name, time, dt, optional=optional)
    return Duration(float(time), steps)


def _piece_steps(window: Any, dt: float) -> int:
    if (steps := check.steps("window", window, dt)) < WINDOW_PIECES:
        raise ValueError(f"window must span at least {WINDOW_PIECES} steps of dt, not {steps}")
    return round(steps / WINDOW_PIECES)


def _require_stable_step(
    plain: PlainModel, name: str, replica: int, x: Array, dt: float, s: float
) -> None:
    """The kernel compares each step with the one before, so the first is checked here."""
    drift = plain.field("drift", x)
    length = dt * np.hypot.reduce(drift, initial=0.0)
    if length <= STIFFNESS_LIMIT * s:
        return
    stride = max(s, 1000 * np.spacing(np.abs(x).max()))  # a shorter one is lost to rounding
    nearby = plain.field("drift", x + stride * (dt * drift / length))
    if not dt * np.hypot.reduce(nearby - drift, initial=0.0) <= STIFFNESS_LIMIT * stride:
        raise DivergenceError(
            f"replica {replica} diverges at time 0: the drift at {name} would move it by "
            f"{length:.3g} in one step. Use a smaller dt than {dt:g}, or a gentler start."
        )
