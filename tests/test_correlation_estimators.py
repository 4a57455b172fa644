"""Green–Kubo and the likelihood ratio against exact values."""

import numpy as np
import pytest

import stickycv as sc
from stickycv import exact

BOTH = pytest.mark.parametrize("estimator", [sc.green_kubo, sc.likelihood_ratio])
RUN = {"dt": 0.01, "time": 2000, "replicas": 64, "burn_in": 10, "seed": 0}


@BOTH
def test_harmonic_shear(estimator):
    model = sc.models.harmonic_shear(beta=2)
    result = estimator(model, window=6, **RUN)
    found = result["covariance"]
    assert result.reliable
    assert abs(found.value - exact.linear(model, dt=0.01)["covariance"].alpha) < 4 * found.stderr


@BOTH
def test_a_forcing_with_divergence_and_an_unknown_mean(estimator):
    """Without its term div F, the Green–Kubo flux would have mean 1, not 0."""
    model = sc.Model(lambda x: -x[0], lambda x: x[0], {"square": lambda x: x[0] ** 2}, [0])
    if estimator is sc.green_kubo:
        model = model.replace(reference_means={"square": 0.0})  # so that centring cannot hide it
    run = RUN | {"dt": 0.002, "time": 1000}
    found = estimator(model, window=5, **run)["square"]
    # The Euler chain's flux has mean Δt/2 where the diffusion's has none.
    assert abs(found.value - 1) < 4 * found.stderr + 5 * run["dt"]
    assert 4 * found.stderr < 0.5  # far less than the error that leaving out div F would make


@BOTH
def test_a_short_window_loses_a_known_share_and_warns(estimator):
    with pytest.warns(sc.ReliabilityWarning, match="window truncates"):
        result = estimator(sc.models.ornstein_uhlenbeck(), window=1.6, **RUN)
    for part, window in ((result, 1.6), (result.half_window, 0.8)):
        found = part["position"]
        assert part.settings["window"] == pytest.approx(window)
        assert abs(found.value - (1 - 0.99 ** (window / 0.01))) < 4 * found.stderr + 0.005


WELL = sc.models.double_well()
COLD = {"window": 4, "dt": 0.01, "time": 1000, "burn_in": 20, "controls": "auto", "seed": 0}


@pytest.mark.parametrize("beta, complaint", [(4, "check the controls"), (6, "observable's memory")])
def test_hops_far_slower_than_the_window_are_noticed(beta, complaint):
    """They add next to nothing to its older half. At β = 6 they are 96% of the response."""
    with pytest.warns(sc.ReliabilityWarning, match=complaint):
        result = sc.likelihood_ratio(WELL.replace(beta=beta), **COLD)
    assert not result.uncontrolled.reliable


def test_a_longer_window_is_the_cure():
    model = WELL.replace(beta=4, reference_means={"position": 0})
    result = sc.likelihood_ratio(model, **COLD | {"window": 64})
    found, truth = result["position"], exact.grid(model, (-2.3, 2.3), dt=0.01)["position"]
    assert result.reliable and abs(found.value - truth.alpha) < 4 * found.stderr


def test_a_known_mean_gives_away_a_run_that_stays_in_one_well():
    model = WELL.replace(beta=20, reference_means={"position": 0})
    with pytest.warns(sc.ReliabilityWarning, match="misses the stated mean"):
        sc.likelihood_ratio(model, **COLD | {"time": 100})


def test_only_the_likelihood_ratio_takes_a_rotating_drift():
    model = sc.models.harmonic_shear().replace(drift=lambda x: (x[1] - x[0], -x[0] - x[1]))
    with pytest.raises(ValueError, match="gradient"):
        sc.green_kubo(model, window=6, **RUN)
    found = sc.likelihood_ratio(model, window=6, **RUN)["covariance"]
    assert abs(found.value - exact.linear(model, dt=0.01)["covariance"].alpha) < 4 * found.stderr


def test_green_kubo_notices_a_steady_current():
    """In one dimension every drift is a gradient, but this one has no equilibrium."""
    tilted = sc.Model(lambda x: 1 - np.sin(x[0]), lambda x: 1, {"R": lambda x: np.sin(x[0])}, [0])
    with pytest.warns(sc.ReliabilityWarning, match="steady current"):
        sc.green_kubo(tilted, window=8, **RUN | {"time": 300})


@pytest.mark.parametrize("window", [0, -1, np.nan])
def test_a_bad_window(window):
    with pytest.raises(ValueError, match="window"):
        sc.likelihood_ratio(sc.models.double_well(), window=window, **RUN)


def test_a_response_that_rings_warns_although_half_the_window_agrees_with_it():
    spring = {"R": lambda x: x[0]}
    model = sc.Model(lambda x: -x[0], lambda x: 1.0, spring, [0.0], friction=0.05)
    with pytest.warns(sc.ReliabilityWarning, match="window truncates"):
        result = sc.likelihood_ratio(model, window=4.16, dt=0.02, time=2000, burn_in=200, seed=0)
    found = result["R"]
    assert abs(found.value - result.half_window["R"].value) < 4 * found.stderr < found.value - 1


def test_a_response_that_arrives_late_warns():
    def springs(q, out):
        out[:] = 0.0
        for i in range(11):
            out[i] += q[i + 1] - q[i]
            out[i + 1] -= q[i + 1] - q[i]

    push, last = np.eye(12)[0], {"R": lambda q, v: v[11]}
    chain = sc.Model(springs, lambda q: push, last, np.zeros(12), friction=0.5)
    with pytest.warns(sc.ReliabilityWarning, match="window truncates"):
        result = sc.green_kubo(chain, window=8, dt=0.05, time=4000, burn_in=200, seed=0)
    curve = result.curve["R"]
    assert result["R"].value < 0.05 and abs(curve.value[-1] - 1 / 6) < 4 * curve.stderr[-1]


def test_a_large_gain_does_not_excuse_a_short_window():
    """This basis gains some hundreds, and yet misses a tenth of the response."""
    model = sc.models.double_well().replace(forcing=lambda x: x[0] ** 2)
    run = {"dt": 0.02, "time": 200, "burn_in": 10, "controls": lambda x: np.tanh(1.5 * x)}
    with pytest.warns(sc.ReliabilityWarning, match="too short to check the controls"):
        sc.likelihood_ratio(model, window=0.32, seed=0, **run)
    found = sc.likelihood_ratio(model, window=6.4, seed=0, **run)["position"]
    exact = sc.exact.grid(model, (-3, 3), dt=0.02)["position"].alpha
    assert abs(found.value - exact) < 4 * found.stderr
