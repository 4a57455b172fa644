"""Notice a value that is more than its numbers, whichever library it comes from."""

from contextlib import suppress
from typing import Any

import numpy as np


def carries_units(value: Any) -> bool:
    """Whether it, or any part of it, would lose something in becoming a bare number.

    It would if it extends a float or an array with data of its own, or if adding 1 to it does not
    add 1 to its numbers. A length refuses that sum, and a ratio like cm/m is converted first.
    """
    if type(value) in (list, tuple):
        return any(map(carries_units, value))
    if value is None or type(value) in (bool, int, float):
        return False
    is_from_numpy = type(value).__module__.partition(".")[0] == "numpy"
    if is_from_numpy:
        return np.asarray(value).dtype.kind == "m"  # a timedelta
    if isinstance(value, (float, np.ndarray)) and getattr(value, "__dict__", None):
        return True
    with suppress(Exception):  # each library refuses in its own way
        found, expected = np.asarray(value + 1, float), np.asarray(value, float) + 1
        return not np.allclose(found, expected, equal_nan=True)
    with suppress(Exception):  # a mere container cannot add either, but its entries can
        return any(map(carries_units, value))
    return True


def those_with_units(**arguments: Any) -> tuple[str, ...]:
    return tuple(name for name, value in arguments.items() if carries_units(value))


class WatchedOut(np.ndarray):
    """An `out` that notes whether anything written to it carried units."""

    given_units = False

    def __setitem__(self, index: Any, value: Any) -> None:
        self.given_units |= not isinstance(value, WatchedOut) and carries_units(value)
        super().__setitem__(index, value)
