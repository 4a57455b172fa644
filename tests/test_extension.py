"""The same call with a longer time or more replicas carries on, to an unbroken run's result."""

import signal
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from multiprocessing import get_context

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stored_files import read_checkpoint

import stickycv as sc
from stickycv._runtime import loaded_block
from stickycv.record import Marks

pytestmark = pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")

WELL, SHEAR = sc.models.double_well(), sc.models.harmonic_shear().replace(particle_dim=1)
RUN = {"dt": 0.01, "burn_in": 1, "seed": 5}
PAIR = RUN | {"eta": 0.5, "discard": 0.5}
CALLS = {
    "sticky": partial(sc.estimate, WELL, "sticky", **PAIR),
    "sticky, with controls": partial(sc.estimate, WELL, "sticky", controls="auto", **PAIR),
    "matched": partial(sc.estimate, SHEAR, "matched", relabel_every=7, **PAIR),
    "with inertia": partial(sc.estimate, sc.models.cosine_ring(), "sticky", **PAIR),
    "Green–Kubo": partial(sc.green_kubo, WELL, window=1.12, **RUN),
    "likelihood ratio, with controls": partial(
        sc.likelihood_ratio, WELL, window=1.12, controls="auto", **RUN | {"burn_in": 0}
    ),
}
# Ends within a batch and within a piece of the window, and blocks that are full and not.
GROWTH = [(0.05, 3), (7.77, 3), (7.77, 16), (31.03, 21), (31.04, 21), (400, 40)]


@pytest.mark.parametrize("call", CALLS)
def test_each_extension_gives_every_bit_of_an_unbroken_run(call, tmp_path):
    for length, replicas in GROWTH:
        extent = {"time": length, "replicas": replicas}
        assert CALLS[call](checkpoint=tmp_path / "run", **extent) == CALLS[call](**extent)


@pytest.fixture
def steps_taken(monkeypatch):
    """The steps of each call to the kernel."""
    advance_to, steps = loaded_block.LoadedBlock.advance_to, []

    def counting(block, stop):
        steps.append(stop - block.step)
        return advance_to(block, stop)

    monkeypatch.setattr(loaded_block.LoadedBlock, "advance_to", counting)
    return steps


@pytest.mark.parametrize(
    "before, after, steps",
    [
        ((10, 32), (25, 32), 2 * 1500),
        ((10, 32), (10, 48), 1150),
        ((10, 20), (10, 30), 1150),  # a block that gains replicas starts again
        ((10, 20), (10, 20), 0),
    ],
)
def test_only_the_new_steps_are_taken(before, after, steps, steps_taken, tmp_path):
    call = partial(CALLS["sticky, with controls"], checkpoint=tmp_path / "run")
    first = call(time=before[0], replicas=before[1])
    steps_taken.clear()
    assert call(time=after[0], replicas=after[1]).cpu_seconds >= first.cpu_seconds
    assert sum(steps_taken) == steps


def test_paths_are_extended(tmp_path):
    call = partial(sc.simulate, sc.models.cosine_ring(), eta=0.5, dt=0.01, every=7, seed=5)
    for length, replicas in GROWTH[1:]:
        extended = call(time=length, replicas=replicas, checkpoint=tmp_path / "run")
        whole = call(time=length, replicas=replicas)
        for name in ("t", "x", "y", "x_velocity", "y_velocity"):
            np.testing.assert_array_equal(getattr(extended, name), getattr(whole, name))


def test_new_replicas_may_bring_their_own_starts(tmp_path):
    call, starts = CALLS["sticky"], np.linspace(-1, 1, 40)[:, None]
    path = tmp_path / "run"
    call(time=5, replicas=20, x0=starts[:20], checkpoint=path)
    with pytest.raises(ValueError, match="x0 is"):
        call(time=5, replicas=40, x0=starts[::-1], checkpoint=path)
    longer = {"time": 9, "replicas": 40, "x0": starts}
    assert call(checkpoint=path, **longer) == call(**longer)


@pytest.mark.parametrize("length, replicas", [(5, 32), (10, 16), (20, 16), (5, 64)])
def test_a_run_does_not_shrink(length, replicas, tmp_path):
    path = tmp_path / "run"
    CALLS["sticky"](time=10, replicas=32, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="(time|replicas) is .* there.*only be extended"):
        CALLS["sticky"](time=length, replicas=replicas, checkpoint=path)
    assert path.read_bytes() == before


def test_on_an_executor(tmp_path):
    call, path = CALLS["likelihood ratio, with controls"], tmp_path / "run"
    call(time=20, replicas=16, checkpoint=path)
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        call(time=50, replicas=20, checkpoint=path, executor=executor)
        extended = call(time=300, replicas=40, checkpoint=path, executor=executor)
    assert extended == call(time=300, replicas=40)


SCRIPT = f"""
import sys
import stickycv as sc
from stickycv._runtime import checkpoint
checkpoint._INTERVAL_SECONDS = 0
sc.estimate(sc.models.double_well(), controls="auto", time=2e4, checkpoint=sys.argv[1], **{PAIR})
"""


def test_an_extension_that_was_killed_is_extended_again(tmp_path):
    def steps_done():
        return read_checkpoint(path)[1]["steps"].sum()

    call, path = CALLS["sticky, with controls"], tmp_path / "run"
    call(time=10, checkpoint=path)
    before = steps_done()
    with subprocess.Popen([sys.executable, "-c", SCRIPT, path], stderr=subprocess.PIPE) as process:
        while steps_done() < 10 * before:
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL and steps_done() < 4e6
    longer = {"time": 3e4, "replicas": 33}
    assert call(checkpoint=path, **longer) == call(**longer)


def test_neither_the_file_nor_the_memory_grows_with_the_length(tmp_path):
    path, sizes, peaks = tmp_path / "run", [], []
    for length in 100 * 2.0 ** np.arange(9):
        tracemalloc.start()
        CALLS["Green–Kubo"](time=length, replicas=16, checkpoint=path)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        sizes.append(path.stat().st_size)
    assert sizes[-1] < 1.1 * sizes[0] and peaks[-1] < 1.2 * peaks[1]  # the first may compile


@settings(derandomize=True, database=None, deadline=None)
@given(
    st.lists(st.integers(1, 10**15), min_size=2, max_size=2).map(sorted),
    st.lists(st.integers(1, 10**7), min_size=2, max_size=2).map(sorted),
)
def test_a_larger_run_needs_no_reading_that_a_smaller_one_has_dropped(steps, numbers):
    small, large = map(Marks.of_batches, steps, numbers)
    held, needed = (marks.steps(0, len(marks)).tolist() for marks in (small, large))
    assert {mark for mark in needed if mark <= small.end} <= set(held)
    assert needed[-1] == steps[1] and all(a < b for a, b in pairwise(needed))
    assert min(steps[1], 32) <= len(needed) - 1 <= 256
