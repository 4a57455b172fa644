"""From the arguments of an entry point to a Run, or to an error that names the cause."""

import math
from numbers import Integral
from typing import Any

import numpy as np

from .. import _arguments as check
from .._arguments import MAX_STEPS, Array
from .._compiler.entries import by_entry
from .._compiler.plain import PlainModel, count_controls
from ..bases import Basis, Given, Waves
from ..boxes import Box
from ..couplings import METHODS, Method, Needs
from ..dynamics import Dynamics, Kinetic, Overdamped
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
    dynamics, box, physics = _physics(model)
    reach, spread = dynamics.reach(dt), dynamics.spread(dt, model.beta)
    if not all(1e-150 < s < 1e150 for s in (dynamics.noise(dt, model.beta), spread)):
        given = ", ".join(f"{k}={v!r:.80}" for k, v in ({"beta": model.beta} | physics).items())
        raise ValueError(f"dt/beta is out of range: dt={dt:g}, {given}")
    averaged = _duration("time", time, dt, optional=False)
    if every > averaged.steps:
        raise ValueError(f"every={every} is more than the {averaged.steps} steps of the run")
    replicas = check.count("replicas", replicas, check.MAX_REPLICAS)
    starts = {"x0": _starts("x0", model.x0 if x0 is None else x0, replicas, model.dim)}
    if y0 is not None:
        starts["y0"] = _starts("y0", y0, replicas, model.dim)
        if not method.paired:
            raise ValueError(f"y0 has no meaning for method {method.name!r}, which runs X alone")
        if check.non_negative("burn_in", burn_in):
            raise ValueError("y0 cannot be used with burn_in, which ends by setting Y to X")

    _require_what_it_needs(method, model)

    functions, first = model._functions, starts["x0"][0]
    basis: Basis | None = None
    if isinstance(controls, str):
        check.choice("controls", controls, ["auto"])
        basis = Waves.unscaled(functions, model.particle_dim, box)
    elif controls is not None:
        functions = functions._replace(controls=controls)
        basis = Given(count_controls(functions, first))
        functions = functions._replace(control_count=basis.count)
    plain = PlainModel(functions)
    for name, points in starts.items():
        plain.require_sound_at(name, points[0])
        for replica, point in enumerate(points[:_STARTS_CHECKED]):
            _require_stable_step(plain, name, replica, point, dt, reach, spread)
    typical = dynamics.start(first[None], model.beta, np.random.default_rng)[0]
    drift, forcing, *observed = plain.values(typical).values()
    pull = np.abs(drift).max() + abs(eta) * np.abs(forcing).max()
    at_start = by_entry(dict(zip(model.observables, observed, strict=False)))
    reference_means = by_entry(model.reference_means)

    return Run(
        model_name=model.name,
        functions=functions,
        beta=model.beta,
        reference_means=reference_means,
        particle_dim=model.particle_dim or 0,
        dynamics=dynamics,
        box=box,
        physics=physics,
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
        seed=entropy(seed),
        x0=starts["x0"],
        y0=starts.get("y0"),
        centres=tuple({**at_start, **reference_means}.values()),
        force_scale=math.sqrt(model.dim) * dynamics.force_scale(float(pull), dt, model.beta),
        basis=basis,
    )


def _physics(model: Model) -> tuple[Dynamics, Box, dict[str, Any]]:
    def each(value: Any) -> tuple[float, ...]:
        return tuple(np.broadcast_to(value, model.dim).tolist())

    dynamics: Dynamics = Overdamped()
    box = Box()
    given: dict[str, Any] = {}
    if model.friction is not None:
        dynamics = Kinetic(each(model.mass), model.friction)
        given |= {"friction": model.friction, "mass": np.array(model.mass).tolist()}
    if model.box is not None:
        box, given["box"] = Box(each(model.box)), np.array(model.box).tolist()
    return dynamics, box, given


