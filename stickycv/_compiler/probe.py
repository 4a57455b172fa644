"""Run a model in plain Python, where every index is checked, to find faults before a long run."""

import traceback
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from .._arguments import Array
from ..errors import DivergenceError, SingularStartError
from .compiling import Functions, compile_model, once
from .functions import Function, arity, python_function, rebind
from .inspection import evaluate_points

# If the drift has Lipschitz constant L, its pull grows in one step by at most Δt L times the
# step's length. Growth by this factor thus shows that Δt L is far beyond the stable range, 2.
STIFFNESS_LIMIT = 10.0

# A NaN that no arithmetic produces, to tell an entry left unset from one set to NaN.
_UNSET = np.uint64(0x7FF8_0000_DEAD_BEEF)


def _call(role: str, function: Function, *arguments: Array) -> Any:
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        frame = [f for f in frames if f.filename == function.__code__.co_filename] or frames
        place = f"{role} ({function.__name__}, line {frame[-1].lineno}: `{frame[-1].line}`)"
        if isinstance(error, ArithmeticError):
            raise SingularStartError(f"{place} is not finite at the start: {error}") from None
        if isinstance(error, IndexError):
            size = f"x0 has length {len(arguments[0])}"
            raise ValueError(f"{place} indexes past the end ({size}): {error}") from None
        if "read-only" in str(error):
            raise ValueError(f"{place} must not change its input") from None
        raise ValueError(f"{place} fails: {type(error).__name__}: {error}") from error


def _numbers(role: str, value: Any, shape: tuple[int, ...]) -> Array:
    wanted = f"a vector of length {shape[0]}, like x0" if shape else "one number"
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{role} must return {wanted}, not entries of unequal shape") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{role} must return {wanted}, of real type, not {value!r:.80}")
    if array.shape != shape and {array.shape, shape} != {(), (1,)}:
        raise ValueError(f"{role} must return {wanted}, but its result has shape {array.shape}")
    return array.astype(np.float64).reshape(shape)


def _frozen(array: Array) -> Array:
    copy = np.array(array)
    copy.flags.writeable = False
    return copy


