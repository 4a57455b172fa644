"""The guards stop what is wrong, and let pass what only looks wrong."""

import math

import numpy as np
import pytest

import stickycv as sc

KUBO = {"window": 8, "dt": 0.02, "time": 300, "burn_in": 10, "seed": 0}
BOX = 2 * math.pi


def test_green_kubo_notices_a_current_that_leaves_its_flux_balanced():
    """The response is 1/4, and Green–Kubo finds 0."""
    sine = {"R": lambda x: np.sin(x[0])}
    sliding = sc.Model(lambda x: 1.0, lambda x: np.cos(x[0]), sine, [0.0])
    with pytest.warns(sc.ReliabilityWarning, match="mean velocity of (1|0.9).*steady current"):
        assert not sc.green_kubo(sliding, **KUBO).reliable
    found = sc.likelihood_ratio(sliding, **KUBO | {"window": 12, "time": 2000})["R"]
    assert abs(found.value - 0.25) < 4 * found.stderr
    assert sc.green_kubo(sliding.replace(drift=lambda x: 0.0), **KUBO | {"window": 16}).reliable


def repelling(tilt):
    def drift(x, out):
        for i in range(9):
            out[i] = tilt
            for j in range(9):
                out[i] += 30 * np.sin(x[i] - x[j]) * np.exp(20 * (np.cos(x[i] - x[j]) - 1))

    start, first = np.linspace(0, BOX, 9, endpoint=False), {"R": lambda x: np.sin(x[0])}
    return sc.Model(drift, lambda x: np.cos(x), first, start, box=BOX)


@pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")
def test_collisions_do_not_hide_a_tilt():
    short = KUBO | {"dt": 0.002, "window": 1, "time": 5, "burn_in": 1}
    with pytest.raises(ValueError, match="current round the box"):
        sc.green_kubo(repelling(0.05), **short)
    assert not any("current" in text for text in sc.green_kubo(repelling(0.0), **short).warnings)


@pytest.mark.parametrize("seed", range(4))
def test_forces_that_cancel_exactly_are_a_gradient(seed):
    """The angle between the two has the weight exp(cos θ), and F acts as a stronger bond."""
    model = sc.Model(
        drift=lambda x: (np.sin(x[1] - x[0]), -np.sin(x[1] - x[0])),
        forcing=lambda x: (np.sin(x[1] - x[0]), -np.sin(x[1] - x[0])),
        observables={"R": lambda x: np.cos(x[1] - x[0])},
        x0=[0.0, 0.0],
        box=BOX,
    )
    found = sc.green_kubo(model, **KUBO | {"dt": 0.005, "window": 4, "seed": seed})["R"]
    cosines = np.cos(np.linspace(0, BOX, 64, endpoint=False))
    variance = np.cov(cosines, aweights=np.exp(cosines), ddof=0)
    assert abs(found.value - variance) < 4 * found.stderr


@pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")
def test_a_force_field_may_round_differently_at_each_call_even_where_forces_cancel():
    def with_scatter(size):
        calls = []

        def force(x):
            calls.append(None)
            return np.sin(BOX * (np.roll(x, 1) - x)) + size * math.sin(len(calls) ** 2)

        return sc.Model(force, np.ones_like, {"R": lambda x: x[0]}, np.arange(6.0))

    assert sc.estimate(with_scatter(1e-7), eta=0.1, dt=0.01, time=1, seed=0)["R"].stderr > 0
    with pytest.raises(ValueError, match="draws random numbers, or remembers"):
        with_scatter(1e-3)


DRIVEN = sc.Model(
    lambda x: (1000 * x[1] - x[0], -x[1]), lambda x: (0, 1), {"R": lambda x: x[0]}, [0, 0]
)


@pytest.mark.parametrize("dt, x0", [(0.01, [0, 0]), (0.5, [0, 0]), (0.5, [0, 50])])
def test_a_coordinate_that_only_drives_another_is_no_blow_up(dt, x0):
    run = {"eta": 0.1, "dt": dt, "time": 100, "discard": 40, "x0": x0, "seed": 0}
    assert sc.estimate(DRIVEN, "synchronous", **run)["R"].value == pytest.approx(1000)


@pytest.mark.parametrize("feedback, dt", [(0, 2.2), (-1000, 0.01)])
def test_it_blows_up_if_the_step_is_unstable(feedback, dt):
    model = DRIVEN.replace(drift=lambda x: (1000 * x[1] - x[0], feedback * x[0] - x[1]))
    with pytest.raises(sc.DivergenceError):
        sc.estimate(model, "synchronous", eta=0.1, dt=dt, time=200 * dt, seed=0)


@pytest.mark.parametrize("friction", [None, 1.0])
def test_unwrapped_paths_are_those_without_a_box(friction):
    """Between two frames a path makes many laps, so the frames alone could not be unwrapped."""
    free = sc.Model(lambda x: 0.0, lambda x: 1.0, {"R": lambda x: 1.0}, [0.2], 2, friction=friction)
    run = {"eta": 0.3, "dt": 0.05, "time": 20, "every": 200, "replicas": 2000, "seed": 0}
    boxed, unboxed = free.replace(box=1), sc.simulate(free, "synchronous", **run)
    unwrapped = sc.simulate(boxed, "synchronous", unwrap=True, **run)
    np.testing.assert_allclose([unwrapped.x, unwrapped.y], [unboxed.x, unboxed.y], atol=1e-9)
    assert np.abs(sc.simulate(boxed, "synchronous", **run).x).max() <= 0.5
    expected = 0.5 if friction is None else 0.5 * (1 - 1 / 20)
    diffusivities = (unwrapped.y[:, -1, 0] - 0.2) ** 2 / (2 * 20)
    assert abs(diffusivities.mean() - expected) < 4 * diffusivities.std() / math.sqrt(2000)
