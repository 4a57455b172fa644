"""Error bars mean what they say, or the result says that they do not."""

import warnings

import numpy as np
import pytest
from scipy.stats import genpareto

import stickycv as sc
from stickycv.tails import pareto_index

HARMONIC, WELL = sc.models.harmonic_shear(), sc.models.double_well()


def warned(pattern, model, method, **settings):
    with pytest.warns(sc.ReliabilityWarning, match=pattern) as caught:
        result = sc.estimate(model, method, **{"dt": 0.01, "seed": 0} | settings)
    assert caught[0].filename == __file__
    assert not result.reliable and "UNRELIABLE" in str(result) + result._repr_html_()
    return result


@pytest.mark.parametrize("replicas", [1, 4, 32])
def test_intervals_cover_the_exact_value(replicas):
    """The full table is in the book. Ignoring the correlation would cover about one time in six."""
    runs, exact = 200, 2 * 0.95 / 1.95**2
    settings = {"eta": 0.5, "dt": 0.05, "time": 2000 / replicas, "discard": 5, "threads": 1}
    with warnings.catch_warnings(action="ignore", category=sc.ReliabilityWarning):
        results = [
            sc.estimate(HARMONIC, replicas=replicas, seed=i, **settings) for i in range(runs)
        ]
    low, high = np.transpose([result["covariance"].interval(0.8) for result in results])
    assert abs(np.mean((low < exact) & (exact < high)) - 0.8) < 4 * np.sqrt(0.8 * 0.2 / runs)
    assert np.mean([result.reliable for result in results]) > 0.95


def test_one_long_run_agrees_with_pyblock():
    with warnings.catch_warnings(action="ignore"):
        import pyblock
    settings = {"eta": 0.5, "dt": 0.02, "time": 0.02 * 2**19, "replicas": 1, "seed": 0}
    series = sc.simulate(WELL, "nemd", **settings).x[0, :-1, 0] / 0.5
    found = sc.estimate(WELL, "nemd", **settings)["position"]
    levels = pyblock.blocking.reblock(series)
    (same_blocks,) = (level for level in levels if level.ndata == 32)
    assert found.stderr == pytest.approx(same_blocks.std_err, rel=1e-9)
    best = levels[pyblock.blocking.find_optimal_block(len(series), levels)[0]]
    assert abs(found.stderr / best.std_err - 1) < 4 / np.sqrt(2 * 31)


def test_a_pair_that_never_parted_has_no_error_bar():
    found = warned("never parted", HARMONIC, "sticky", eta=1e-10, time=100)["covariance"]
    assert found.stderr == np.inf and found.interval() == (-np.inf, np.inf)


@pytest.mark.parametrize("replicas", [1, 32])
def test_too_few_excursions(replicas):
    warned("few excursions", HARMONIC, "sticky", eta=1e-3, time=3200 / replicas, replicas=replicas)


@pytest.mark.parametrize("replicas", [1, 4, 64])
def test_a_run_that_is_short_against_its_correlation_time(replicas):
    model = sc.models.ornstein_uhlenbeck()
    warned("short against", model, "nemd", eta=0.1, time=5, burn_in=10, replicas=replicas)


def test_a_slow_mode_hidden_behind_fast_noise():
    def drift(x):
        return -0.002 * x[0], -50 * x[1]

    model = sc.Model(drift, lambda x: (1, 0), {"sum": lambda x: 0.02 * x[0] + 20 * x[1]}, [0, 0])
    warned("short against", model, "independent", eta=1e-4, time=400, burn_in=2000, replicas=64)


@pytest.mark.parametrize("replicas", [1, 32])
def test_an_average_that_still_drifts(replicas):
    warned("drifting", HARMONIC, "nemd", eta=0.1, time=500, x0=[60, 60], replicas=replicas)


def test_time_apart_that_still_drifts():
    warned("time apart: still drifting", HARMONIC, "sticky", eta=0.1, time=50, y0=[-20, 0])


@pytest.mark.parametrize("method", ["nemd", "sticky"])
def test_an_event_that_never_happened_has_no_error_bar(method):
    model = WELL.replace(observables={"far": lambda x: x[0] > 3}, reference_means={"far": 1e-30})
    assert warned("never varied", model, method, eta=0.1, time=100)["far"].stderr == np.inf


def test_a_pair_trapped_in_one_well():
    warned("trapped", sc.models.double_well(beta=30), "sticky", eta=0.05, time=200, discard=10)


