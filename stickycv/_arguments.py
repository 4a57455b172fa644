"""Turn what the user typed into plain numbers, or refuse it by name."""

import os
import sys
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

MAX_REPLICAS = 10**7
MAX_STEPS = 10**15
MAX_DIMENSION = 10**6
MAX_CONTROLS = 1000


def real(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not abs(value if isinstance(value, int) else float(value)) <= sys.float_info.max:
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if (number := real(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, not {value}")
    return number


def non_negative(name: str, value: Any) -> float:
    if (number := real(name, value)) < 0:
        raise ValueError(f"{name} must not be negative, but is {value}")
    return number


def count(name: str, value: Any, most: int) -> int:
    number = real(name, value)
    if number < 1 or not number.is_integer():
        raise ValueError(f"{name} must be a whole number, at least 1, not {value}")
    if number > most:
        raise ValueError(f"{name}={value} is beyond the limit of {most:,}")
    return int(number)


def choice(name: str, value: Any, valid: Collection[str]) -> str:
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, valid))}")
    return value


def steps(name: str, duration: Any, dt: float, *, optional: bool = False) -> int:
    """The nearest whole number of steps, so that rounding in duration/dt never drops one."""
    ratio = (non_negative if optional else positive)(name, duration) / dt
    if not optional and ratio < 1 - 1e-6:
        raise ValueError(f"{name}={duration} is shorter than one step, dt={dt}")
    if ratio > MAX_STEPS:
        raise ValueError(f"{name}/dt is {ratio:.3g} steps, beyond the limit of {MAX_STEPS:.0e}")
    return round(ratio)


def real_array(name: str, value: Any) -> Array:
    """A finite float64 copy. An integer start, left as it is, would truncate every step."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length") from None
    if array.dtype.kind not in "iuf" or np.ma.is_masked(value):
        raise TypeError(f"{name} must hold real numbers, not {value!r:.80}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return np.array(array, dtype=np.float64, order="C", ndmin=1)


def per_coordinate(name: str, value: Any, dim: int, *, infinite: bool = False) -> float | Array:
    """One positive number, or a read-only array of `dim` of them."""
    entries = np.array(value, dtype=object)
    if entries.shape not in ((), (dim,)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {dim} coordinates, not of shape "
            f"{entries.shape}"
        )
    array = np.array([z if infinite and z == np.inf else positive(name, z) for z in entries.flat])
    array.flags.writeable = False
    return array if entries.ndim else float(array[0])


def starts(name: str, value: Any, replicas: int, dim: int) -> Array:
    """Shape (1, dim) for a start that all replicas share, or else (replicas, dim)."""
    array = real_array(name, value)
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


def thread_count(threads: Any) -> int:
    if threads is not None:
        return count("threads", threads, 4096)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
