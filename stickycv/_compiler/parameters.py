"""A model's named parameters, as one flat array θ whose address compiled code is given.

Their values are thus no part of that code, and changing them compiles nothing.
"""

import ctypes
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from .._arguments import Array
from .simd.machine import DOUBLE

# θ begins with two numbers that are no part of the model: the η that a copy feels, and the rate of
# its clock, by which a derivative in beta multiplies the force. The parameters follow.
ETA, CLOCK, _FIRST_PARAMETER = 0, 1, 2


class Slot(NamedTuple):
    """Where θ holds the value of one name."""

    name: str
    start: int
    shape: tuple[int, ...]

    @property
    def stop(self) -> int:
        return self.start + math.prod(self.shape)

    @property
    def source(self) -> str:
        """Code that reads the value, given the address `theta` and the names in `READERS`."""
        if self.shape:
            return f"array_at(theta, {self.start}, {self.shape})"
        return f"number_at(theta, {self.start})"


Slots = tuple[Slot, ...]
ETA_SLOT = Slot("eta", ETA, ())


def pack(values: Mapping[str, Any]) -> tuple[dict[str, Slot], Array]:
    """The slot of each name, and θ for an unperturbed copy."""
    slots, start = {}, _FIRST_PARAMETER
    for name, value in values.items():
        slots[name] = Slot(name, start, np.shape(value))
        start = slots[name].stop
    return slots, np.concatenate([[0.0, 1.0], *map(np.ravel, values.values())])


def unpack(slots: Iterable[Slot], theta: Array) -> dict[str, Any]:
    """Keyword arguments for a call in plain Python. The arrays are copies."""
    return {
        slot.name: theta[slot.start : slot.stop].reshape(slot.shape).copy()[()] for slot in slots
    }


def read(slots: Slots, address: int) -> Array:
    """As much of the θ at this address as holds the `slots`."""
    length = max((slot.stop for slot in slots), default=0)
    return np.frombuffer(ctypes.string_at(address, 8 * length))


def _pointer(builder: Any, address: Any, index: Any) -> Any:
    return builder.gep(builder.inttoptr(address, DOUBLE.as_pointer()), [index])


@intrinsic
def number_at(context: Any, address: Any, index: Any) -> Any:
    """An entry of an array of floats that does not change while compiled code runs."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        number = builder.load(_pointer(builder, *values))
        # So arithmetic on parameters alone can be moved out of the time loop.
        number.set_metadata("invariant.load", builder.module.add_metadata([]))
        return number

    return types.float64(types.intp, types.intp), lower


@intrinsic
def array_at(context: Any, address: Any, start: Any, shape: Any) -> Any:
    """A read-only view of some of those entries."""
    kind = types.Array(types.float64, len(shape), "C", readonly=True)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        lengths = [builder.extract_value(values[2], axis) for axis in range(kind.ndim)]
        strides = [itemsize := context.get_constant(types.intp, 8)]
        for length in reversed(lengths[1:]):
            strides.insert(0, builder.mul(length, strides[0]))
        view = context.make_array(kind)(context, builder)
        data = _pointer(builder, *values[:2])
        populate_array(view, data, lengths, strides, itemsize, meminfo=None)
        return view._getvalue()

    return kind(types.intp, types.intp, types.UniTuple(types.intp, kind.ndim)), lower


READERS = {"number_at": number_at, "array_at": array_at}
