"""Call a model's functions in plain Python, and check the form and shape of what they give."""

import contextvars
import math
import os
import pickle
import random
import threading
import traceback
from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property, partial
from itertools import product
from typing import Any, Self

import numpy as np

from .._arguments import MAX_CONTROLS, Array
from .._units import WatchedOut, carries_units
from ..errors import SingularStartError
from . import parameters
from .functions import (
    CONTROLS,
    DRIFT,
    FORCING,
    NOISE,
    Function,
    Functions,
    Role,
    Shape,
    is_given_velocity,
    required_arguments,
)
from .parameters import Slots
from .snapshot import Snapshot

# A NaN that no arithmetic produces, to tell an entry left unset from one set to NaN.
_UNSET = np.uint64(0x7FF8_0000_DEAD_BEEF)
_COMPILER = os.path.dirname(__file__)
_TIMELESS = "A model does not depend on time"
# A force field that sums on several threads repeats itself only to single precision.
REPEATABLE = 1e-6

# A force field keeps the positions between being given them and being asked for the forces, and
# several functions may share one. So the process makes one call at a time.
_one_at_a_time = threading.RLock()


class ChangedInputError(ValueError):
    """A function wrote to the state that it was given."""


def place(subject: str, error: BaseException) -> str:
    """The subject, with the deepest line of the user's file at which `error` passed."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [f for f in frames if f.line and not f.filename.startswith(_COMPILER)]
    if not theirs:
        return subject
    frame = [f for f in theirs if f.filename == theirs[0].filename][-1]
    return f"{subject} ({frame.name}, line {frame.lineno}: `{frame.line:.100}`)"


def shown(x: Array) -> str:
    return np.array2string(x, threshold=8)


class PlainFunction:
    """One function, as its author wrote it. With no `shape`, it may return any."""

    def __init__(self, role: Role, function: Function, shape: Shape | None, slots: Slots) -> None:
        self.role, self.function, self.shape, self.slots = role, function, shape, slots
        is_observable = role.kind == "observable"
        forms = "(x) or (x, drift, forcing)" if is_observable else "(x) or (x, out)"
        if not callable(function):
            raise TypeError(f"{role} must be a function of {forms}, not {function!r:.80}")
        self.arguments = required_arguments(function)
        self.arity = len(self.arguments)
        self.takes_time = bool({"t", "time"} & set(self.arguments)) and self.arity > 1
        if self.arity not in (1, 3 if is_observable or is_given_velocity(function) else 2):
            hint = f" {_TIMELESS}." if self.takes_time else ""
            if is_observable and self.arity == 2 and not hint:
                hint = " Only a model with friction has velocities, for R(q, v)."
            raise TypeError(f"{role} must take {forms}, with defaults for the rest.{hint}")

    def at_points(self, inputs: Sequence[Array], theta: Array) -> Array:
        """A value for each row of the inputs: x, and perhaps the drift and the forcing.

        This is a run's inner loop, so the checks are made on all the rows together. The rows are
        not read-only, which would stop some libraries from reading them, but are compared after.
        """
        found: list[Array] = []
        copies = [array.copy() for array in inputs]
        keywords = parameters.unpack(self.slots, theta)
        function = partial(self.function, **keywords) if keywords else self.function
        if self.arity == 2:
            copies.append(np.full((len(inputs[0]), *(self.shape or ())), _UNSET).view(np.float64))
        try:
            with _one_at_a_time:  # each value is copied at once, as its array may be used again
                self._quietly.run(found.extend, map(np.array, map(function, *copies)))
            if len(found) < len(inputs[0]):
                raise StopIteration  # the function's own, which `map` took for its end
        except Exception as error:
            raise self._failure(error, inputs[0][len(found)]) from error
        for i, original in enumerate(inputs):
            if copies[i].tobytes() != original.tobytes():
                raise ChangedInputError(self._explained(f"{self.role} must not change its input"))
        self._require_unchanged(keywords, theta)
        if self.arity == 2:
            if math.isnan(copies[1].sum()):
                self._require_filled(copies[1], None)
            return copies[1]
        try:
            values = np.array(found)
            if values.dtype.char == "d" and values.shape[1:] in self._usual_shapes:
                return values
        except ValueError:  # of unequal shape
            pass
        return np.array(list(map(self._numbers, found)), float)

    @cached_property
    def _usual_shapes(self) -> list[Shape | None]:
        return [self.shape, ()] if self.shape == (1,) else [self.shape]

    @cached_property
    def _quietly(self) -> contextvars.Context:
        """Entering np.errstate each time would cost as much as a fast function does."""
        with np.errstate(all="ignore"):
            return contextvars.copy_context()

    def __call__(self, *inputs: Array, theta: Array) -> Array:
        """The value at one point, in its own shape, with every index checked."""
        inputs = tuple(np.array(array) for array in inputs[: 3 if self.arity == 3 else 1])
        before = [array.tobytes() for array in inputs]
        for array in inputs:  # compiled code must not even write what is already there
            array.flags.writeable = self.snapshot.digest is None
        keywords = parameters.unpack(self.slots, theta)
        with _one_at_a_time, np.errstate(all="ignore"):
            if self.arity == 2:
                value = np.full(self.shape or 1, _UNSET).view(np.float64)
                self._require_filled(value, self._call((*inputs, value), keywords))
            else:
                value = np.array(self._numbers(self._call(inputs, keywords)), float)
        if before != [array.tobytes() for array in inputs]:
            raise ChangedInputError(self._explained(f"{self.role} must not change its input"))
        self._require_unchanged(keywords, theta)
        return value

    def _require_unchanged(self, keywords: dict[str, Any], theta: Array) -> None:
        for slot in self.slots:
            if keywords[slot.name].tobytes() != theta[slot.start : slot.stop].tobytes():
                raise ChangedInputError(f"{self.role} must not change its parameter {slot.name!r}")

    @cached_property
    def snapshot(self) -> Snapshot:
        return Snapshot(self.function)

    @cached_property
    def _uncompiled(self) -> Function:
        """Under `@njit` no index is checked, so a function that may enter the lanes sheds it."""
        if self.snapshot.digest is None or not self.snapshot.has_njit:
            return self.function
        return self.snapshot.copy(lambda function: function, lambda value: value)

    def _call(self, arguments: Sequence[Array], keywords: dict[str, Any]) -> Any:
        try:
            return self._uncompiled(*arguments, **keywords)
        except Exception as error:
            if not self._needs_to_write(arguments, keywords):
                raise self._failure(error, arguments[0]) from error
            message = self._report("must not change its input, but tries to", error, arguments[0])
            raise ChangedInputError(message) from error

    def _needs_to_write(self, arguments: Sequence[Array], keywords: dict[str, Any]) -> bool:
        """Whether a call that failed did so because its inputs are read-only."""
        if arguments[0].flags.writeable:
            return False
        copies = [array.copy() for array in arguments]
        try:
            self._uncompiled(*copies, **keywords)
        except Exception:  # a second fault may follow the write
            return copies[0].tobytes() != arguments[0].tobytes()
        return True

    def _failure(self, error: Exception, x: Array) -> ValueError:
        past_the_end = f"indexes past the end (x0 has length {len(x)})"
        fault = past_the_end if isinstance(error, IndexError) else "fails"
        return ValueError(self._report(fault, error, x))

    def _report(self, fault: str, error: Exception, x: Array) -> str:
        where = f"{place(str(self.role), error)} {fault} at x = {shown(x)}"
        return self._explained(f"{where}{self._given}: {type(error).__name__}: {error}")

    def _explained(self, symptom: str) -> str:
        """An argument that is named as the time explains any fault better than its symptom."""
        if self.takes_time:
            return f"{self.role} takes ({', '.join(self.arguments)}). {_TIMELESS}: take x alone"
        return symptom

    def _require_filled(self, out: Array, returned: Any) -> None:
        if len(unset := np.argwhere(np.abs(out).view(np.uint64) == _UNSET)):
            message = f"{self.role} leaves out[{unset[0, -1]}] unset, or reads it first"
            if self.arguments[1] != "out":
                message += f". The forms are f(x) and f(x, out), so its {self.arguments[1]} is out"
            if returned is not None:
                message += (
                    f". To return the result, take x alone. {_TIMELESS}, and gets all its "
                    "coordinates in one array. A force gets no velocity: the model's friction is "
                    "added for you"
                )
            raise ValueError(self._explained(message))

    def _numbers(self, value: Any) -> Array:
        try:
            array = np.asarray(value)
        except ValueError:
            raise ValueError(f"{self._wanted}, not entries of unequal shape{self._given}") from None
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{self._wanted}, of real type, not {value!r:.80}")
        if array.shape == self.shape:
            return array
        if self.shape is None and array.size:
            return array.reshape(()) if array.size == 1 else array
        # A field may be a column, as SymPy gives, but a matrix would leave its order in doubt.
        if self.shape is not None and array.size == math.prod(self.shape):
            if array.squeeze().ndim <= 1 or not self.role.is_field:
                return array.reshape(self.shape)
        raise ValueError(f"{self._wanted}, but its result has shape {array.shape}{self._given}")

    @property
    def _given(self) -> str:
        """The shapes of its parameters, which a fault may be due to."""
        shapes = [f"{slot.name} has shape {slot.shape}" for slot in self.slots]
        return f", where {' and '.join(shapes)}" if shapes else ""

    @property
    def _wanted(self) -> str:
        if self.shape is None:
            return f"{self.role} must return a number or an array of numbers"
        if self.role.is_field:
            return f"{self.role} must return a vector of length {self.shape[0]}, like x0"
        count = math.prod(self.shape)
        return f"{self.role} must return {'one number' if count == 1 else f'{count} numbers'}"

    def gives_units(self, *inputs: Array, theta: Array) -> bool:
        """Whether its result is more than the numbers that are taken from it."""
        if self.snapshot.digest is not None:  # it reads nothing but numbers
            return False
        arguments = [np.array(array) for array in inputs[: 3 if self.arity == 3 else 1]]
        function = partial(self.function, **parameters.unpack(self.slots, theta))
        with _one_at_a_time, np.errstate(all="ignore"):
            if self.arity != 2:
                return carries_units(function(*arguments))
            function(*arguments, out := np.zeros(self.shape or 1).view(WatchedOut))
            return out.given_units

    def draws_random_numbers(self, *inputs: Array, theta: Array) -> bool:
        """Even where they are multiplied by zero, or seldom matter, a generator moves on."""
        if self.snapshot.digest is not None:
            return False
        own = self.snapshot.opaque_value
        own = own if isinstance(own, (np.random.Generator, np.random.RandomState)) else None
        states = set()
        for _ in range(4):  # another thread may draw too, but hardly every time
            self(*inputs, theta=theta)
            states.add(pickle.dumps((own, np.random.get_state(), random.getstate())))  # noqa: NPY002
        return len(states) == 4


class PlainModel:
    """A model's functions in plain Python, with their results checked."""

    def __init__(self, functions: Functions) -> None:
        self.functions, self.dim, self.theta = functions, functions.dim, functions.theta
        self.velocity_readers = functions.velocity_readers()
        self.plain = {
            role: PlainFunction(role, function, functions.shape_of(role), functions.asked_by(role))
            for role, function in functions.by_role().items()
        }

    def at(self, theta: Array) -> Self:
        """The same functions with other values of the parameters."""
        other = copy(self)
        other.theta = theta
        return other

    def drift(self, x: Array) -> Array:
        return self.plain[DRIFT](x, theta=self.theta)

    def forcing(self, x: Array) -> Array:
        return self.plain[FORCING](x, theta=self.theta)

    def noise(self, x: Array) -> Array:
        return self.plain[NOISE](x, theta=self.theta)

    def values(self, x: Array) -> dict[Role, Array]:
        """Every function at x, by role."""
        x, velocity = np.split(self.functions.states(x), [self.dim])
        found = {DRIFT: self.drift(x), FORCING: self.forcing(x)}
        for role, function in self.plain.items():
            if role not in found:
                second = velocity if role in self.velocity_readers else found[DRIFT]
                found[role] = function(x, second, found[FORCING], theta=self.theta)
        return found

    def at_start(self, name: str, x: Array) -> dict[Role, Array]:
        """The values, which must be finite."""
        advice = (
            f"is not finite at the start {name}, so replica 0 would diverge at time 0 however "
            "small dt is. Is the start singular, like two particles on one spot?"
        )
        try:
            values = self.values(x)
        except ValueError as error:
            if isinstance(error.__cause__, ArithmeticError):
                raise SingularStartError(f"{error}. It {advice}") from error.__cause__
            raise
        for role, value in values.items():
            if not np.isfinite(value).all():
                raise SingularStartError(f"{role} {advice}")
        return values

    def require_sound_at(self, name: str, x: Array) -> None:
        values, again = self.at_start(name, x), self.values(x)
        for role, value in values.items():
            scatter = np.abs(value - again[role]).max()
            repeats = scatter <= REPEATABLE * np.abs(value).max() or (
                scatter <= 10 * REPEATABLE * self._size_near(x, role)
            )
            inputs = x, values[DRIFT], values[FORCING]
            if not repeats or self.plain[role].draws_random_numbers(*inputs, theta=self.theta):
                raise ValueError(
                    f"{role} must depend on x alone, but it draws random numbers, or remembers "
                    "earlier calls. The noise is added for you, and beta or noise sets its size."
                )

    def _size_near(self, x: Array, role: Role) -> float:
        """On a lattice the forces cancel, and leave nothing but rounding to judge rounding by."""
        with suppress(ValueError):
            value = self.values(nearby(x))[role]
            return np.abs(value).max(initial=0.0, where=np.isfinite(value))
        return 0.0

    def roles_with_units(self, x0: Array) -> list[Role]:
        """A second point is tried, as a zero can hide its units."""
        found = set()
        for x, (role, function) in product((x0, nearby(x0)), self.plain.items()):
            with suppress(Exception):  # any fault of the function is reported where it is used
                if function.gives_units(x, np.cos(x), np.cos(x), theta=self.theta):
                    found.add(role)
        return sorted(found)


