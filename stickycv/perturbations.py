"""What is changed to see a response: the forcing, parameters, or the noise (Chapter 16).

Each number that is changed gives a direction, with a model on either side of it. A pair runs those
two models. An estimator with no push runs the model itself, and takes the sides' difference.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from . import _arguments as check
from ._arguments import Array
from ._compiler.functions import DRIFT, FORCING, NOISE, Role, Shape, arity
from ._compiler.parameters import CLOCK, ETA
from ._entries import entry_names
from .model import Model

MAX_DIRECTIONS = 1000
NOTHING = object()  # as `wrt`: the forcing, even if the model has none


class Side(NamedTuple):
    """The numbers that make one copy's model."""

    theta: Array
    beta: Array  # of each coordinate: 2/σ² for a `noise`, with σ = 1 if that is a function


class Target(NamedTuple):
    """One number in which a derivative is taken."""

    key: str  # as `wrt` gave it
    parameter: str  # the same, unless that names one entry
    position: int  # among the parameter's entries
    name: str  # with an index, if the parameter is an array


class Direction(NamedTuple):
    target: Target
    upper: Side
    lower: Side
    width: float  # by how much the target differs between the sides
    moves_the_state: bool  # if not, it acts on the observables alone
    changes_the_noise: bool


@dataclass(frozen=True, eq=False)
class Perturbation:
    own: Side  # the model as it was given
    directions: tuple[Direction, ...]
    shapes: dict[str, Shape]  # of each name in `wrt`. Without `wrt` it is empty
    central: bool
    is_forcing_alone: bool  # X feels ηF, and Y is the model itself
    reaches_observables: bool  # they differ between the sides, at one and the same state

    def only(self, k: int) -> Self:
        return replace(self, directions=(self.directions[k],))

    def switched_off(self) -> Self:
        """With the model itself on every side."""
        directions = (d._replace(upper=self.own, lower=self.own) for d in self.directions)
        return replace(self, directions=tuple(directions))

    @property
    def sides(self) -> Iterator[tuple[Target, Side]]:
        for direction in self.directions:
            yield from ((direction.target, side) for side in (direction.upper, direction.lower))

    @property
    def settings(self) -> dict[str, Any]:
        options = {"wrt": list(self.shapes), "central": self.central}
        return {name: value for name, value in options.items() if value}


# How far the upper and the lower side lie from the model, given how to move the target.
Offsets = Callable[[Target, float, Callable[[float], Side]], tuple[float, float]]


def perturb(
    model: Model, wrt: Any, offsets: Offsets, *, central: bool = False, may_use_clock: bool = False
) -> Perturbation:
    """`offsets` is called with each target, its value, and a function that moves it.

    A method that cannot change the noise `may_use_clock` in its place, where that is possible.
    """
    own, values = own_side(model), _values(model)
    targets, shapes = _targets(model, wrt, values)
    directions = []
    for target in targets:
        by_clock = may_use_clock and _is_one_overdamped_noise(model, target)
        moved = partial(_moved, model, own, target, by_clock)
        up, down = offsets(
            target, float(np.ravel(values.get(target.parameter, 0))[target.position]), moved
        )
        upper, roles = moved(up), _roles_reached(model, target)
        directions.append(
            Direction(
                target,
                upper,
                moved(down),
                width=up - down,
                moves_the_state=target.parameter not in model.parameters
                or any(role.is_field for role in roles),
                changes_the_noise=NOISE in roles
                or (_sets_the_noise(model, target) and not by_clock),
            )
        )
    roles = {role for target in targets for role in _roles_reached(model, target)}
    is_eta = [t.parameter for t in targets] == ["eta"] and "eta" not in model.parameters
    return Perturbation(
        own,
        tuple(directions),
        shapes if wrt is not None else {},
        central,
        is_forcing_alone=is_eta and not central,
        reaches_observables=any(role.kind == "observable" for role in roles),
    )


def own_side(model: Model) -> Side:
    if model.noise is None:
        beta = model.beta
    else:
        beta = _as_beta(np.array(1.0 if callable(model.noise) else model.noise))
    return Side(model._functions.theta, np.broadcast_to(beta, model.dim).astype(float))


