"""A run outlives a failing disk and a shortage of memory, and older checkpoints resume."""

import errno
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from stored_files import read_checkpoint

import stickycv as sc
from stickycv._runtime import checkpoint, limits, runner
from stickycv._storage import files

pytestmark = pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")

FIXTURES = Path(__file__).parent / "fixtures"
MODEL = sc.models.harmonic_shear()
RUN = {"eta": 0.5, "dt": 0.01, "time": 30, "burn_in": 1, "replicas": 3, "seed": 1}

# With several observables the order of the sums matters.
TWO = MODEL.replace(observables={**MODEL.observables, "first": lambda x: x[0]})
WELL = sc.models.double_well()
UNFORCED = {name: value for name, value in RUN.items() if name != "eta"} | {"window": 1.6}
CALLS = {
    "sticky": partial(sc.estimate, TWO, "sticky", **RUN),
    "likelihood": partial(sc.likelihood_ratio, TWO, **UNFORCED),
    "sticky-auto": partial(sc.estimate, WELL, "sticky", controls="auto", **RUN),
    "kubo-auto": partial(sc.green_kubo, WELL, controls="auto", **UNFORCED),
}
STORED = [
    *((1, call) for call in ("sticky", "likelihood")),
    *((2, call) for call in CALLS),
    *((3, call) for call in ("sticky-auto", "likelihood")),
]


def unfinished(version, call, folder):
    path = Path(shutil.copy(FIXTURES / f"checkpoint-{version}-{call}.npz", folder))
    header, arrays = read_checkpoint(path)
    assert header["format"] == version and 1000 < arrays["steps"][0] < 3000
    return path


def assert_same_sums(resumed, unbroken):
    """Up to rounding, which differs between processors. Older batches give other error bars."""
    for part in (lambda result: result, lambda result: result.half_window or result.nemd):
        ours, theirs = (part(result.uncontrolled or result) or {} for result in (resumed, unbroken))
        assert ours.keys() == theirs.keys()
        for name, found in ours.items():
            np.testing.assert_allclose(found.per_replica, theirs[name].per_replica, rtol=1e-7)
            assert found.summand_variance == pytest.approx(theirs[name].summand_variance)


@pytest.mark.parametrize("version, call", STORED)
def test_each_format_resumes_in_the_middle_of_a_batch_and_is_extended(version, call, tmp_path):
    path = unfinished(version, call, tmp_path)
    for extent in ({}, {"time": 100}, {"time": 100, "replicas": 20}):
        assert_same_sums(CALLS[call](checkpoint=path, **extent), CALLS[call](**extent))


@pytest.mark.parametrize("version, call", [case for case in STORED if "auto" not in case[1]])
def test_the_running_estimate_of_each_format_is_that_of_shorter_runs(version, call, tmp_path):
    found = CALLS[call](checkpoint=unfinished(version, call, tmp_path))["covariance"]
    shorter = [CALLS[call](time=time)["covariance"].value for time in found.times]
    np.testing.assert_allclose(found.running, shorter, rtol=1e-7)


@pytest.mark.parametrize(
    "call, name, plain, controlled",
    [
        ("likelihood", "first", (-0.31871103, 0.089363187), (-0.31871103, 0.089363187)),
        ("kubo-auto", "position", (0.68248638, 0.13110905), (0.78818984, 0.033280486)),
        ("sticky-auto", "position", (0.94325634, 0.20374893), (0.81864887, 0.052117836)),
    ],
)
def test_format_2_ends_as_its_own_release_did(call, name, plain, controlled, tmp_path):
    """Each pair is a value and its error bar, from release 0.3.0.

    The controlled ones were expected to match to rounding too. They miss by up to 0.45 error bars,
    as three replicas are now cut into other folds, and their tolerance was chosen afterwards.
    """
    result = CALLS[call](checkpoint=unfinished(2, call, tmp_path))
    found = (result.uncontrolled or result)[name]
    assert (found.value, found.stderr) == pytest.approx(plain, rel=1e-6)
    assert result[name].value == pytest.approx(controlled[0], abs=controlled[1])
    assert result[name].stderr == pytest.approx(controlled[1], rel=0.1)


def test_what_an_old_checkpoint_never_held_is_left_out(tmp_path):
    result = CALLS["likelihood"](checkpoint=unfinished(2, "likelihood", tmp_path))
    assert result.means is None and result.lags == pytest.approx([0.8, 1.6])
    assert result.curve["first"][1] == pytest.approx(result["first"].value)


