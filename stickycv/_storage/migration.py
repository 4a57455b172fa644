"""Bring the results and stages of earlier releases up to date, as they are read.

The constants here describe those releases, and must not follow later changes.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

_SERIES = ("per_replica", "times", "running", "running_stderr")
_DEFAULTS: dict[str, dict[str, Any]] = {  # what a model or a method used when it was not told
    "cosine_wells": {"wall": 4.0},
    "lennard_jones": {"particles": 18},
    "hybrid": {"hybrid_test": "drift"},
    "matched": {"relabel_every": 1000},
}


def add_origins(result: dict[str, Any]) -> None:
    """Up to format 2, only the settings of a result said what it was."""
    settings = result["settings"]
    result["_origin"] = {
        "method": settings["method"],
        "lane_by_lane": settings["lane_by_lane"],
        "in_python": settings.get("in_python", []),
        "window": settings.get("window"),
    }
    for name in ("nemd", "half_window", "uncontrolled"):
        if result.get(name):
            add_origins(result[name])


def header_of_headless(kind: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """A header of format 2, for the files that ``stickycv reproduce`` wrote up to 0.2.0."""
    if kind == "stage":
        return {"stickycv": "stage", "format": 1}
    about = json.loads(arrays["about"].item())
    parts, point = about.pop("results"), about["point"]
    del about["format"]
    settings = (
        {"beta": 1.0, "lane_by_lane": []}
        | _DEFAULTS.get(point["model"], {})
        | _DEFAULTS.get(point["method"], {})
        | {key: point[key] for key in ("model", "method", "staged")}
        | {key: about[key] for key in ("seed", "version")}
        | point["parameters"]
        | point["options"]
    )

    def result(label: str, **changes: Any) -> dict[str, Any]:
        estimates, replicas = parts[label].pop("estimates"), settings["replicas"]
        for name, estimate in estimates.items():
            estimate |= {series: f"{label}/{name}/{series}" for series in _SERIES}
            cuts = 2 ** max(0, math.ceil(math.log2(32 / replicas)))
            batches = len(arrays[estimate["times"]])
            estimate["degrees_of_freedom"] = replicas * min(cuts, batches) - 1
        own = settings | changes | {"observables": list(estimates)}
        return parts[label] | {"_estimates": estimates, "settings": own}

    main = result("main") | {"cpu_seconds": about.pop("cpu_seconds")}
    if "nemd" in parts:
        main["nemd"] = result("nemd", method="nemd")
    if "half_window" in parts:
        main["half_window"] = result("half_window", window=settings["window"] / 2)
    record = [name for name in arrays if "/" not in name and name != "about"]
    extras = {"provenance": about, "record": record}
    return {"stickycv": "result", "format": 2, "result": main, **extras}
