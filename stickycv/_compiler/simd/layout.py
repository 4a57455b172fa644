"""Names for runs of rows, shared by the compiled code that writes them and NumPy that reads."""

from itertools import accumulate
from typing import Any, Generic, TypeVar

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .state_rows import VectorType, view_of

Names = TypeVar("Names", bound=tuple)


class Layout(Generic[Names]):
    """Made from a named tuple of numbers of rows. It cuts rows into a tuple with those names."""

    def __init__(self, sizes: Names) -> None:
        self.sizes = sizes
        *self.starts, self.rows = accumulate(sizes, initial=0)

    def split(self, array: np.ndarray, axis: int) -> Names:
        """Views of an array that has the rows along `axis`."""
        *parts, _ = np.split(array, [*self.starts[1:], self.rows], axis)
        return type(self.sizes)(*parts)

    def compiled(self) -> Any:
        """The same cut in compiled code: a function of a Vector, or of an array of rows."""
        kind = types.BaseTuple.from_types([VectorType(n) for n in self.sizes], type(self.sizes))

        @intrinsic
        def split(context: Any, source: Any) -> Any:
            def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
                data = context.make_helper(builder, source, values[0]).data
                views = [
                    view_of(context, builder, data, cgutils.intp_t(start), cgutils.intp_t(size))
                    for start, size in zip(self.starts, self.sizes, strict=True)
                ]
                return context.make_tuple(builder, kind, views)

            return kind(source), lower

        return split
