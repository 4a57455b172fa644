"""Time stickycv against its peers and against itself, and print Markdown tables: make bench"""

import _thread
import itertools
import math
import os
import platform
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.metadata import version
from typing import Any

import llvmlite.binding
import numpy as np
from scipy import sparse

import stickycv as sc

from . import scalar

ROUNDS = 9
HARMONIC, CLUSTER = sc.models.harmonic_shear(), sc.models.lennard_jones()
# The paper's largest η, at which stickycv gains least from pairs that are together.
PLANAR_RUN, CLUSTER_RUN = {"eta": 0.1, "dt": 0.005}, {"eta": 0.5, "dt": 1e-4}


@contextmanager
def one_core() -> Iterator[None]:
    """JAX has no setting for its threads, but they inherit this."""
    if not hasattr(os, "sched_setaffinity"):
        print("This system cannot pin a process, so JAX may use several cores.\n")
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def race(*calls: Callable[[], Any]) -> tuple[Any, Any]:
    """The seconds of each call in interleaved rounds, and what its first call took beyond that."""
    seconds = np.empty((ROUNDS + 1, len(calls)))
    for row in seconds:
        for i, call in enumerate(calls):
            began = time.perf_counter()
            call()
            row[i] = time.perf_counter() - began
    return seconds[1:], np.maximum(seconds[0] - np.median(seconds[1:], axis=0), 0)


def ours(model: sc.Model, steps: int, run: dict[str, float], **options: Any) -> Any:
    options = {"replicas": 32, "threads": 1, "seed": 0, "progress": False} | run | options
    return partial(sc.estimate, model, time=steps * run["dt"], **options)


def table(*columns: str) -> None:
    print("\n| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")


