"""Whether a method can serve a model, as far as its description shows. The audit tests the rest."""

from contextlib import suppress

import numpy as np

from .._arguments import Array
from .._compiler.plain import REPEATABLE, PlainModel
from ..couplings import METHODS, Method, Needs
from ..model import Model
from ..process import Process

USE_SHARED_NOISE = "use estimate with 'synchronous', which works with any noise"


def require_suitable_model(method: Method, model: Model) -> None:
    if Needs.NO_INERTIA in method.needs and model.friction is not None:
        others = ", ".join(repr(m.name) for m in METHODS if Needs.NO_INERTIA not in m.needs)
        raise ValueError(
            f"method {method.name!r} is for overdamped models, and this one has friction; "
            f"choose from {others}"
        )
    if Needs.PARTICLES in method.needs and model.particle_dim is None:
        raise ValueError(f"method {method.name!r} needs a model that declares particle_dim")
    for name in ("mass", "box", "friction", "beta", "noise"):
        if not callable(value := getattr(model, name)):
            _require_identical(method, model, f"the model's {name}", value)


def require_suitable_noise(process: Process, model: Model, has_controls: bool) -> None:
    method, perturbation = process.method, process.perturbation
    for direction in perturbation.directions if method.is_limit else ():
        if direction.changes_the_noise:
            raise ValueError(
                f"{method.title} cannot differentiate in {direction.target.parameter!r}: that "
                f"changes the noise, and no forcing has the same effect; {USE_SHARED_NOISE}"
            )
    for side in process.sides_of_y:
        _require_identical(method, model, "with central=True the noise of Y", side.beta)

    has_bath = process.dynamics.noises(process.dt, perturbation.own.beta) > 0
    needs_gibbs_law = Needs.GRADIENT in method.needs
    if needs_gibbs_law and model.friction is not None:
        if np.ptp(perturbation.own.beta[has_bath]):
            raise ValueError(
                f"{method.title} needs an equilibrium, and baths at unequal temperatures drive a "
                f"current; use likelihood_ratio if only they are pushed, or else {USE_SHARED_NOISE}"
            )
        if has_controls and not has_bath.all():
            raise ValueError(
                f"the controls of {method.title} need a bath on every coordinate, as they take the "
                f"push for a change of the noise; leave them out, or {USE_SHARED_NOISE}"
            )
    elif needs_constant_noise(process):
        require_constant_noise(process, _noises_near_the_start(process))
        if not has_bath.all():
            raise _unsuited(method, f"is zero on coordinate {has_bath.argmin()}")


def needs_constant_noise(process: Process) -> bool:
    return process.method.meets or Needs.GRADIENT in process.method.needs


def require_constant_noise(process: Process, noises: Array) -> None:
    """`noises` has a row for each of some states, if the noise is a function."""
    if not noises.size:
        return
    at_start = PlainModel(process.functions).at(process.sides[1].theta).noise(process.x0[0])
    if not np.allclose(noises, at_start, rtol=REPEATABLE, atol=0):
        raise _unsuited(process.method, "depends on the state")
    if not at_start.all():
        raise _unsuited(process.method, f"is zero on coordinate {np.abs(at_start).argmin()}")


def _noises_near_the_start(process: Process) -> Array:
    plain, found = PlainModel(process.functions).at(process.sides[1].theta), []
    for x in process.points_near_the_start(12) if process.functions.noise else ():
        with suppress(ValueError):  # so far out, a model need not be defined
            found.append(plain.noise(x))
    return np.array(found)


def _unsuited(method: Method, fault: str) -> ValueError:
    reason = "its copies could not meet" if method.meets else "its formula would not hold"
    return ValueError(
        f"{method.title if method.is_limit else f'method {method.name!r}'} needs a constant, "
        f"positive noise, and this model's {fault}, so {reason}; {USE_SHARED_NOISE}"
    )


def _require_identical(method: Method, model: Model, what: str, value: object) -> None:
    if Needs.IDENTICAL_PARTICLES not in method.needs or not np.ndim(array := np.asarray(value)):
        return
    if (np.roll(array, model.particle_dim or 0) != array).any():
        raise ValueError(
            f"method {method.name!r} needs identical particles, but {what} differs between them; "
            "use 'sticky'"
        )
