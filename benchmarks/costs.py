"""What a step of each method costs in Chapters 14 and 15. Run: python -m benchmarks.costs FILE.csv

The methods take turns in many short rounds, so that each meets the same moods of a shared host.
A time is the geometric mean of the rounds, in processor time, and `spread` is its relative error.
"""

import csv
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import llvmlite.binding
import numpy as np
from scipy.stats import gmean, sem

import stickycv as sc
from stickycv._runtime.pilot import STEPS as PILOT_STEPS
from stickycv.experiments import load, odd_powers, sine_powers
from stickycv.experiments.grid import CORRELATIONS

ROUNDS = 81
PLAIN = ["nemd", "independent", "synchronous", "sticky", "hybrid", *CORRELATIONS]


class Contender(NamedTuple):
    model: sc.Model
    method: str
    controls: bool
    steps: int  # that each replica records
    call: Callable[[], sc.Result]
    lead: int = 0  # further steps, of a pilot or a first window, which evaluate no controls


def contenders() -> Iterator[Contender]:
    """A method without controls comes before the same with them. Pairs start apart."""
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
                yield Contender(model, method, controls is not None, steps, timed)
        coupling = "matched" if model.particle_dim else "sticky"
        for controls in (None, basis):
            options = common | {"x0": starts.get("x0"), "controls": controls, "seed": 0}
            timed = partial(sc.weak_derivative, model, coupling, **options)
            yield Contender(model, "weak_derivative", bool(controls), steps, timed, PILOT_STEPS)
    yield from cold_wells()


def cold_wells() -> Iterator[Contender]:
    """The first window of one method takes as many steps as the pilot of the other."""
    steps, dt = 400_000, 0.005
    model = sc.models.double_well(beta=3)
    common = {"dt": dt, "time": steps * dt, "replicas": 16, "threads": 1, "progress": False}
    for controls in (None, "auto"):
        options: Any = common | {"controls": controls, "seed": 0}
        by_score = partial(sc.likelihood_ratio, model, window=PILOT_STEPS * dt, **options)
        calls = {"likelihood_ratio": by_score}
        calls["weak_derivative"] = partial(sc.weak_derivative, model, **options)
        for method, timed in calls.items():
            yield Contender(model, method, bool(controls), steps, timed, PILOT_STEPS)


def main(path: str) -> None:
    warnings.simplefilter("ignore", sc.ReliabilityWarning)
    field = list(contenders())
    rounds = [
        [one.call().cpu_seconds / (16 * (one.steps + one.lead)) for one in field]
        for _ in range(ROUNDS)
    ]
    processor, plain = llvmlite.binding.get_host_cpu_name(), {}
    with open(path, "w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["model", "method", "controls", "nanoseconds", "spread", "processor"])
        for one, times in zip(field, np.transpose(rounds), strict=True):
            cost, key = 1e9 * gmean(times), (one.model.name, one.method)
            cost += (cost - plain.setdefault(key, cost)) * one.lead / one.steps
            spread = f"{sem(np.log(times)):.3f}"
            writer.writerow([*key, one.controls, f"{cost:.1f}", spread, processor])


if __name__ == "__main__":
    main(*sys.argv[1:])
