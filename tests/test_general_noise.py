"""A noise for each coordinate or each state: the laws of X and Y, and which methods are allowed."""

from functools import partial

import numpy as np
import pytest
from linear_chains import baoab, derivative, euler, misses
from scipy import stats

import stickycv as sc

pytestmark = pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")

DT = 0.1
SIGMA = np.array([0.5, 2.0, 0.5, 2.0])
PARTICLES = sc.Model(
    lambda x, *, k: -k * x,
    forcing=lambda x: (1.0, 1.0, 1.0, 1.0),
    observables={"sum": lambda x: (x[0] + x[2], x[1] + x[3])},
    x0=[1.0, 1.0, -1.0, -1.0],
    parameters={"k": 1.0},
    noise=SIGMA,
    particle_dim=2,
)
Y0 = np.array([1.2, 0.5, -0.9, -0.4])


def is_standard_normal(sample):
    """Each column, and their sum, which would show a correlation."""
    columns = [*sample.T, sample.sum(axis=1) / np.sqrt(sample.shape[1])]
    return min(stats.kstest(column, "norm").pvalue for column in columns) > 1e-5


@pytest.mark.parametrize(
    "method", ["independent", "synchronous", "sticky", "hybrid", "particlewise", "matched"]
)
def test_a_step_of_y_has_its_own_law_under_a_constant_noise(method):
    paths = sc.simulate(PARTICLES, method, eta=1, dt=DT, time=DT, y0=Y0, replicas=8000, seed=0)
    G_x = (paths.x[:, 1] - (1 - DT) * PARTICLES.x0 - DT) / (SIGMA * DT**0.5)
    G_y = (paths.y[:, 1] - (1 - DT) * Y0) / (SIGMA * DT**0.5)
    assert is_standard_normal(G_x) and is_standard_normal(G_y)
    assert not is_standard_normal(G_y * SIGMA / SIGMA.mean())
    if method in ("sticky", "matched"):
        gap = np.linalg.norm(((1 - DT) * (PARTICLES.x0 - Y0) + DT) / SIGMA) / DT**0.5
        met = (paths.x[:, 1] == paths.y[:, 1]).all(axis=1).sum()
        assert stats.binomtest(met, 8000, 2 * stats.norm.cdf(-gap / 2)).pvalue > 1e-5


@pytest.mark.parametrize("method", ["independent", "synchronous"])
def test_a_step_of_y_has_its_own_law_under_a_noise_of_the_state(method):
    model = PARTICLES.replace(noise=lambda x: (x[0], x[1] ** 2, -x[2], 0.0))
    paths = sc.simulate(model, method, eta=1, dt=DT, time=DT, y0=Y0, replicas=8000, seed=0)
    change = paths.y[:, 1] - (1 - DT) * Y0
    assert is_standard_normal(change[:, :3] / [1.2, 0.25, 0.9] / DT**0.5)
    assert np.abs(change[:, 3]).max() < 1e-15


@pytest.mark.parametrize(
    "method", ["independent", "synchronous", "sticky", "hybrid", "particlewise"]
)
def test_a_step_of_each_copy_has_its_own_law_when_the_noise_is_changed(method):
    """One step is discarded, and the state after it is all that is averaged."""
    model = PARTICLES.replace(observables={"x": lambda x: x})
    result = sc.estimate(
        model, method, wrt="noise[1]", eta=2, central=True, dt=DT, time=DT, discard=DT, y0=Y0,
        replicas=8000, seed=0,
    )  # fmt: skip
    x = result.means["x"].per_replica
    y = x - 2 * result["x", "noise[1]"].per_replica
    assert is_standard_normal((x - (1 - DT) * model.x0) / [0.5, 3, 0.5, 2] / DT**0.5)
    assert is_standard_normal((y - (1 - DT) * Y0) / [0.5, 1, 0.5, 2] / DT**0.5)


A = np.array([[-2.0, 1.0], [1.0, -3.0]])
MASS = np.array([1.0, 2.0])


def moments(q, v):
    return q[0] ** 2, q[1] ** 2, v[0] ** 2, v[1] ** 2, q[0] * v[1]


def exact_moments(friction, beta):
    second = baoab(A, friction, beta, MASS, DT)
    return np.append(np.diag(second), second[0, 3])


BATHS = sc.Model(
    lambda q: A @ q,
    forcing=lambda q: (1.0, 0.0),
    observables={"moments": moments, "q": lambda q: q},
    x0=[0.0, 0.0],
    beta=[1.0, 3.0],
    friction=[0.5, 2.0],
    mass=MASS,
)
RUN = dict(dt=DT, time=2000, burn_in=100, replicas=64, seed=0)