def _duration(name: str, time: Any, dt: float, optional: bool = True) -> Duration:
    """The nearest whole number of steps, so that rounding in time/dt never drops one."""
    ratio = (check.non_negative if optional else check.positive)(name, time) / dt
    if not optional and ratio < 1 - 1e-6:
        raise ValueError(f"{name}={time} is shorter than one step, dt={dt}")
    if ratio > MAX_STEPS:
        raise ValueError(f"{name}/dt is {ratio:.3g} steps, beyond the limit of {MAX_STEPS:.0e}")
    return Duration(float(time), round(ratio))


def _piece_steps(window: Any, dt: float) -> int:
    if (steps := _duration("window", window, dt, optional=False).steps) < WINDOW_PIECES:
        raise ValueError(f"window must span at least {WINDOW_PIECES} steps of dt, not {steps}")
    return round(steps / WINDOW_PIECES)


def _starts(name: str, value: Any, replicas: int, dim: int) -> Array:
    """Shape (1, dim) for a start that all replicas share, or else (replicas, dim)."""
    array = check.real_array(name, value)
    if array.shape not in ((dim,), (replicas, dim)):
        raise ValueError(
            f"{name} must have shape ({dim},), or ({replicas}, {dim}) for one start per replica, "
            f"not {array.shape}"
        )
    return array.reshape(-1, dim)


def entropy(seed: Any) -> int | list[int]:
    """Any seed that NumPy takes, as integers that can be stored and given again."""
    if seed is None:
        seed = np.random.SeedSequence()
    if isinstance(seed, (np.random.Generator, np.random.BitGenerator, np.random.RandomState)):
        return int.from_bytes(np.random.default_rng(seed).bytes(16))
    if isinstance(seed, np.random.SeedSequence):
        seed = seed.generate_state(4) if seed.spawn_key else seed.entropy
    if isinstance(seed, np.ndarray):
        seed = seed.tolist()
    is_sequence = isinstance(seed, (list, tuple, range))
    parts = list(seed) if is_sequence else [seed]
    if not parts or any(isinstance(part, bool) or not isinstance(part, Integral) for part in parts):
        raise TypeError(f"seed must be an integer, a sequence of integers or None, not {seed!r}")
    if min(parts) < 0:
        raise ValueError(f"seed must not be negative, but is {seed}")
    return [int(part) for part in parts] if is_sequence else int(seed)


def _require_what_it_needs(method: Method, model: Model) -> None:
    """What the model's description shows. The audit tests the rest."""
    if Needs.NO_INERTIA in method.needs and model.friction is not None:
        others = ", ".join(repr(m.name) for m in METHODS if Needs.NO_INERTIA not in m.needs)
        raise ValueError(
            f"method {method.name!r} is for overdamped models, and this one has friction; "
            f"choose from {others}"
        )
    if Needs.PARTICLES in method.needs and model.particle_dim is None:
        raise ValueError(f"method {method.name!r} needs a model that declares particle_dim")
    for name in ("mass", "box") if Needs.IDENTICAL_PARTICLES in method.needs else ():
        value = getattr(model, name)
        if np.ndim(value) and (np.roll(value, model.particle_dim or 0) != value).any():
            raise ValueError(
                f"method {method.name!r} needs identical particles, but the model's {name} "
                "differs between them; use 'sticky'"
            )


def _require_stable_step(
    plain: PlainModel, name: str, replica: int, x: Array, dt: float, reach: Any, spread: float
) -> None:
    """The kernel compares each step with the one before, so the first is checked here."""
    drift = plain.field("drift", x)
    length = np.hypot.reduce(reach * drift, initial=0.0)
    if length <= STIFFNESS_LIMIT * spread:
        return
    stride = max(spread, 1000 * np.spacing(np.abs(x).max()))  # a shorter one is lost to rounding
    nearby = plain.field("drift", x + stride * (reach * drift / length))
    if not np.hypot.reduce(reach * (nearby - drift), initial=0.0) <= STIFFNESS_LIMIT * stride:
        raise DivergenceError(
            f"replica {replica} diverges at time 0: the drift at {name} would move it by "
            f"{length:.3g} in one step. Use a smaller dt than {dt:g}, or a gentler start."
        )