def line(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def spread(ratios: Any, digits: int = 1) -> str:
    low, middle, high = (f"{ratio:.{digits}f}" for ratio in np.percentile(ratios, [0, 50, 100]))
    return f"{middle}× ({low}–{high})"


def disagreement(result: sc.Result, theirs: Any) -> float:
    """The largest gap between a peer's answers and ours, in standard errors."""
    found = [(e.value, e.stderr) for e in result.values()]
    found.append((result.fraction_apart, result.fraction_apart_stderr))
    return max(
        abs(column.mean() - value) / math.hypot(stderr, column.std(ddof=1) / math.sqrt(len(column)))
        for column, (value, stderr) in zip(theirs.T, found, strict=False)
    )


def against_peers() -> None:
    from . import arrays  # on one core

    harmonic = scalar.planar_loop(scalar.harmonic, lambda z: z)
    with_log = scalar.planar_loop(scalar.harmonic, lambda z: z, tuned=False)
    cosine = scalar.planar_loop(scalar.cosine, lambda z: math.sin(z))
    cluster = scalar.cluster_loop(np.array(CLUSTER.x0))
    mobility = CLUSTER.replace(observables={"mobility": CLUSTER.observables["mobility"]})
    # With the peer's replicas and steps, and how many times more work we do: enough that the fixed
    # cost of a call, which is timed apart, is a small share.
    cases = [
        ("harmonic", HARMONIC, "sticky", "scalar Numba", harmonic, 32, 400_000, 16),
        ("harmonic", HARMONIC, "sticky", "the same, with `log(U)`", with_log, 32, 400_000, 16),
        (
            "cosine wells",
            sc.models.cosine_wells(),
            "sticky",
            "scalar Numba",
            cosine,
            32,
            200_000,
            16,
        ),
        ("cluster", mobility, "sticky", "scalar Numba", cluster, 32, 5000, 16),
        ("harmonic", HARMONIC, "sticky", "NumPy", arrays.with_numpy, 4096, 2000, 8),
        ("harmonic", HARMONIC, "sticky", "JAX `scan`", arrays.with_jax, 4096, 2000, 8),
        ("harmonic", HARMONIC, "synchronous", "diffrax", arrays.with_diffrax, 4096, 2000, 8),
    ]
    table("Case", "Peer", "stickycv, ns", "Peer, ns", "Speed-up", "Compiling, s", "Gap, s.e.")
    for name, model, method, peer, function, replicas, steps, factor in cases:
        run, work = CLUSTER_RUN if model is mobility else PLANAR_RUN, replicas * steps
        rng = np.random.Generator(np.random.SFC64(0))
        theirs = partial(function, rng, replicas, steps, *run.values())
        seconds, compiling = race(ours(model, factor * work // 32, run, method=method), theirs)
        ns = seconds / [factor * work, work] * 1e9
        gap = disagreement(ours(model, steps, run, method=method, replicas=replicas)(), theirs())
        if not gap < 4.5:
            raise SystemExit(f"{peer} and stickycv differ on {name} by {gap:.1f} standard errors")
        costs = (f"{cost:,.1f}" for cost in np.median(ns, axis=0))
        compiled = "{:.1f} and {:.1f}".format(*compiling)
        line(f"{name}, {method}", peer, *costs, spread(ns[:, 1] / ns[:, 0]), compiled, f"{gap:.1f}")


def against_itself() -> None:
    observables = {"mobility": scalar.mobility, "tilt": scalar.tilt}
    cluster = sc.Model(scalar.cluster_drift, scalar.cluster_forcing, observables, CLUSTER.x0)
    harmonic = sc.Model(
        lambda x: (-x[0], -x[1]), lambda x: (x[1], 0), {"xy": lambda x: x[0] * x[1]}, [1, 0]
    )
    table("Sticky coupling", "Two threads: speed", "A user's copy: time")
    for name, model, copy, steps, run in (
        ("harmonic", HARMONIC, harmonic, 4_000_000, PLANAR_RUN),
        ("cluster", CLUSTER, cluster, 50_000, CLUSTER_RUN),
    ):
        calls = (
            ours(model, steps, run),
            ours(model, steps, run, threads=2),
            ours(copy, steps, run),
        )
        one, two, copied = race(*calls)[0].T
        line(name, spread(one / two, 2), spread(copied / one, 2))
    styles = (
        harmonic.replace(drift=lambda x: -x),
        harmonic.replace(drift=lambda x: (-x[0], -x[1] if x[1] else 0.0)),
        harmonic,
    )
    whole, branching, plain = race(*(ours(m, 1_000_000, PLANAR_RUN) for m in styles))[0].T
    print(f"The harmonic drift as `-x` takes {spread(whole / plain, 2)} the time.")
    print(f"With an `if`, lane by lane, it takes {spread(branching / plain)} the time.")


def python_path() -> None:
    """The run and the plain calls take short turns on one thread, as two cores may differ."""
    matrix, turn, plain_turns, calls = -sparse.eye_array(2).tocsr(), 200, [], itertools.count(1)

    def force(x: Any) -> Any:
        sum(range(500))  # about 10 µs in all
        return matrix @ x

    def drift(x: Any) -> Any:
        if next(calls) % turn == 0:
            began = time.thread_time()
            for _ in range(turn):
                force(x)
            plain_turns.append(time.thread_time() - began)
        return force(x)

    run, ratios = ours(HARMONIC.replace(drift=drift), 1000, PLANAR_RUN), []
    run()
    for _ in range(ROUNDS):
        plain_turns.clear()
        ratios.append(run().cpu_seconds / sum(plain_turns) - 1)
    print(f"A drift in plain Python takes {spread(ratios, 2)} the time of its calls alone.")


def interrupts() -> None:
    delays = []
    for _ in range(ROUNDS):
        threading.Timer(1.0, _thread.interrupt_main).start()
        due = time.perf_counter() + 1.0
        try:
            ours(HARMONIC, 10**12, PLANAR_RUN)()
        except KeyboardInterrupt:
            delays.append(time.perf_counter() - due)
    print(f"Ctrl-C stops a run within {max(delays):.2f} s.")


def growth() -> None:
    def wells(x: Any, out: Any) -> None:
        for i in range(len(x)):
            out[i] = x[i] - x[i] ** 3

    def push(x: Any, out: Any) -> None:
        out[:] = 1.0

    table("Model", "Size", "ns a step", "ns per coordinate or pair")
    for d in (2, 10, 100, 1000):
        model, steps = sc.Model(wells, push, {"R": lambda x: x[0]}, np.ones(d)), 2_000_000 // d
        ns = np.median(race(ours(model, steps, PLANAR_RUN))[0]) / (32 * steps) * 1e9
        line("b(x) = x − x³", f"{d} coordinates", f"{ns:,.1f}", f"{ns / d:.2f}")
    for n in (6, 18, 36, 60):
        model, steps = sc.models.lennard_jones(particles=n), 6_000_000 // n**2
        ns = np.median(race(ours(model, steps, CLUSTER_RUN))[0]) / (32 * steps) * 1e9
        line("cluster", f"{n} particles", f"{ns:,.0f}", f"{ns / (n * (n + 1) / 2):.2f}")


FRESH_PROCESS = """
import time, tracemalloc
began = time.perf_counter()
import stickycv as sc
run = lambda steps: sc.estimate(sc.models.{name}(), eta=0.1, dt={dt}, time=steps * {dt})
run(100)
print(time.perf_counter() - began)
began = time.perf_counter()
run(100)
print(time.perf_counter() - began)
tracemalloc.start()
for steps in ({steps}, 10 * {steps}):
    tracemalloc.reset_peak()
    run(steps)
    print(tracemalloc.get_traced_memory()[1] / 1e6)
"""


def first_calls() -> None:
    times = "Import and first call, s", "A second call, s"
    table("Model", *times, "Peak memory of a run, MB", "At ten times the steps")
    for name, dt, steps in (("harmonic_shear", 0.005, 10**6), ("lennard_jones", 1e-4, 20_000)):
        script = FRESH_PROCESS.format(name=name, dt=dt, steps=steps)
        printed = subprocess.check_output([sys.executable, "-W", "ignore", "-c", script], text=True)
        line(f"`{name}`", *(f"{float(number):.2f}" for number in printed.split()))


def main() -> None:
    warnings.simplefilter("ignore", sc.ReliabilityWarning)
    packages = ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "jax", "diffrax"))
    cpu = f"{os.cpu_count()} cores of {llvmlite.binding.get_host_cpu_name()}"
    print(f"{cpu}; Python {platform.python_version()}, {packages}")
    with one_core():
        against_peers()
    against_itself()
    python_path()
    interrupts()
    growth()
    first_calls()


if __name__ == "__main__":
    main()
