"""The lane functions against NumPy, through the route that a user's model takes."""

import math
import os
import subprocess
import sys

import numpy as np
import pytest

import stickycv as sc
from stickycv._compiler.simd.flags import FLAGS
from stickycv._compiler.simd.machine import divider_lags, has_avx512

SPECIAL = [0.0, -0.0, math.inf, -math.inf, math.nan, 5e-324, -5e-324, 1e-310, 2.3e-308]
SPECIAL += [1.0, -1.0, 0.5, 2.0, 1.7e308, -1.7e308, 709.7, 710.0, -745.0, -746.0, 1e5, 20.0]

# Each function with the most units in the last place by which it may differ from NumPy.
UNARY = {
    "exp": (lambda x: np.exp(x[0]), 2),
    "log": (lambda x: np.log(x[0]), 2),
    "sin": (lambda x: np.sin(x[0]), 3),
    "cos": (lambda x: np.cos(x[0]), 3),
    "tanh": (lambda x: np.tanh(x[0]), 5),
    "sqrt": (lambda x: np.sqrt(x[0]), 0),
    "reciprocal": (lambda x: 1 / x[0], 1),
    "third": (lambda x: x[0] / 3, 1),
    "cube": (lambda x: x[0] ** 3, 2),
    "real power": (lambda x: x[0] ** 1.7, 1),
    "zeroth power": (lambda x: x[0] ** 0, 0),
    "abs": (lambda x: abs(x[0]), 0),
    "sign": (lambda x: np.sign(x[0]), 0),
    "floor": (lambda x: np.floor(x[0]), 0),
    "ceil": (lambda x: np.ceil(x[0]), 0),
    "rint": (lambda x: np.rint(x[0]), 0),
    "arctan": (lambda x: np.arctan(x[0]), 2),
    "log1p": (lambda x: np.log1p(x[0]), 2),
    "cosh": (lambda x: np.cosh(x[0]), 2),
}
BINARY = {
    "quotient": (lambda x: x[0] / x[1], 0),
    "modulo": (lambda x: x[0] % x[1], 0),
    "power": (lambda x: abs(x[0]) ** x[1], 1),
    "minimum": (lambda x: np.minimum(x[0], x[1]), 0),
    "maximum": (lambda x: np.maximum(x[0], x[1]), 0),
    "clip": (lambda x: np.clip(x[0], -0.5, 2.0), 0),
    "arctan2": (lambda x: np.arctan2(x[0], x[1]), 2),
    "hypot": (lambda x: np.hypot(x[0], x[1]), 2),
    "where": (lambda x: np.where((x[0] > 0) & ~(x[1] <= x[0]) | (x[0] == x[1]), x[0], 2), 0),
    "unequal": (lambda x: 1.0 * (x[0] != x[1]), 0),
}


def in_lanes(functions, points):
    """Uses the engine directly, since Model.evaluate refuses points that are not finite."""
    observables = {name: function for name, (function, _) in functions.items()}
    model = sc.Model(lambda x: (0, 0), lambda x: (0, 0), observables, [0.5, 0.7])
    assert sc._compiler.compile_model(model._functions).lane_by_lane == ()
    values = sc._compiler.Evaluator(model._functions)(np.ascontiguousarray(points))
    return dict(zip(functions, values[:, 4:].T, strict=True))


def ulps(found, expected):
    same = (found == expected) | (np.isnan(found) & np.isnan(expected))
    return np.where(same, 0, np.abs(found - expected) / np.spacing(np.abs(expected)))


@pytest.mark.parametrize("functions", [UNARY, BINARY], ids=["unary", "binary"])
def test_errors_in_ulps_over_the_whole_range(functions):
    rng = np.random.default_rng(0)
    numbers = np.concatenate(
        [
            rng.integers(0, 2**64, 100_000, dtype=np.uint64).view(np.float64),
            rng.standard_normal(200_000) * 10.0 ** rng.uniform(-3, 6, 200_000),
            rng.uniform(-750, 750, 50_000),
            1 + rng.standard_normal(20_000) * 1e-3,
            np.arange(1, 60_000) * (math.pi / 2),
        ]
    )
    numbers[np.isnan(numbers)] = math.nan  # no signalling NaNs
    special = np.repeat([(a, b) for a in SPECIAL for b in SPECIAL], 16, axis=0)  # in every lane
    points = np.concatenate([special, np.column_stack([numbers, rng.permutation(numbers)])])
    with np.errstate(all="ignore"):
        for name, found in in_lanes(functions, points).items():
            function, allowed = functions[name]
            errors = ulps(found, function(points.T))
            worst = np.argmax(errors)  # a NaN counts as the worst
            assert errors[worst] <= allowed, (name, points[worst], found[worst])


def test_exact_values_and_signed_zeros():
    found = in_lanes(UNARY, np.repeat([[0.0, 0], [-0.0, 0], [1, 0]], 16, axis=0))
    assert (found["cos"][:32] == 1).all() and (found["exp"][:32] == 1).all()
    assert (found["log"][32:] == 0).all() and (found["reciprocal"][32:] == 1).all()
    assert np.signbit(found["tanh"][16:32]).all() and not np.signbit(found["tanh"][:16]).any()


def test_lists_hold_flags_although_they_are_not_aligned():
    def drift(x, out):
        above = [x[i] > 0 for i in range(len(x))]
        for i in range(len(x)):
            out[i] = np.where(above[i], -2 * x[i], -x[i])

    model = sc.Model(drift, lambda x: np.ones(20), {"x": lambda x: x[0]}, np.zeros(20))
    assert sc._compiler.compile_model(model._functions).lane_by_lane == ()
    found, expected = (
        sc.simulate(each, "nemd", eta=0.5, dt=0.01, time=1, replicas=16, seed=0).x
        for each in (model, model.replace(drift=lambda x: np.minimum(-2 * x, -x)))
    )
    np.testing.assert_allclose(found, expected, atol=1e-12)


LESSER_CPUS = {"generic": "", "haswell": "+avx2,+fma", "skylake-avx512": "+avx512f,+avx512dq"}


def test_the_cpu_setting_is_obeyed():
    features = os.environ.get("NUMBA_CPU_FEATURES")
    if features not in LESSER_CPUS.values():
        pytest.skip("runs inside test_results_are_right_on_a_lesser_cpu")
    assert has_avx512() == divider_lags() == ("+avx512f" in features)
    assert FLAGS.count == (4 if "+avx2" in features else 2)


@pytest.mark.parametrize(("cpu", "features"), LESSER_CPUS.items())
def test_results_are_right_on_a_lesser_cpu(cpu, features):
    if (features and not has_avx512()) or ("+avx512f" in features and divider_lags()):
        pytest.skip("this processor is no better")
    here = os.path.dirname(__file__)
    files = [f"{here}/test_{name}.py" for name in ("lanes", "noise", "against_numpy")]
    chosen = "ulps or obeyed or lists or box_muller or short_cuts or step_for_step and sticky"
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *files, "-k", chosen]
    environment = os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "skipped" not in done.stdout, done.stdout
