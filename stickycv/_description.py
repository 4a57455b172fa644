"""The arguments of `Model`, each in the form in which it is kept, or an error that names it."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from . import _arguments as check
from ._arguments import Array
from ._compiler.functions import Functions
from ._compiler.plain import PlainModel
from ._entries import entry_names


def start(x0: Any) -> Array:
    array = check.real_array("x0", x0)
    if array.ndim != 1:
        raise ValueError(f"x0 must be a flat list of coordinates, not of shape {array.shape}")
    check.count("the length of x0", array.size, check.MAX_DIMENSION)
    array.flags.writeable = False
    return array


def functions(drift: Any, forcing: Any, observables: Any, x0: Array, kinetic: bool) -> Functions:
    """Called at the start, to find the shapes of the observables and to see that all are sound."""
    if not isinstance(observables, Mapping) or not all(isinstance(k, str) for k in observables):
        raise TypeError('observables must map names to functions, as in {"x": lambda x: x[0]}')
    if not observables:
        raise ValueError("observables must hold at least one function")
    found = Functions(drift, forcing, dict(observables), x0.size, kinetic=kinetic)
    plain = PlainModel(found)
    for role in found.observable_roles:
        plain.plain[role].shape = None
    values = plain.at_start("x0", x0)
    shapes = {role.name: values[role].shape for role in found.observable_roles if values[role].ndim}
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


def mass(given: Any, dim: int, kinetic: bool) -> float | Array:
    masses = _per_coordinate("mass", given, dim)
    if not kinetic and np.any(masses != 1):
        raise ValueError("mass has no meaning in an overdamped model; give friction too")
    return masses


def box(given: Any, dim: int) -> float | Array | None:
    return None if given is None else _per_coordinate("box", given, dim, infinite=True)


def _per_coordinate(name: str, value: Any, dim: int, *, infinite: bool = False) -> float | Array:
    """One positive number, or a read-only array of `dim` of them."""
    entries = np.array(value, dtype=object)
    if entries.shape not in ((), (dim,)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {dim} coordinates, not of shape "
            f"{entries.shape}"
        )
    numbers = [z if infinite and z == np.inf else check.positive(name, z) for z in entries.flat]
    array = np.array(numbers)
    array.flags.writeable = False
    return array if entries.ndim else float(array[0])


def particle_dim(given: Any, dim: int) -> int | None:
    size = None if given is None else check.count("particle_dim", given, dim)
    if size and dim % size:
        raise ValueError(f"particle_dim must divide the length of x0, {dim}")
    return size


def potential(given: Any) -> Callable[[Any], float] | None:
    if given is not None and not callable(given):
        raise TypeError(f"potential must be a function, not {given!r}")
    return given
