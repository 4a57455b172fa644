"""Writing a file loses nothing, and reading one blames it only for its own faults."""

import errno
import os
import shutil
import signal
import stat
import subprocess
import sys
import tracemalloc
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import stickycv as sc

SOURCE = Path(__file__).parent / "fixtures" / "result-1.npz"
RESULT = sc.load(SOURCE)
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files and signals")


@posix
def test_the_next_save_removes_the_draft_of_a_terminated_one(tmp_path):
    path = Path(shutil.copy(SOURCE, tmp_path))
    script = """
import os, signal, sys, stickycv
os.fsync = lambda _: signal.raise_signal(signal.SIGTERM)
stickycv.load(sys.argv[1]).nemd.save(sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -signal.SIGTERM
    assert sc.load(path) == RESULT
    RESULT.save(path)
    assert list(tmp_path.iterdir()) == [path]


@posix
def test_saves_to_one_path_at_once_all_succeed(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(RESULT.save, [tmp_path / "result"] * 24))
    assert [sc.load(path) for path in tmp_path.iterdir()] == [RESULT]


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_save_keeps_the_mode_and_a_link(tmp_path, mode):
    path, link = tmp_path / "result", tmp_path / "link"
    path.touch()
    path.chmod(mode)
    link.symlink_to(path)
    RESULT.save(link)
    assert stat.S_IMODE(path.stat().st_mode) == mode and link.is_symlink()
    assert sc.load(path) == RESULT


@posix
def test_a_pipe_is_neither_replaced_nor_waited_for(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    for use in (RESULT.save, sc.load):
        with pytest.raises(OSError, match="not a regular file.*pipe"):
            use(pipe)
    assert list(tmp_path.iterdir()) == [pipe] and pipe.is_fifo()


def test_a_member_that_is_not_used_is_not_inflated(tmp_path):
    path = shutil.copy(SOURCE, tmp_path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        with archive.open("ballast.npy", "w") as member:
            np.save(member, np.zeros(4_000_000))
    tracemalloc.start()
    try:
        assert sc.load(path) == RESULT
        assert tracemalloc.get_traced_memory()[1] < 3e6  # of 32e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("error", [MemoryError(), OSError(errno.EIO, "Input/output error")])
def test_a_failure_of_the_machine_is_not_blamed_on_the_file(monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(zipfile.ZipExtFile, "read", fail)
    with pytest.raises(type(error)):
        sc.load(SOURCE)
