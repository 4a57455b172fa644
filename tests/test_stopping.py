"""A process that is told to end saves its work, and waits for nothing else."""

import signal
import subprocess
import sys

import pytest
from stored_files import read_checkpoint

import stickycv as sc

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def run_script(script, *arguments):
    # A shell's background job, such as this test run may be, inherits a deaf ear for SIGINT.
    opening = """
import signal, sys, threading, stickycv as sc
signal.signal(signal.SIGINT, signal.default_int_handler)
run = dict(eta=0.1, dt=0.01, time=1e9, replicas=16, seed=0)
"""
    command = [sys.executable, "-c", opening + script, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def test_sigterm_saves_the_checkpoint_and_still_ends_the_process(tmp_path):
    script = """
sc._runtime.checkpoint._INTERVAL_SECONDS = 1e9
seen = set()
def progress(done):
    seen.add(done)
    if len(seen) == 6:
        print(round(done * 1e11), flush=True)
        signal.raise_signal(signal.SIGTERM)
try:
    sc.estimate(sc.models.harmonic_shear(), checkpoint=sys.argv[1], progress=progress, **run)
except KeyboardInterrupt:
    print("it lived on")
"""
    done = run_script(script, tmp_path / "run")
    assert done.returncode == -signal.SIGTERM and not done.stderr
    assert read_checkpoint(tmp_path / "run")[1]["steps"][0] == int(done.stdout)


@pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")
@pytest.mark.parametrize("handler", [signal.SIG_DFL, lambda *_: None])
def test_the_programs_handler_of_sigterm_is_kept(handler, tmp_path):
    run = {"eta": 0.1, "dt": 0.01, "time": 1, "checkpoint": tmp_path / "run"}
    before, during = signal.signal(signal.SIGTERM, handler), set()
    try:
        sc.estimate(
            sc.models.harmonic_shear(),
            progress=lambda _: during.add(signal.getsignal(signal.SIGTERM)),
            **run,
        )
        assert signal.getsignal(signal.SIGTERM) == handler
        assert (during == {handler}) == callable(handler)
    finally:
        signal.signal(signal.SIGTERM, before)


@pytest.mark.parametrize("slow", ["kernel_for", "Audit.inspect"])
def test_after_ctrl_c_the_process_waits_for_no_compilation_and_no_audit(slow):
    script = f"""
def never_ends(*_):
    signal.raise_signal(signal.SIGINT)
    threading.Event().wait()
sc._runtime.worker.{slow} = never_ends
sc.estimate(sc.models.harmonic_shear(), **run)
"""
    assert run_script(script).returncode == -signal.SIGINT