def test_paths_in_format_2(tmp_path):
    run = {name: value for name, value in RUN.items() if name != "burn_in"}
    call = partial(sc.simulate, sc.models.cosine_ring(), every=100, **run)
    resumed, unbroken = call(checkpoint=unfinished(2, "paths", tmp_path)), call()
    for name in ("x", "y", "x_velocity", "y_velocity"):
        np.testing.assert_allclose(getattr(resumed, name), getattr(unbroken, name), atol=1e-6)


@pytest.fixture
def disk(monkeypatch):
    """Call it with a rule that says which writes, counted from 1, fail."""
    write, count = files.write, []
    monkeypatch.setattr(checkpoint, "_RETRY_SECONDS", (0, 0))

    def fail_when(rule):
        def writing(*arguments):
            count.append(None)
            if rule(len(count)):
                raise OSError(errno.ENOSPC, "No space left on device")
            write(*arguments)

        monkeypatch.setattr(files, "write", writing)
        return count

    return fail_when


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_write_that_fails_once_is_tried_again(disk, tmp_path):
    disk(lambda n: n % 2)
    assert sc.estimate(MODEL, checkpoint=tmp_path / "run", **RUN) == sc.estimate(MODEL, **RUN)
    assert read_checkpoint(tmp_path / "run")[1]["steps"][0] == 3100


def test_a_disk_that_fills_up_costs_one_warning_and_not_the_result(disk, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_INTERVAL_SECONDS", 0)
    monkeypatch.setattr(runner, "_LOCAL_SECONDS", 0)
    disk(lambda n: n > 3)
    with pytest.warns(RuntimeWarning, match="No space left.*goes on") as caught:
        result = sc.estimate(MODEL, checkpoint=tmp_path / "run", **RUN)
    assert [warning.category for warning in caught].count(RuntimeWarning) == 1
    assert result == sc.estimate(MODEL, **RUN)
    disk(lambda n: False)
    assert sc.estimate(MODEL, checkpoint=tmp_path / "run", **RUN) == result


def test_a_finished_checkpoint_is_only_read(disk, tmp_path):
    result = sc.estimate(MODEL, checkpoint=tmp_path / "run", **RUN)
    attempts = disk(lambda n: True)
    assert sc.estimate(MODEL, checkpoint=tmp_path / "run", **RUN) == result
    assert not attempts


BIG = {"eta": 0.1, "dt": 0.01, "time": 1e6, "replicas": 100_000}  # about 1 GB


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_memory_guard_knows_the_address_space_limit():
    script = f"""
import resource, stickycv as sc
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 8 * 10**8, resource.RLIM_INFINITY))
sc.estimate(sc.models.harmonic_shear(), progress=lambda _: exit("it started"), **{BIG})
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "ValueError: replicas=100,000" in done.stderr and "ulimit -v" in done.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="has no cgroups")
@pytest.mark.parametrize(
    "line, file",
    [("0::/job/step", "job/memory.max"), ("4:memory:/job/step", "memory/memory.limit_in_bytes")],
)
def test_the_memory_guard_knows_the_limit_of_any_group_above(line, file, tmp_path, monkeypatch):
    for name, text in {"cgroup": line, "job/step/memory.max": "max", file: "800000000"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    with pytest.raises(ValueError, match="0.80 GB that the container or job leaves"):
        sc.estimate(MODEL, progress=lambda _: pytest.fail("it started"), **BIG)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_checkpoint_reopens_within_the_memory_that_made_it(tmp_path):
    """The paths fill 320 MB, and the limit leaves 2.4 times that."""
    script = """
import resource, sys, stickycv as sc
run = dict(eta=0.1, dt=0.01, replicas=32, threads=1, seed=0)
sc.simulate(sc.models.harmonic_shear(), time=1, **run)
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 768 * 10**6, resource.RLIM_INFINITY))
for _ in range(2):
    print(sc.simulate(sc.models.harmonic_shear(), time=3125, checkpoint=sys.argv[1], **run).x.sum())
"""
    path = tmp_path / "run"
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    path.unlink()
    assert done.returncode == 0, done.stderr
    written, reopened = done.stdout.split()
    assert written == reopened


@pytest.mark.parametrize(
    "line, texts, cores",
    [
        ("0::/job/step", {"job/step/cpu.max": "max 100000", "job/cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("2:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "50", "cpu/cpu.cfs_period_us": "100"}, 1),
        ("2:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 64),
    ],
)
def test_the_default_threads_keep_to_a_quota(line, texts, cores, tmp_path, monkeypatch):
    for name, text in {"cgroup": line, **texts}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert runner.thread_count(None) == cores
