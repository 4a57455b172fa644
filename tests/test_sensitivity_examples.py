"""Ordinary jobs from several fields, each against an exact or independent value."""

import numba
import numpy as np
import pytest
from linear_chains import baoab, derivative, misses
from scipy import optimize, special, stats

import stickycv as sc

pytestmark = pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")


def shared_noise(model, **run):
    result = sc.estimate(model, "synchronous", central=True, seed=0, **{"replicas": 64} | run)
    assert result.vectorized
    return result


def test_the_heat_current_of_a_harmonic_chain():
    n, dt = 16, 0.1
    A = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    friction = np.array([1.0, *[0.0] * (n - 2), 1.0])

    def springs(q, out):
        for i in range(n):
            out[i] = (q[i - 1] if i else 0.0) - 2 * q[i] + (q[i + 1] if i < n - 1 else 0.0)

    def current(q, v):
        return np.mean((q[:-1] - q[1:]) * (v[:-1] + v[1:])) / 2

    def exact(beta, dt=dt):
        qv = baoab(A, friction, beta, 1.0, dt)[:n, n:]
        return np.mean(np.diag((qv[:-1] - qv[1:])[:, :-1] + (qv[:-1] - qv[1:])[:, 1:])) / 2

    assert exact([1 / 2, *[1] * (n - 1)], dt=1e-3) == pytest.approx(0.19098, abs=1e-5)
    chain = sc.Model(springs, None, {"J": current}, np.zeros(n), np.ones(n), friction=friction)
    result = shared_noise(chain, wrt="beta", eta=1e-3, dt=dt, time=5000, burn_in=2000, discard=2000)
    found = result["J", "beta"]
    assert misses(found, derivative(exact, np.ones(n))) < 4.5 and found.stderr.max() < 1e-3
    assert not found.value[1:-1].any() and not found.stderr[1:-1].any()


@pytest.mark.parametrize("feller_ratio", [8, 1.4])
def test_the_square_root_process(feller_ratio):
    kappa, theta = 2.0, 0.7
    sigma = np.sqrt(2 * kappa * theta / feller_ratio)
    model = sc.Model(
        lambda x, *, kappa, theta: kappa * (theta - x),
        observables={"moments": lambda x, *, theta: (x[0], (x[0] - theta) ** 2)},
        x0=[theta],
        parameters={"kappa": kappa, "theta": theta, "sigma": sigma},
        noise=lambda x, *, sigma: sigma * np.sqrt(np.maximum(x, 0)),
    )
    result = shared_noise(model, wrt=model.parameters, eta=0.01, dt=0.001, time=2000, discard=10)
    variance = sigma**2 * theta / (2 * kappa)
    exact = {"kappa": [0, -variance / kappa], "theta": [1, variance / theta]}
    for name, slopes in (exact | {"sigma": [0, 2 * variance / sigma]}).items():
        found = result["moments", name]
        assert misses(found, np.array(slopes)) < 4.5, name
        assert found.stderr[1] < 0.02 * abs(slopes[1])


def test_a_messenger_and_its_protein():
    """The rates are linear, so the first two moments are those of the reactions themselves."""

    def drift(x, *, rates):
        return rates[0] - rates[1] * x[0], rates[2] * x[0] - rates[3] * x[1]

    def noise(x, *, rates):
        events = np.array([rates[0] + rates[1] * x[0], rates[2] * x[0] + rates[3] * x[1]])
        return np.sqrt(np.maximum(events, 0))

    def protein(x, *, rates):
        return x[1], (x[1] - rates[0] * rates[2] / (rates[1] * rates[3])) ** 2

    def exact(rates):
        mean = rates[0] * rates[2] / (rates[1] * rates[3])
        return np.array([mean, mean * (1 + rates[2] / (rates[1] + rates[3]))])

    rates = [50.0, 2.0, 4.0, 0.5]
    model = sc.Model(
        drift, None, {"protein": protein}, [25, 200], parameters={"rates": rates}, noise=noise
    )
    result = shared_noise(model, wrt="rates", eta=1e-3, dt=0.002, time=1000, discard=40)
    found, slopes = result["protein", "rates"], derivative(exact, rates)
    assert misses(found, slopes) < 4.5 and (found.stderr < 0.02 * np.abs(slopes)).all()


