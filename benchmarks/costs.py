"""What a step of each method costs, for Chapter 14. Run: python -m benchmarks.costs FILE.csv

The methods take turns in many short rounds, so that each meets the same moods of a shared host.
A time is the geometric mean of the rounds, in processor time, and `spread` is its relative error.
"""

import csv
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import llvmlite.binding
import numpy as np
from scipy.stats import gmean, sem

import stickycv as sc
from stickycv.experiments import load, odd_powers, sine_powers
from stickycv.experiments.grid import CORRELATIONS

ROUNDS = 81
PLAIN = ["nemd", "independent", "synchronous", "sticky", "hybrid", *CORRELATIONS]


def contenders() -> Iterator[tuple[sc.Model, str, bool, int, Callable[[], sc.Result]]]:
    """Each with whether it has controls, and its steps. Pairs start apart, which costs most."""
    states = load("lennard-jones").one("synchronous", beta=1, eta=0.5).record
    for model, dt, steps, eta, starts, basis, methods in (
        (sc.models.cosine_wells(), 0.005, 120_000, 1.6, {}, sine_powers, PLAIN),
        (
            sc.models.lennard_jones(),
            1e-4,
            8_000,
            0.25,
            {"x0": states["x"], "y0": states["y"]},
            odd_powers,
            [*PLAIN, "particlewise", "matched"],
        ),
    ):
        common = {"dt": dt, "time": steps * dt, "replicas": 16, "threads": 1, "progress": False}
        with_controls = {
            run.settings["method"] for run in load("controls").select(model=model.name)
        }
        for method in methods:
            if method in CORRELATIONS:
                call = partial(getattr(sc, method), model, window=160 * dt, x0=starts.get("x0"))
            else:
                pair = {"y0": None} if method == "nemd" else {}
                call = partial(sc.estimate, model, method, eta=eta, **starts | pair)
            for controls in (None, basis) if method in with_controls else (None,):
                timed = partial(call, controls=controls, seed=0, **common)
                yield model, method, controls is not None, 16 * steps, timed


def main(path: str) -> None:
    warnings.simplefilter("ignore", sc.ReliabilityWarning)
    field = list(contenders())
    rounds = [[call().cpu_seconds / steps for *_, steps, call in field] for _ in range(ROUNDS)]
    processor = llvmlite.binding.get_host_cpu_name()
    with open(path, "w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["model", "method", "controls", "nanoseconds", "spread", "processor"])
        for (model, method, controls, *_), times in zip(field, np.transpose(rounds), strict=True):
            cost, spread = f"{1e9 * gmean(times):.1f}", f"{sem(np.log(times)):.3f}"
            writer.writerow([model.name, method, controls, cost, spread, processor])


if __name__ == "__main__":
    main(*sys.argv[1:])
