"""Controls cut the variance, and change neither the paths nor the answer."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.special import i0
from stored_files import read_checkpoint

import stickycv as sc
from stickycv import controls, exact
from stickycv._compiler.simd import jit
from stickycv._runtime import runner, simulation
from stickycv.experiments import odd_powers
from stickycv.regression import Earlier, cross_fit

pytestmark = pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")

SHEAR = sc.models.harmonic_shear().replace(particle_dim=1)
COARSE = {"dt": 0.25, "time": 1000, "burn_in": 10, "replicas": 64, "seed": 0}


def symmetric(x):
    return x[0] * x[1], x[0] ** 2 + x[1] ** 2, x[0] + x[1]


def quadratic(x, out):
    out[0], out[1], out[2] = x[0] * x[1], x[0] ** 2, x[1] ** 2


def gain(result):
    (name,) = result
    return result.uncontrolled[name].asymptotic_variance / result[name].asymptotic_variance


def is_near(found, truth):
    return abs(found.value - truth) < 4 * found.stderr


@pytest.mark.parametrize(
    "method", ["nemd", "independent", "synchronous", "sticky", "hybrid", "particlewise", "matched"]
)
def test_every_method_keeps_its_paths_and_its_mean_at_a_large_step(method):
    run = COARSE | {"eta": 0.2, "discard": 10, "relabel_every": 3}
    result = sc.estimate(SHEAR, method, controls=symmetric, **run)
    assert result.uncontrolled == sc.estimate(SHEAR, method, **run)
    truth = exact.linear(SHEAR, eta=0.2, dt=0.25)["covariance"].response
    for part in filter(None, (result, result.nemd)):
        assert is_near(part["covariance"], truth) and gain(part) > 2
    assert result.vectorized and result.reliable and "gain" in str(result)


def test_a_wrong_mirror_is_caught(monkeypatch):
    @jit
    def about_a_wrong_mean(X, is_pushed, image, p):
        for i in range(len(image)):
            image[i] = 2.2 * X.mean[i] - X.position[i]

    def with_that_mirror(basis, stepper, *sizes):
        return compile_right(basis, stepper._replace(mirror=about_a_wrong_mean), *sizes)

    compile_right = controls._compile
    monkeypatch.setattr(controls, "_compile", with_that_mirror)
    result = sc.estimate(SHEAR, "nemd", eta=0.2, controls=lambda x: x[0] * x[1], **COARSE)
    truth = exact.linear(SHEAR, eta=0.2, dt=0.25)["covariance"].response
    assert not is_near(result["covariance"], truth)


def test_a_drift_that_is_no_gradient():
    model = SHEAR.replace(drift=lambda x: (2 * x[1] - x[0], -x[0] - x[1]), particle_dim=None)
    run = {"dt": 0.05, "time": 500, "burn_in": 10, "replicas": 64, "seed": 0, "controls": "auto"}
    truth = exact.linear(model, eta=0.1, dt=0.05)["covariance"]
    pushed = sc.estimate(model, "sticky", eta=0.1, discard=10, **run)
    assert is_near(pushed["covariance"], truth.response) and gain(pushed) > 3
    weighted = sc.likelihood_ratio(model, window=8, **run)
    assert is_near(weighted["covariance"], truth.alpha) and gain(weighted) > 3


@pytest.mark.parametrize("dt", [0.02, 0.005])
def test_an_exact_basis_leaves_only_the_square_of_the_noise(dt):
    """That is the term s² G₁G₂/2 of each step, which has the variance Δt/η² for NEMD's 1/η²."""
    run = {"dt": dt, "time": 100, "burn_in": 5, "discard": 10, "replicas": 512, "seed": 0}
    found = sc.estimate(SHEAR, "nemd", eta=0.01, controls=quadratic, **run)["covariance"]
    expected = dt / 0.01**2
    assert abs(found.asymptotic_variance - expected) < 4 * found.asymptotic_variance_stderr
    # Common noise cancels that too, and leaves next to nothing of its plain 5/4.
    found = sc.estimate(SHEAR, "synchronous", eta=0.01, controls=quadratic, **run)["covariance"]
    assert found.asymptotic_variance < dt
    assert is_near(found, exact.linear(SHEAR, eta=0.01, dt=dt)["covariance"].response)


@pytest.mark.parametrize("estimator", [sc.green_kubo, sc.likelihood_ratio])
def test_controls_remove_what_a_short_window_cuts_off(estimator):
    run = {"window": 0.8, "dt": 0.05, "time": 2000, "burn_in": 5, "replicas": 64, "seed": 0}
    result = estimator(SHEAR, controls=symmetric, **run)
    assert result.uncontrolled == estimator(SHEAR, **run)
    alpha = exact.linear(SHEAR, dt=0.05)["covariance"].alpha
    assert is_near(result["covariance"], alpha) and result.reliable
    assert is_near(result.half_window["covariance"], alpha)
    assert not is_near(result.uncontrolled["covariance"], alpha)
    assert "truncates" in result.uncontrolled.warnings[0]


