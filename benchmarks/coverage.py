"""How often do 95% intervals cover the exact value? Run: python -m benchmarks.coverage FILE.csv

Only the rows that the file lacks are run; delete a line to run it again. To add a row, add a
`Case` to `cases`. Its seeds depend on its own description alone.
"""

import csv
import hashlib
import itertools
import math
import sys
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from scipy.stats import norm

import stickycv as sc
from stickycv import couplings, record
from stickycv._runtime.planning import plan
from stickycv._runtime.runner import Execution
from stickycv._runtime.simulation import Simulation
from stickycv.estimators import LIKELIHOOD_RATIO
from stickycv.recorders import Correlations, Differences, Excursions
from stickycv.recorders.averages import Averages
from stickycv.recorders.scores import PathScore

SEEDS, AT_ONCE, TOTAL_TIME = 1000, 200, 3200
METHODS = ("nemd", "independent", "synchronous", "sticky")
RING_MOBILITY = 0.815  # from the Poisson equation, in Chapter 13


@dataclass(frozen=True)
class Case:
    """One row. `group` names the book's table for it, and tells apart rows with other `options`."""

    group: str
    model: sc.Model
    method: str
    eta: float
    replicas: int = 32
    dt: float = 0.02
    total_time: float = TOTAL_TIME
    options: Mapping[str, Any] = field(default_factory=dict)  # further arguments of the estimator
    exact: float | None = None  # of the first observable, if `stickycv.exact` cannot find it

    @property
    def settings(self) -> dict[str, Any]:
        time = self.total_time / self.replicas
        return {"eta": self.eta, "dt": self.dt, "time": time, "replicas": self.replicas}

    @property
    def description(self) -> dict[str, str]:
        names = {"group": self.group, "model": self.model.name, "method": self.method}
        return names | {name: str(value) for name, value in self.settings.items()}


def cases() -> Iterator[Case]:
    harmonic, well = sc.models.harmonic_shear(), sc.models.double_well()
    for model, method, replicas in itertools.product((harmonic, well), METHODS, (1, 4, 32)):
        yield Case("sound", model, method, 0.2, replicas)
    for eta in (0.1, 0.05, 0.03, 0.02, 0.01, 0.005, 0.002, 0.0005):
        yield Case("starved", harmonic, "sticky", eta)
    for eta in (0.1, 0.05, 0.02, 0.005):
        yield Case("starved", well, "sticky", eta)
    for method, replicas in itertools.product(("nemd", "sticky"), (1, 4, 32)):
        yield Case("controlled", well, method, 0.2, replicas, options={"controls": powers})
    auto = {"controls": "auto"}
    for method, replicas in itertools.product(("nemd", "sticky"), (1, 4, 32)):
        yield Case("automatic", well, method, 0.2, replicas, options=auto)
    yield Case("many controls", harmonic, "synchronous", 0.2, options=auto)
    for replicas in (1, 4, 32):
        unforced = auto | {"window": 3.2, "discard": 0}
        yield Case("automatic", well, "likelihood_ratio", 0.0, replicas, options=unforced)
    # Inertia leaves the Gibbs law of the positions as it is, and the step's bias is negligible.
    heavy, ring = sc.models.double_well(friction=1.0), sc.models.cosine_ring()
    tilted = sc.exact.grid(well, (-3, 3), eta=0.2)["position"].response
    longer: Any = {"dt": 0.05, "total_time": 12_800, "options": {"burn_in": 40, "discard": 40}}
    for method in ("sticky", "nemd"):
        yield Case("kinetic", heavy, method, 0.2, exact=tilted, **longer)
        yield Case("kinetic", ring, method, 0.05, exact=RING_MOBILITY, **longer)
    yield from tail_cases()
    yield from weak_derivative_cases()


def weak_derivative_cases() -> Iterator[Case]:
    well, cold = sc.models.double_well(), sc.models.double_well(beta=3).replace(name="cold_well")
    for replicas in (1, 4, 32):
        warm = Case("weak", well, "weak_derivative", 0.0, replicas)
        yield warm
        yield replace(warm, group="weak, automatic", options={"controls": "auto"})
        slow = replace(warm, model=cold, options={"burn_in": 60, "discard": 60})
        yield replace(slow, total_time=32_000)
        yield replace(slow, group="weak, starved")


