"""Names for runs of rows, shared by the compiled code that writes them and NumPy that reads."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .state_rows import VectorType, view_of

Names = TypeVar("Names", bound=tuple)


class NoRows(NamedTuple):
    """The sizes of a part that a run does not have."""

    none: int = 0


class Layout(Generic[Names]):
    """Cuts rows into a named tuple. It is made from one that holds the number of rows of each name.

    In place of a number there may be another such tuple, which is then cut in turn.
    """

    def __init__(self, sizes: Names) -> None:
        self.sizes, self.rows = sizes, 0
        self.slices: Names = _map(self._next_slice, sizes)

    def _next_slice(self, size: int) -> slice:
        self.rows += size
        return slice(self.rows - size, self.rows)

    def split(self, array: np.ndarray, axis: int) -> Names:
        """Views of an array that has the rows along `axis`."""
        before = (slice(None),) * (axis % array.ndim)
        return _map(lambda rows: array[*before, rows], self.slices)

    def by_name(self) -> dict[str, slice]:
        """Each run of rows that is not empty, under a name like "memory.centres"."""
        return _flattened(self.slices)

    def compiled(self) -> Any:
        """The same cut in compiled code: a function of a Vector, or of an array of rows."""

        @intrinsic
        def split(context: Any, source: Any) -> Any:
            def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
                data = context.make_helper(builder, source, values[0]).data
                return _views(context, builder, data, self.slices)

            return _numba_type(self.slices)(source), lower

        return split


def _map(function: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, tuple):
        return type(tree)(*(_map(function, branch) for branch in tree))
    return function(tree)


def _flattened(tree: Any) -> dict[str, slice]:
    found: dict[str, slice] = {}
    for name, branch in tree._asdict().items():
        if isinstance(branch, tuple):
            found |= {f"{name}.{inner}": rows for inner, rows in _flattened(branch).items()}
        elif branch.stop > branch.start:
            found[name] = branch
    return found


def _numba_type(tree: Any) -> Any:
    if isinstance(tree, slice):
        return VectorType(tree.stop - tree.start)
    return types.BaseTuple.from_types([_numba_type(branch) for branch in tree], type(tree))


def _views(context: Any, builder: Any, data: Any, tree: Any) -> Any:
    if isinstance(tree, slice):
        first, count = cgutils.intp_t(tree.start), cgutils.intp_t(tree.stop - tree.start)
        return view_of(context, builder, data, first, count)
    views = [_views(context, builder, data, branch) for branch in tree]
    return context.make_tuple(builder, _numba_type(tree), views)
