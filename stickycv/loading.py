"""A result from its file. `results.pack` goes the other way."""

import os
from collections.abc import Mapping
from typing import Any

from ._storage import files
from .measurements import Curve, Estimate, Measured
from .results import Origin, Result

_INNER_RESULTS = ("nemd", "half_window", "uncontrolled", "means")


def unpack(packed: dict[str, Any], arrays: Mapping[str, Any]) -> Result:
    """A field that an older file lacks takes its default."""

    def each(kind: type[Measured], by_name: Any) -> dict[Any, Measured]:
        if isinstance(by_name, list):
            by_name = {tuple(pair): parts for pair, parts in by_name}
        return {
            name: kind(**{k: arrays[v] if isinstance(v, str) else v for k, v in parts.items()})
            for name, parts in by_name.items()
        }

    origin: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in packed["_origin"].items()
    }
    origin["wrt"] = {name: tuple(shape) for name, shape in origin.get("wrt", {}).items()}
    rebuilt: dict[str, Any] = {
        "_estimates": each(Estimate, packed["_estimates"]),
        "_origin": Origin(**origin),
        "warnings": tuple(packed["warnings"]),
    }
    rebuilt |= {name: unpack(packed[name], arrays) for name in _INNER_RESULTS if packed.get(name)}
    if packed.get("curve"):
        rebuilt |= {"lags": arrays[packed["lags"]], "curve": each(Curve, packed["curve"])}
    return Result(**packed | rebuilt)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a file written by :meth:`Result.save`, or a run of ``stickycv reproduce``.

    It holds no pickle, so it can run no code.
    """
    path = files.as_path("path", path)
    with files.opened(path, "result") as (header, arrays), files.intact(path, "result"):
        return unpack(header["result"], arrays)
