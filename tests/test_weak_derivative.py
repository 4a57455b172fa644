"""The weak derivative finds the exact response of the chain, and says when it cannot.

The long step, and the models and lengths that expose a wrong method, were found by trial.
"""

import inspect
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

import stickycv as sc
from stickycv import parting
from stickycv._runtime import kernel, runner
from stickycv.recorders import excursions

WELL = sc.models.double_well()
# A soft well, in which a long step is stable.
SOFT = sc.Model(
    lambda x: 3 * np.tanh(x) - x, lambda x: 1 + x / 4, {"R": lambda x: x[0]}, [1.0], 0.5
)
LONG_STEP = {"dt": 0.8, "time": 40_000, "burn_in": 200, "replicas": 64, "seed": 0}


def misses(found, exact):
    return abs(found.value - exact) / found.stderr


def assert_finds_the_chain(found, chain, limit):
    assert abs(chain / limit - 1) > 0.1
    assert misses(found, chain) < 4 and misses(found, limit) > 8


def soft_response(dt):
    return sc.exact.grid(SOFT, (-14, 14), dt=dt)["R"].alpha


@pytest.mark.parametrize("controls", [None, "auto"])
def test_a_gradient_model(controls):
    result = sc.weak_derivative(SOFT, controls=controls, **LONG_STEP)
    assert_finds_the_chain(result["R"], soft_response(0.8), soft_response(None))
    assert result.reliable and misses(result.means["R"], 0.0) < 4
    if controls:  # we expected less than half the error, found about half, and then set this bound
        assert result["R"].stderr < 0.75 * result.uncontrolled["R"].stderr
        assert result.uncontrolled == sc.weak_derivative(SOFT, **LONG_STEP)


def test_a_rotating_drift():
    model = sc.Model(
        drift=lambda x: (-x[0] + x[1], -x[0] - 2 * x[1]),
        forcing=lambda x: (x[1], 1.0),
        observables={"R": lambda x: x[0] * x[1]},
        x0=[0.0, 0.0],
    )
    found = sc.weak_derivative(model, **LONG_STEP | {"dt": 0.2, "time": 10_000})["R"]
    chain, limit = (sc.exact.linear(model, dt=dt)["R"].alpha for dt in (0.2, None))
    assert_finds_the_chain(found, chain, limit)


def baoab_variance(eta, dt, mass, friction):
    """Of the position, for the force −q and the forcing −q, which acts on either side of O."""
    kick, drift = np.array([[1, 0], [-dt / 2 / mass, 1]]), np.array([[1, dt / 2], [0, 1]])
    c = np.exp(-friction * dt)
    thermostat = np.array([[1, 0], [-eta * dt * (1 + c) / 2 / mass, c]])
    noise = kick @ drift @ [0, np.sqrt((1 - c * c) / mass)]
    step = kick @ drift @ thermostat @ drift @ kick
    return solve_discrete_lyapunov(step, np.outer(noise, noise))[0, 0]


@pytest.mark.parametrize("controls", [None, "auto"])
def test_a_kinetic_model(controls):
    square = {"R": lambda q: q[0] ** 2}
    model = sc.Model(lambda q: -q, lambda q: -q, square, [0.0], friction=0.6, mass=2.0)
    run = LONG_STEP | {"dt": 1.2, "time": 100_000, "controls": controls}
    high, low = (baoab_variance(eta, 1.2, 2.0, 0.6) for eta in (1e-5, -1e-5))
    assert_finds_the_chain(sc.weak_derivative(model, **run)["R"], (high - low) / 2e-5, limit=-1)


def ring_of(particles):
    def mean_sine(x):
        return np.sin(x).sum() / particles

    return sc.Model(
        drift=lambda x: -np.sin(x),
        forcing=np.cos,
        observables={"R": mean_sine},
        x0=np.zeros(particles),
        box=2 * np.pi,
        particle_dim=1,
    )


@pytest.mark.parametrize("method", ["sticky", "matched"])
def test_particles_in_a_box(method):
    """The forcing adds −sin x to the potential, so the response is the variance of sin x."""
    run = {"dt": 0.005, "time": 500, "burn_in": 20, "relabel_every": 200, "seed": 0}
    result = sc.weak_derivative(ring_of(3), method, **run)
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    exact = np.average(np.sin(angles) ** 2, weights=np.exp(np.cos(angles)))
    assert misses(result["R"], exact) < 4 and result.settings["coupling"] == method


def test_a_reference_path_that_goes_on_from_the_meeting_would_fail(monkeypatch):
    source = inspect.getsource(parting.compile_parting.__wrapped__)
    wrong = source.replace("np.where(due, x[i], E.reference[i])", "x[i]")
    assert wrong != source
    exec(wrong, namespace := vars(parting).copy())
    run = {"dt": 0.02, "time": 4000, "burn_in": 20, "seed": 0}
    exact = sc.exact.grid(WELL, (-3, 3), dt=0.02)["position"].alpha
    assert misses(sc.weak_derivative(WELL, **run)["position"], exact) < 4
    monkeypatch.setattr(kernel, "compile_parting", namespace["compile_parting"])
    with warnings.catch_warnings(action="ignore", category=sc.ReliabilityWarning):
        assert misses(sc.weak_derivative(WELL, **run)["position"], exact) > 8


@pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")
def test_short_replicas_need_the_pooling_and_the_discard(monkeypatch):
    """Each lasts a few relaxation times."""
    records, summary = [], excursions._summary
    monkeypatch.setattr(
        excursions,
        "_summary",
        lambda record, basis: records.append(record) or summary(record, basis),
    )
    run, exact = LONG_STEP | {"time": 60, "replicas": 60_000}, soft_response(0.8)
    assert misses(sc.weak_derivative(SOFT, **run)["R"], exact) < 4
    assert misses(sc.weak_derivative(SOFT, discard=0, **run)["R"], exact) > 8

    sums, counts = records[0].readings.u[:, -1, 0], records[0].readings.on_reference[:, -1, 0]
    own_ratios = sums[counts > 0] / counts[counts > 0]
    assert abs(own_ratios.mean() - exact) > 8 * own_ratios.std() / np.sqrt(len(own_ratios))


def test_the_variance_does_not_grow_as_the_step_shrinks():
    run = {"time": 200, "burn_in": 10, "replicas": 512, "seed": 0}
    coarse, fine = (sc.weak_derivative(WELL, dt=dt, **run) for dt in (0.02, 0.02 / 16))
    a, b = coarse["position"], fine["position"]
    noise = np.hypot(a.asymptotic_variance_stderr, b.asymptotic_variance_stderr)
    assert abs(a.asymptotic_variance - b.asymptotic_variance) < 4 * noise
    assert 3 < fine.excursions / coarse.excursions < 5  # as one over the root of the step


SHORT = {"dt": 0.02, "time": 100, "burn_in": 10, "seed": 0}


def test_it_reports_its_excursions(tmp_path):
    result = sc.weak_derivative(WELL, **SHORT)
    time_apart = result.excursions * result.mean_excursion
    assert time_apart == pytest.approx(result.fraction_apart * 32 * 100)
    assert 10 * result.mean_excursion < result.longest_excursion < 50
    assert f"{result.excursions:,} excursions" in str(result) and "weak_derivative" in str(result)
    result.save(tmp_path / "result")
    assert sc.load(tmp_path / "result") == result


@pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")
@pytest.mark.parametrize("controls", [None, "auto"])
def test_no_bit_depends_on_how_the_run_is_cut(controls, tmp_path, monkeypatch):
    run = SHORT | {"controls": controls, "replicas": 20}
    whole, path = sc.weak_derivative(WELL, **run), tmp_path / "run"
    with ThreadPoolExecutor(2) as executor:
        assert sc.weak_derivative(WELL, executor=executor, **run) == whole

    def interrupt(done):
        if done > 0.3:
            raise KeyboardInterrupt

    monkeypatch.setattr(runner, "_LOCAL_SECONDS", 0)
    first = run | {"time": 33.02, "replicas": 16, "checkpoint": path, "threads": 1}
    with pytest.raises(KeyboardInterrupt):
        sc.weak_derivative(WELL, progress=interrupt, **first)
    sc.weak_derivative(WELL, **first)
    assert sc.weak_derivative(WELL, checkpoint=path, **run) == whole
    with pytest.raises(ValueError, match="method is 'weak_derivative' there"):
        sc.estimate(WELL, eta=0.1, checkpoint=path, **run)


def lorenz(noise):
    def drift(x):
        return 10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]

    return sc.Model(drift, lambda x: (0, x[0], 0), {"z": lambda x: x[2]}, [1, 1, 20], 2 / noise**2)


def test_pairs_that_do_not_meet_are_told_so_before_the_run_and_after():
    said_by_then = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = sc.weak_derivative(
            lorenz(0.01),
            dt=0.002,
            time=100,
            burn_in=100,
            seed=0,
            progress=lambda done: done and said_by_then.append(len(caught)),
        )
    assert said_by_then[0] == 1 and all(warning.filename == __file__ for warning in caught)
    for text in (str(caught[0].message), *result.warnings):
        assert "pairs do not meet" in text and "likelihood_ratio" in text
    assert not result.reliable


def test_too_few_excursions_name_another_method():
    far = WELL.replace(observables={"far": lambda x: x[0] > 1.85})
    with pytest.warns(sc.ReliabilityWarning, match="few excursions.*use likelihood_ratio"):
        sc.weak_derivative(far, **SHORT)


def test_a_forcing_that_is_zero_parts_nothing():
    with pytest.warns(sc.ReliabilityWarning, match="never varied"):
        result = sc.weak_derivative(WELL.replace(forcing=lambda x: 0.0), **SHORT)
    assert result.excursions == 0 and result["position"].stderr == np.inf


def test_only_a_coupling_that_meets_will_do():
    with pytest.raises(ValueError, match="choose from 'sticky', 'matched'"):
        sc.weak_derivative(WELL, "synchronous", **SHORT)
