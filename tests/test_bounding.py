"""The bounding chain dominates the sticky distance, is sharp, and has the law it should."""

import numpy as np
import pytest
from scipy import special

import stickycv as sc
from stickycv import bounding

WELLS = sc.Model(
    drift=lambda x: (2 * np.tanh(x[0]) - x[0], -x[1]),
    forcing=lambda x: (np.sin(x[1]), 0.0),
    observables={"position": lambda x: x[0]},
    x0=[2.0, 0.0],
)
CONSTANTS = {"lipschitz": 1, "contraction": 0.2, "radius": 5, "forcing_bound": 1}


def run(model=WELLS, method="sticky", **changes):
    settings = {"eta": 0.3, "dt": 0.02, "time": 100, "replicas": 20, "seed": 5} | changes
    return sc.simulate(model, method, **settings)


def distance(paths):
    return np.linalg.norm(paths.x - paths.y, axis=-1)


@pytest.mark.parametrize(
    ("beta", "changes"),
    [
        (1.0, {}),
        (1.0, {"eta": -0.3}),
        (0.3, {"dt": 0.5, "seed": [1, 2]}),
        (2.0, {"eta": 0, "y0": [-6.0, 3.0]}),
        (1.0, {"replicas": 1, "time": 1000, "seed": 2**70}),
    ],
)
def test_the_chain_dominates_the_distance_on_every_step(beta, changes):
    model = WELLS.replace(beta=beta)
    paths = run(model, **changes)
    bound, r = sc.bounding_chain(model, paths, **CONSTANTS), distance(paths)
    assert np.array_equal(bound[:, 0], r[:, 0])
    assert (r <= bound + 1e-12).all()
    assert (r[bound == 0] == 0).all()
    # Neither a pair that never parts nor a chain that never returns would test anything.
    assert (r > 0).any()
    assert (bound[:, 1:] == 0).any()


def test_a_run_without_a_seed_can_be_bounded():
    paths = run(seed=None)
    assert (distance(paths) <= sc.bounding_chain(WELLS, paths, **CONSTANTS) + 1e-12).all()


def test_domination_fails_with_the_noise_reversed(monkeypatch):
    along = bounding._component_along
    monkeypatch.setattr(bounding, "_component_along", lambda e, g: -along(e, g))
    paths = run()
    assert (distance(paths) > sc.bounding_chain(WELLS, paths, **CONSTANTS) + 0.1).any()


@pytest.mark.parametrize("eta", [0.4, -0.4])
def test_the_chain_is_the_distance_itself_for_ornstein_uhlenbeck(eta):
    model = sc.models.ornstein_uhlenbeck(beta=2, stiffness=3)
    paths = run(model, eta=eta)
    bound = sc.bounding_chain(model, paths, lipschitz=3, contraction=3, radius=0, forcing_bound=1)
    assert bound.max() > 1
    np.testing.assert_allclose(bound, distance(paths), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("start", "drifted"),
    [
        (0.0, 0.2),  # together where F = 0, so that the pair's own step has no direction
        (1.0, 1.1 + 0.2),
        (5.2, 5.5 + 0.2),
        (9.0, 9 * np.sqrt(0.97) + 0.2),
    ],
)
def test_one_step_is_absorbed_brownian_motion_after_the_worst_drift(start, drifted):
    replicas, variance = 10_000, 8 * 0.1
    paths = run(eta=2, dt=0.1, time=0.1, replicas=replicas, y0=[2.0 - start, 0.0])
    after = sc.bounding_chain(WELLS, paths, **CONSTANTS)[:, 1]
    apart = special.erf(drifted / np.sqrt(2 * variance))
    assert abs((after > 0).mean() - apart) <= 4 * np.sqrt(apart * (1 - apart) / replicas)
    for power, moment in [(1, drifted), (3, drifted**3 + 3 * variance * drifted)]:
        sample = after**power
        assert abs(sample.mean() - moment) < 4 * sample.std() / np.sqrt(replicas)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lipschitz": 0.9}, "lipschitz=0.9 is too small"),
        ({"radius": 1}, "radius=1 too small"),
        ({"contraction": 0.9}, "contraction=0.9 is too large"),
        ({"forcing_bound": 0.5}, "forcing_bound=0.5 is too small"),
        ({"contraction": 0}, "contraction must be positive"),
        ({"contraction": 2}, "at most lipschitz"),
        ({"radius": -1}, "radius must not be negative"),
        ({"lipschitz": np.inf}, "lipschitz must be finite"),
        ({"forcing_bound": np.nan}, "forcing_bound must be finite"),
    ],
)
def test_wrong_constants_are_refused(changes, message):
    paths = run(y0=[-4.0, 0.0])
    with pytest.raises(ValueError, match=message):
        sc.bounding_chain(WELLS, paths, **CONSTANTS | changes)


def test_unsuitable_paths_are_refused():
    for model, paths, message in [
        (WELLS, run(method="synchronous"), "method 'sticky'"),
        (WELLS, run(every=2), "every=1"),
        (WELLS.replace(beta=2), run(), "not simulated with this model"),
        (sc.models.harmonic_shear(), run(), "not simulated with this model"),
        (sc.models.ornstein_uhlenbeck(), run(), "dimension 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            sc.bounding_chain(model, paths, **CONSTANTS)


def test_wrong_types_are_refused():
    paths = run(time=1)
    with pytest.raises(TypeError, match="model must be"):
        sc.bounding_chain(paths, WELLS, **CONSTANTS)
    with pytest.raises(TypeError, match="paths must be"):
        sc.bounding_chain(WELLS, paths.x, **CONSTANTS)
    with pytest.raises(TypeError, match="radius must be a real number"):
        sc.bounding_chain(WELLS, paths, **CONSTANTS | {"radius": "5"})