def test_an_active_particle_in_a_trap():
    """Only its direction has noise. Its mean squared distance is v²/(k(k + D))."""
    model = sc.Model(
        lambda x, *, v, k: (v * np.cos(x[2]) - k * x[0], v * np.sin(x[2]) - k * x[1], 0.0),
        observables={"r²": lambda x: x[0] ** 2 + x[1] ** 2},
        x0=[0, 0, 0],
        parameters={"v": 2.0, "k": 1.0, "D": 0.5},
        noise=lambda x, *, D: (0.0, 0.0, np.sqrt(2 * D)),
        box=[np.inf, np.inf, 2 * np.pi],
    )
    result = shared_noise(model, wrt=["v", "k", "D"], eta=0.02, dt=0.001, time=500, discard=20)
    for name, slope in {"v": 8 / 3, "k": -40 / 9, "D": -16 / 9}.items():
        assert misses(result["r²", name], slope) < 4.5, name
        assert result["r²", name].stderr < 0.1 * abs(slope)


@numba.njit
def lorenz_mean_of_z(sigma, rho, beta, noise, dt, steps, rng):
    x, y, z, total = 1.0, 1.0, 25.0, 0.0
    for step in range(-steps // 20, steps):
        x, y, z = (
            x + dt * sigma * (y - x) + noise * dt**0.5 * rng.standard_normal(),
            y + dt * (x * (rho - z) - y) + noise * dt**0.5 * rng.standard_normal(),
            z + dt * (x * y - beta * z) + noise * dt**0.5 * rng.standard_normal(),
        )
        total += z * (step >= 0)
    return total / steps


def test_lorenz_63_against_a_loop_by_hand():
    def drift(x, *, sigma, rho, beta):
        return sigma * (x[1] - x[0]), x[0] * (rho - x[2]) - x[1], x[0] * x[1] - beta * x[2]

    values = {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3}
    model = sc.Model(drift, None, {"z": lambda x: x[2]}, [1, 1, 25], parameters=values, noise=2)
    result = shared_noise(model, wrt=[*values, "noise"], eta=1, dt=0.005, time=2000, discard=100)
    rng, centre = np.random.default_rng(0), np.array([*values.values(), 2])
    for (_, name), half in zip(result, np.eye(4) / 2, strict=True):
        by_hand = [
            lorenz_mean_of_z(*(centre + half), 0.005, 400_000, rng)
            - lorenz_mean_of_z(*(centre - half), 0.005, 400_000, rng)
            for _ in range(32)
        ]
        error = np.hypot(result["z", name].stderr, stats.sem(by_hand))
        assert abs(result["z", name].value - np.mean(by_hand)) < 4.5 * error, name
        assert error < 0.2 * abs(np.mean(by_hand))


def test_the_sensitivity_of_a_posterior_to_its_prior_is_its_covariance():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((500, 20)) @ (np.eye(20) + 0.1)
    data *= np.where(rng.random(500) < special.expit(data @ rng.normal(0, 0.3, 20)), 1, -1)[:, None]

    def gradient(w, out, *, prior):
        for j in range(20):
            out[j] = prior[j] - w[j]
        for i in range(500):
            margin = 0.0
            for j in range(20):
                margin += data[i, j] * w[j]
            weight = 1 / (1 + np.exp(margin))
            for j in range(20):
                out[j] += weight * data[i, j]

    def log_density(w):
        return special.log_expit(w @ data.T).sum(axis=-1) - (w**2).sum(axis=-1) / 2

    mode = optimize.minimize(lambda w: -log_density(w), np.zeros(20)).x
    curvature = data.T * stats.logistic.pdf(data @ mode) @ data + np.eye(20)
    proposal = stats.multivariate_t(1.05 * mode, 1.05 * np.linalg.inv(curvature), df=50, seed=rng)
    covariances = [
        np.cov(w.T, aweights=special.softmax(log_density(w) - proposal.logpdf(w)))
        for w in proposal.rvs((32, 5000))
    ]

    model = sc.Model(gradient, None, {"w": lambda w: w}, mode, parameters={"prior": np.zeros(20)})
    result = sc.likelihood_ratio(
        model, wrt="prior", window=0.32, dt=5e-4, time=20, burn_in=1, controls="auto", seed=0
    )
    found, exact = result["w", "prior"], np.mean(covariances, axis=0)
    errors = np.hypot(found.stderr, stats.sem(covariances))
    assert result.vectorized and errors.max() < 0.01 * exact.max()
    assert (np.abs(found.value - exact) < 5 * errors).all()  # there are 400 entries
