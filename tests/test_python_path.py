"""Whole runs of models that cannot be compiled."""

import re
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.lj import LennardJones
from scipy import sparse

import stickycv as sc
from stickycv._compiler import Evaluator, compile_model
from stickycv._runtime import runner, slowdown

pytestmark = pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")

HARMONIC = sc.models.harmonic_shear()
RUN = {"eta": 0.5, "dt": 0.125, "time": 8, "replicas": 19, "seed": 0}


class Field:
    """Like a force field, it is given the positions first, and then asked for the forces."""

    def __init__(self):
        self.matrix, self.calls, self.hook = -sparse.eye_array(2).tocsr(), 0, None

    def __call__(self, x):
        self.positions, self.calls = x, self.calls + 1
        if self.hook:
            self.hook(x)
        return self.matrix @ self.positions


FIELD = Field()
SLOW = HARMONIC.replace(drift=FIELD)


@pytest.fixture(autouse=True)
def a_fresh_field():
    FIELD.__init__()


def test_it_gives_the_same_answer_and_says_so(tmp_path):
    slow, fast = (sc.estimate(model, **RUN) for model in (SLOW, HARMONIC))
    np.testing.assert_allclose(slow["covariance"].per_replica, fast["covariance"].per_replica)
    assert slow.settings["in_python"] == slow.settings["lane_by_lane"] == ["drift"]
    assert not slow.vectorized and "in plain Python: drift" in str(slow)
    assert slow.note in str(slow) and "Field.__call__ assigns" in slow.note and not fast.note
    assert re.match(r"Up to [\d,.]+ times slower", slow.note)
    slow.save(tmp_path / "result")
    assert sc.load(tmp_path / "result").note == slow.note


def test_the_note_gives_the_cost_of_a_step_over_that_of_an_idle_one(monkeypatch):
    monkeypatch.setattr(slowdown, "_seconds_for_the_rest", lambda _: 1e-9)
    slow = sc.estimate(SLOW, **RUN)
    factor, steps = float(slow.note.split()[2].replace(",", "")), 2 * 64  # of two blocks
    assert factor == pytest.approx(slow.cpu_seconds / steps / 1e-9, rel=0.05)  # it has two digits


def test_every_form_can_be_forced_into_python():
    functions = sc.models.lennard_jones(particles=3)._functions
    forced = functions._replace(in_python=frozenset(functions.by_role()))
    assert compile_model(forced).in_python == tuple(functions.by_role())
    points = np.random.default_rng(0).uniform(-3, 3, (21, 6))
    found, expected = (Evaluator(f)(points) for f in (forced, functions))
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_checkpoint_resumes_and_knows_its_model(tmp_path, monkeypatch):
    def interrupt(fraction):
        if fraction > 0:
            raise KeyboardInterrupt

    whole, path = sc.estimate(SLOW, **RUN), tmp_path / "run"
    monkeypatch.setattr(runner, "_LOCAL_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        sc.estimate(SLOW, checkpoint=path, progress=interrupt, **RUN)
    assert sc.estimate(SLOW, checkpoint=path, **RUN) == whole
    FIELD.matrix *= 1.001
    with pytest.raises(ValueError, match="drift differs"):
        sc.estimate(SLOW, checkpoint=path, **RUN)
    assert sc.estimate(SLOW, **RUN) != whole


def test_a_buffer_is_no_reason_to_refuse_a_checkpoint(tmp_path):
    buffer = np.zeros(2)
    model = HARMONIC.replace(drift=lambda x: np.negative(x, out=buffer))
    first, again = (sc.estimate(model, checkpoint=tmp_path / "run", **RUN) for _ in range(2))
    assert first == again and first.settings["in_python"]


def test_executors_and_threads_share_no_call():
    whole = sc.estimate(SLOW, **RUN)
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        assert sc.estimate(SLOW, executor=executor, **RUN) == whole
    FIELD.hook = lambda x: time.sleep(1e-5)  # invites another thread to replace the positions
    with ThreadPoolExecutor(2) as executor:
        runs = [executor.submit(sc.estimate, SLOW, **RUN) for _ in range(2)]
        assert [run.result() for run in runs] == [whole, whole]
        FIELD.hook, FIELD.lock = None, threading.Lock()
        with pytest.raises(TypeError, match="cannot be sent to the executor"):
            sc.estimate(SLOW, executor=executor, **RUN)
    del FIELD.lock


def test_an_exception_arrives_with_its_cause():
    def fail(x):
        if threading.current_thread() is not threading.main_thread() and x[0] < 0:
            raise KeyError("no such bond")

    FIELD.hook = fail
    with pytest.raises(ValueError, match=r"drift \(fail, line .* x = \[-.*no such bond") as caught:
        sc.estimate(SLOW, **RUN)
    assert isinstance(caught.value.__cause__, KeyError)


def test_a_late_write_to_x_is_refused():
    def clamp(x):
        if threading.current_thread() is not threading.main_thread() and x[0] < -1:
            x[0] = -1.0

    FIELD.hook = clamp
    with pytest.raises(ValueError, match="drift must not change its input"):
        sc.estimate(SLOW, **RUN)


def test_a_result_that_changes_its_shape_is_refused():
    model = HARMONIC.replace(drift=lambda x: FIELD(x) if x[0] < 1e6 else 0.0)
    with pytest.raises(ValueError, match="drift must return a vector of length 2"):
        Evaluator(model._functions)(np.array([[1.0, 0], [1e7, 0]]))


def test_a_step_makes_one_call_for_each_copy_in_use():
    def calls(steps):
        FIELD.calls = 0
        sc.estimate(SLOW, "synchronous", **RUN | {"time": steps * RUN["dt"]})
        return FIELD.calls

    calls(1)
    per_step = (calls(600) - calls(100)) / 500  # the checks cost about the same at any length
    assert per_step == pytest.approx(2 * RUN["replicas"], rel=0.02)


def test_a_force_field_from_ase():
    """Two free atoms and one at the origin, in a plane, are the package's own cluster."""
    own = sc.models.lennard_jones(particles=2, sigma=1.0, L=50)
    atoms = Atoms("Ar3", calculator=LennardJones(sigma=1.0, epsilon=1.0, rc=100))

    def forces(x):
        atoms.positions[1:, :2] = x.reshape(2, 2)
        return atoms.get_forces()[1:, :2].ravel()

    run = {"eta": 20, "dt": 1e-4, "time": 0.02, "replicas": 2, "seed": 0}
    found, expected = (
        sc.estimate(m, "synchronous", **run) for m in (own.replace(drift=forces), own)
    )
    assert found.settings["in_python"] == ["drift"]
    for name in own.observables:
        np.testing.assert_allclose(found[name].per_replica, expected[name].per_replica, rtol=1e-6)