def test_a_window_that_the_controls_cure_excuses_no_other_fault():
    """The forcing wanders more slowly than the run lasts, which only the controlled noise shows."""
    model = sc.Model(
        lambda x: (-x[0], -0.01 * x[1]),
        lambda x: (1 + 0.005 * x[1], 0.0),
        {"fast": lambda x: x[0]},
        [0, 0],
    )
    run = {"window": 2, "dt": 0.025, "time": 100, "burn_in": 200, "replicas": 256, "seed": 0}
    result = sc.likelihood_ratio(model, controls=lambda x: x[0], **run)
    (only,) = result.uncontrolled.warnings
    assert "truncates" in only and "short against" in "".join(result.warnings)


@pytest.mark.parametrize(
    "name, grid",
    [
        ("double_well", {"box": (-3, 3), "dt": 0.005}),
        ("cosine_wells", {"box": (-6, 6), "cells": 96}),
    ],
)
def test_the_automatic_basis(name, grid):
    model = getattr(sc.models, name)()
    run = {"eta": 0.2, "dt": 0.005, "time": 300, "burn_in": 30, "discard": 30, "replicas": 128}
    result = sc.estimate(model, "nemd", controls="auto", seed=0, **run)
    assert result.uncontrolled == sc.estimate(model, "nemd", seed=0, **run)
    ((observable, found),) = result.items()
    truth = exact.grid(model, eta=0.2, **grid)[observable]
    assert gain(result) > 15 and is_near(found, truth.response)


def test_the_automatic_basis_has_no_units():
    def run(length):
        model = sc.models.ornstein_uhlenbeck(beta=length**-2)
        return sc.estimate(model, "nemd", eta=0.1 * length, controls="auto", **COARSE)["position"]

    assert run(2.0**-60).per_replica == pytest.approx(run(1.0).per_replica, rel=1e-6)


