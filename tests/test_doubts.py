"""Input that would be read as something else gives a warning before the run, and in its result."""

import warnings
from collections import deque
from fractions import Fraction
from unittest import mock

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import sympy

import stickycv as sc
from stickycv._runtime.simulation import Simulation
from stickycv._units import carries_units

SPRING = sc.Model(lambda x: -x, lambda x: 1.0, {"R": lambda x: x[0]}, [0.0])
HEAVY = SPRING.replace(friction=1.0)
RUN = {"eta": 0.1, "dt": 0.05, "time": 1, "replicas": 1, "seed": 0}


class Tagged(np.ndarray):
    """An array with a label, as astropy's and unyt's quantities are."""

    def __array_finalize__(self, parent):
        self.unit = getattr(parent, "unit", "")


def tagged(value):
    return np.asarray(value, float).view(Tagged)


class Hundredths:
    """No array, but a wrapper of one, as pint's quantities are. A sum converts it."""

    def __init__(self, numbers):
        self.numbers = numbers

    def __array__(self, dtype=None, copy=None):
        return np.array(self.numbers, dtype)

    def __add__(self, other):
        return self.numbers / 100 + other


class Metres(Hundredths):
    def __add__(self, other):
        raise TypeError("cannot add a length to a number")


def doubts_of(model, call=sc.estimate, **changes):
    """The warnings that come before the run. It never starts, so nothing is compiled."""
    stopped = mock.patch.object(Simulation, "advance", side_effect=KeyboardInterrupt)
    with warnings.catch_warnings(record=True, action="always") as caught:
        with stopped, pytest.raises(KeyboardInterrupt):
            call(model, **RUN | changes)
    assert all(w.category is sc.ReliabilityWarning and w.filename == __file__ for w in caught)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "model, R, complaint",
    [
        (HEAVY, lambda q, v, f: v[0], "its v is given the drift"),
        (HEAVY, lambda v, q: v[0], "its v is given the position"),
        (HEAVY, lambda v: v[0], "its v is given the position"),
        (HEAVY, lambda q, force: force[0], "its force is given the velocity"),
        (HEAVY.replace(mass=2), lambda q, p: p[0], "its p is given the velocity"),
        (SPRING, lambda x, forcing, drift: forcing[0], "its forcing is given the drift"),
        (SPRING, lambda x, y, z: y[0], "its y is given the drift"),
    ],
)
def test_a_name_that_contradicts_its_place(model, R, complaint):
    text = doubts_of(model.replace(observables={"R": R}))
    assert complaint in text and "The forms are R(" in text


@pytest.mark.parametrize(
    "model, R",
    [
        (HEAVY, lambda q, v: v[0]),
        (HEAVY, lambda q, p: p[0]),
        (HEAVY, lambda p: p[0]),
        (HEAVY, lambda x, b, F: b[0]),
        (SPRING, lambda v: v[0]),
        (SPRING, lambda x, v, f: v[0]),
    ],
)
def test_names_that_suit_their_places(model, R):
    assert not doubts_of(model.replace(observables={"R": R}))


def test_a_force_that_takes_the_velocity_is_told_the_forms():
    with pytest.raises(ValueError, match=r"f\(x\) and f\(x, out\), so its v is out.*no velocity"):
        HEAVY.replace(drift=lambda q, v: -q - v)


def test_what_carries_units():
    wrapped = Hundredths(np.ones(2)), Metres(np.ones(2)), [(1.0, Metres(1.0))]
    assert all(map(carries_units, [tagged(1), np.timedelta64(4, "fs"), *wrapped]))
    numbers = 1, np.float32(0.1), Fraction(1, 3), sympy.Rational(1, 3)
    containers = range(3), deque([1.0]), np.ma.array([1.0]), sympy.Matrix([1, 2])
    tables = pd.Series([1.0, 2.0]), pd.DataFrame({"a": [1.0]})
    assert not any(map(carries_units, [*numbers, *containers, *tables]))


def fills_with_units(x, out):
    out[:] = tagged(-x)


@pytest.mark.parametrize(
    "drift", [lambda x: tagged(-x), lambda x: Hundredths(-x), fills_with_units]
)
def test_a_result_with_units(drift):
    assert "units are dropped from drift:" in doubts_of(SPRING.replace(drift=drift))


def test_an_argument_with_units():
    model = HEAVY.replace(mass=tagged(1000))
    for copy in (model, model.replace(beta=2), cloudpickle.loads(cloudpickle.dumps(model))):
        assert "dropped from mass:" in doubts_of(copy)
    assert not doubts_of(model.replace(mass=1.0))
    assert "dropped from dt, x0:" in doubts_of(HEAVY, dt=tagged(0.05), x0=tagged([0]))
    assert "dropped from time:" in doubts_of(HEAVY, sc.simulate, time=tagged(1))
    well = sc.models.double_well(barrier=tagged(1))
    assert "dropped from barrier:" in doubts_of(well)


def test_every_kind_of_call_notices_units():
    run = {name: value for name, value in RUN.items() if name != "eta"}
    with warnings.catch_warnings(action="ignore"):
        by_score = sc.likelihood_ratio(SPRING, window=tagged(1), **run)
        (swept,) = sc.sweep(SPRING, etas=tagged([0.1]), **run).results
    assert "from window:" in by_score.warnings[0] and "from etas:" in swept.warnings[0]
    with pytest.warns(sc.ReliabilityWarning, match="from box:"):
        sc.exact.grid(SPRING, tagged([-8, 8]))


def test_a_step_that_is_long_against_the_friction():
    free = sc.Model(lambda q: 0.0, lambda q: 1.0, {"v": lambda q, v: v[0]}, [0.0], friction=40.0)
    assert "mobility 31% too high" in doubts_of(free)
    assert not doubts_of(free, dt=0.0125)
    with pytest.warns(sc.ReliabilityWarning) as caught:
        result = sc.estimate(free, "synchronous", **RUN | {"time": 10, "discard": 2})
    assert len(caught) == 1 and result.warnings == (str(caught[0].message),)
    assert 40 * result["v"].value == pytest.approx(1 / np.tanh(1))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_observable_that_is_zero_over_zero_is_named():
    def mean_in_bin(x):
        inside = np.where(x[0] < 1, 1.0, 0.0)
        return x[0] * inside / inside

    model = SPRING.replace(observables={"x": lambda x: x[0], "binned": mean_in_bin})
    with pytest.raises(sc.DivergenceError, match="'binned' was not finite.*0/0") as caught:
        sc.estimate(model, **RUN | {"time": 100})
    assert "dt" not in str(caught.value)
