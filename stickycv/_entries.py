"""An observable that returns an array is run as one observable for each entry, like "p[3]"."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


class Entry(NamedTuple):
    """One number that is measured: a scalar observable, or one entry of an array."""

    observable: str
    name: str  # the observable's, with the index if it is an array
    centre: float  # subtracted before summing: the reference mean, or else the value at the start
    has_reference_mean: bool


def entry_names(name: str, shape: Any) -> list[str]:
    if not shape:
        return [name]
    return [f"{name}[{', '.join(map(str, index))}]" for index in np.ndindex(*shape)]


def by_entry(values: Mapping[str, Any], leading: int = 0) -> dict[str, Any]:
    """The same values, under the name of each entry. The first `leading` axes stay whole."""
    found: dict[str, Any] = {}
    for name, value in values.items():
        array = np.asarray(value)
        columns = np.moveaxis(array.reshape(*array.shape[:leading], -1), -1, 0)
        names = entry_names(name, array.shape[leading:])
        found.update(zip(names, columns if leading else columns.tolist(), strict=True))
    return found
