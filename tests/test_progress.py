"""Progress bars where someone is watching, and interrupts that stop a run."""

import io
import sys
import time
import tracemalloc

import pytest
from jupyter_client.manager import start_new_kernel

import stickycv as sc

MODEL = sc.models.harmonic_shear()


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def write(self, text):
        if "remaining" in text:
            raise KeyboardInterrupt(text)
        return super().write(text)


def test_a_terminal_gets_a_bar_with_the_time_remaining(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    with pytest.raises(KeyboardInterrupt, match=r"%\|.*remaining"):
        sc.estimate(MODEL, eta=0.1, dt=0.01, time=1e7, threads=1)


@pytest.mark.parametrize("front_end", [True, False], ids=["jupyter", "book"])
def test_a_notebook_is_interrupted_and_lives_on(front_end):
    manager, client = start_new_kernel(startup_timeout=300)
    run = "sc.estimate(sc.models.harmonic_shear(), eta=0.5, dt=0.01, time={}, threads=1)"
    try:
        client.execute_interactive("import stickycv as sc;" + run.format(200), timeout=300)
        cell = f"try: {run.format(1e9)}\nexcept KeyboardInterrupt: stopped = True"
        request = client.execute(cell, allow_stdin=front_end)
        time.sleep(4)
        manager.interrupt_kernel()
        printed = ""
        while True:
            message = client.get_iopub_msg(timeout=60)
            if message["parent_header"].get("msg_id") == request:
                printed += message["content"].get("text", "")
                if message["content"].get("execution_state") == "idle":
                    break
        assert "remaining" in printed if front_end else printed == ""
        cell = f"assert stopped; {run.format(200)}"
        assert client.execute_interactive(cell, timeout=60)["content"]["status"] == "ok"
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def test_a_log_gets_nothing_unless_it_asks(capsys):
    sc.estimate(MODEL, eta=0.5, dt=0.01, time=200, seed=0, progress=True)
    assert "100%" in capsys.readouterr().err
    with sc._runtime.progress.reporter(None, 0.0) as show:
        time.sleep(2.2)  # past the delay before a bar appears
        show(0.5)
    assert capsys.readouterr() == ("", "")


def test_memory_does_not_grow_with_the_run():
    peaks = []
    for length in (1e3, 1e3, 1e5):  # the first compiles
        tracemalloc.start()
        sc.estimate(MODEL, eta=0.5, dt=0.01, time=length, replicas=16, seed=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
