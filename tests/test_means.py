"""The steady-state means that come with every response."""

import numpy as np
import pytest

import stickycv as sc

pytestmark = pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")

DT = 0.05
MODEL = sc.Model(
    lambda x: 3 - x[0],
    lambda x: 1.0,
    {"position": lambda x: x[0], "powers": lambda x: ((x[0] - 3) ** 2, x[0] ** 2)},
    x0=[50.0],  # the sums are centred on the start, which must not show
)
RUN = {"dt": DT, "time": 500, "burn_in": 20, "replicas": 64, "seed": 0}


def exact_means(eta):
    variance = 1 / (1 - DT / 2)  # of the Euler chain
    return {"position": 3 + eta, "powers": variance + np.array([eta**2, (3 + eta) ** 2])}


def assert_near(means, expected):
    for name, value in expected.items():
        assert np.all(np.abs(means[name].value - value) < 4 * means[name].stderr)
        assert np.all(means[name].stderr < 0.01 * value)


@pytest.mark.parametrize("method", ["independent", "synchronous", "sticky"])
def test_those_of_a_pair_are_along_the_pushed_copy(method):
    means = sc.estimate(MODEL, method, eta=0.5, discard=10, **RUN).means
    assert_near(means, exact_means(0.5))
    position = means["position"]
    assert abs(position.asymptotic_variance - 2) < 4 * position.asymptotic_variance_stderr
    assert means.reliable and "mean" in str(means) and "response" not in str(means)


@pytest.mark.parametrize("estimator", [sc.green_kubo, sc.likelihood_ratio])
def test_those_of_a_correlation_estimator_are_unperturbed(estimator):
    assert_near(estimator(MODEL, window=8, **RUN).means, exact_means(0))


@pytest.mark.parametrize("reference", [None, {"position": 3, "powers": [1, 10]}])
def test_they_are_the_averages_over_the_path(reference):
    model, run = MODEL.replace(reference_means=reference), {"eta": 0.5, "dt": DT, "seed": 0}
    found = sc.estimate(model, time=9, replicas=3, **run).means["position"]
    x = sc.simulate(model, time=9, replicas=3, **run).x[:, :-1, 0]
    np.testing.assert_allclose(found.per_replica, x.mean(axis=1))
    assert (found.value, found.running[-1]) == pytest.approx((x.mean(), x.mean()))
    assert found.summand_variance == pytest.approx(x.var())


def test_controls_serve_them_too():
    def basis(x):
        return x[0], x[0] ** 2

    for result in (
        sc.estimate(MODEL, eta=0.5, discard=10, controls=basis, **RUN),
        sc.likelihood_ratio(MODEL, window=8, controls=basis, **RUN),
    ):
        found, plain = result.means["powers"], result.uncontrolled.means["powers"]
        assert np.all(found.stderr < plain.stderr / 3)
        expected = exact_means(result.settings.get("eta", 0))
        assert_near(result.means, {"powers": expected["powers"]})


def test_they_have_warnings_of_their_own():
    """The response of a linear model settles at once, while X is still far from its mean."""
    run = RUN | {"burn_in": 0, "time": 20, "eta": 0.5, "x0": [50.5], "y0": [50.0]}
    model = MODEL.replace(observables={"position": lambda x: x[0]})
    result = sc.estimate(model, "synchronous", **run)
    assert result["position"].value == pytest.approx(1) and not result.means.reliable