def nearby(x: Array) -> Array:
    """A point with no symmetry, at about a hundredth of the size of x."""
    return x + 0.01 * (np.abs(x).max() or 1.0) * np.sin(np.arange(1.0, len(x) + 1) ** 2)


def count_controls(functions: Functions, x0: Array) -> int:
    """How many numbers it returns, or else the least length of `out` that it fills."""
    plain = PlainFunction(
        CONTROLS, functions.by_role()[CONTROLS], None, functions.asked_by(CONTROLS)
    )
    phi = partial(plain, theta=functions.theta)
    if CONTROLS in functions.velocity_readers():
        count = phi(*np.split(functions.states(x0), 2), x0).size
    elif plain.arity == 1:
        count = phi(x0).size
    else:
        count, first_error = 0, None
        while (count := count + 1) <= MAX_CONTROLS:
            plain.shape = (count,)
            try:
                phi(x0)
                break
            except ValueError as error:
                first_error = first_error or error
        else:
            raise ValueError(f"no length of out up to {MAX_CONTROLS:,} suits it: {first_error}")
        plain.shape = (count + 1,)
        with suppress(ValueError):
            if phi(x0)[-1]:
                raise TypeError("controls fills an `out` of any length; return the values instead")
    if count > MAX_CONTROLS:
        raise ValueError(f"controls returns {count:,} numbers; the limit is {MAX_CONTROLS:,}")
    return count
