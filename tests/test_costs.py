"""Costs that must not grow too fast. They are counted, and not timed."""

import tracemalloc

import numpy as np
import pytest
from numba.core import event

import stickycv as sc
from stickycv._runtime import progress
from stickycv.regression import cross_fit

pytestmark = pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")

RUN = {"eta": 0.1, "dt": 0.02, "time": 40, "seed": 0}


def test_the_memory_of_a_fit_is_linear_in_the_entries():
    rng, peaks = np.random.default_rng(0), []
    controls = rng.standard_normal((8, 32, 4))
    for entries in (500, 4000):
        targets = rng.standard_normal((8, 32, entries))
        tracemalloc.start()
        cross_fit(targets, controls, np.ones(32), np.ones(4, bool))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 9 * peaks[0]


def test_a_long_fit_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY", 0)
    sc.estimate(sc.models.double_well(), controls="auto", progress=True, **RUN)
    assert "fitting controls: 100%" in capsys.readouterr().err


def powers(count):
    def power(n):
        return lambda x: x[0] ** 2 / (count + n)

    return {f"R{n}": power(n) for n in range(count)}


def test_many_observables_take_no_more_compilations_than_a_few():
    counts = []
    for count in (5, 6, 60):  # the first also compiles what the others share
        model = sc.models.ornstein_uhlenbeck().replace(observables=powers(count))
        with event.install_recorder("numba:compile") as recorder:
            result = sc.estimate(model, "synchronous", **RUN)
        counts.append(len(recorder.buffer))
    assert 0 < counts[2] <= counts[1]
    scaled = [result[f"R{n}"].value * (60 + n) for n in range(60)]
    np.testing.assert_allclose(scaled, scaled[0], rtol=1e-9)


def test_observables_of_every_kind_keep_their_places_among_many():
    observables = {
        **powers(6),
        "branch": lambda x: 1.0 if x[0] > 0 else 2.0,
        "pair": lambda x: (x[0], x[0] > 0),
        "force": lambda x, drift, forcing: drift[0],
        **{f"v{n}": lambda q, v, n=n: n * v[0] for n in range(9)},
    }
    model = sc.models.double_well(friction=1.0).replace(observables=observables)
    found = model.evaluate([[0.5]], [[3.0]]).observables
    expected = [*(0.25 / np.arange(6, 12)), 1.0, 0.5, 1.0, 1.5, *(3.0 * np.arange(9))]
    np.testing.assert_allclose(np.concatenate([np.ravel(v) for v in found.values()]), expected)