@pytest.mark.parametrize(
    ("method", "friction"),
    [("sticky", [0.5, 2]), ("synchronous", [0.5, 0]), ("independent", [0.5, 0])],
)
def test_each_copy_keeps_its_own_baths(method, friction):
    model = BATHS.replace(friction=friction)
    result = sc.estimate(model, method, wrt="beta[0]", eta=1, discard=100, **RUN)
    x = result.means["moments"]
    y = x.per_replica - result["moments", "beta[0]"].per_replica
    assert misses(x, exact_moments(friction, [2, 3])) < 4.5
    assert (np.abs(y.mean(axis=0) - exact_moments(friction, [1, 3])) < 4.5 * stats.sem(y)).all()


def test_one_temperature_with_inertia():
    model = BATHS.replace(beta=2, friction=1)
    result = sc.estimate(model, "synchronous", wrt="beta", eta=1e-3, central=True, **RUN)
    exact = derivative(partial(exact_moments, 1), 2.0)
    assert misses(result["moments", "beta"], exact) < 4.5


WEAK = [
    pytest.param(partial(sc.estimate, method="sticky", eta=0.1, discard=50), id="sticky"),
    pytest.param(partial(sc.likelihood_ratio, window=24), id="lr"),
    pytest.param(partial(sc.weak_derivative, controls="auto"), id="weak"),
]


@pytest.mark.parametrize("estimator", WEAK)
def test_unequal_baths_get_the_methods_that_need_no_equilibrium(estimator):
    assert misses(estimator(BATHS, **RUN)["q"], -np.linalg.inv(A)[:, 0]) < 4.5


@pytest.mark.parametrize("estimator", [sc.likelihood_ratio, sc.green_kubo])
def test_a_coordinate_with_no_bath_that_is_not_pushed(estimator):
    model = BATHS.replace(beta=2, friction=[2, 0])
    result = estimator(model, window=200, **RUN | {"time": 20_000, "burn_in": 400})["q"]
    assert misses(result, -np.linalg.inv(A)[:, 0]) < 4.5 and result.stderr.max() < 0.05


NOISE = np.array([0.5, 1.5])
SCALED = sc.Model(
    lambda x, *, f: NOISE**2 * (A @ x) + f,  # an equilibrium, though the drift is no gradient
    observables={"x": lambda x: x, "squares": lambda x: x**2},
    x0=[0.0, 0.0],
    parameters={"f": [0.5, 1.0]},
    noise=NOISE,
)


def scaled_squares(f, noise=NOISE):
    return np.diag(euler(NOISE[:, None] ** 2 * A, f, noise, DT)[1])


@pytest.mark.parametrize(
    "estimator", [*WEAK, pytest.param(partial(sc.green_kubo, window=24), id="gk")]
)
def test_a_constant_noise_gets_every_method(estimator):
    result = estimator(SCALED, wrt="f", **RUN | {"dt": 0.01})["x", "f"]
    assert misses(result, -np.linalg.inv(NOISE[:, None] ** 2 * A)) < 4.5
    assert result.stderr.max() < 0.1


def test_so_does_a_function_that_is_constant():
    model = SCALED.replace(noise=lambda x, *, s: (s, 3 * s), parameters={"s": 0.5})
    found, expected = (sc.weak_derivative(m, wrt="f", **RUN) for m in (model, SCALED))
    assert misses(found["squares", "f"], derivative(scaled_squares, [0.5, 1])) < 4.5
    assert found.mean_excursion == pytest.approx(expected.mean_excursion, rel=0.05)


def test_controls_with_a_noise_that_is_changed_or_zero():
    model = SCALED.replace(noise=[0.5, 0])
    run = RUN | {"eta": 0.01, "central": True, "discard": 50, "controls": "auto"}
    result = sc.estimate(model, "synchronous", wrt="noise[0]", **run)
    exact = derivative(lambda s: scaled_squares([0.5, 1], [s, 0]), 0.5)
    assert misses(result["squares", "noise[0]"], exact) < 4.5
    assert min(result.table()["gain"][2:]) > 100


def test_one_number_for_the_noise_is_a_beta():
    well = sc.models.double_well(beta=0.5).replace(observables={"x²": np.square})
    run = dict(window=4, dt=0.01, time=50, burn_in=5, seed=0)
    by_beta = sc.likelihood_ratio(well, wrt="beta", **run)["x²", "beta"]
    by_noise = sc.likelihood_ratio(well.replace(noise=2), wrt="noise", **run)["x²", "noise"]
    assert by_noise.value == pytest.approx(-by_beta.value / 2, rel=1e-4)  # β = 2/σ²


