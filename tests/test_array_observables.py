"""An observable may return an array: a profile, a histogram, a tensor."""

import pickle

import numpy as np
import pytest
from scipy.stats import norm

import stickycv as sc
from stickycv import exact

pytestmark = pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")

EDGES = np.linspace(-10, 10, 201)
HARMONIC = sc.models.harmonic_shear()
TENSOR = HARMONIC.replace(
    observables={"moments": lambda x: np.outer(x, x), **HARMONIC.observables, "x": lambda x: x},
    reference_means={"moments": np.eye(2), "covariance": 0, "x": 0},
)
RUN = {"dt": 0.02, "time": 200, "seed": 0}


def test_each_entry_is_what_it_would_be_alone(tmp_path):
    result, alone = (sc.estimate(m, eta=0.5, **RUN) for m in (TENSOR, HARMONIC))
    assert list(result) == ["moments", "covariance", "x"]
    for found, expected in ((result, alone), (result.nemd, alone.nemd)):
        assert found["moments[0, 1]"] == found["covariance"]
        assert found["moments"].value[1, 0] == pytest.approx(expected["covariance"].value)
    moments = result["moments"]
    assert moments.stderr.shape == moments.interval()[0].shape == (2, 2)
    assert moments.per_replica.shape == (32, 2, 2) and moments.running.shape == (128, 2, 2)
    assert repr(moments).count("±") == 4 and "x[1] " in str(result)
    result.save(tmp_path / "result")
    assert sc.load(tmp_path / "result") == result
    assert sc.estimate(TENSOR, eta=0.5, checkpoint=tmp_path / "run", **RUN) == result
    assert sc.estimate(TENSOR, eta=0.5, checkpoint=tmp_path / "run", **RUN) == result
    truth = exact.linear(TENSOR, eta=0.5, dt=0.02)["moments[0, 0]"].response
    assert abs(moments.value[0, 0] - truth) < 4 * moments.stderr[0, 0]


def test_evaluate_and_sweep_keep_the_shape():
    points = np.random.default_rng(0).standard_normal((3, 5, 2))
    found = TENSOR.evaluate(points).observables["moments"]
    np.testing.assert_allclose(found, np.einsum("...i,...j", points, points))
    sweep = sc.sweep(TENSOR, etas=[0.2, 0.4, 0.6], **RUN)
    np.testing.assert_allclose(
        sweep.response("moments")[0][:, 0, 1], sweep.response("covariance")[0]
    )
    assert sweep.fit("moments[0, 1]").value == sweep.fit("covariance").value
    with pytest.raises(ValueError, match=r"one entry, such as 'x\[0\]'"):
        sweep.fit("x")


def test_a_model_with_an_array_can_be_pickled():
    model = pickle.loads(pickle.dumps(sc.Model(np.negative, np.cos, {"x": np.sin}, [0, 0])))
    assert model._functions.shapes == {"x": (2,)}


def test_a_histogram_is_right_and_warns_once_about_its_tails():
    def histogram(x):
        return (EDGES[:-1] <= x[0]) & (x[0] < EDGES[1:])

    model = sc.models.ornstein_uhlenbeck().replace(observables={"density": histogram})
    result = sc.estimate(model, "synchronous", eta=0.5, discard=10, **RUN | {"time": 1000})
    law = norm(scale=(1 - 0.02 / 2) ** -0.5)
    truth = np.diff(law.cdf(EDGES - 0.5) - law.cdf(EDGES)) / 0.5
    found, bulk = result["density"], np.abs(EDGES[1:]) < 3
    assert (np.abs(found.value - truth) < 4.5 * found.stderr)[bulk].all()  # of sixty bins
    assert found.stderr[bulk].max() < 0.1 * truth.max()
    assert found.value[0] == 0 and found.stderr[0] == np.inf
    assert 1 <= len(result.warnings) <= 3 and "never varied" not in str(result)
    assert len(str(result).splitlines()) < 20 and "density[100]" in str(result)


def test_an_array_that_never_varies_warns_once():
    model = HARMONIC.replace(observables={"far": lambda x: x[0] > np.arange(50.0, 56.0)})
    (warning,) = (w for w in sc.estimate(model, eta=0.5, **RUN).warnings if w.startswith("far"))
    assert warning.startswith("far[0], far[1], and 4 more, up to far[5]: the summand never varied")
