"""From the arguments of an entry point to a Plan, or to an error that names the cause."""

import math
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .. import _arguments as check
from .. import doubts
from .._arguments import MAX_STEPS, Array
from .._compiler.functions import DRIFT, FORCING, Functions, Role
from .._compiler.plain import PlainModel, count_controls
from .._entries import Entry, entry_names
from ..bases import Basis, Given, Waves
from ..boxes import Box
from ..couplings import METHODS, Method, Needs
from ..dynamics import Dynamics, Kinetic, Overdamped
from ..model import Model
from ..process import Duration, Extent, Process
from ..recorders.window import WINDOW_PIECES
from .guard import require_stable_first_step

_STARTS_CHECKED = 16
_NO_WINDOW = ()  # None is a user's mistake, to be refused


class Plan(NamedTuple):
    process: Process
    extent: Extent
    basis: Basis | None  # of the controls
    piece_steps: int  # of the window, if there is one


def plan(
    model: Model,
    method: Method,
    *,
    dt: Any,
    time: Any,
    replicas: Any,
    seed: Any,
    x0: Any = None,
    y0: Any = None,
    eta: Any = 0.0,
    burn_in: Any = 0.0,
    discard: Any = 0.0,
    controls: Any = None,
    window: Any = _NO_WINDOW,
) -> Plan:
    """Check the arguments, and the model at the starts, on which compiled code relies."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model, such as models.double_well(), not {model!r}")
    as_given = dict(eta=eta, dt=dt, time=time, burn_in=burn_in, discard=discard, x0=x0, y0=y0)
    eta, dt = check.real("eta", eta), check.positive("dt", dt)
    dynamics, box, physics = _physics(model)
    step_per_force, thermal_step = (
        dynamics.step_per_force(dt),
        dynamics.thermal_step(dt, model.beta),
    )
    if not all(1e-150 < s < 1e150 for s in (dynamics.noise(dt, model.beta), thermal_step)):
        given = ", ".join(f"{k}={v!r:.80}" for k, v in ({"beta": model.beta} | physics).items())
        raise ValueError(f"dt/beta is out of range: dt={dt:g}, {given}")
    duration = _duration("time", time, dt, optional=False)
    replicas = check.count("replicas", replicas, check.MAX_REPLICAS)
    starts = {"x0": _starts("x0", model.x0 if x0 is None else x0, replicas, model.dim)}
    if y0 is not None:
        starts["y0"] = _starts("y0", y0, replicas, model.dim)
        if not method.paired:
            raise ValueError(f"y0 has no meaning for method {method.name!r}, which runs X alone")
        if check.non_negative("burn_in", burn_in):
            raise ValueError("y0 cannot be used with burn_in, which ends by setting Y to X")
    _require_what_it_needs(method, model)

    first = starts["x0"][0]
    functions, basis = _with_controls(model, controls, box, first)
    plain = PlainModel(functions)
    for name, points in starts.items():
        plain.require_sound_at(name, points[0])
        for replica, x in enumerate(points[:_STARTS_CHECKED]):
            require_stable_first_step(
                plain.drift, x, step_per_force, thermal_step, dt, name, replica
            )
    at_start = plain.values(dynamics.start(first[None], model.beta, np.random.default_rng)[0])
    pull = np.abs(at_start[DRIFT]).max() + abs(eta) * np.abs(at_start[FORCING]).max()

    process = Process(
        model_name=model.name,
        functions=functions,
        entries=_entries(model, at_start),
        beta=model.beta,
        particle_dim=model.particle_dim or 0,
        dynamics=dynamics,
        box=box,
        physics=physics,
        method=method,
        eta=eta,
        dt=dt,
        burn_in=_duration("burn_in", burn_in, dt),
        discard=_duration("discard", discard, dt),
        seed=entropy(seed),
        x0=starts["x0"],
        y0=starts.get("y0"),
        force_scale=math.sqrt(model.dim) * dynamics.force_scale(float(pull), dt, model.beta),
    )
    pieces = _piece_steps(window, dt) if window is not _NO_WINDOW else 0
    process = replace(process, doubts=doubts.about_call(model, window=window, **as_given))
    return Plan(process, Extent(duration, replicas), basis, pieces)


def _with_controls(
    model: Model, controls: Any, box: Box, x0: Array
) -> tuple[Functions, Basis | None]:
    functions = model._functions
    if controls is None:
        return functions, None
    if isinstance(controls, str):
        check.choice("controls", controls, ["auto"])
        return functions, Waves.unscaled(functions, model.particle_dim, box)
    functions = functions._replace(controls=controls)
    count = count_controls(functions, x0)
    return functions._replace(control_count=count), Given(count)


def _entries(model: Model, at_start: dict[Role, Array]) -> tuple[Entry, ...]:
    entries = []
    for role in model._functions.observable_roles:
        is_known = role.name in model.reference_means
        centres = np.ravel(model.reference_means[role.name] if is_known else at_start[role])
        names = entry_names(role.name, model._functions.shape_of(role))
        for name, centre in zip(names, centres.tolist(), strict=True):
            entries.append(Entry(role.name, name, centre, is_known))
    return tuple(entries)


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
    """The length of one piece of a correlation window."""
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
    if isinstance(seed, np.random.BitGenerator):
        seed = np.random.Generator(seed)
    if isinstance(seed, (np.random.Generator, np.random.RandomState)):
        return int.from_bytes(seed.bytes(16))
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
