import numpy as np
import pytest
from scipy.spatial.distance import pdist

import stickycv as sc

MODELS = {
    "ornstein_uhlenbeck": [{}, {"stiffness": 2.5}],
    "double_well": [{}, {"barrier": 3}],
    "harmonic_shear": [{}, {"stiffness": 0.3}],
    "cosine_wells": [{}, {"wall": 1}, {"L": 2}],
    "lennard_jones": [{}, {"particles": 7, "epsilon": 2, "sigma": 1.1, "L": 1, "confinement": 3}],
}


@pytest.mark.parametrize("name, parameters", [(n, p) for n in MODELS for p in MODELS[n]])
def test_the_drift_is_minus_the_gradient_of_the_potential(name, parameters):
    model = getattr(sc.models, name)(**parameters)
    spread = 0.05 if name == "lennard_jones" else 3.0
    points = model.x0 + spread * np.random.default_rng(0).standard_normal((40, model.dim))
    U, steps = model.potential, 1e-6 * np.eye(model.dim)
    gradient = np.array([[(U(x + h) - U(x - h)) / 2e-6 for h in steps] for x in points])
    np.testing.assert_allclose(model.evaluate(points).drift, -gradient, rtol=1e-6, atol=1e-5)
    assert sc._compiler.compile_model(model._functions).lane_by_lane == ()


def test_the_cluster_starts_on_the_best_scaled_lattice():
    model = sc.models.lennard_jones()
    radii = np.linalg.norm(model.x0.reshape(18, 2), axis=1)
    np.testing.assert_allclose(radii / radii[0], np.repeat([1, np.sqrt(3), 2], 6))
    assert pdist(model.x0.reshape(18, 2)).min() == pytest.approx(radii[0])
    assert model.potential(model.x0) < min(model.potential(c * model.x0) for c in (0.9999, 1.0001))


def test_one_particle_feels_the_anchor():
    model = sc.models.lennard_jones(particles=1)
    assert model.potential(np.array([0.6, 0.8])) == pytest.approx(-1)


def test_the_clusters_forcing_and_observables():
    model = sc.models.lennard_jones(L=4, tilt_width=0.3)
    x = model.x0 + 0.05 * np.random.default_rng(1).standard_normal(36)
    drift, forcing, observables = model.evaluate(x)
    np.testing.assert_allclose(forcing[0::2], np.sin(np.pi * x[1::2] / 4))
    assert not forcing[1::2].any()
    assert observables["mobility"] == pytest.approx(-forcing @ drift)
    assert observables["tilt"] == pytest.approx(np.tanh(x[0::2] / 0.3) @ np.tanh(x[1::2] / 0.3))


def test_the_default_wall_is_four_times_the_printed_one():
    x = np.array([np.pi + 1, 0.3])
    assert sc.models.cosine_wells().potential(x) == pytest.approx(2)
    assert sc.models.cosine_wells(wall=1).potential(x) == pytest.approx(0.5)