def test_a_single_step_has_no_error_bar():
    assert warned("short", WELL, "nemd", eta=1, time=0.01, replicas=1)["position"].stderr == np.inf


def test_a_sound_run_says_so():
    with warnings.catch_warnings(action="error"):
        result = sc.estimate(
            HARMONIC, eta=0.05, dt=0.005, time=1e3, burn_in=10, replicas=64, seed=0
        )
    assert "No warnings" in str(result) and "<table>" in result._repr_html_()


SPREAD = {"x0": np.resize([-1.0, 1.0], (32, 1)), "dt": 0.005, "time": 200, "burn_in": 5, "seed": 0}


@pytest.mark.parametrize("method", ["synchronous", "sticky"])
@pytest.mark.parametrize("on_the_left", [16, 1])
def test_replicas_that_never_mix(method, on_the_left):
    """Both wells give 0.14, with a small error bar. The answer is 12."""
    cold = sc.models.double_well(beta=14).replace(reference_means=None)
    x0 = np.where(np.arange(32)[:, None] < on_the_left, -1.0, 1.0)
    result = warned("not mixed", cold, method, eta=0.05, discard=5, **SPREAD | {"x0": x0})
    assert result["position"].value < 1


def test_a_correlation_estimator_notices_them_too():
    with pytest.warns(sc.ReliabilityWarning, match="not mixed"):
        sc.likelihood_ratio(sc.models.double_well(beta=14), window=2, **SPREAD)


def test_spread_starts_that_mix_are_sound():
    assert sc.estimate(WELL, eta=0.2, discard=10, **SPREAD).reliable


def test_the_grey_zone_of_sticky_coupling_warns():
    """At ηT = 64 one interval in eleven misses, and a run that misses looks like any other."""
    for seed in range(20):
        warned("few excursions", HARMONIC, "sticky", eta=0.02, time=100, discard=10, seed=seed)


@pytest.mark.parametrize("controls", [None, "auto"])
@pytest.mark.parametrize("time, reliable", [(500, True), (0.5, False)])
def test_the_name_of_an_observable_changes_no_verdict(time, reliable, controls):
    def measure(name):
        model = sc.models.ornstein_uhlenbeck().replace(
            observables={name: lambda x: (x[0] > 0, x[0] > 50)}, reference_means=None
        )
        run = {"eta": 0.5, "dt": 0.02, "time": time, "discard": 10, "seed": 0}
        with warnings.catch_warnings(action="ignore", category=sc.ReliabilityWarning):
            return sc.estimate(model, "synchronous", controls=controls, **run)

    plain = measure("density")
    assert plain.reliable == reliable
    for name in ("density: x", "time apart", "a, b[0]: the window truncates", "controls"):
        result = measure(name)
        assert result[name] == plain["density"]
        assert result.warnings == tuple(text.replace("density", name) for text in plain.warnings)


def observing(R):
    return sc.Model(lambda x: -x[0], lambda x: 1.0, {"R": R}, [0.0])


STEEP = {"eta": 0.1, "time": 500, "discard": 10}


def test_controls_leave_a_tail_that_the_plain_error_bar_covers():
    model = observing(lambda x: np.exp(2 * x[0]))
    plain = warned("heavy tail", model, "synchronous", controls="auto", **STEEP).uncontrolled
    exact = np.exp(2 / (1 - 0.005)) * np.expm1(0.2) / 0.1
    assert plain.reliable and abs(plain["R"].value - exact) < 4 * plain["R"].stderr


def test_a_tail_too_heavy_for_any_error_bar():
    model = observing(lambda x: np.exp(3 * x[0]))
    warned("heavy tail|few excursions", model, "synchronous", **STEEP)


def test_a_rare_event_is_not_hidden_by_the_noise_of_the_score():
    model = observing(lambda x: x[0] > 4)
    for seed in range(20):
        with pytest.warns(sc.ReliabilityWarning):
            sc.likelihood_ratio(model, window=6, dt=0.01, time=200, burn_in=10, seed=seed)


@pytest.mark.parametrize("index", [-0.3, 0.0, 0.5, 1.0])
def test_the_index_of_a_tail(index):
    sample = np.sort(genpareto.rvs(index, scale=1e-3, size=2000, random_state=0))
    assert abs(pareto_index(sample) - index) < 4 * (1 + index) / np.sqrt(2000)
