"""Derivatives in a model's own parameters, against exact chains and closed forms."""

from functools import partial

import numba
import numpy as np
import pytest
from linear_chains import baoab, derivative, euler, misses
from scipy import special, stats

import stickycv as sc
from stickycv._compiler import compiling

pytestmark = pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")

DT, K, TILT = 0.1, 1.5, np.array([0.5, -1.0])


def springs(x, *, k, tilt):
    return -k * x[0] + x[1] / 2 + tilt[0], x[0] / 2 - 2 * x[1] + tilt[1]


def energy(x, *, k):
    return k * x[0] ** 2 / 2


SPRINGS = sc.Model(
    springs,
    forcing=lambda x: (1.0, 0.0),
    observables={"x": lambda x: x, "energy": energy},
    x0=[0.0, 0.0],
    beta=2.0,
    parameters={"k": K, "tilt": TILT},
)
NAMES = ["k", "tilt", "beta", "eta"]


def steady(name, k=K, tilt=TILT, beta=2.0, eta=0.0, by_clock=False):
    """The estimators with no push change beta together with the step."""
    A, dt = np.array([[-k, 0.5], [0.5, -2]]), DT * beta / 2 if by_clock else DT
    mean, second = euler(A, np.add(tilt, [eta, 0]), np.sqrt(2 / beta), dt)
    return mean if name == "x" else k * second[0, 0] / 2


def exact(name, wrt, width=2e-5, **options):
    value = {"k": K, "tilt": TILT, "beta": 2.0, "eta": 0.0}[wrt]
    return derivative(lambda changed: steady(name, **{wrt: changed}, **options), value, width / 2)


RUN = dict(dt=DT, time=2000, burn_in=20, replicas=64, seed=0, wrt=NAMES)


@pytest.mark.parametrize("method", ["independent", "synchronous", "sticky"])
def test_a_central_difference_is_that_of_the_exact_chain(method):
    result = sc.estimate(SPRINGS, method, eta=0.4, central=True, discard=20, **RUN)
    assert list(result) == [(name, wrt) for name in SPRINGS.observables for wrt in NAMES]
    for name, wrt in result:
        assert misses(result[name, wrt], exact(name, wrt, 0.4)) < 4.5, (name, wrt)
    one_sided = (steady("energy", k=K + 0.4) - steady("energy")) / 0.4
    assert method != "synchronous" or misses(result["energy", "k"], one_sided) > 5


@pytest.mark.parametrize("method", ["nemd", "synchronous"])
def test_a_one_sided_difference_and_the_means(method):
    model = SPRINGS.replace(reference_means={name: steady(name) for name in ("x", "energy")})
    result = sc.estimate(model, method, eta=0.5, discard=20, controls="auto", **RUN)
    for wrt, value in {"k": K + 0.5, "beta": 2.5, "eta": 0.5}.items():
        changed = steady("energy", **{wrt: value})
        assert misses(result.means["energy", wrt], changed) < 4.5
        assert misses(result["energy", wrt], (changed - steady("energy")) / 0.5) < 4.5


@pytest.mark.parametrize("controls", [None, "auto"])
@pytest.mark.parametrize(
    "estimator", [partial(sc.likelihood_ratio, window=12), sc.weak_derivative], ids=["lr", "weak"]
)
def test_the_limit_is_the_derivative_of_the_exact_chain(estimator, controls):
    result = estimator(SPRINGS, controls=controls, **RUN)
    for name, wrt in result:
        assert misses(result[name, wrt], exact(name, wrt, by_clock=True)) < 4.5, (name, wrt)
    assert misses(result.means["energy"], steady("energy")) < 4.5
    without_direct_term = exact("energy", "k") - steady("energy") / K
    assert misses(result["energy", "k"], without_direct_term) > 20


def test_green_kubo_gives_the_derivative_in_continuous_time():
    def gibbs(k=K, beta=2.0):
        A = np.array([[-k, 0.5], [0.5, -2]])
        return k / 2 * euler(A, TILT, np.sqrt(2 / beta), 1e-6)[1][0, 0]

    result = sc.green_kubo(SPRINGS, window=8, **RUN | {"dt": 0.005})
    assert misses(result["x", "tilt"], exact("x", "tilt")) < 4.5
    assert misses(result["energy", "k"], derivative(gibbs, K, 1e-3)) < 4.5
    assert misses(result["energy", "beta"], derivative(partial(gibbs, K), 2.0, 1e-3)) < 4.5
    assert result["energy", "beta"].stderr < abs(result["energy", "beta"].value) / 10


