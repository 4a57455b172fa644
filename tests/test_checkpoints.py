"""A run outlives a failing disk and a shortage of memory, and older checkpoints resume."""

import errno
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import stickycv as sc
from stickycv._runtime import checkpoint, files, memory, runner

pytestmark = pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")

FIXTURES = Path(__file__).parent / "fixtures"
MODEL = sc.models.harmonic_shear()
RUN = {"eta": 0.5, "dt": 0.01, "time": 30, "burn_in": 1, "replicas": 3, "seed": 1}

# With several observables the order of the sums matters.
TWO = MODEL.replace(observables={**MODEL.observables, "first": lambda x: x[0]})
CALLS = {
    "sticky": lambda **more: sc.estimate(TWO, "sticky", **RUN, **more),
    "likelihood": lambda **more: sc.likelihood_ratio(
        TWO, window=1.6, **{k: v for k, v in RUN.items() if k != "eta"}, **more
    ),
}


@pytest.mark.parametrize("version, call", [(1, "sticky"), (1, "likelihood"), (2, "sticky")])
def test_each_format_resumes_in_the_middle_of_a_batch(version, call, tmp_path):
    path = Path(shutil.copy(FIXTURES / f"checkpoint-{version}-{call}.npz", tmp_path))
    header, arrays = files.read(path, "checkpoint")
    assert header["format"] == version and 1000 < arrays["steps"][0] < 3000
    resumed, unbroken = CALLS[call](checkpoint=path), CALLS[call]()
    for name, found in resumed.items():  # up to rounding, which differs between processors
        np.testing.assert_allclose(found.running, unbroken[name].running, rtol=1e-7)
        assert found.summand_variance == pytest.approx(unbroken[name].summand_variance)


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
    assert files.read(tmp_path / "run", "checkpoint")[1]["steps"][0] == 3100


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
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    with pytest.raises(ValueError, match="0.80 GB that the container or job leaves"):
        sc.estimate(MODEL, progress=lambda _: pytest.fail("it started"), **BIG)
