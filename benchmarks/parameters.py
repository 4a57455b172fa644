"""A 20 × 20 sensitivity from one call with `wrt`, beside twenty calls with a forcing each.

The model is the posterior of a logistic regression, and the parameters are its prior means. Each
way of working gets a new process and one thread. Run it as `python -m benchmarks.parameters`.
"""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

import stickycv as sc

DATA, COEFFICIENTS = 500, 20
RUN: dict[str, Any] = {"dt": 1e-3, "time": 40, "burn_in": 1, "seed": 0, "threads": 1}
WINDOW: dict[str, Any] = {"window": 0.32, "controls": "auto"}
TOLERANCES = (1e-2, 1e-4)  # the largest standard error, over the largest entry

_rng = np.random.default_rng(0)
_features = _rng.standard_normal((DATA, COEFFICIENTS)) @ (np.eye(COEFFICIENTS) + 0.1)
_is_positive = _rng.random(DATA) < expit(_features @ _rng.normal(0, 0.3, COEFFICIENTS))
SIGNED = np.where(_is_positive[:, None], _features, -_features)
ORIGIN = np.zeros(COEFFICIENTS)


def gradient(w: Any, out: Any, *, prior: Any = ORIGIN) -> None:
    for j in range(COEFFICIENTS):
        out[j] = prior[j] - w[j]
    for i in range(DATA):
        margin = 0.0
        for j in range(COEFFICIENTS):
            margin += SIGNED[i, j] * w[j]
        weight = 1 / (1 + np.exp(margin))
        for j in range(COEFFICIENTS):
            out[j] += weight * SIGNED[i, j]


def coefficients(w: Any) -> Any:
    return w


def one_call(estimator: Callable[..., sc.Result]) -> list[sc.Result]:
    model = sc.Model(gradient, None, {"w": coefficients}, ORIGIN, parameters={"prior": ORIGIN})
    return [estimator(model, wrt="prior", **RUN)]


def twenty_calls(estimator: Callable[..., sc.Result]) -> list[sc.Result]:
    def model(k: int) -> sc.Model:
        def forcing(w: Any, out: Any) -> None:
            out[:] = 0.0
            out[k] = 1.0

        return sc.Model(gradient, forcing, {"w": coefficients}, ORIGIN)

    return [estimator(model(k), **RUN) for k in range(COEFFICIENTS)]


class Cost(NamedTuple):
    fixed: float  # seconds of compiling, checking and fitting
    steps: float  # seconds
    error: float

    def of_steps_at(self, tolerance: float) -> float:
        return self.steps * (self.error / tolerance) ** 2


def measure(way: Callable[..., list[sc.Result]], estimator: Callable[..., sc.Result]) -> Cost:
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=sc.ReliabilityWarning):
        results = way(estimator)
    seconds, steps = time.process_time() - began, sum(result.cpu_seconds for result in results)
    estimates = [estimate for result in results for estimate in result.values()]
    error = max(e.stderr.max() for e in estimates) / max(e.value.max() for e in estimates)
    return Cost(seconds - steps, steps, error)


def main() -> None:
    estimators = {
        "likelihood ratio, controls": partial(sc.likelihood_ratio, **WINDOW),
        "synchronous": partial(sc.estimate, method="synchronous", eta=1e-3, discard=1),
    }
    heading = " | ".join(f"Steps at {tolerance:.2%}, s" for tolerance in TOLERANCES)
    print(f"| Calls | Method | Fixed cost, s | {heading} |\n|---|---|---|---|---|")
    for calls, way in ((1, one_call), (COEFFICIENTS, twenty_calls)):
        for name, estimator in estimators.items():
            with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as process:
                cost = process.submit(measure, way, estimator).result()
            steps = " | ".join(f"{cost.of_steps_at(tolerance):.3g}" for tolerance in TOLERANCES)
            print(f"| {calls} | {name} | {cost.fixed:.0f} | {steps} |", flush=True)


if __name__ == "__main__":
    main()