OSCILLATOR = sc.Model(
    lambda q, *, k: -k * q[0],
    observables={"energy": lambda q, v, *, k: k * q[0] ** 2 / 2 + v[0] ** 2, "q²": lambda q: q**2},
    x0=[0.0],
    parameters={"k": K},
    friction=1.5,
    mass=2.0,
)


@pytest.mark.parametrize(
    "estimator",
    [
        partial(sc.estimate, method="sticky", eta=0.05, central=True, discard=20),
        partial(sc.likelihood_ratio, window=12),
        partial(sc.green_kubo, window=12),
        sc.weak_derivative,
    ],
    ids=["sticky", "lr", "gk", "weak"],
)
def test_with_inertia(estimator):
    """By equipartition the energy does not depend on k, though its formula does."""
    result = estimator(OSCILLATOR, **RUN | {"wrt": "k", "dt": 0.05})
    assert misses(result["q²", "k"], -1 / K**2) < 4.5
    assert misses(result["energy", "k"], 0.0) < 4.5 and result["energy", "k"].stderr < 0.03


def test_a_central_difference_in_the_forcing_with_inertia():
    model = OSCILLATOR.replace(forcing=lambda q: q[0])
    run = RUN | {"wrt": None, "dt": 0.05}
    result = sc.estimate(model, "sticky", eta=1.0, central=True, discard=20, **run)
    upper, lower = (baoab(np.array([[eta - K]]), 1.5, 1, 2, 0.05)[0, 0] for eta in (0.5, -0.5))
    assert misses(result["q²"], upper - lower) < 4.5 < misses(result["q²"], 2 - 1 / K)


RING = sc.Model(
    lambda x, *, f: f - 2 * np.sin(x[0]),
    forcing=lambda x: 1.0,
    observables={"velocity": lambda x, b, F, *, eta: b[0] + eta * F[0]},
    x0=[0.0],
    box=2 * np.pi,
    parameters={"f": 0.0},
)


@pytest.mark.parametrize(
    "estimator",
    [
        partial(sc.estimate, method="sticky", eta=0.05, discard=20),
        partial(sc.likelihood_ratio, window=8),
        sc.weak_derivative,
    ],
    ids=["sticky", "lr", "weak"],
)
@pytest.mark.parametrize("wrt", [None, "f"])
def test_the_mobility_on_a_ring_includes_the_push_itself(estimator, wrt):
    """Lifson and Jackson's formula. Without the observable's own part it would be less by 1."""
    (found,) = estimator(RING, **RUN | {"wrt": wrt, "dt": 0.005}).values()
    assert misses(found, 1 / special.i0(2) ** 2) < 4.5 and found.stderr < 0.02


def test_a_threshold_can_be_a_parameter():
    """The indicator's derivative is zero at almost every state, and its mean's is not."""
    model = sc.Model(
        lambda x: -x, observables={"p": lambda x, *, a: x[0] > a}, x0=[0], parameters={"a": 1.0}
    )
    result = sc.likelihood_ratio(model, window=4, **RUN | {"wrt": "a"})["p", "a"]
    assert misses(result, -stats.norm.pdf(1, scale=(1 - DT / 2) ** -0.5)) < 4.5
    assert result.stderr < 0.02


@pytest.mark.parametrize("origin", [0.0, 1000.0, -3 - 2e-16])
@pytest.mark.parametrize("drift_feels_it", [False, True])
def test_a_jump_in_a_parameter_is_announced(origin, drift_feels_it):
    """A thousandth of the parameter may be as wide as the whole steady state, or far too narrow."""
    model = sc.Model(
        lambda x, *, a: origin - x[0] + drift_feels_it * (a - origin - 3),
        observables={"p": lambda x, *, a: x[0] > a},
        x0=[origin],
        parameters={"a": origin + 3},
    )
    result = sc.likelihood_ratio(model, window=4, wrt="a", dt=0.001, time=10, seed=0)
    assert result.warnings[0].startswith("observable 'p' seems to have a jump or a kink in a")