def test_the_likelihood_ratio_with_a_noise_of_the_state():
    """For dX = (f − X) dt + √(1 + X²/4) dW, the chain's second moment has a closed form."""
    model = sc.Model(
        lambda x, *, f: f - x,
        observables={"x²": np.square},
        x0=[0.0],
        parameters={"f": 1.0},
        noise=lambda x: np.sqrt(1 + x**2 / 4),
    )
    result = sc.likelihood_ratio(model, wrt="f", window=12, controls="auto", **RUN)
    assert misses(result["x²", "f"], 2 * (2 - DT) / (2 - DT - 1 / 4)) < 4.5
    assert misses(result["x²", "f"], 2.0) > 10


STICKY = partial(sc.estimate, eta=0.1)
LR, GK = partial(sc.likelihood_ratio, window=2), partial(sc.green_kubo, window=2)
VARYING = SCALED.replace(noise=lambda x: 1 + x**2 / 10)


@pytest.mark.parametrize(
    ("estimator", "model", "wrt", "cause"),
    [
        (STICKY, VARYING, "f", "depends on the state, so its copies could not meet"),
        (sc.weak_derivative, VARYING, "f", "weak_derivative needs a constant, positive noise"),
        (GK, VARYING, "f", "depends on the state, so its formula"),
        (STICKY, SCALED.replace(noise=[1, 0]), "f", "zero on coordinate 1"),
        (STICKY, SCALED.replace(noise=lambda x: (0.0, 1.0)), "f", "zero on coordinate 0"),
        (STICKY, BATHS.replace(friction=[1, 0]), None, "zero on coordinate 1"),
        (LR, SCALED.replace(noise=[1, 0]), "f", r"f\[1\] acts on coordinate 1, which has none"),
        (LR, BATHS.replace(friction=[0, 1]), None, "eta acts on coordinate 0, which has none"),
        (LR, SCALED, "noise", "cannot differentiate in 'noise': that changes the noise"),
        (sc.weak_derivative, BATHS.replace(beta=1), "beta", "cannot differentiate in 'beta'"),
        (GK, BATHS, None, "baths at unequal temperatures"),
        (partial(GK, controls="auto"), BATHS.replace(beta=1, friction=[1, 0]), None, "every coord"),
    ],
)
def test_a_refusal_gives_the_reason_and_a_method_that_works(estimator, model, wrt, cause):
    with pytest.raises(ValueError, match=f"{cause}.*'synchronous'"):
        estimator(model, wrt=wrt, dt=DT, time=10, seed=0)


def test_what_the_audit_finds_of_the_noise():
    run = dict(wrt="f", dt=0.01, time=50, seed=0)
    with pytest.raises(ValueError, match="drift over its squared noise is a gradient"):
        GK(SCALED.replace(drift=lambda x, *, f: A @ x + f), **run)
    far_away = SCALED.replace(noise=lambda x: 1.0 + (x[0] > 100), parameters={"f": [400, 0]})
    with pytest.raises(ValueError, match="depends on the state"):
        STICKY(far_away, **run)
    with pytest.raises(ValueError, match="noise differs between them"):
        sc.estimate(PARTICLES.replace(noise=[1, 1, 2, 2]), "matched", eta=1, dt=DT, time=1)
    with pytest.raises(ValueError, match="noise of Y differs between them"):
        sc.estimate(PARTICLES, "matched", wrt="noise", eta=0.1, central=True, dt=DT, time=1)
    with pytest.raises(ValueError, match="the model's forcing depends on their labels"):
        pushed = PARTICLES.replace(forcing=lambda x: (1.0, 0.0, 0.0, 0.0))
        sc.estimate(pushed, "matched", eta=0.1, central=True, dt=DT, time=1)


def test_a_noise_that_turns_nan_is_named():
    model = sc.Model(lambda x: 0.1 - x, None, {"x": lambda x: x}, [1.0], noise=np.sqrt)
    with pytest.raises(sc.DivergenceError, match=r"the noise is \[nan\] at x = \[-.*np.maximum"):
        sc.simulate(model, "nemd", eta=0, dt=DT, time=100, seed=0)
    with pytest.raises(ValueError, match="the noise is zero at the start and around it"):
        sc.simulate(model.replace(noise=lambda x: 0 * x), "nemd", eta=0, dt=DT, time=1)
