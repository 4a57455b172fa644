"""The audit finds what is wrong where the run goes, and leaves a sound run alone."""

import math
import shutil
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
from stored_files import read_checkpoint

import stickycv as sc
from stickycv._runtime import audit, checkpoint, runner, worker

pytestmark = [
    pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]

RUN = {"eta": 0.05, "dt": 0.005, "time": 200, "seed": 0, "threads": 1}
LINE = sc.Model(lambda x: -x[0], lambda x: 1.0, {"x": lambda x: x[0]}, [0.0])
PLANE = sc.Model(lambda x: (-x[0], -x[1]), lambda x: (1.0, 0.0), {"u": lambda x: x[0]}, [0, 0])


def overflowing():
    """A wall beyond 0.5, which Numba loses: in 64 bits, n * n is 0."""
    n = 2**32

    def drift(x):
        return -x[0] - 10 / 2.0**64 * (n * n) * max(x[0] - 0.5, 0.0)

    return LINE.replace(drift=drift)


WALL = overflowing()
SHORT = RUN | {"time": 4, "replicas": 16}


def test_a_miscompiled_drift_gives_the_value_of_python():
    settings = RUN | {"dt": 0.02, "time": 30, "discard": 4, "replicas": 16}
    with pytest.warns(RuntimeWarning, match="drift gives .* in Python but .* Starting again"):
        result = sc.estimate(WALL, "synchronous", **settings)
    right = LINE.replace(drift=lambda x: -x[0] - 10 * max(x[0] - 0.5, 0.0))
    exact = sc.exact.grid(right, (-6, 4), eta=0.05, dt=0.02)["x"].response
    assert abs(result["x"].value - exact) < 4 * result["x"].stderr < (1 - exact) / 2
    assert result.settings["in_python"] == ["drift"]


@pytest.mark.parametrize("x0, y0", [(2, -9), (-9, 2)])
def test_one_step_of_either_copy_is_audited(x0, y0):
    with pytest.warns(RuntimeWarning, match="drift gives"):
        paths = sc.simulate(WALL, "synchronous", eta=0, dt=0.01, time=0.01, x0=[x0], y0=[y0])
    assert abs(paths.x - paths.y)[0, 1, 0] == pytest.approx(11 * 0.99 - 0.01 * 15)


def test_evaluate_is_audited():
    points = np.linspace(-100, 0.6, 1000)[:, None]  # only the last is beyond the wall
    with pytest.warns(RuntimeWarning, match="drift gives"):
        assert WALL.evaluate(points).drift[-1, 0] == pytest.approx(-1.6)


def test_an_executor_is_audited():
    with pytest.warns(RuntimeWarning, match="drift gives"):
        local = sc.estimate(WALL, "synchronous", **SHORT)
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        with pytest.warns(RuntimeWarning, match="drift gives"):
            assert sc.estimate(WALL, "synchronous", executor=executor, **SHORT) == local


def test_the_work_of_miscompiled_code_is_not_resumed(tmp_path, monkeypatch):
    def interrupt(fraction):
        if fraction > 0.5:
            raise KeyboardInterrupt

    path = tmp_path / "run"
    with monkeypatch.context() as unseen, pytest.raises(KeyboardInterrupt):
        unseen.setattr(audit.Audit, "inspect", lambda *_: None)
        unseen.setattr(runner, "_LOCAL_SECONDS", 0)
        sc.estimate(WALL, "synchronous", checkpoint=path, progress=interrupt, **SHORT)
    assert 400 < read_checkpoint(path)[1]["steps"][0] < 800
    with pytest.warns(RuntimeWarning, match="Starting again"):
        unbroken = sc.estimate(WALL, "synchronous", **SHORT)
        assert sc.estimate(WALL, "synchronous", checkpoint=path, **SHORT) == unbroken
        monkeypatch.setattr(worker.Worker, "advance", None)  # now there is nothing left to do
        assert sc.estimate(WALL, "synchronous", checkpoint=path, **SHORT) == unbroken


def swirl(x):
    w = 3 * np.exp(-(x[0] ** 2 + x[1] ** 2) / 8)
    return -x[0] - w * x[1], -x[1] + w * x[0]


SWIRL = PLANE.replace(drift=swirl, x0=[15, 15])
KUBO = {"window": 6, "dt": 0.005, "time": 200, "seed": 0}


def test_a_swirl_far_from_the_start_is_no_gradient():
    with pytest.raises(ValueError, match="gradient"):
        sc.green_kubo(SWIRL, **KUBO)
    found = sc.likelihood_ratio(SWIRL, **KUBO | {"burn_in": 10, "time": 2000})["u"]
    assert abs(found.value - 0.230) < 4 * found.stderr + 0.005  # the time step's share