def test_a_kink_at_the_value_itself_is_refused():
    model = sc.Model(
        lambda x, *, a: max(a, 0) - x[0], None, {"x": lambda x: x[0]}, [0], parameters={"a": 0}
    )
    with pytest.raises(ValueError, match="no usable derivative in a"):
        sc.likelihood_ratio(model, window=4, wrt="a", dt=DT, time=100, seed=0)


def test_every_function_feels_a_parameter_that_is_zero_to_rounding():
    """The observable feels any increment, and the drift only a far larger one."""
    model = sc.Model(
        lambda x, *, c: 1 + c - x[0],
        observables={"x": lambda x: x[0], "cx": lambda x, *, c: c * x[0]},
        x0=[1.0],
        parameters={"c": -2e-16},
    )
    result = sc.likelihood_ratio(model, window=12, **RUN | {"wrt": "c"})
    assert misses(result["x", "c"], 1) < 4.5 and misses(result["cx", "c"], 1) < 4.5
    assert result["x", "c"].stderr < 0.05 and not any("jump" in w for w in result.warnings)


def test_single_precision_is_not_taken_for_a_jump():
    def drift(x, *, k):
        assert isinstance(k, float)
        return np.float32(1) - np.float32(k) * x.astype(np.float32)

    single = sc.Model(drift, None, {"x": lambda x: x[0]}, [1.0], parameters={"k": K})
    double = single.replace(drift=lambda x, *, k: 1 - k * x)
    run = dict(window=4, wrt="k", dt=DT, time=20, replicas=4, seed=0)
    found, expected = (sc.likelihood_ratio(model, **run) for model in (single, double))
    assert found["x", "k"].value == pytest.approx(expected["x", "k"].value, rel=1e-3)
    assert not any("jump" in warning for warning in found.warnings)


def test_derivatives_that_were_constant_at_first_are_found_again():
    """With three directions they are kept for as long as they hold, and with one they never are."""
    model = sc.Model(
        lambda x, *, a: a[0] + a[1] * (x[0] > 1) + a[2] * (x[0] < -2) - x[0],
        observables={"x": lambda x: x[0]},
        x0=[0.0],
        parameters={"a": [0.1, 0.2, 0.3]},
    )
    run = dict(window=4, dt=DT, time=100, seed=0)
    together = sc.likelihood_ratio(model, wrt="a", **run)
    for name in ("a[0]", "a[1]", "a[2]"):
        alone = sc.likelihood_ratio(model, wrt=name, **run)["x", name]
        np.testing.assert_allclose(together["x", name].per_replica, alone.per_replica, rtol=1e-8)


SHIFTED = sc.Model(
    lambda x, *, centre, unit: np.sinh(centre / unit - x[0]),
    observables={"x": lambda x: x[0]},
    x0=[0.0],
    parameters={"centre": 0.0, "unit": 1.0},
)


@pytest.mark.parametrize(
    ("centre", "unit"), [(0, 1e-12), (0, 1e15), (1e-14, 1), (3e4, 1), (1e-6, 1e-10)]
)
def test_a_parameter_may_have_any_units_and_origin(centre, unit):
    run = dict(window=4, dt=0.02, time=50, seed=0, wrt="centre")
    expected = sc.likelihood_ratio(SHIFTED, **run)["x", "centre"].value
    model = SHIFTED.replace(parameters={"centre": centre, "unit": unit}, x0=[centre / unit])
    found = sc.likelihood_ratio(model, **run)
    assert found["x", "centre"].value * unit == pytest.approx(expected, rel=1e-4)
    assert not any("jump" in warning for warning in found.warnings)


