"""Replica i depends on the seed and on i alone: not on threads, workers or interruptions."""

import os
import signal
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context

import numba
import numpy as np
import pytest
from distributed import Client, LocalCluster
from stored_files import read_checkpoint

import stickycv as sc
from stickycv import couplings
from stickycv._runtime import runner
from stickycv._runtime.job import Job
from stickycv._runtime.planning import plan
from stickycv.recorders import Differences

pytestmark = pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")

CLUSTER = sc.models.lennard_jones(particles=5)
RUN = {"dt": 1e-4, "time": 0.5, "burn_in": 0.0301, "replicas": 35, "seed": 5}


def measure(method, **changes):
    if method in ("green_kubo", "likelihood_ratio"):
        return getattr(sc, method)(CLUSTER, window=0.02, **RUN | changes)
    return sc.estimate(CLUSTER, method, eta=3, discard=0.0207, relabel_every=90, **RUN | changes)


def interrupt_at(share):
    def progress(fraction):
        if fraction > share:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize(
    "method", ["sticky", "hybrid", "particlewise", "matched", "green_kubo", "likelihood_ratio"]
)
def test_the_bits_do_not_depend_on_how_the_run_is_cut(method, tmp_path, monkeypatch):
    whole = measure(method, threads=1)
    assert measure(method, threads=3) == whole
    with ThreadPoolExecutor(2) as executor:
        assert measure(method, executor=executor) == whole
    few = measure(method, replicas=3)
    np.testing.assert_array_equal(few["tilt"].per_replica, whole["tilt"].per_replica[:3])

    monkeypatch.setattr(runner, "_LOCAL_SECONDS", 0)
    path = tmp_path / "run"
    for share in (0, 0.05, 0.3):
        with pytest.raises(KeyboardInterrupt):
            measure(method, checkpoint=path, progress=interrupt_at(share), threads=1)
    assert measure(method, checkpoint=path) == whole


@pytest.mark.parametrize("name", ["double_well", "harmonic_shear", "cosine_wells"])
def test_a_replica_does_not_feel_whether_its_neighbours_are_together(name):
    # Alone, a pair that is together takes the kernel's short cuts. In company it seldom does.
    model, settings = getattr(sc.models, name)(), {"eta": 0.3, "dt": 0.005, "time": 500, "seed": 0}
    alone, in_company = (sc.estimate(model, replicas=n, **settings) for n in (1, 16))
    assert 0 < alone.fraction_apart < 0.5
    for one, other in zip(alone.values(), in_company.values(), strict=True):
        assert one.per_replica[0] == other.per_replica[0]


