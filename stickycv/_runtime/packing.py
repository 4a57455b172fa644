"""A result as the header and the arrays of a file."""

import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from .._arguments import Array
from ..results import Estimate, Result
from . import files


def pack(value: Any, arrays: dict[str, Array]) -> Any:
    """A result as JSON, in which each array is replaced by its key in `arrays`."""
    if isinstance(value, np.ndarray):
        equal = (key for key, kept in arrays.items() if np.array_equal(kept, value))
        arrays[key := next(equal, str(len(arrays)))] = value  # all estimates have the same times
        return key
    if isinstance(value, Estimate):
        return {f.name: pack(getattr(value, f.name), arrays) for f in fields(Estimate)}
    if isinstance(value, Result):
        packed = {f.name: pack(getattr(value, f.name), arrays) for f in fields(Result)}
        return packed | {"_estimates": {name: pack(e, arrays) for name, e in value.items()}}
    return value


def unpack(packed: dict[str, Any], arrays: Mapping[str, Any]) -> Result:
    """The inverse of `pack`. A field that an older file lacks takes its default."""
    estimates = {
        name: Estimate(**{k: arrays[v] if isinstance(v, str) else v for k, v in parts.items()})
        for name, parts in packed["_estimates"].items()
    }
    inner = {
        name: unpack(part, arrays)
        for name, part in packed.items()
        if name != "_estimates" and isinstance(part, dict) and "_estimates" in part
    }
    packed = {**packed, **inner, "_estimates": estimates, "warnings": tuple(packed["warnings"])}
    return Result(**packed)


def save(result: Result, path: str | os.PathLike[str]) -> None:
    arrays: dict[str, Array] = {}
    header = {"result": pack(result, arrays)}
    files.write(files.as_path("path", path), "result", header, arrays)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a file written by :meth:`Result.save`, or a run of ``stickycv reproduce``.

    It holds no pickle, so it can run no code.
    """
    path = files.as_path("path", path)
    header, arrays = files.read(path, "result")
    with files.intact(path, "result"):
        return unpack(header["result"], arrays)
