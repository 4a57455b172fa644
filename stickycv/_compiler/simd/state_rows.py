"""The state of a block of replicas: d rows of lanes, indexed like an array of d numbers."""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    overload,
    overload_attribute,
    register_model,
)
from numpy.typing import NDArray

from .machine import DOUBLE, REALS, WIDTH, stack_rows
from .numba_types import NUMERIC, declare, lanes

_STACK_ROWS = 64
# LLVM would unroll the loops over this many rows, and then run out of registers.
_KEPT_AS_LOOPS = range(9, 65)


class VectorIterator(types.SimpleIteratorType):
    pass


class VectorType(types.SimpleIterableType):
    """With its length in its type, the loops over a short vector unroll into registers."""

    def __init__(self, length: int | None) -> None:
        super().__init__(f"Vector({length})", _iterator)
        self.length = length

    def unify(self, context: Any, other: Any) -> Any:
        return vector if isinstance(other, VectorType) else None


_iterator = VectorIterator("VectorIterator", lanes)
vector = VectorType(None)

_ROWS = [("data", types.CPointer(lanes)), ("size", types.intp)]
_CURSOR = [("vector", vector), ("index", types.EphemeralPointer(types.intp))]
register_model(VectorType)(lambda manager, kind: models.StructModel(manager, kind, _ROWS))
register_model(VectorIterator)(lambda manager, kind: models.StructModel(manager, kind, _CURSOR))
lower_cast(VectorType, VectorType)(lambda context, builder, source, target, value: value)


def aligned_rows(count: int) -> NDArray[np.float64]:
    """Zeros of shape (count, WIDTH) on a cache-line boundary; straddling one halves the speed."""
    spare = np.zeros(count * WIDTH + 8)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + count * WIDTH].reshape(count, WIDTH)


def _length(builder: Any, kind: VectorType, value: Any) -> Any:
    return builder.extract_value(value, 1) if kind.length is None else cgutils.intp_t(kind.length)


def _address(builder: Any, value: Any, index: int | Any) -> Any:
    index = cgutils.intp_t(index) if isinstance(index, int) else index
    data = builder.bitcast(builder.extract_value(value, 0), REALS.as_pointer())
    return builder.gep(data, [index], inbounds=True)


def load_row(builder: Any, value: Any, index: int | Any) -> Any:
    return builder.load(_address(builder, value, index), align=8)


def store_row(builder: Any, value: Any, index: int | Any, row: Any) -> None:
    builder.store(row, _address(builder, value, index), align=8)


def view_of(context: Any, builder: Any, data: Any, first: Any, count: Any) -> Any:
    view = context.make_helper(builder, vector)
    view.data = builder.gep(builder.bitcast(data, view.data.type), [first], inbounds=True)
    view.size = count
    return view._getvalue()


@intrinsic(prefer_literal=True)
def rows(context: Any, source: Any, start: Any, count: Any) -> Any:
    """A view of `count` rows of a Vector, or of an array of shape (rows, WIDTH)."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_helper(builder, source, values[0]).data
        return view_of(context, builder, data, *values[1:])

    return VectorType(getattr(count, "literal_value", None))(source, types.intp, types.intp), lower


@intrinsic(prefer_literal=True)
def scratch_rows(context: Any, source: Any, start: Any, count: Any) -> Any:
    """Like `rows`, for values that die with the call. A few go on the stack, and so to registers.

    `count` must be a constant.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        length = signature.return_type.length  # not `count`: Numba shares this between lengths
        if length > _STACK_ROWS:
            data = context.make_helper(builder, source, values[0]).data
            return view_of(context, builder, data, *values[1:])
        data = stack_rows(builder, length)
        for i in range(length):  # a function that runs lane by lane leaves the idle lanes unset
            builder.store(REALS(None), builder.gep(data, [cgutils.intp_t(i)]))
        return view_of(context, builder, data, cgutils.intp_t(0), values[2])

    return VectorType(count.literal_value)(source, types.intp, types.intp), lower


def _indexed(source: Any, index: Any) -> bool:
    return isinstance(source, VectorType) and isinstance(index, types.Integer)


declare(len, lambda source: types.intp if isinstance(source, VectorType) else None, arity=1)
declare(operator.getitem, lambda v, i: lanes if _indexed(v, i) else None, arity=2)
declare(
    operator.setitem,
    lambda v, i, value: types.none if _indexed(v, i) and isinstance(value, NUMERIC) else None,
    arity=3,
)
overload_attribute(VectorType, "size")(lambda source: lambda source: len(source))
overload_attribute(VectorType, "shape")(lambda source: lambda source: (len(source),))


