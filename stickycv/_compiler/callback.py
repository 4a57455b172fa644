"""Call a Python function from a compiled kernel, once for all the lanes in use."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from . import parameters
from .plain import PlainFunction
from .simd import WIDTH, Vector, jit
from .simd.machine import DOUBLE
from .simd.state_rows import cell

_ROW_BYTES = 8 * WIDTH


@intrinsic
def _call_python(context: Any, address: Any, active: Any, out: Any, inputs: Any, theta: Any) -> Any:
    """out = f(active, theta, *inputs), for the object f at `address`. Vectors travel as bytes,
    and the result comes back with each lane's entries together.
    """

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        python = context.get_python_api(builder)

        def memory(vector: Any) -> tuple[Any, Any]:
            data, rows = cgutils.unpack_tuple(builder, vector, 2)
            return builder.bitcast(data, python.cstring), builder.mul(rows, rows.type(_ROW_BYTES))

        lock = python.gil_ensure()
        vectors = cgutils.unpack_tuple(builder, values[3])
        arguments = [python.long_from_ssize_t(values[i]) for i in (1, 4)]
        arguments += [python.bytes_from_string_and_size(*memory(vector)) for vector in vectors]
        result = python.call_function_objargs(builder.inttoptr(values[0], python.pyobj), arguments)
        for argument in arguments:
            python.decref(argument)
        with builder.if_then(cgutils.is_null(builder, result), likely=False):
            python.gil_release(lock)
            context.call_conv.return_exc(builder)  # the function's own exception, which is set
        numbers = builder.bitcast(python.bytes_as_string(result), DOUBLE.as_pointer())
        rows = builder.extract_value(values[2], 1)
        with cgutils.loop_nest(builder, (values[1], rows), rows.type) as (lane, row):
            number = builder.gep(numbers, [builder.add(builder.mul(lane, rows), row)])
            builder.store(builder.load(number, align=1), cell(builder, values[2], row, lane))
        python.decref(result)
        python.gil_release(lock)
        return context.get_dummy_value()

    return types.none(types.uintp, types.intp, out, inputs, types.intp), lower


def in_python(function: PlainFunction, dim: int) -> Any:
    """The function as a `Call`. It is read afresh at every call."""

    def each_lane(active: int, theta: int, *vectors: bytes) -> bytes:
        inputs = [np.ndarray((active, dim), float, v, 0, (8, _ROW_BYTES)) for v in vectors]
        return function.at_points(inputs, parameters.read(function.slots, theta)).tobytes()

    address = id(each_lane)

    def alone(
        x: Vector, drift: Vector, forcing: Vector, out: Vector, active: int, theta: int
    ) -> None:
        if active:
            _call_python(address, active, out, (x,), theta)

    def reuses(
        x: Vector, drift: Vector, forcing: Vector, out: Vector, active: int, theta: int
    ) -> None:
        if active:
            _call_python(address, active, out, (x, drift, forcing), theta)

    compiled = jit(reuses if function.arity == 3 else alone, forceinline=False)
    compiled.keeps_alive = each_lane
    return compiled
