"""Ordinary code and ordinary input just work."""

import copy
import dataclasses
import inspect
import math
import sys
import types
from functools import partial

import numba
import numba.core.event
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stickycv as sc
from stickycv._compiler import compiling

pytestmark = pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")

HARMONIC = sc.models.harmonic_shear()
RUN = {"eta": 0.5, "dt": 0.125, "time": 8, "seed": 0}
MATRIX, STIFFNESS = np.array([[-1.0, 0.5], [0.25, -2.0]]), [1, 2.5]
INTEGERS = np.array([[-1, 1], [0, -2]])


def spring(z, k=2.0):
    return -k * z


@numba.njit("float64(float64)")
def typed_spring(z):
    return -math.sin(z)


def unpacks(x):
    a, b = x
    return spring(a), typed_spring(b) + x[-1] * STIFFNESS[0]


def accumulates(x, out):
    out[:] = 0
    total = 0
    for value in x:
        total += value
    for i in range(x.shape[0]):
        for j in range(x.size):
            out[i] += MATRIX[i, j] * x[j] - total * (x[j] > 0)


def branches(x, out):
    for i in range(len(x)):
        out[i] = -x[i] if x[i] > 0 else -3 * x[i]


def catches(x, out):
    for i in range(2):
        try:
            out[i] = x[i + 1]
        except Exception:
            out[i] = 0.0


def with_parameters(x, k, *, cap=0.5):
    return -k * x[0], STIFFNESS[1] * np.clip(x[1], -cap, cap)


@pytest.mark.parametrize(
    "drift, in_lanes",
    [
        (unpacks, True),
        (numba.njit(accumulates), True),
        (lambda x: np.array([1, -2]), True),
        (partial(with_parameters, k=3), True),
        (branches, False),
        (catches, False),
        (lambda x: INTEGERS @ x * STIFFNESS + np.clip(x[0], 0, 1), True),
        (lambda x: MATRIX @ x - x * np.linalg.norm(x), True),
        (lambda x: np.sort(x), False),
        (lambda x: [-x[0], x[0] % 2], True),
        (lambda x: (np.where(x[0] > 0, 1.0, 2.0), x.sum()), True),
    ],
)
def test_each_style_of_function_gives_what_python_gives(drift, in_lanes):
    points = np.random.default_rng(0).standard_normal((21, 2))
    plain, expected = getattr(drift, "py_func", drift), np.empty_like(points)
    for x, out in zip(points, expected, strict=True):
        if "out" in inspect.signature(plain).parameters:
            plain(x, out)
        else:
            out[:] = plain(x)
    model = HARMONIC.replace(drift=drift)
    np.testing.assert_allclose(model.evaluate(points).drift, expected, atol=1e-14)
    assert in_lanes == (not compiling.compile_model(model._functions).lane_by_lane)


def test_lane_by_lane_gives_the_same_answer_and_says_so():
    observables = {"covariance": lambda x, drift, forcing: -drift[0] * forcing[0] if x[0] else 0}
    branching = HARMONIC.replace(drift=lambda x: -x if x[0] else 0 - x, observables=observables)
    slow = sc.estimate(branching, replicas=19, **RUN)
    fast = sc.estimate(HARMONIC, replicas=19, **RUN)
    np.testing.assert_allclose(slow["covariance"].per_replica, fast["covariance"].per_replica)
    assert fast.vectorized and not slow.vectorized
    assert "lane by lane: drift, observable 'covariance'" in str(slow)


def test_changed_globals_closures_and_modules_take_effect(monkeypatch):
    """Numba alone would keep the values that it saw first."""
    module = types.ModuleType("parameters")
    module.shift = 0.0
    monkeypatch.setitem(sys.modules, "parameters", module)
    cell = {"parameters": module, "np": np}
    exec("k, w = 1.0, np.ones(1)\ndef R(x): return k * w[0] * x[0] + parameters.shift", cell)
    model = HARMONIC.replace(observables={"covariance": cell["R"]})
    for change, expected in [("", 1), ("k = 2.0", 2), ("w[0] = 3", 6), ("parameters.shift = 1", 7)]:
        exec(change, cell)
        assert model.evaluate([1, 0]).observables["covariance"] == expected
    exec("def R(x): return -x[0]", cell)
    redefined = model.replace(observables={"covariance": cell["R"]})
    assert redefined.evaluate([1, 0]).observables["covariance"] == -1


def test_a_redefined_ufunc_takes_effect():
    cell = {"numba": numba}
    for factor in (2, 3):
        exec(
            f"@numba.vectorize\ndef scale(z): return {factor} * z\nR = lambda x: scale(x[0])", cell
        )
        model = HARMONIC.replace(observables={"covariance": cell["R"]})
        assert model.evaluate([1, 0]).observables["covariance"] == factor


