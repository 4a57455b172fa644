import numpy as np
import pytest
from numpy_reference import Stream
from scipy import stats

import stickycv as sc
from stickycv._compiler import replay_noise
from stickycv._compiler.simd import aligned_rows, happens, rows, seed_streams
from stickycv._compiler.simd.jit import entry_point


@pytest.mark.parametrize("dim", [1, 2, 5, 67])
def test_box_muller_on_numpys_own_streams(dim):
    G, U = replay_noise(7, replicas=19, steps=400, dim=dim)
    for replica in (0, 9, 18):
        noise, rng = Stream(7, replica, 0), Stream(7, replica, 1)
        expected = [noise.normal(dim) for _ in range(400)]
        np.testing.assert_allclose(G[replica], expected, rtol=2e-15)
        np.testing.assert_array_equal(U[replica], [rng.uniform() for _ in range(400)])


@entry_point
def decide(streams, levels):
    for step in range(len(levels)):
        level = rows(levels, step, 1)
        level[0] = happens(level[0], rows(streams, 4, 4))


@pytest.mark.parametrize("offset", [1e-13, 1e-9, 1e-3, 0.03, 0.0599, 0.0601, 2, np.inf])
def test_the_short_cuts_decide_as_the_logarithm_does(offset):
    log_u = np.log(replay_noise(3, replicas=16, steps=20_000, dim=1)[1].T)
    signs = np.random.default_rng(0).choice([-1, 1], log_u.shape)
    signs[::2] = signs[::2, :1]  # some blocks are of one mind
    levels = aligned_rows(len(log_u))
    levels[:] = log_u + signs * offset
    decide(seed_streams(3, 0), levels)
    np.testing.assert_array_equal(levels, signs > 0)


@pytest.fixture(scope="module")
def noise():
    return replay_noise(1, replicas=32, steps=250_000, dim=2)


def test_normal_tails(noise):
    G, _ = noise
    for level in (0, 1, 2, 3, 4, 4.5):
        p = stats.norm.sf(level)
        for count in ((G > level).sum(), (G < -level).sum()):
            assert abs(count - G.size * p) < 4.5 * np.sqrt(G.size * p * (1 - p))


def test_angles_and_uniforms_are_uniform(noise):
    G, U = noise
    for fraction in (np.arctan2(G[..., 0], G[..., 1]) / (2 * np.pi) + 0.5, U):
        assert stats.chisquare(np.histogram(fraction, 256, (0, 1))[0]).pvalue > 1e-4
    assert 0 < U.min() and U.max() < 1


def test_replicas_coordinates_and_steps_are_independent(noise):
    G, U = noise
    columns = np.concatenate([G[:, 1:, 0], G[:, 1:, 1], G[:, :-1, 0], U[:, 1:] - 0.5])
    for power in (1, 2):
        correlations = np.corrcoef(columns**power)[np.triu_indices(len(columns), 1)]
        z = correlations * np.sqrt(columns.shape[1])
        assert np.abs(z).max() < stats.norm.isf(1e-4 / len(z))


def test_a_legacy_generator_is_a_seed_on_every_version_of_numpy():
    expected = int.from_bytes(np.random.RandomState(0).bytes(16))
    model, seed = sc.models.ornstein_uhlenbeck(), np.random.RandomState(0)
    assert sc.simulate(model, eta=0, dt=0.1, time=1, seed=seed).settings["seed"] == expected
