"""The response against the window, from one run of a correlation estimator."""

import numpy as np
import pytest

import stickycv as sc

pytestmark = pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")

BOTH = pytest.mark.parametrize("estimator", [sc.green_kubo, sc.likelihood_ratio])
LINE, DT = sc.models.ornstein_uhlenbeck(), 0.005
RUN = {"window": 0.8, "dt": DT, "time": 2000, "burn_in": 10, "replicas": 64, "seed": 0}


@BOTH
def test_it_follows_the_closed_form_far_beyond_the_window(estimator):
    result = estimator(LINE, **RUN)
    lags, curve = result.lags, result.curve["position"]
    assert (lags[0], lags[-1]) == pytest.approx((0.8 / 16, 0.8 * 16))
    assert np.all((1 < lags[1:] / lags[:-1]) & (lags[1:] / lags[:-1] < 2.001))
    # The edge of a window is blurred over one piece, and is uncertain by a step.
    assert np.all(np.abs(curve.value - (1 - np.exp(-lags))) < 4 * curve.stderr + DT)
    assert curve.stderr.max() < 0.03 and curve[-1] - result["position"].value > 0.3


@BOTH
@pytest.mark.parametrize("controls", [None, "auto"])
def test_it_passes_through_the_estimates(estimator, controls):
    result = estimator(sc.models.double_well(), controls=controls, **RUN | {"time": 100})
    curve = result.curve["position"]
    for part in (result, result.half_window):
        (at,) = np.flatnonzero(np.isclose(result.lags, part.settings["window"]))
        found = part["position"]
        assert (curve.value[at], curve.stderr[at]) == pytest.approx((found.value, found.stderr))


@BOTH
def test_an_exact_basis_makes_it_flat(estimator):
    result = estimator(LINE, controls=lambda x: x[0], **RUN | {"time": 300})
    curve, plain = result.curve["position"], result.uncontrolled.curve["position"]
    assert np.all(np.abs(curve.value - 1) < 4 * curve.stderr + 1e-6) and plain[0] < 0.1
    assert np.all(curve.stderr[4:] < plain.stderr[4:] / 2)
    assert plain == estimator(LINE, **RUN | {"time": 300}).curve["position"]


def test_every_lag_against_numpy():
    """A piece has 3 steps. A lag beyond the window starts with the first batch that it fills."""
    piece, lead, steps, batch, dt = 3, 17 * 3, 2048, 32, 0.1
    run = {"dt": dt, "replicas": 1, "seed": 2}
    result = sc.likelihood_ratio(LINE, window=16 * piece * dt, time=steps * dt, **run)
    x = sc.simulate(LINE, "nemd", eta=0, time=(lead + steps) * dt, **run).x[0, :, 0]
    scores = (x[1:] - (1 - dt) * x[:-1]) / 2  # √(Δt/2) G
    before = np.concatenate([[0], np.cumsum(scores)])

    assert len(result.lags) == 14
    for lag, found in zip(result.lags, result.curve["position"], strict=True):
        pieces = round(lag / (piece * dt))
        skipped = -(-max(pieces - 16, 0) * piece // batch) * batch
        n = np.arange(lead + skipped, lead + steps)
        oldest = (n // piece - pieces) * piece  # the start of the piece that counts half
        Z = before[n] - (before[oldest] + before[oldest + piece]) / 2
        assert oldest.min() >= 0 and found == pytest.approx(np.mean(x[n] * Z))


def test_a_short_run_leaves_out_the_lags_that_it_cannot_fill():
    result = sc.likelihood_ratio(LINE, **RUN | {"time": 5})
    assert result.lags[-1] == pytest.approx(3.2) and len(result.curve["position"]) == 10


def test_an_array_has_its_axes_after_the_lags():
    observables = {"both": lambda x: (x[0], x[0] ** 3), "cube": lambda x: x[0] ** 3}
    model = LINE.replace(observables=observables, reference_means=None)
    result = sc.likelihood_ratio(model, **RUN | {"time": 50})
    both = np.asarray(result.curve["both"])
    assert both.shape == (len(result.lags), 2)
    assert np.abs(result.curve["cube"] - both[:, 1]).max() < 1e-12
    np.testing.assert_array_equal(2 * result.curve["both"], 2 * both)


def test_a_pair_has_none():
    result = sc.estimate(LINE, eta=0.5, dt=DT, time=1)
    assert result.lags is None and result.curve is None