@pytest.mark.parametrize("rotation", [0.0, 1.0])
def test_onsager_symmetry_holds_for_a_gradient_alone(rotation):
    def drift(x, *, f, rotation):
        pull = (x[0] - x[1]) ** 3
        return f[0] - x[0] - pull - rotation * x[1], f[1] - 2 * x[1] + pull + rotation * x[0]

    def observables(x):
        return x

    model = sc.Model(
        drift, None, {"x": observables}, [0, 0], parameters={"f": [0.5, 0], "rotation": rotation}
    )
    response = sc.likelihood_ratio(model, window=6, **RUN | {"wrt": "f", "dt": 0.005})["x", "f"]
    asymmetry = response.per_replica[:, 0, 1] - response.per_replica[:, 1, 0]
    t = abs(asymmetry.mean()) / stats.sem(asymmetry)
    assert t > 10 if rotation else t < 4.5
    assert rotation or response.value[0, 1] > 10 * response.stderr[0, 1]


SHORT = dict(eta=0.1, dt=DT, time=20, seed=0, wrt=["k", "tilt"])


def test_a_scan_compiles_once():
    sc.estimate(SPRINGS, "synchronous", **SHORT)
    compiled = len(compiling._cache)
    for k in (1.0, 2.0):
        model = SPRINGS.replace(parameters={"k": k})
        result = sc.estimate(model, "synchronous", **SHORT | {"discard": 40})
        assert result["x[0]", "tilt[0]"].value == pytest.approx(2 / (2 * k - 0.25))
    assert len(compiling._cache) == compiled


class Springs:
    def drift(self, x, out, half=0.5, *, tilt, k):
        out[0] = -k * x[0] + half * x[1] + tilt[0]
        out[1] = half * x[0] - 2 * x[1] + tilt[1]


def whole_arrays(x, *, k, tilt, unlisted=2):
    return np.array([[-k, 0.5], [0.5, -unlisted]]) @ x + tilt


def branching(x, *, k, tilt):
    return springs(x, k=k, tilt=tilt) if x[0] < 1e9 else (0.0, 0.0)


def uncompiled(x, *, k, tilt):
    assert isinstance(k, float) and tilt.shape == (2,)
    return springs(x, k=k, tilt=tilt)


@pytest.mark.parametrize(
    ("drift", "path"),
    [
        (Springs().drift, "lanes"),
        (partial(whole_arrays, k=7.0), "lanes"),
        (numba.njit(springs), "lanes"),
        (branching, "lane_by_lane"),
        (uncompiled, "in_python"),
    ],
)
def test_every_form_and_path_gives_the_same_answer(drift, path):
    found = sc.estimate(SPRINGS.replace(drift=drift), "synchronous", **SHORT)
    assert found.vectorized if path == "lanes" else found.settings[path] == ["drift"]
    expected = sc.estimate(SPRINGS, "synchronous", **SHORT)
    np.testing.assert_allclose(found.table()["value"], expected.table()["value"], rtol=1e-9)


def test_the_limit_in_plain_python():
    run = dict(window=1.6, dt=DT, time=10, replicas=4, seed=0, wrt=NAMES)
    found = sc.likelihood_ratio(SPRINGS.replace(drift=uncompiled), **run)
    expected = sc.likelihood_ratio(SPRINGS, **run)
    np.testing.assert_allclose(found.table()["value"], expected.table()["value"], rtol=1e-8)


def test_a_matrix_parameter_adds_its_axes_after_those_of_the_observable():
    def drift(x, out, *, A):
        for i in range(2):
            out[i] = 1 + A[i, 0] * x[0] + A[i, 1] * x[1]

    A = np.array([[-1.0, 0.3], [-0.7, -2.0]])
    model = sc.Model(drift, None, {"x": lambda x: x}, [0, 0], parameters={"A": A})
    result = sc.estimate(
        model, "synchronous", central=True, discard=20, **RUN | {"wrt": "A"}, eta=1e-3
    )
    assert misses(result["x", "A"], derivative(lambda A: -np.linalg.solve(A, [1, 1]), A)) < 4.5
    assert result["x[1]", "A[0, 1]"].value == result["x", "A"].value[1, 0, 1]
    np.testing.assert_array_equal(result["x", "A[0, 1]"].value, result["x", "A"].value[:, 0, 1])
    np.testing.assert_array_equal(result["x[1]", "A"].stderr, result["x", "A"].stderr[1])
    table = result.table()
    assert (table["observable"][5], table["wrt"][5]) == ("x[1]", "A[0, 1]")
    assert table["value"][5] == result["x[1]", "A[0, 1]"].value