def test_paths_resume_and_run_on_an_executor(tmp_path, monkeypatch):
    settings = {"eta": 3, "dt": 1e-4, "time": 0.5, "every": 7, "replicas": 19, "seed": 5}
    whole, path = sc.simulate(CLUSTER, "matched", **settings), tmp_path / "run"
    monkeypatch.setattr(runner, "_LOCAL_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        sc.simulate(CLUSTER, "matched", checkpoint=path, progress=interrupt_at(0.3), **settings)
    assert 0 < steps_done(path) < 2 * 4998
    with ThreadPoolExecutor(2) as executor:
        resumed = sc.simulate(CLUSTER, "matched", checkpoint=path, executor=executor, **settings)
    np.testing.assert_array_equal([resumed.x, resumed.y], [whole.x, whole.y])
    del settings["every"]
    with pytest.raises(ValueError, match="every is 7 there"):
        sc.estimate(CLUSTER, "matched", checkpoint=path, **settings)


def closure_model(stiffness):
    def drift(x):
        return -stiffness * x[0] ** 3

    return sc.Model(drift, lambda x: 1.0, {"x": lambda x: x[0]}, [0])


def test_a_process_pool():
    settings = {"eta": 0.1, "dt": 0.01, "time": 100, "seed": 0}
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        remote = sc.estimate(closure_model(2), executor=executor, **settings)
    assert remote == sc.estimate(closure_model(2), **settings)


def test_dask_with_a_worker_killed_on_the_way(tmp_path):
    def kernels():
        from stickycv._compiler import compiling
        from stickycv._runtime import kernel

        return [id(item) for item in compiling._cache.values() if isinstance(item, kernel.Kernel)]

    settings = {"eta": 0.1, "dt": 0.01, "time": 5e4, "replicas": 64, "seed": 0}
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        victims, fractions = list(client.run(os.getpid).values())[:1], []

        def progress(fraction):
            fractions.append(fraction)
            if fraction > 0 and victims:
                assert fraction < 1
                os.kill(victims.pop(), signal.SIGKILL)

        executor, path = client.get_executor(), tmp_path / "run"
        remote = sc.estimate(
            closure_model(2), executor=executor, progress=progress, checkpoint=path, **settings
        )
        compiled = client.run(kernels)
        sc.estimate(closure_model(2), executor=executor, **settings | {"eta": 0.2, "time": 10})
        assert max(map(len, compiled.values())) == 1
        for worker, now in client.run(kernels).items():
            assert len(now) <= 1 and set(compiled.get(worker, [])) <= set(now)
    assert not victims and fractions == sorted(fractions) and fractions[-1] == 1
    assert remote == sc.estimate(closure_model(2), **settings)
    assert remote == sc.estimate(closure_model(2), checkpoint=path, **settings)


def test_interrupting_one_of_two_equal_calls_on_dask_leaves_the_other():
    model = sc.models.harmonic_shear()
    settings = {"eta": 0.1, "dt": 0.01, "time": 1e4, "replicas": 64, "seed": 0}
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with LocalCluster(n_workers=1, threads_per_worker=1, protocol="tcp", **options) as cluster:
        with Client(cluster) as client:
            remote = partial(sc.estimate, model, executor=client.get_executor(), **settings)
            interrupted = []

            def start_and_interrupt_a_twin(fraction):
                if not interrupted:
                    with pytest.raises(KeyboardInterrupt):
                        remote(progress=interrupt_at(-1))
                    interrupted.append(True)

            found = remote(progress=start_and_interrupt_a_twin)
            with pytest.raises(KeyboardInterrupt):
                remote(progress=interrupt_at(-1))
            assert interrupted and remote() == found == sc.estimate(model, **settings)


def test_a_worker_with_another_version_is_refused(monkeypatch):
    monkeypatch.setattr(runner, "__version__", "0.0.1")  # a spawned worker has the true one
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        with pytest.raises(ValueError, match=f"has stickycv {sc.__version__}.*has 0.0.1"):
            sc.estimate(closure_model(2), executor=executor, eta=0.1, dt=0.01, time=1)


SCRIPT = """
import sys
import stickycv as sc
from stickycv._runtime import checkpoint
checkpoint._INTERVAL_SECONDS = 0  # so that a kill is likely to land in a write
sc.estimate(sc.models.harmonic_shear(), eta=0.1, dt=0.01, time=1e5, seed=1, checkpoint=sys.argv[1])
"""


def steps_done(path):
    return read_checkpoint(path)[1]["steps"].sum() if path.exists() else 0


def test_a_run_survives_kill_and_ctrl_c(tmp_path):
    path = tmp_path / "run"
    for how in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        before = steps_done(path)
        with subprocess.Popen(
            [sys.executable, "-c", SCRIPT, path],
            stderr=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            while steps_done(path) == before:  # every read must find a whole file
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.01)
            process.send_signal(how)
            process.communicate()
        assert process.returncode == -how and before < steps_done(path) < 2e7
    settings = {"eta": 0.1, "dt": 0.01, "time": 1e5, "seed": 1}
    model = sc.models.harmonic_shear()
    assert sc.estimate(model, checkpoint=path, **settings) == sc.estimate(model, **settings)


def test_two_calls_at_once_do_not_race_to_pickle_a_compiled_function(monkeypatch):
    """Numba checks that the function has no identifier, makes one, and checks again."""
    make_identifier, together = uuid.uuid4, threading.Barrier(2)

    def slowly():
        time.sleep(0.2)
        return make_identifier()

    method = replace(couplings.choose("sticky", "drift", 1000), step=numba.njit(lambda: None))
    process, extent, *_ = plan(sc.models.double_well(), method, dt=0.1, time=1, replicas=1, seed=0)
    job = Job(process, Differences(), extent, Differences().marks(process, extent))
    monkeypatch.setattr(uuid, "uuid4", slowly)

    def pack(_):
        together.wait()
        return runner._pack(job)

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(pack, range(2))
    assert first == second
