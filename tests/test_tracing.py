"""Whole-array code runs in lanes where it can, and gives what NumPy gives where it cannot."""

import math
from math import exp

import numpy as np
import pytest

import stickycv as sc
from stickycv._compiler import compile_model
from stickycv._compiler.functions import DRIFT
from stickycv._compiler.snapshot import Snapshot
from stickycv._compiler.tracing import trace

A = np.array([[-1.0, 0.5, 0.0], [0.25, -2.0, 1.0], [0.0, 3.0, -1.0]])
POINTS = np.random.default_rng(0).standard_normal((21, 3))


def in_place(x, out):
    out[:] = -x
    view = out[1:]
    view += x[:-1] - x[1:]
    total = before = x[0]
    total += x[1]
    out *= total - 2 * before


def with_a_temporary(x):
    force = np.zeros(3)
    for i in range(min(3, len(x))):
        force[i] -= math.sin(x[i - 1]) * exp(-x[i]) + max(x[i], 0.5, x[0])
    return force


def with_a_list_of_integers(x):
    force = [0] * 3  # Numba alone would truncate what is put here
    for i in range(3):
        force[i] = -x[i]
    return force


def truncates(x):
    whole = np.zeros(3, dtype=np.int64)
    whole[0] = 3 * x[0]
    return x * whole


def catches(x):
    try:
        return x if x[0] > 0 else -x
    except Exception:
        return 0 * x


TRACEABLE = [
    lambda x: -x,
    lambda x: x - x**3 + x**2 / 3 + (-2.0) ** 2 * x**-1,
    lambda x: A @ x + x @ A - np.dot(A, x) * (x @ x),
    lambda x: np.array([x[1], 0, -x[2] * np.inf]),
    lambda x: np.where((x > 0) & ~(x > 1), np.sin(x), np.abs(x) ** 0.5) * (x < 0.5),
    lambda x: np.clip(x, -0.5, 0.5) + np.clip(x[0], 0, 1) + np.maximum(x, 0.1) + np.sign(x),
    lambda x: x[::-1] * x.sum() - np.mean(x) + np.sum(x**2) * np.roll(x, 1),
    lambda x: -x / np.linalg.norm(x),
    lambda x: (x.reshape(3, 1) - x.reshape(1, 3)).sum(axis=1) + np.outer(x, x)[0],
    lambda x: np.concatenate((x[1:], np.ones(1))) + np.zeros_like(x),
    lambda x: x * np.sum(x > 0) + np.cumsum(x < 0) + (x > 0) * (x < 1) + np.mean(x > 0, axis=0),
    lambda x: (
        np.select([x < -1, x < 1], [-x, x**2], default=2) + np.var(x) + np.tril(np.outer(x, x))[1]
    ),
    lambda x: np.linalg.norm(np.outer(x, x) + A, axis=1) + np.einsum("ij,j->i", A, x),
    lambda x: np.cross(x, A[0]) + np.polyval([1, 2, 3], x) + np.diff(x, prepend=0),
    lambda x: (
        np.sin([x[0], x[1], x[2]]) + np.asarray(x > 0, dtype=float) + np.arange(3, dtype=float)
    ),
    in_place,
    with_a_temporary,
    with_a_list_of_integers,
]
UNTRACEABLE = [
    lambda x: x if x[0] == x[1] else -x,
    lambda x: np.sort(x),
    lambda x: x * x.max(),
    lambda x: x * x[x > 0].sum(),
    lambda x: x * x[int(x[0] > 0)],
    lambda x: x * ((x > 0) + (x > 1)),
    lambda x: x * np.any(x > 1),
    lambda x: x * np.count_nonzero(x > 0),
    lambda x: x.astype(np.int64) * 1.0,
    lambda x: np.linalg.solve(A, x),
    lambda x: np.nan_to_num(np.sqrt(x)),
    lambda x: np.nan_to_num(np.array([np.sqrt(x[0]), 0, 0])),
    lambda x: x * np.isscalar(x[0]),
    lambda x: np.real(x),
    lambda x: np.zeros_like(x > 0) + (x > 0) + (x > 1),
    truncates,
    catches,
]


def call(function, x):
    if function.__code__.co_argcount == 1:
        return function(x)
    function(x, out := np.empty(3))
    return out


@pytest.mark.parametrize("function", TRACEABLE)
def test_the_trace_does_the_same_arithmetic(function):
    traced = trace([(Snapshot(function), 3, ())], 3)
    for x in POINTS:
        traced(x, None, None, out := np.empty(3), 1, 0)
        np.testing.assert_allclose(out, call(function, x), rtol=1e-13, atol=1e-14)


@pytest.mark.parametrize("function", UNTRACEABLE)
def test_code_that_needs_values_is_not_traced(function):
    with pytest.raises((TypeError, IndexError, ValueError)):
        trace([(Snapshot(function), 3, ())], 3)


@pytest.mark.parametrize(
    "drift", [TRACEABLE[1], TRACEABLE[4], TRACEABLE[7], with_a_temporary, with_a_list_of_integers]
)
def test_a_traced_model_runs_in_lanes(drift):
    observables = {"work": lambda x, drift, forcing: np.sum(drift * forcing)}
    model = sc.Model(drift, lambda x: x[::-1], observables, [1, 2, 3])
    assert compile_model(model._functions).lane_by_lane == ()
    found, expected = model.evaluate(POINTS), np.array([drift(x) for x in POINTS])
    np.testing.assert_allclose(found.drift, expected, rtol=1e-13, atol=1e-14)
    work = np.sum(expected * POINTS[:, ::-1], axis=1)
    np.testing.assert_allclose(found.observables["work"], work, rtol=1e-12, atol=1e-13)


def test_a_changed_array_is_traced_again():
    k = np.ones(2)
    model = sc.models.harmonic_shear().replace(drift=lambda x: -k * x)
    assert model.evaluate([1, 1]).drift.tolist() == [-1, -1]
    k[1] = 3
    assert model.evaluate([1, 1]).drift.tolist() == [-1, -3]


def test_long_code_runs_lane_by_lane():
    model = sc.Model(lambda x: -x, lambda x: x, {"R": lambda x: x[0]}, np.ones(1000))
    assert compile_model(model._functions).lane_by_lane == (DRIFT,)