@pytest.mark.parametrize("basis", [symmetric, "auto"])
def test_threads_executors_checkpoints_files_and_sweeps(basis, tmp_path, monkeypatch):
    def measure(**more):
        return sc.estimate(SHEAR, "matched", eta=0.2, **COARSE | {"controls": basis} | more)

    def interrupt(fraction):
        if fraction > 0.3:
            raise KeyboardInterrupt

    whole = measure(threads=1)
    with ThreadPoolExecutor(2) as executor:
        assert measure(executor=executor) == whole == measure(threads=3)
    whole.save(tmp_path / "result")
    assert sc.load(tmp_path / "result") == whole and gain(whole) > 2
    (swept,) = sc.sweep(SHEAR, "matched", etas=[0.2], controls=basis, **COARSE).results
    assert gain(swept) > 2

    monkeypatch.setattr(runner, "_LOCAL_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        measure(checkpoint=tmp_path / "run", progress=interrupt)
    for other in (None, lambda x: (x[0] * x[1], x[0] + x[1], 1.0)):
        with pytest.raises(ValueError, match="another run.*controls"):
            measure(checkpoint=tmp_path / "run", controls=other)
    assert measure(checkpoint=tmp_path / "run") == whole


def test_the_pilot_comes_after_the_checkpoint_and_is_not_repeated(tmp_path, monkeypatch):
    def measure(**more):
        own = {"controls": "auto", "seed": [2**63 + 1, 5], "threads": 1}  # no integer type has both
        return sc.estimate(SHEAR, "matched", eta=0.2, **COARSE | own | more)

    def interrupt(fraction):
        if fraction:
            raise KeyboardInterrupt

    whole, path = measure(), tmp_path / "run"
    monkeypatch.setattr(runner, "_LOCAL_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        measure(checkpoint=path, progress=interrupt)
    steps = read_checkpoint(path)[1]["steps"]
    assert 0 < len(steps) < 4  # some of the four blocks have yet to receive the scales

    monkeypatch.setattr(simulation, "pilot_of_states", lambda _: pytest.fail("the pilot ran"))
    with pytest.raises(OSError, match="cannot write the checkpoint"):
        measure(checkpoint=tmp_path / "missing" / "run")
    with pytest.raises(ValueError, match="another run"):
        measure(checkpoint=path, replicas=32)
    assert measure(checkpoint=path) == whole


@pytest.mark.parametrize("replicas, K", [(1, 3), (1, 130), (4, 20), (32, 20)])
def test_useless_and_collinear_controls_cost_under_a_tenth(replicas, K):
    """Judged by the true error over many runs. Least squares alone would double it, or worse."""
    rng, lengths, added = np.random.default_rng(0), np.ones(128), []
    for _ in range(40 if K < 100 else 4):
        sums = rng.standard_t(5, (replicas, 128, 1))
        noise = rng.standard_t(5, (replicas, 128, K))
        noise[..., 1], noise[..., 2] = 3 * noise[..., 0], 0.0
        explained = cross_fit(sums, noise, lengths, np.ones(K, bool)).explained(noise)
        added.append(explained.var() / sums.var())
    assert np.mean(added) < 0.1


def test_a_far_too_large_basis_still_finds_the_one_good_function():
    def many(x, out):
        for k in range(150):
            out[k] = np.sin((k + 5) * x[0] - k * x[1])
        out[150] = out[151] = x[0] * x[1]

    result = sc.estimate(SHEAR, "nemd", eta=0.2, controls=many, **COARSE | {"replicas": 4})
    truth = exact.linear(SHEAR, eta=0.2, dt=0.25)["covariance"].response
    assert is_near(result["covariance"], truth) and gain(result) >= 1


RING = sc.Model(
    lambda x: -np.sin(x[0]),
    lambda x: 1.0,
    {"pull": lambda x: -np.sin(x[0])},
    [0],
    reference_means={"pull": 0},
)


@pytest.mark.parametrize("replicas", [1, 32])
@pytest.mark.parametrize(
    "basis, complaint",
    [
        (lambda x: (np.sin(x[0]), x[0]), r"controls \[1\] were dropped: not stationary"),
        (lambda x: (np.sin(x[0]), x[0] + 1e4 * np.sin(x[0])), "in combination not stationary"),
        (lambda x: (np.sin(x[0]), np.log(1 + x[0])), r"controls \[1\] were dropped: not finite"),
    ],
)
def test_a_control_that_would_remove_the_signal_is_dropped(basis, complaint, replicas):
    """Subtracting the unwrapped position would give −1, with no noise at all."""
    run = {"eta": 0.05, "dt": 0.05, "time": 6e4 / replicas, "replicas": replicas, "seed": 0}
    with pytest.warns(sc.ReliabilityWarning, match=complaint):
        found = sc.estimate(RING, "nemd", controls=basis, **run)["pull"]
    assert is_near(found, i0(1) ** -2 - 1) and not is_near(found, -1)


def test_matched_refuses_a_control_that_depends_on_labels():
    with pytest.raises(ValueError, match="controls.* labels"):
        sc.estimate(SHEAR, "matched", eta=0.2, controls=quadratic, **COARSE)


def fills_anything(x, out):
    out[:] = x[0]


@pytest.mark.parametrize(
    "basis, pattern",
    [
        ("automatic", "unknown controls 'automatic'; choose from 'auto'"),
        (True, "controls must be a function"),
        ([np.sin, np.cos], "controls must be a function"),
        (lambda x: (), "controls must return"),
        (lambda x: x[5], "controls.* past the end"),
        (lambda x: np.zeros(1001), "limit is 1,000"),
        (fills_anything, "any length"),
    ],
)
def test_bad_controls_are_named(basis, pattern):
    with pytest.raises((TypeError, ValueError), match=pattern):
        sc.estimate(SHEAR, eta=0.2, controls=basis, **COARSE)


def test_a_run_of_a_few_steps_has_nothing_to_fit():
    result = sc.estimate(SHEAR, "nemd", eta=1, dt=0.1, time=0.7, replicas=3, controls="auto")
    assert result["covariance"] == result.uncontrolled["covariance"]


def test_the_clusters_basis_holds_the_sums_that_it_names():
    x = np.random.default_rng(0).normal(size=36)
    u, v = x[::2], x[1::2]
    sums = [np.sum(u**a * v**b) for a in range(1, 10, 2) for b in range(1, 11 - a, 2)]
    np.testing.assert_allclose(odd_powers(x), [*sums, u.sum() * v.sum()], rtol=1e-10)
    model = sc.models.lennard_jones().replace(observables={"basis": odd_powers})
    assert sc._compiler.compile_model(model._functions).lane_by_lane == ()
    np.testing.assert_allclose(model.evaluate(x).observables["basis"], odd_powers(x), rtol=1e-10)


def test_a_second_fit_keeps_each_fold_from_its_own_data():
    """Else it is biased: by 2%, or two standard errors, for a synchronous pair in the shear."""
    rng, lengths, used = np.random.default_rng(0), np.ones(64), np.ones(6, bool)
    first_controls, more = rng.standard_normal((2, 8, 64, 6))
    targets = (first_controls + more).sum(axis=2, keepdims=True) + rng.standard_normal((8, 64, 1))

    def coefficients_of_fold_0(targets, knows_of_the_first):
        first = cross_fit(targets, first_controls, lengths, used)
        earlier = Earlier(first, first_controls) if knows_of_the_first else None
        remainder, controls = (
            targets - first.explained(first_controls),
            np.dstack([first_controls, more]),
        )
        return cross_fit(remainder, controls, lengths, np.tile(used, 2), earlier).theta[0]

    changed = targets.copy()
    changed[0] += first_controls[0, :, :1]
    for knows in (True, False):
        before, after = (coefficients_of_fold_0(t, knows) for t in (targets, changed))
        assert np.allclose(before, after, atol=1e-9) == knows