def tail_cases() -> Iterator[Case]:
    """Observables that lean on the tail of a normal law. That of the Euler chain is known."""
    dt, eta = 0.01, 0.1
    variance, model = 1 / (1 - dt / 2), sc.models.ornstein_uhlenbeck()
    for k in (1, 1.5, 2, 3):
        steep = model.replace(observables={"R": partial(exponential, k)}, name=f"exp({k}x)")
        exact = math.exp(k**2 * variance / 2) * math.expm1(k * eta) / eta
        pair = Case("tail", steep, "synchronous", eta, dt=dt, total_time=16_000, exact=exact)
        yield pair
        yield replace(pair, group="controlled tail", options={"controls": "auto"})
    for edge in (2, 3, 4):
        rare = model.replace(observables={"R": partial(beyond, edge)}, name=f"x > {edge}")
        exact = norm.pdf(edge, scale=math.sqrt(variance))
        options = {"window": 6, "discard": 0}
        yield Case("tail", rare, "likelihood_ratio", 0.0, 32, dt, 6400, options, exact)


def exponential(k: float, x: Any) -> Any:
    return math.exp(k * x[0])


def beyond(edge: float, x: Any) -> Any:
    return x[0] > edge


def powers(x: Any) -> tuple[float, ...]:
    return x[0], x[0] ** 2, x[0] ** 3, x[0] ** 5


def exact_response(case: Case, name: str) -> float:
    if case.exact is not None:
        return case.exact
    if not case.eta:
        return sc.exact.grid(case.model, (-3, 3), dt=case.dt)[name].alpha
    if case.model.dim == 1:
        return sc.exact.grid(case.model, (-3, 3), eta=case.eta, dt=case.dt)[name].response
    return sc.exact.linear(case.model, eta=case.eta, dt=case.dt)[name].response


def of_replicas(readings: Any, replicas: slice) -> Any:
    if isinstance(readings, tuple):
        return type(readings)(*(of_replicas(part, replicas) for part in readings))
    return readings[replicas]


def method_of(case: Case) -> couplings.Method:
    if case.method == "weak_derivative":
        return replace(couplings.choose("sticky", "drift", 1000), parts=True)
    if case.method == "likelihood_ratio":
        return LIKELIHOOD_RATIO
    return couplings.choose(case.method, "drift", 1000)


def runs(case: Case) -> Iterator[sc.Result]:
    """Replicas are independent, so many runs can be cut from one. That is five times as fast.

    They share only their pilots.
    """
    own = int.from_bytes(hashlib.sha256(",".join(case.description.values()).encode()).digest()[:8])
    arguments = {"burn_in": 10, "discard": 10, **case.settings, **case.options}
    arguments["replicas"] *= AT_ONCE
    method = method_of(case)
    for i in range(SEEDS // AT_ONCE):
        process, extent, basis, pieces = plan(case.model, method, seed=[own, i], **arguments)
        recorder: Averages = (Excursions if method.parts else Differences)(basis=basis)
        if pieces:
            recorder = Correlations(score=PathScore(), piece_steps=pieces, basis=basis)
        simulation = Simulation(process, recorder, Execution.checked(1, False, None, None))
        simulation.advance(extent)
        whole = simulation.record()
        for start in range(0, extent.replicas, case.replicas):
            readings = of_replicas(whole.readings, slice(start, start + case.replicas))
            yield recorder.summarise(replace(whole, readings=readings))


def measure(case: Case) -> dict[str, Any]:
    name = next(iter(case.model.observables))
    exact = exact_response(case, name)
    covered = warned = missed_silently = 0
    for result in runs(case):
        low, high = result[name].interval(0.95)
        covered += low <= exact <= high
        warned += not result.reliable
        missed_silently += result.reliable and not low <= exact <= high
    counts = {"covered": covered, "warned": warned, "missed_silently": missed_silently}
    return {**case.description, "seeds": SEEDS, **counts}


def main(path: str) -> None:
    warnings.simplefilter("ignore", sc.ReliabilityWarning)
    record.BULKY *= AT_ONCE  # so that each run has the batches that it would have alone
    file = Path(path)
    rows = list(csv.DictReader(file.read_text().splitlines())) if file.exists() else []
    for case in cases():
        if any(case.description.items() <= row.items() for row in rows):
            continue
        rows.append(measure(case))
        print(rows[-1], flush=True)
        with file.open("w", newline="") as out:  # after each row, so that a stop loses little
            writer = csv.DictWriter(out, list(rows[-1]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
