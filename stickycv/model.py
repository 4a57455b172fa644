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

    A function may be any callable whose result depends on the state alone. One made of arithmetic,
    loops, ``np.where`` and the usual functions of ``math`` and NumPy advances sixteen replicas at
    once. Any other gives the same answer more slowly: compiled for one replica at a time (an ``if``
    on the state), or else in plain Python (a spline, a force field from another package). The
    result says which. Arguments are passed by place, and all values are bare numbers: a name that
    contradicts its place, or a value with units, gives a warning in each result. A model is
    immutable; see :meth:`replace`.

    Parameters
    ----------
    drift, forcing
        b and F, each as ``f(x, out)``, which sets every entry of ``out``, or as ``f(x)``, which
        returns a tuple or an array.
    observables
        Names and functions ``R(x)``. One written ``R(x, drift, forcing)`` also receives the values
        b(x) and F(x), at no extra cost. One that returns an array, such as a profile or a
        histogram, has an estimate for each entry. With ``friction``, ``R(q, v)`` is allowed too.
    x0
        The start. Its length is the dimension.
    beta
        The inverse temperature.
    friction
        The rate γ. Giving it adds inertia: ``drift`` is then the force, and the step is BAOAB.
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
    forcing: Function
    observables: Mapping[str, Function]
    x0: Array
    beta: float
    friction: float | None
    mass: float | Array
    box: float | Array | None
    reference_means: Mapping[str, Any]
    particle_dim: int | None
    potential: Callable[[Any], float] | None
    name: str

    def __init__(
        self,
        drift: Function,
        forcing: Function,
        observables: Mapping[str, Function],
        x0: ArrayLike,
        beta: float = 1.0,
        *,
        friction: float | None = None,
        mass: ArrayLike = 1.0,
        box: ArrayLike | None = None,
        reference_means: Mapping[str, ArrayLike] | None = None,
        particle_dim: int | None = None,
        potential: Callable[[Any], float] | None = None,
        name: str = "model",
    ) -> None:
        start, kinetic = checked.start(x0), friction is not None
        masses = checked.mass(mass, start.size, kinetic)
        functions = checked.functions(drift, forcing, observables, start, kinetic)
        vars(self).update(
            drift=drift,
            forcing=forcing,
            observables=MappingProxyType(functions.observables),
            x0=start,
            beta=check.positive("beta", beta),
            friction=check.positive("friction", friction) if kinetic else None,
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

    def replace(self, **changes: Any) -> Model:
        """A copy with some arguments changed, as in ``model.replace(beta=2)``.

        What a change may falsify is dropped unless you give it again: ``potential`` with a new
        drift, and ``reference_means`` with a new drift, beta, box, dimension or observable. A new
        forcing drops the means of observables written ``R(x, drift, forcing)``. A new friction or
        mass keeps only the means of functions of the position, in a ``potential`` with no box.
        """
        arguments: dict[str, Any] = {"reference_means": None, **changes}
        model = dataclasses.replace(self, **arguments)
        if model.drift is not self.drift and "potential" not in changes:
            vars(model)["potential"] = None
        if "reference_means" not in changes:
            means = {n: m for n, m in self.reference_means.items() if self._shares_mean(model, n)}
            vars(model)["reference_means"] = MappingProxyType(means)
        vars(model)["_had_units"] += tuple(name for name in self._with_units if name not in changes)
        return model

    def _shares_mean(self, other: Model, observable: str) -> bool:
        def same(*names: str) -> bool:
            return all(np.array_equal(getattr(other, name), getattr(self, name)) for name in names)

        R = self.observables[observable]
        gibbs = self.potential is not None and self.box is None  # whatever the inertia
        return (
            other.drift is self.drift
            and same("dim", "beta", "box")
            and (same("friction", "mass") or (gibbs and not reads_velocity(R)))
            and other.observables.get(observable) is R
            and (other.forcing is self.forcing or arity(R) < 3)
        )

    def evaluate(self, points: ArrayLike, velocities: ArrayLike | None = None) -> Evaluation:
        """The ``drift``, ``forcing`` and ``observables`` at points of shape (..., dim).

        They come as a named tuple of two arrays like ``points`` and a dictionary of arrays. An
        observable ``R(q, v)`` is evaluated at ``velocities``, of the same shape, or else at rest.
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
            "reference_means": dict(self.reference_means),
        }
        arguments = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return partial(Model, **arguments | copies), (), {"_had_units": self._with_units}

    def __repr__(self) -> str:
        return f"<Model {self.name}: dim={self.dim}, beta={self.beta:g}, {list(self.observables)}>"


def noting_units(build: Callable[P, Model]) -> Callable[P, Model]:
    """For a function that builds a model from bare numbers, so that it knows of their units."""

    @wraps(build)
    def noting(*arguments: P.args, **keywords: P.kwargs) -> Model:
        model = build(*arguments, **keywords)
        names = (*model._with_units, *those_with_units(**keywords))
        vars(model)["_had_units"] = tuple(dict.fromkeys(names))
        return model

    return noting
