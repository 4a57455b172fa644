"""Bad input is refused by name before any compiling, and a blow-up never becomes a number."""

import math
import random

import numba
import numpy as np
import pytest
from numba.core.event import install_recorder

import stickycv as sc

HARMONIC = sc.models.harmonic_shear()


def must_not_start(fraction):
    assert fraction == 0, "the run was not refused"


LONG = {"eta": 0.1, "dt": 0.01, "time": 1e9, "progress": must_not_start}


def refuses(pattern, call, *arguments, error=(ValueError, TypeError), **keywords):
    with install_recorder("numba:compile") as compiled, pytest.raises(error, match=pattern):
        call(*arguments, **keywords)
    assert not compiled.buffer


BAD_ARGUMENTS = {
    "eta": [0, np.nan, np.inf, "0.1", None, 1j, True, [0.1, 0.2]],
    "dt": [0, -1, np.nan, np.inf],
    "time": [0, -1, np.nan, np.inf, 0.009, 1e300, 10**400],
    "burn_in": [-1, np.nan],
    "discard": [-1, np.inf],
    "replicas": [0, -3, 2.5, 10**12, None],
    "x0": [[1], [[1, 2]], [1, np.nan], ["a", "b"], [[1, 2], [3]], [1j, 0]],
    "y0": [[1, 2, 3]],
    "seed": [-1, 1.5, "abc", []],
    "threads": [0, 1.5],
    "progress": ["yes"],
    "checkpoint": [3],
    "executor": ["dask"],
    "hybrid_test": ["other"],
    "relabel_every": [0],
}


@pytest.mark.parametrize("name, value", [(n, v) for n, vs in BAD_ARGUMENTS.items() for v in vs])
def test_a_bad_argument_is_named(name, value):
    refuses(name, sc.estimate, HARMONIC, **LONG | {name: value})


@pytest.mark.parametrize(
    "name, value",
    [("beta", value) for value in (0, -1, np.nan, np.inf, "1")]
    + [("x0", value) for value in ([], [[1, 0]], [np.inf, 0], None)]
    + [("observables", value) for value in ({}, [abs], {1: abs})]
    + [("reference_means", value) for value in ({"xy": 0}, {"covariance": np.nan}, 0)]
    + [("particle_dim", 3), ("drift", None), ("forcing", 1.0), ("drift", lambda x, y, z: x)],
)
def test_a_bad_model_argument_is_named(name, value):
    refuses(name, HARMONIC.replace, **{name: value})


def test_unknown_names_list_the_valid_ones():
    refuses("'stiky'.*'synchronous', 'sticky'", sc.estimate, HARMONIC, "stiky", **LONG)
    result = sc.estimate(HARMONIC, eta=0.5, dt=0.01, time=100, seed=0)
    refuses("'xy'.*'covariance'", result.__getitem__, "xy", error=ValueError)
    assert "xy" not in result


def test_methods_say_what_they_need():
    refuses("independent", sc.estimate, HARMONIC.replace(reference_means=None), "nemd", **LONG)
    refuses("particle_dim", sc.estimate, HARMONIC, "particlewise", **LONG)
    refuses("particle_dim", sc.estimate, HARMONIC, "matched", **LONG)
    refuses("y0.*burn_in", sc.estimate, HARMONIC, y0=[0, 0], burn_in=1, **LONG)
    refuses("model must be", sc.estimate, sc.models.harmonic_shear, **LONG)


def test_matched_refuses_particles_that_differ():
    model = HARMONIC.replace(particle_dim=1, x0=[0, 0])
    unequal_springs = model.replace(drift=lambda x: (-x[0], -1.001 * x[1]))
    with pytest.raises(ValueError, match="drift depends on their labels"):
        sc.estimate(unequal_springs, "matched", **LONG | {"progress": False})
    tagged = model.replace(observables={"first": lambda x: x[0]}, reference_means=None)
    with pytest.raises(ValueError, match="'first' depends on their labels"):
        sc.estimate(tagged, "matched", **LONG | {"progress": False})


def test_paths_that_would_not_fit_in_memory():
    refuses("every", sc.simulate, HARMONIC, **LONG | {"time": 1e11})
    refuses("every", sc.simulate, HARMONIC, eta=0, dt=0.1, time=1, every=11)


def too_far(x, out):
    for i in range(3):
        out[i] = -x[0]


def half_done(x, out):
    out[0] = -x[0]


def adds_to_nothing(x, out):
    out[0] += x[0]
    out[1] -= x[1]


def rebinds(x, out):
    out = -x
    return out


def overwrites(x):
    x[0] = 0
    return x


def calls_a_compiled_helper(x, out):
    compiled_too_far(x, out)


