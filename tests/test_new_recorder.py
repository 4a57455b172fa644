"""A recorder is its rows, its tally and its summary. The runtime serves it unchanged."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
import pytest

import stickycv as sc
from stickycv import couplings
from stickycv._compiler.simd import Vector, jit
from stickycv._runtime import runner
from stickycv._runtime.planning import plan
from stickycv._runtime.simulation import Simulation
from stickycv.errorbars import Series
from stickycv.recorders import Recorder, Rows, Tally


class Totals(NamedTuple):
    squared_jumps: Vector


class Memory(NamedTuple):
    before: Vector


@jit
def remember(now, ledger, p):
    ledger.memory.before[0] = now.X.position[0]


@jit
def add_jump(X, Y, ledger, p):
    ledger.totals.squared_jumps[0] += (X.position[0] - ledger.memory.before[0]) ** 2


class Jumps(Recorder):
    """The mean square of one step of the first coordinate."""

    def rows(self, process):
        return Rows(Totals(squared_jumps=1), Memory(before=1))

    def tally(self, process):
        return Tally(before_step=remember, after_step=add_jump)

    def summarise(self, record):
        return Series(record.sums(record.readings.squared_jumps)[..., 0], record.lengths)


MODEL, DT = sc.models.ornstein_uhlenbeck(), 0.25


def run(time=500, replicas=40, threads=1, progress=False, checkpoint=None, executor=None):
    nemd = couplings.choose("nemd", "drift", 1000)
    process, extent, *_ = plan(MODEL, nemd, dt=DT, time=time, burn_in=10, replicas=replicas, seed=0)
    execution = runner.Execution.checked(threads, progress, checkpoint, executor)
    simulation = Simulation(process, Jumps(), execution)
    simulation.advance(extent)
    return simulation


def test_it_gets_lanes_and_error_bars():
    simulation = run()
    assert simulation.record().lane_by_lane == ()
    # The jump is −Δt x + √(2Δt) G, and the Euler chain's x has the variance 1/(1 − Δt/2).
    found, exact = simulation.summary(), DT**2 / (1 - DT / 2) + 2 * DT
    assert abs(found.mean - exact) < 4 * found.stderr < (exact - 2 * DT) / 2


def test_it_gets_threads_and_executors():
    whole = run().summary().sums
    np.testing.assert_array_equal(run(threads=3).summary().sums, whole)
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        np.testing.assert_array_equal(run(executor=executor).summary().sums, whole)


def test_it_gets_checkpoints_and_extension(tmp_path, monkeypatch):
    def interrupt(fraction):
        if fraction > 0.3:
            raise KeyboardInterrupt

    path, fractions = tmp_path / "run", []
    monkeypatch.setattr(runner, "_LOCAL_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        run(time=100, replicas=32, checkpoint=path, progress=interrupt)
    extended = run(checkpoint=path, progress=fractions.append)
    np.testing.assert_array_equal(extended.summary().sums, run().summary().sums)
    assert fractions[0] > 0.04


def test_a_run_can_be_read_and_then_advanced_with_no_file():
    simulation, whole = run(time=30, replicas=16), run()
    assert simulation.summary().steps == 120
    simulation.advance(whole._store.job.extent)
    np.testing.assert_array_equal(simulation.summary().sums, whole.summary().sums)