class Probe:
    """A model's functions, stripped of any `@njit`, with their results checked."""

    def __init__(self, functions: Functions) -> None:
        self.functions, self.dim = functions, functions.dim
        self.plain: dict[str, Function] = {}
        for role, function in functions.by_role().items():
            is_field = role in ("drift", "forcing")
            forms = "(x) or (x, out)" if is_field else "(x) or (x, drift, forcing)"
            if python_function(function) is None:
                raise TypeError(f"{role} must be a def or lambda of {forms}, not {function!r:.80}")
            self.plain[role] = rebind(function, lambda f: f)
            if arity(self.plain[role]) not in ((1, 2) if is_field else (1, 3)):
                raise TypeError(
                    f"{role} must take {forms}, with defaults for the rest and no *args"
                )

    def field(self, role: str, x: Array) -> Array:
        function = self.plain[role]
        if arity(function) == 1:
            return _numbers(role, _call(role, function, _frozen(x)), (self.dim,))
        out = np.full(self.dim, _UNSET).view(np.float64)
        returned = _call(role, function, _frozen(x), out)
        if len(unset := np.flatnonzero(np.abs(out).view(np.uint64) == _UNSET)):
            hint = "" if returned is None else "; to return the result instead, take x alone"
            raise ValueError(f"{role} leaves out[{unset[0]}] unset, or reads it first{hint}")
        return out

    def values(self, x: Array) -> dict[str, Array]:
        """Every function at x, by role."""
        found = {role: self.field(role, x) for role in ("drift", "forcing")}
        inputs = [_frozen(array) for array in (x, *found.values())]
        for role, function in list(self.plain.items())[2:]:
            found[role] = _numbers(role, _call(role, function, *inputs[: arity(function)]), ())
        return found

    def require_sound_at(self, name: str, x: Array) -> None:
        again = self.values(x)
        for role, value in self.values(x).items():
            if not np.isfinite(value).all():
                raise SingularStartError(
                    f"{role} is not finite at the start {name}, so replica 0 would diverge at time "
                    "0 however small dt is. Is the start singular, like two particles on one spot?"
                )
            if not np.array_equal(value, again[role]):
                raise ValueError(f"{role} must depend on x alone, but two calls gave two results")

    def require_stable_step(self, name: str, replica: int, x: Array, dt: float, s: float) -> None:
        """The kernel compares each step with the one before, so the first is checked here."""
        drift = self.field("drift", x)
        length = dt * np.hypot.reduce(drift, initial=0.0)
        if length <= STIFFNESS_LIMIT * s:
            return
        nearby = self.field("drift", x + s * (dt * drift / length))
        if not dt * np.hypot.reduce(nearby - drift, initial=0.0) <= STIFFNESS_LIMIT * s:
            raise DivergenceError(
                f"replica {replica} diverges at time 0: the drift at {name} would move it by "
                f"{length:.3g} in one step. Use a smaller dt than {dt:g}, or a gentler start."
            )

    def _samples(self, x0: Array) -> Iterator[tuple[Array, dict[str, Array]]]:
        """Fixed points near the start and far from it, where the model is finite."""
        offsets = np.sin(np.arange(1.0, 12 * self.dim + 1) ** 2).reshape(12, self.dim)
        for offset, scale in zip(offsets, np.geomspace(0.02, 40, 12), strict=True):
            x = x0 + scale * offset
            try:
                values = self.values(x)
            except ValueError:
                continue
            if all(np.isfinite(value).all() for value in values.values()):
                yield x, values

    def require_faithful_compilation(self, x0: Array) -> None:
        """Compiled code has fixed-width integers and typed lists, and so can differ from Python."""

        def compare() -> None:
            if not (samples := list(islice(self._samples(x0), 4))):
                return
            compiled = evaluate_points(self.functions, np.array([x for x, _ in samples]))
            parts = np.split(compiled, [self.dim, *range(2 * self.dim, compiled.shape[1])], axis=1)
            for role, found in zip(self.plain, parts, strict=True):
                expected = np.reshape([values[role] for _, values in samples], found.shape)
                errors = np.abs(found - expected)
                if not errors.max() <= 1e-5 * np.abs(expected).max() + 1e-12:
                    worst = np.argmax(errors)
                    raise ValueError(
                        f"{role} gives {expected.flat[worst]:.6g} in Python, but "
                        f"{found.flat[worst]:.6g} once compiled. The usual cause is an integer in "
                        "place of a float, as in 2**-2, 100**12 or [0] * n: write 2.0, 100.0, 0.0."
                    )

        once(("faithful", compile_model(self.functions)), compare)

    def signature(self, x0: Array) -> dict[str, list[float]]:
        """Sample values that identify the model when its compiled form is not comparable."""
        samples = [values for _, values in self._samples(x0)]
        weights = 2 + np.cos(np.arange(self.dim))
        return {role: [float(np.sum(v[role] * weights)) for v in samples] for role in self.plain}

    def require_identical_particles(self, x0: Array, particle_dim: int) -> None:
        """Relabelling Y is valid if it only relabels the drift, and changes no observable."""
        labels = np.arange(self.dim).reshape(-1, particle_dim)
        swap = np.concatenate([labels[:2][::-1], labels[2:]]).ravel()
        cycle = np.roll(labels, 1, axis=0).ravel()  # these two generate every permutation
        for x, values in self._samples(x0):
            del values["forcing"]  # it never acts on Y
            for order in (swap, cycle):
                relabelled = self.values(x[order])
                for role, value in values.items():
                    expected = value[order] if role == "drift" else value
                    size = np.abs(value).max() + 1e-6 * (np.abs(values["drift"]).max() + 1e-6)
                    if not np.abs(relabelled[role] - expected).max() <= 1e-8 * size:
                        raise ValueError(
                            f"method 'matched' needs identical particles, but the model's {role} "
                            "depends on their labels; use 'sticky'"
                        )

    def require_gradient(self, x0: Array) -> None:
        """A gradient has a symmetric Jacobian J: u·Jv = v·Ju for all directions u and v."""
        rng = np.random.default_rng(0)
        for x, values in self._samples(x0):
            u, v = 1e-6 * rng.standard_normal((2, self.dim))
            Ju, Jv = (self.field("drift", x + w) - self.field("drift", x - w) for w in (u, v))
            size = np.linalg.norm([Ju, Jv]) + 1e-9 * np.linalg.norm(values["drift"])
            if abs(v @ Ju - u @ Jv) > 1e-4 * size * np.linalg.norm([u, v]):
                raise ValueError(
                    "green_kubo needs a model whose drift is a gradient, and this one is not; "
                    "use likelihood_ratio, or estimate"
                )
