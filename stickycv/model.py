"""The description of a diffusion, its forcing and its observables (Chapters 1 and 2)."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial, wraps
from types import MappingProxyType
from typing import Any, NamedTuple, ParamSpec

import numpy as np
from numpy.typing import ArrayLike

from . import _arguments as check
from . import _description as checked
from ._arguments import Array
from ._compiler import Functions
from ._compiler.comparison import evaluate_faithfully
from ._compiler.functions import DRIFT, FORCING, Function, arity, reads_velocity
from ._compiler.parameters import ETA_SLOT
from ._units import those_with_units

P = ParamSpec("P")


class Evaluation(NamedTuple):
    drift: Array
    forcing: Array
    observables: dict[str, Array]


@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Model:
    """The diffusion dX = (b(X) + ηF(X)) dt + √(2/β) dW, and what to measure on it.

    With ``friction`` it is the kinetic Langevin dynamics of Chapter 13 instead: dq = v dt and
    m dv = (b(q) + ηF(q) − γmv) dt + √(2γm/β) dW. Velocities start from Maxwell's law.

    A function asks for the ``parameters`` that it needs by keyword-only arguments, as in
    ``drift(x, *, depth)``. The estimators can then differentiate in them (Chapter 16).

    A function may be any callable whose result depends on its arguments alone. One made of
    arithmetic, loops, ``np.where`` and the usual functions of ``math`` and NumPy advances sixteen
    replicas at once. Any other gives the same answer more slowly: compiled for one replica at a
    time (an ``if`` on the state), or else in plain Python (a spline, a force field from another
    package). The result says which. All but the parameters are passed by place, and all values are
    bare numbers: a name that contradicts its place, or a value with units, gives a warning in each
    result. A model is immutable; see :meth:`replace`.

    Parameters
    ----------
    drift, forcing
        b and F, each as ``f(x, out)``, which sets every entry of ``out``, or as ``f(x)``, which
        returns a tuple or an array. The forcing may be left out.
    observables
        Names and functions ``R(x)``. One written ``R(x, drift, forcing)`` also receives the values
        b(x) and F(x), at no extra cost. One that returns an array, such as a profile or a
        histogram, has an estimate for each entry. With ``friction``, ``R(q, v)`` is allowed too.
        One that ends in ``*, eta`` is given the η that its copy feels.
    x0
        The start. Its length is the dimension.
    beta
        The inverse temperature: one number, or one for each coordinate. By default it is 1.
    parameters
        Names and values, each a number or an array. Changing the values compiles nothing. A
        keyword of a function that is not listed here keeps its default.
    noise
        In place of ``beta``, the σ of dXᵢ = bᵢ dt + σᵢ(X) dWᵢ, in Itô's sense: one number, one for
        each coordinate, or a function that gives either. Some entries may be zero.
    friction
        The rate γ: one number, or one for each coordinate, with zero where there is no bath.
        Giving it adds inertia: ``drift`` is then the force, and the step is BAOAB.
    mass
        With ``friction``: one number, or one for each coordinate.
    box
        The period: one length, or one for each coordinate, with ``inf`` where there is none. Every
        function of the model must have that period, also outside the box.
    reference_means
        Known averages of the observables at η = 0. The method ``"nemd"`` needs all of them.
        For an array, give one number for all its entries or one for each.
    particle_dim
        Declares that the state lists identical particles with this many coordinates each.
    potential
        U(x), if the drift is its negative gradient. It is kept for you; no estimator uses it.
    name
        Shown in results.
    """

    drift: Function
    forcing: Function | None
    observables: Mapping[str, Function]
    x0: Array
    beta: Any  # a float, an array, or None if there is `noise`
    parameters: Mapping[str, float | Array]
    noise: float | Array | Function | None
    friction: float | Array | None
    mass: float | Array
    box: float | Array | None
    reference_means: Mapping[str, Any]
    particle_dim: int | None
    potential: Callable[[Any], float] | None
    name: str

    def __init__(
        self,
        drift: Function,
        forcing: Function | None = None,
        observables: Mapping[str, Function] | None = None,
        x0: ArrayLike | None = None,
        beta: ArrayLike | None = None,
        *,
        parameters: Mapping[str, ArrayLike] | None = None,
        noise: ArrayLike | Function | None = None,
        friction: ArrayLike | None = None,
        mass: ArrayLike = 1.0,
        box: ArrayLike | None = None,
        reference_means: Mapping[str, ArrayLike] | None = None,
        particle_dim: int | None = None,
        potential: Callable[[Any], float] | None = None,
        name: str = "model",
    ) -> None:
        start, kinetic = checked.start(x0), friction is not None
        masses = checked.mass(mass, start.size, kinetic)
        betas = checked.beta(beta, start.size, has_noise=noise is not None)
        sigma = checked.noise(noise, start.size, kinetic)
        values = checked.parameters(parameters, forcing is not None, has_noise=noise is not None)
        functions = checked.functions(drift, forcing, sigma, observables, values, start, kinetic)
        vars(self).update(
            drift=drift,
            forcing=forcing,
            observables=MappingProxyType(functions.observables),
            x0=start,
            beta=betas,
            parameters=values,
            noise=sigma,
            friction=checked.friction(friction, start.size),
            mass=masses,
            box=checked.box(box, start.size),
            reference_means=checked.reference_means(reference_means, functions),
            particle_dim=checked.particle_dim(particle_dim, start.size),
            potential=checked.potential(potential),
            name=str(name),
            _checked=functions,
        )
        vars(self)["_had_units"] = those_with_units(
            x0=x0, beta=beta, friction=friction, mass=mass, box=box,
            noise=None if callable(noise) else noise, parameters=list((parameters or {}).values()),
            reference_means=list((reference_means or {}).values()),
        )  # fmt: skip

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.x0.size

    @property
    def _functions(self) -> Functions:
        return vars(self)["_checked"]

    @property
    def _with_units(self) -> tuple[str, ...]:
        """The arguments that carried units. Only their numbers are kept."""
        return vars(self)["_had_units"]

    def _beyond_the_paper(self) -> str:
        """Empty for the dynamics of Chapters 1 to 7, and otherwise what those models are like."""
        if self.friction is not None or self.box is not None:
            return "without friction or box"
        if not isinstance(self.beta, float):
            return "with one beta, and no other noise"
        if self.forcing is None:
            return "with a forcing"
        asks_for_eta = any(ETA_SLOT in asked for asked in self._functions.asks.values())
        return "whose observables do not ask for eta" if asks_for_eta else ""

    def replace(self, **changes: Any) -> Model:
        """A copy with some arguments changed, as in ``model.replace(beta=2)``.

        Of the ``parameters``, give only those that change. The others are kept for as long as a
        function asks for them. ``beta`` and ``noise`` replace each other.

        What a change may falsify is dropped unless you give it again: ``potential`` with a new
        drift or parameter, and ``reference_means`` with those or a new beta, noise, box, dimension
        or observable. A new forcing drops the means of observables written ``R(x, drift,
        forcing)``. A new friction or mass keeps only the means of functions of the position, in a
        ``potential`` with no box and one temperature.
        """
        arguments: dict[str, Any] = {"reference_means": None}
        if changes.get("beta") is not None or changes.get("noise") is not None:
            arguments |= {"beta": None, "noise": None}
        for name in ("beta", "noise"):
            if changes.get(name) is not None and name in self._parameters_still_used(arguments):
                raise ValueError(
                    f"{name} is one of this model's parameters, so change it with "
                    f"replace(parameters={{{name!r}: ...}})"
                )
        arguments |= changes
        if isinstance(given := changes.get("parameters") or {}, Mapping):
            arguments["parameters"] = {**self._parameters_still_used(arguments), **given}
        model = dataclasses.replace(self, **arguments)
        if not self._shares_drift(model) and "potential" not in changes:
            vars(model)["potential"] = None
        if "reference_means" not in changes:
            means = {n: m for n, m in self.reference_means.items() if self._shares_mean(model, n)}
            vars(model)["reference_means"] = MappingProxyType(means)
        vars(model)["_had_units"] += tuple(name for name in self._with_units if name not in changes)
        return model

    def _parameters_still_used(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        drift, forcing, noise, observables = (
            changes.get(name, getattr(self, name))
            for name in ("drift", "forcing", "noise", "observables")
        )
        measured = observables.values() if isinstance(observables, Mapping) else ()
        asked = {p.name for f in (drift, forcing, noise, *measured) for p in checked.keywords(f)}
        return {name: value for name, value in self.parameters.items() if name in asked}

    def _shares_drift(self, other: Model) -> bool:
        return (
            other.drift is self.drift
            and list(other.parameters) == list(self.parameters)
            and np.array_equal(other._functions.theta, self._functions.theta)
        )

    def _shares_mean(self, other: Model, observable: str) -> bool:
        def same(*names: str) -> bool:
            return all(np.array_equal(getattr(other, name), getattr(self, name)) for name in names)

        R = self.observables[observable]
        # The Gibbs law holds whatever the inertia.
        gibbs = self.potential is not None and self.box is None and not np.ndim(self.beta)
        return (
            self._shares_drift(other)
            and same("dim", "beta", "noise", "box")
            and (same("friction", "mass") or (gibbs and not reads_velocity(R)))
            and other.observables.get(observable) is R
            and (other.forcing is self.forcing or arity(R) < 3)
        )

    def evaluate(self, points: ArrayLike, velocities: ArrayLike | None = None) -> Evaluation:
        """The ``drift``, ``forcing`` and ``observables`` at points of shape (..., dim).

        They come as a named tuple of two arrays like ``points`` and a dictionary of arrays. An
        observable ``R(q, v)`` is evaluated at ``velocities``, of the same shape, or else at rest.
        One that asks for ``eta`` is given zero, and a model without a forcing has zeros for it.
        """
        array = check.real_array("points", points)
        if array.shape[-1] != self.dim:
            raise ValueError(f"points must have shape (..., {self.dim}), not {array.shape}")
        states = array
        if self.friction is not None:
            v = 0 * array if velocities is None else check.real_array("velocities", velocities)
            if v.shape != array.shape:
                raise ValueError(f"velocities must have shape {array.shape}, not {v.shape}")
            states = np.concatenate([array, v], axis=-1)
        elif velocities is not None:
            raise ValueError("velocities have no meaning in a model without friction")
        values = evaluate_faithfully(self._functions, states, self.x0)
        observed = {role.name: values[role] for role in self._functions.observable_roles}
        return Evaluation(values[DRIFT], values[FORCING], observed)

    def __reduce__(self) -> tuple[Any, ...]:
        copies: dict[str, Any] = {
            "observables": dict(self.observables),
            "parameters": dict(self.parameters),
            "reference_means": dict(self.reference_means),
        }
        arguments = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return partial(Model, **arguments | copies), (), {"_had_units": self._with_units}

    def __repr__(self) -> str:
        parts = [f"dim={self.dim}"]
        if isinstance(self.beta, float):
            parts.append(f"beta={self.beta:g}")
        if self.parameters:
            parts.append(f"parameters={list(self.parameters)}")
        return f"<Model {self.name}: {', '.join(parts)}, {list(self.observables)}>"


def noting_units(build: Callable[P, Model]) -> Callable[P, Model]:
    """For a function that builds a model from bare numbers, so that it knows of their units."""

    @wraps(build)
    def noting(*arguments: P.args, **keywords: P.kwargs) -> Model:
        model = build(*arguments, **keywords)
        names = (*model._with_units, *those_with_units(**keywords))
        vars(model)["_had_units"] = tuple(dict.fromkeys(names))
        return model

    return noting