compiled_too_far = numba.njit(too_far)
GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "drift, pattern",
    [
        (lambda x: (1, 2, 3), "drift must return a vector of length 2"),
        (lambda x: x[0], "drift must return a vector of length 2"),
        (lambda x: None, "drift must return"),
        (lambda x: (x[0], x[2]), "drift .* past the end"),
        (too_far, r"too_far, line \d+.*out\[i\].* past the end"),
        (compiled_too_far, "past the end"),
        (calls_a_compiled_helper, "past the end"),
        (half_done, r"drift leaves out\[1\] unset"),
        (adds_to_nothing, r"out\[0\] unset"),
        (rebinds, "take x alone"),
        (overwrites, "must not change"),
        (lambda x: np.log(x - 5), "drift is not finite at the start"),
        (lambda x: np.random.default_rng().random(2), "x alone"),
        (lambda x: -x + x[1] * np.random.randn(), "random numbers"),  # noqa: NPY002
        (lambda x: -x + x[1] * GENERATOR.normal(), "random numbers"),
        (lambda x: -x + (random.random() < 1e-9), "random numbers"),
        (lambda x, t: -x * np.cos(t), r"takes \(x, t\). A model does not depend on time"),
        (lambda x, t: -x * math.cos(t), "does not depend on time"),
        (lambda t, x: -x, r"takes \(t, x\). A model does not depend on time"),
        (lambda s, y: -y, "does not depend on time"),
        (lambda x, t, k: -k * x, "does not depend on time"),
    ],
)
def test_a_faulty_function(drift, pattern):
    refuses(pattern, HARMONIC.replace, drift=drift)


@pytest.mark.parametrize(
    "changes, pattern",
    [
        ({"observables": {"R": lambda x: "one"}}, "'R' must return a number or an array"),
        ({"observables": {"R": lambda x: x[:0]}}, "'R' must return a number or an array"),
        ({"observables": {"R": lambda x, t: t}}, "does not depend on time"),
        ({"observables": {"R": lambda x: x, "R[1]": sum}}, "is an entry of 'R'"),
        ({"observables": {"R": lambda x: x}, "reference_means": {"R": [0] * 3}}, r"shape \(2,\)"),
    ],
)
def test_a_faulty_observable(changes, pattern):
    refuses(pattern, HARMONIC.replace, **changes)


def test_faults_that_show_only_later_stop_the_run():
    def wanders_off(x, out):
        out[0], out[1] = -x[0], -x[1]
        out[1 + int(x[0] < -1)] = 0.0

    def forgets(x, out):
        out[0] = -x[0]
        if x[0] > -1:
            out[1] = -x[1]

    def clamps(x):
        if x[0] < -1:
            x[0] = -1.0
        return -2 * x

    run = {"eta": 0.1, "dt": 0.01, "time": 100, "seed": 0}
    with pytest.raises(ValueError, match="must not change its input"):
        sc.estimate(HARMONIC.replace(drift=clamps), **run)
    with pytest.raises(ValueError, match="past the end"):
        sc.estimate(HARMONIC.replace(drift=wanders_off), **run)
    with pytest.raises(sc.DivergenceError, match="are set"):
        sc.estimate(HARMONIC.replace(drift=forgets), **run)
    with pytest.raises(sc.DivergenceError, match="observable"):
        model = HARMONIC.replace(observables={"covariance": lambda x: np.log(x[0])})
        sc.estimate(model, **run)


def cluster_with_two_particles_at(gap):
    model = sc.models.lennard_jones()
    x0 = model.x0.copy()
    x0[2:4] = x0[:2] + gap
    return model.replace(x0=x0)


@pytest.mark.parametrize("call", [sc.estimate, sc.simulate])
@pytest.mark.parametrize(
    "build, dt, steps",
    [
        (sc.models.double_well, 0.9, 100),
        (sc.models.ornstein_uhlenbeck, 2.1, 400),  # stays finite, and grows by a tenth each step
        (sc.models.lennard_jones, 0.01, 50),
        (lambda: cluster_with_two_particles_at(0), 1e-4, 2),
        (lambda: cluster_with_two_particles_at(0.1), 1e-4, 2),
    ],
)
def test_a_blow_up_names_the_replica_the_time_and_the_cure(call, build, dt, steps):
    with pytest.raises(sc.DivergenceError, match=r"replica \d+ .* at time [\d.]+.* dt"):
        call(build(), eta=0.1, dt=dt, time=steps * dt, seed=0)


def test_a_far_start_or_faint_noise_is_no_blow_up():
    far = sc.simulate(HARMONIC, eta=0.1, dt=0.5, time=100, x0=[1e12, 0], seed=0)
    assert np.abs(far.x[0, -1]).max() < 10
    faint = sc.simulate(sc.models.double_well(beta=1e20), eta=0, dt=0.01, time=30, x0=[0], seed=0)
    assert abs(faint.x[0, -1, 0]) == pytest.approx(1)
    quiet = sc.models.ornstein_uhlenbeck(beta=1e6)
    pushed = sc.estimate(
        quiet, "synchronous", eta=1, dt=0.01, time=9, burn_in=1, discard=20, seed=0
    )
    assert pushed["position"].value == pytest.approx(1)


def test_matched_takes_a_start_at_which_the_drift_vanishes():
    model = sc.models.lennard_jones(particles=6)
    assert np.abs(model.evaluate(model.x0).drift).max() < 1e-10
    assert sc.simulate(model, "matched", eta=1, dt=1e-4, time=1e-3, seed=0).y.shape == (1, 11, 12)