@lower_builtin(len, VectorType)
def _len(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    length = _length(builder, signature.args[0], values[0])
    if signature.args[0].length not in _KEPT_AS_LOOPS:
        return length
    # An empty instruction, which hides the number from LLVM.
    return builder.asm(ir.FunctionType(length.type, [length.type]), "", "=r,0", [length], False)


def _row_number(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The index, counted from the end if it is negative."""
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    wrapped = builder.add(index, _length(builder, signature.args[0], values[0]))
    return builder.select(builder.icmp_signed("<", index, index.type(0)), wrapped, index)


@lower_builtin(operator.getitem, VectorType, types.Integer)
def _getitem(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return load_row(builder, values[0], _row_number(context, builder, signature, values))


@lower_builtin(operator.setitem, VectorType, types.Integer, types.Any)
def _setitem(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    row = context.cast(builder, values[2], signature.args[2], lanes)
    store_row(builder, values[0], _row_number(context, builder, signature, values), row)
    return context.get_dummy_value()


@overload(operator.setitem)
def _fill_slice(target: Any, where: Any, value: Any) -> Any:
    if not all(map(isinstance, (target, where, value), (VectorType, types.SliceType, NUMERIC))):
        return None

    def fill(target: Any, where: Any, value: Any) -> None:
        start, stop, step = where.indices(len(target))
        for i in range(start, stop, step):
            target[i] = value

    return fill


@lower_builtin("getiter", VectorType)
def _getiter(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    cursor = context.make_helper(builder, _iterator)
    length = _length(builder, signature.args[0], values[0])
    cursor.vector = builder.insert_value(values[0], length, 1)
    cursor.index = cgutils.alloca_once_value(builder, cgutils.intp_t(0))
    return cursor._getvalue()


@lower_builtin("iternext", VectorIterator)
@iternext_impl(RefType.UNTRACKED)
def _iternext(context: Any, builder: Any, _: Any, values: Any, result: Any) -> None:
    cursor = context.make_helper(builder, _iterator, values[0])
    index = builder.load(cursor.index)
    more = builder.icmp_signed("<", index, builder.extract_value(cursor.vector, 1))
    result.set_valid(more)
    with builder.if_then(more):
        result.yield_(load_row(builder, cursor.vector, index))
        builder.store(builder.add(index, index.type(1)), cursor.index)


def cell(builder: Any, value: Any, row: Any, lane: Any) -> Any:
    return builder.gep(builder.bitcast(_address(builder, value, row), DOUBLE.as_pointer()), [lane])


@intrinsic
def get_lane(context: Any, source: Any, row: Any, lane: Any) -> Any:
    """One replica's entry in one row."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(cell(builder, *values))

    return types.float64(source, types.intp, types.intp), lower


@intrinsic
def set_lane(context: Any, target: Any, row: Any, lane: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        builder.store(values[3], cell(builder, *values[:3]))
        return context.get_dummy_value()

    return types.none(target, types.intp, types.intp, types.float64), lower


@intrinsic
def assign(context: Any, target: Any, value: Any) -> Any:
    """Write what a user's function returned into a Vector, or into an array of one replica."""
    in_lanes = isinstance(target, VectorType)
    entry = lanes if in_lanes else types.float64

    def copy(target: Any, value: Any) -> None:
        if len(value) != len(target):
            raise IndexError("a result has the wrong length")
        for i in range(len(target)):
            target[i] = value[i]

    def copy_flat(target: Any, value: Any) -> None:
        assign(target, value.ravel())

    def is_number(kind: Any) -> bool:
        return isinstance(kind, NUMERIC) or (isinstance(kind, types.Array) and kind.ndim == 0)

    def lower_sequence(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        is_matrix = isinstance(value, types.Array) and value.ndim > 1
        return context.compile_internal(
            builder, copy_flat if is_matrix else copy, signature, values
        )

    def lower_numbers(context: Any, builder: Any, _: Any, values: Any) -> Any:
        items = cgutils.unpack_tuple(builder, values[1]) if is_tuple else [values[1]]
        destination = context.make_helper(builder, target, values[0])
        size = _length(builder, target, values[0]) if in_lanes else destination.nitems
        with builder.if_then(builder.icmp_signed("!=", size, size.type(len(items))), likely=False):
            context.call_conv.return_user_exc(builder, IndexError, ("wrong length of a result",))
        for i, (item, kind) in enumerate(zip(items, kinds, strict=True)):
            if isinstance(kind, types.Array):  # np.where on plain numbers gives a 0-d array
                data = context.make_helper(builder, kind, item).data
                item, kind = context.unpack_value(builder, kind.dtype, data), kind.dtype
            address = builder.gep(destination.data, [cgutils.intp_t(i)])
            builder.store(
                context.cast(builder, item, kind, entry),
                builder.bitcast(address, context.get_value_type(entry).as_pointer()),
                align=8,
            )
        return context.get_dummy_value()

    is_tuple = isinstance(value, types.BaseTuple)
    kinds = list(value) if is_tuple else [value]
    if all(map(is_number, kinds)):
        return types.none(target, value), lower_numbers
    if isinstance(value, (VectorType, types.Array, types.List)):
        return types.none(target, value), lower_sequence
    return None