def test_new_settings_compile_nothing():
    sc.estimate(sc.models.harmonic_shear(), **RUN)
    with numba.core.event.install_recorder("numba:compile") as recorder:
        sc.estimate(
            sc.models.harmonic_shear(beta=3), eta=-1, dt=0.01, time=3, burn_in=1, replicas=5
        )
        sc.simulate(HARMONIC, eta=0, dt=0.1, time=1)
        assert not recorder.buffer
        sc.simulate(sc.models.harmonic_shear(stiffness=1.234), eta=0, dt=0.1, time=1)
        assert recorder.buffer


@pytest.mark.parametrize(
    "x0", [[1, 2], (1, 2), np.array([1, 2]), np.float32([1, 2]), np.array([2.0, 9, 1])[::-2]]
)
def test_any_kind_of_start(x0):
    expected = sc.simulate(HARMONIC, x0=[1.0, 2.0], **RUN).x
    np.testing.assert_array_equal(sc.simulate(HARMONIC, x0=x0, **RUN).x, expected)
    np.testing.assert_array_equal(sc.simulate(HARMONIC.replace(x0=x0), **RUN).x, expected)


def test_any_kind_of_number():
    odd = {"eta": np.float32(0.5), "dt": np.array(0.125), "time": np.int16(8), "seed": np.int64(0)}
    assert sc.estimate(HARMONIC, replicas=1e3, **odd) == sc.estimate(HARMONIC, replicas=1000, **RUN)


@pytest.mark.parametrize(
    "seed", [None, [1, 2], np.random.SeedSequence(3).spawn(2)[1], np.random.default_rng(4)]
)
def test_the_recorded_seed_repeats_the_run(seed):
    first = sc.estimate(HARMONIC, **RUN | {"seed": seed})
    assert sc.estimate(HARMONIC, **RUN | {"seed": first.settings["seed"]}) == first
    assert sc.estimate(HARMONIC, **RUN)["covariance"] != first["covariance"]


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.integers(1, 3000), st.integers(1, 999), st.sampled_from([float, np.float32]))
def test_rounding_neither_adds_nor_drops_a_step(steps, thousandths, kind):
    dt, time = kind(thousandths / 1000), kind(steps * thousandths / 1000)
    assert sc.simulate(HARMONIC, eta=0, dt=dt, time=time).x.shape == (1, steps + 1, 2)


def test_every_thins_the_same_path():
    full, thin = (sc.simulate(HARMONIC, replicas=3, every=every, **RUN) for every in (1, 5))
    for name in "xy":
        np.testing.assert_array_equal(getattr(thin, name), getattr(full, name)[:, ::5])
    np.testing.assert_array_equal(thin.t, full.t[::5])


def test_a_model_is_immutable():
    start = np.array([1.0, 0.0])
    model = copy.deepcopy(HARMONIC.replace(x0=start))
    start[0] = 5
    assert model.x0[0] == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.beta = 2
    with pytest.raises(ValueError, match="read-only"):
        model.x0[0] = 2
    with pytest.raises(TypeError):
        model.observables["other"] = abs


def test_replace_drops_what_it_may_have_falsified():
    assert HARMONIC.replace(x0=[0, 0], beta=1).reference_means == {"covariance": 0}
    assert not HARMONIC.replace(beta=2).reference_means
    assert HARMONIC.replace(beta=2, reference_means={"covariance": 0}).reference_means
    assert not HARMONIC.replace(observables={"covariance": lambda x: x[0]}).reference_means
    pushed = HARMONIC.replace(drift=lambda x: (1 - x[0], 1 - x[1]))
    assert not pushed.reference_means and pushed.potential is None


def test_a_mean_does_not_outlive_the_forcing_or_the_dimension_that_it_depends_on():
    observables = {"power": lambda x, drift, forcing: -forcing @ drift, "square": lambda x: x @ x}
    means = {"power": 0, "square": 1}
    model = sc.Model(lambda x: -x, np.ones_like, observables, [0.0], reference_means=means)
    assert model.replace(x0=[2.0]).reference_means == means
    assert model.replace(forcing=lambda x: x).reference_means == {"square": 1}  # power's is now 1
    assert not model.replace(x0=[0.0, 0.0]).reference_means  # square's is now 2


def test_in_one_dimension_an_observable_may_be_an_array():
    model = sc.models.double_well().replace(observables={"square": lambda x: x**2})
    assert model.evaluate([3]).observables["square"] == 9