def test_a_fault_that_is_reached_late_is_found_however_the_run_is_cut(tmp_path, monkeypatch):
    late = {"window": 1e-3, "dt": 1e-6, "time": 8, "x0": [150, 150], "replicas": 2, "seed": 0}
    path, messages = tmp_path / "run", set()
    monkeypatch.setattr(checkpoint, "_INTERVAL_SECONDS", 0)
    with ThreadPoolExecutor(1) as executor:
        for how in ({}, {"checkpoint": path}, {"checkpoint": path}, {"executor": executor}):
            with pytest.raises(ValueError, match="gradient") as refusal:
                sc.green_kubo(SWIRL, **late, **how)
            messages.add(str(refusal.value))
    assert len(messages) == 1
    assert 10**6 < read_checkpoint(path)[1]["steps"][0] < 4 * 10**6


def test_a_shear_that_lies_wholly_in_a_jump_is_no_gradient():
    sheared = PLANE.replace(drift=lambda x: (np.where(x[1] > 0.3, 1.0, -1.0) - x[0], -x[1]))
    with pytest.raises(ValueError, match="gradient"):
        sc.green_kubo(sheared, **KUBO)


def test_particles_that_differ_only_far_from_the_start():
    def drift(x):
        return -x[0] - np.exp(-(x[0] ** 2)), -x[1]

    model = PLANE.replace(
        drift=drift, observables={"sum": lambda x: x[0] + x[1]}, x0=[99, 99], particle_dim=1
    )
    with pytest.raises(ValueError, match="drift depends on their labels"):
        sc.estimate(model, "matched", **RUN)


@pytest.mark.parametrize("limit", [1, 4])
def test_a_write_to_x_is_refused_however_rare(limit):
    def clamps(x):
        if x[0] > limit / 1.5:
            x[0] = limit / 1.5
        if x[0] < -limit / 1.5:
            x[0] = -limit / 1.5
        return -2 * x[0]

    with pytest.raises(ValueError, match="must not change its input"):
        sc.estimate(LINE.replace(drift=clamps), "synchronous", **RUN)


def test_randomness_away_from_the_start_is_refused():
    rng = np.random.default_rng(0)
    kicked = LINE.replace(drift=lambda x: -x[0] + (rng.random() if x[0] > 1 else 0.0))
    with pytest.raises(ValueError, match="drift must depend on x alone, but two calls at"):
        sc.estimate(kicked, "synchronous", **SHORT)


def rough(x):
    """The gradient of a potential with ridges along a circle and along x₁ = 0.3."""
    r = np.sqrt(x[0] ** 2 + x[1] ** 2)
    pull = np.where(r > 1, 3.0, 0.5)
    return -pull * x[0] - np.where(x[0] / 0.1 >= 3, 2.0, -2.0), -pull * x[1]


AWKWARD = {
    "edge": lambda x: (x[0] / 0.1 >= 3) * 1.0,  # compiled, 0.3 / 0.1 is 3; in Python it is less
    "cancels": lambda x: (x[0] + 1e4) * (x[0] - 1e4) + 1e8,
    "overflows in Python": lambda x: 1 / (1 + math.exp(-1000 * x[1])),
}


@pytest.mark.parametrize(
    "build, dt",
    [
        (lambda: PLANE.replace(drift=rough, observables=AWKWARD, x0=[0.3, 0]), 0.01),
        (sc.models.cosine_wells, 0.01),
        (lambda: sc.models.lennard_jones(particles=5), 1e-4),
    ],
)
def test_many_inspections_of_a_sound_model_raise_no_alarm_and_change_no_bit(build, dt, monkeypatch):
    model, settings = build(), {"window": 16 * dt, "dt": dt, "time": 2e4 * dt, "replicas": 16}
    usual = sc.green_kubo(model, seed=0, **settings)
    monkeypatch.setattr(audit.Audit, "next_inspection", lambda _, first, step: step + -step % 20)
    assert sc.green_kubo(model, seed=0, **settings) == usual
    assert not usual.settings["in_python"]


def test_a_finished_checkpoint_of_format_1_is_audited(tmp_path):
    """Release 0.2.0 made it, and did not see the swirl."""
    path = shutil.copy(Path(__file__).parent / "fixtures" / "checkpoint-1-swirl.npz", tmp_path)
    with pytest.raises(ValueError, match="gradient"):
        sc.green_kubo(SWIRL, checkpoint=path, **KUBO | {"time": 20, "replicas": 2})
