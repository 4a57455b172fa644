"""The arguments of `Model`, each in the form in which it is kept, or an error that names it."""

from collections.abc import Callable, Mapping
from inspect import Parameter
from types import MappingProxyType
from typing import Any

import numpy as np

from . import _arguments as check
from ._arguments import Array
from ._compiler.functions import (
    NOISE,
    Function,
    Functions,
    Role,
    arity,
    declared_arguments,
    no_forcing,
)
from ._compiler.parameters import ETA_SLOT, Slots, pack
from ._compiler.plain import PlainModel
from ._entries import entry_names


def start(x0: Any) -> Array:
    if x0 is None:
        raise TypeError("a Model needs x0, its start, which also gives its dimension")
    array = check.real_array("x0", x0)
    if array.ndim != 1:
        raise ValueError(f"x0 must be a flat list of coordinates, not of shape {array.shape}")
    check.count("the length of x0", array.size, check.MAX_DIMENSION)
    array.flags.writeable = False
    return array


def parameters(given: Any, has_forcing: bool, has_noise: bool) -> Mapping[str, float | Array]:
    if given is None:
        given = {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError('parameters must map names to values, as in {"depth": 1.0}')
    meanings = {"eta": "the strength of the forcing"} if has_forcing else {}
    meanings |= {"noise": "the model's noise"} if has_noise else {"beta": "the inverse temperature"}
    values: dict[str, float | Array] = {}
    for name, value in given.items():
        if name in meanings:
            raise ValueError(f"parameters has {name!r}, which here is {meanings[name]}; rename it")
        array = check.real_array(f"parameters[{name!r}]", value)
        if not array.size:
            raise ValueError(f"parameters[{name!r}] is empty")
        array.flags.writeable = False
        values[name] = array if np.ndim(value) else float(array[0])
    return MappingProxyType(values)


def keywords(function: Function) -> list[Parameter]:
    """The arguments by which a function can ask for parameters."""
    return [p for p in declared_arguments(function) if p.kind is Parameter.KEYWORD_ONLY]


def with_requests(functions: Functions) -> Functions:
    """The same, knowing which parameters each of them asks for."""
    written = functions.as_written().items()
    return functions._replace(asks={role: _request(functions, role, f) for role, f in written})


def _request(functions: Functions, role: Role, function: Function) -> Slots:
    slots, asked = functions.slots, []
    for p in declared_arguments(function)[1:]:
        is_required = p.default is p.empty
        if p.kind is not Parameter.KEYWORD_ONLY:
            if p.name in slots:
                raise TypeError(
                    f"{role} takes {p.name} by place, so it would not get the parameter of that "
                    f"name. Put a * before it, as in f(x, *, {p.name}), or else rename it"
                )
        elif p.name in slots:
            asked.append(slots[p.name])
        elif is_required and p.name == "eta" and functions.forcing is not no_forcing:
            if role.kind != "observable":
                raise TypeError(f"{role} asks for eta, which only an observable may do")
            asked.append(ETA_SLOT)
        elif is_required:
            raise TypeError(
                f"{role} asks for {p.name!r}, which is not among the parameters {list(slots)}"
            )
    return tuple(asked)


def functions(
    drift: Any,
    forcing: Any,
    noise: Any,
    observables: Any,
    values: Mapping[str, Any],
    x0: Array,
    kinetic: bool,
) -> Functions:
    """Called at the start, to find the shapes of the observables and to see that all are sound."""
    if observables is None or isinstance(forcing, Mapping):
        raise TypeError("a Model needs observables; without a forcing, pass them by keyword")
    if not isinstance(observables, Mapping) or not all(isinstance(k, str) for k in observables):
        raise TypeError('observables must map names to functions, as in {"x": lambda x: x[0]}')
    if not observables:
        raise ValueError("observables must hold at least one function")
    slots, theta = pack(values)
    forcing = no_forcing if forcing is None else forcing
    found = Functions(drift, forcing, dict(observables), x0.size, kinetic=kinetic)
    if callable(noise):
        found = found._replace(noise=noise, noise_size=x0.size)
    found = with_requests(found._replace(slots=slots, theta=theta))
    if unused := slots.keys() - {slot.name for asked in found.asks.values() for slot in asked}:
        raise ValueError(
            f"parameters has {min(unused)!r}, which no function asks for. One does so with a "
            f"keyword-only argument, as in drift(x, *, {min(unused)})"
        )

    plain = PlainModel(found)
    returns_noise = found.noise is not None and arity(noise) == 1
    for role in [*found.observable_roles, *([NOISE] if returns_noise else [])]:
        plain.plain[role].shape = None
    first = plain.at_start("x0", x0)
    if returns_noise and first[NOISE].size == 1:
        found = found._replace(noise_size=1)
    shapes = {role.name: first[role].shape for role in found.observable_roles if first[role].ndim}
    for name, shape in shapes.items():
        if taken := observables.keys() & entry_names(name, shape):
            raise ValueError(f"observables has {min(taken)!r}, which is an entry of {name!r}")
    found = found._replace(shapes=shapes)
    PlainModel(found).require_sound_at("x0", x0)
    return found


def reference_means(given: Any, functions: Functions) -> Mapping[str, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError("reference_means must map the names of observables to numbers")
    means = {}
    for name, mean in (given or {}).items():
        check.choice("observable in reference_means:", name, functions.observables)
        means[name] = _mean(f"reference_means[{name!r}]", mean, functions.shapes.get(name))
    return MappingProxyType(means)


def _mean(name: str, mean: Any, shape: tuple[int, ...] | None) -> Any:
    if shape is None:
        return check.real(name, mean)
    means = check.real_array(name, mean)
    if means.shape not in ((1,), shape):
        raise ValueError(f"{name} must be one number or have shape {shape}, not {means.shape}")
    return np.broadcast_to(means, shape)


def beta(given: Any, dim: int, has_noise: bool) -> float | Array | None:
    if not has_noise:
        return _per_coordinate("beta", 1.0 if given is None else given, dim)
    if given is not None:
        raise ValueError("give beta or noise, not both: beta stands for a noise of √(2/beta)")
    return None


def noise(given: Any, dim: int, kinetic: bool) -> float | Array | Function | None:
    if given is not None and kinetic:
        raise ValueError(
            "noise cannot be used with friction, where the baths set it. Give beta and friction, "
            "each of which may have an entry for each coordinate"
        )
    return given if given is None or callable(given) else _somewhere_positive("noise", given, dim)


def friction(given: Any, dim: int) -> float | Array | None:
    return None if given is None else _somewhere_positive("friction", given, dim)


def mass(given: Any, dim: int, kinetic: bool) -> float | Array:
    masses = _per_coordinate("mass", given, dim)
    if not kinetic and np.any(masses != 1):
        raise ValueError("mass has no meaning in an overdamped model; give friction too")
    return masses


def box(given: Any, dim: int) -> float | Array | None:
    def length(name: str, value: Any) -> float:
        return value if value == np.inf else check.positive(name, value)

    return None if given is None else _per_coordinate("box", given, dim, length)


def _somewhere_positive(name: str, value: Any, dim: int) -> float | Array:
    is_one_number = not np.array(value, dtype=object).ndim
    found = _per_coordinate(
        name, value, dim, check.positive if is_one_number else check.non_negative
    )
    if not np.any(found):
        raise ValueError(f"{name} must be positive for at least one coordinate")
    return found


def _per_coordinate(
    name: str, value: Any, dim: int, number: Callable[[str, Any], float] = check.positive
) -> float | Array:
    """One number, or a read-only array of `dim` of them."""
    entries = np.array(value, dtype=object)
    if entries.shape not in ((), (dim,)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {dim} coordinates, not of shape "
            f"{entries.shape}"
        )
    if not entries.ndim:
        return float(number(name, entries.item()))
    array = np.array([number(name, entry) for entry in entries.flat])
    array.flags.writeable = False
    return array


def particle_dim(given: Any, dim: int) -> int | None:
    size = None if given is None else check.count("particle_dim", given, dim)
    if size and dim % size:
        raise ValueError(f"particle_dim must divide the length of x0, {dim}")
    return size


def potential(given: Any) -> Callable[[Any], float] | None:
    if given is not None and not callable(given):
        raise TypeError(f"potential must be a function, not {given!r}")
    return given