def _as_beta(noise: Array) -> Array:
    with np.errstate(divide="ignore", over="ignore"):
        return 2 / noise**2


def _values(model: Model) -> dict[str, Array]:
    """All that `wrt` may name."""
    values: dict[str, Any] = dict(model.parameters)
    if model.forcing is not None:
        values["eta"] = 0.0
    if model.noise is None:
        values["beta"] = model.beta
    elif not callable(model.noise):
        values["noise"] = model.noise
    return {name: np.array(value) for name, value in values.items()}


def _targets(
    model: Model, wrt: Any, values: dict[str, Array]
) -> tuple[list[Target], dict[str, Shape]]:
    if wrt is NOTHING:
        return [Target("eta", "eta", 0, "eta")], {}
    if wrt is None and model.forcing is None:
        raise ValueError(
            "the model has no forcing, so say with wrt= what to differentiate in; choose from "
            + ", ".join(map(repr, values))
        )
    is_several = isinstance(wrt, Iterable) and not isinstance(wrt, str)
    keys = list(wrt) if is_several else ["eta" if wrt is None else wrt]
    if not all(isinstance(key, str) for key in keys):
        raise TypeError(f"wrt must be a name or a list of names, not {wrt!r:.80}")
    if not keys or len(set(keys)) < len(keys):
        raise ValueError(f"wrt must hold at least one name, and none twice, not {keys}")

    targets: list[Target] = []
    shapes: dict[str, Shape] = {}
    for key in keys:
        parameter = check.choice("name in wrt:", key.partition("[")[0], values)
        names = entry_names(parameter, shape := values[parameter].shape)
        if key != parameter and key not in names:
            raise ValueError(
                f"wrt has {key!r}, which is no entry of {parameter!r}, of shape {shape}"
            )
        shapes[key] = shape if key == parameter else ()
        asked = [Target(key, parameter, i, n) for i, n in enumerate(names) if key in (parameter, n)]
        if not (acting := [target for target in asked if _can_act(model, target)]):
            raise ValueError(f"wrt has {key!r}, which has no effect: the friction there is zero")
        targets += acting
    if len(targets) > MAX_DIRECTIONS:
        raise ValueError(f"wrt names {len(targets):,} numbers; the limit is {MAX_DIRECTIONS:,}")
    return targets, shapes


def _can_act(model: Model, target: Target) -> bool:
    """A temperature with no bath is not worth a run."""
    if target.parameter == "beta" and np.ndim(model.beta) and model.friction is not None:
        return bool(np.broadcast_to(model.friction, model.dim)[target.position])
    return True


def _sets_the_noise(model: Model, target: Target) -> bool:
    return target.parameter in ("beta", "noise") and target.parameter not in model.parameters


def _is_one_overdamped_noise(model: Model, target: Target) -> bool:
    if not _sets_the_noise(model, target):
        return False
    return model.friction is None and not np.ndim(getattr(model, target.parameter))


def _moved(model: Model, own: Side, target: Target, by_clock: bool, amount: float) -> Side:
    theta, beta = own.theta.copy(), own.beta.copy()
    if target.parameter in model.parameters:
        theta[model._functions.slots[target.parameter].start + target.position] += amount
        return Side(theta, beta)
    if target.parameter == "eta":
        theta[ETA] = amount
        return Side(theta, beta)

    given = np.array(getattr(model, target.parameter))
    value = given.flat[target.position] + amount
    if amount and value <= 0:
        raise ValueError(
            f"the change would make {target.name} {value:g}, and it must stay positive; use a "
            "smaller or a positive eta, or central=False"
        )
    new_beta = value if target.parameter == "beta" else _as_beta(value)
    if by_clock:  # the step Δt β′/β at β′ has the same noise as the step Δt at β
        theta[CLOCK] = new_beta / beta[0]
    else:
        beta[target.position if given.ndim else slice(None)] = new_beta
    return Side(theta, beta)


def _roles_reached(model: Model, target: Target) -> set[Role]:
    """The functions whose values depend on the target."""
    functions = model._functions
    roles = functions.roles_asking_for(target.parameter)
    if roles & {DRIFT, FORCING}:
        roles |= {r for r in functions.observable_roles if arity(model.observables[r.name]) == 3}
    return roles
