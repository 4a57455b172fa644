"""The one file format, and the one way to write a file safely.

A file is a NumPy .npz with no pickle. Its member ``header`` is JSON, and names the kind of file
and the version of its format.
"""

import errno
import json
import os
import stat
import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .migration import add_origins, header_of_headless

FORMAT_VERSIONS = {"result": 3, "checkpoint": 3, "stage": 1}


def as_path(name: str, path: Any) -> Path:
    if not isinstance(path, (str, os.PathLike)):
        raise TypeError(f"{name} must be a path, not {path!r}")
    return Path(path).expanduser()


def _regular_file(path: Path) -> os.stat_result:
    """A pipe or a device must not be replaced, and reading one might never end."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        code = errno.EISDIR if stat.S_ISDIR(status.st_mode) else errno.EINVAL
        raise OSError(code, "not a regular file", str(path))
    return status


def replace(path: Path, fill: Callable[[BinaryIO], object]) -> None:
    """Let `fill` write a draft, then rename it: a crash leaves the old file or the new one.

    The draft of a writer that was killed is removed by the next write to the same path.
    """
    old = _regular_file(path) if path.exists() else None
    path = path.resolve()
    drafts = f"stickycv-{zlib.crc32(os.fsencode(path.name)):08x}-*.tmp"
    while True:
        draft = path.with_name(drafts.replace("*", uuid.uuid4().hex))
        try:
            with draft.open("xb") as file:
                if old is not None:
                    _copy_permissions(old, draft)
                fill(file)
                file.flush()
                os.fsync(file.fileno())
            with suppress(FileNotFoundError):  # another writer took it for abandoned: write again
                draft.replace(path)
                break
        finally:
            with suppress(OSError):
                draft.unlink()
    for abandoned in path.parent.glob(drafts):
        with suppress(OSError):
            abandoned.unlink()


def _copy_permissions(old: os.stat_result, draft: Path) -> None:
    """As far as the user and the file system allow."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, owner, group)
    with suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))


def write(path: Path, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    text = json.dumps({"stickycv": kind, "format": FORMAT_VERSIONS[kind], **header})
    members = {**arrays, "header": np.frombuffer(text.encode(), np.uint8)}
    save = np.savez if kind == "checkpoint" else np.savez_compressed  # a run waits for the first
    try:
        replace(path, lambda file: save(file, **members))
    except OSError as error:
        raise type(error)(
            error.errno, f"cannot write the {kind}: {error.strerror}", str(path.resolve())
        ) from None


class DamagedFileError(ValueError):
    """The bytes were read, and make no sense."""


@contextmanager
def intact(path: Path, kind: str) -> Iterator[None]:
    """Report any failure to make sense of a file as one plain error.

    A failure of the machine passes through, lest a good file be thrown away for it.
    """
    try:
        yield
    except Exception as error:  # zipfile, NumPy and json each have several of their own
        # A damaged archive can send a seek to before its start, which the system calls invalid.
        from_the_system = getattr(error, "errno", None) not in (None, errno.EINVAL)
        if from_the_system or isinstance(error, MemoryError | DamagedFileError):
            raise
        message = f"{path} is not a stickycv {kind}, or is truncated or damaged"
        raise DamagedFileError(message) from error


@contextmanager
def opened(path: Path, kind: str) -> Iterator[tuple[dict[str, Any], Mapping[str, Any]]]:
    """The header, and the members. Each is read when asked for: do that within `intact`."""
    _regular_file(path)
    with path.open("rb") as file:
        with intact(path, kind):
            arrays = np.lib.npyio.NpzFile(file)
        yield _header(path, kind, arrays), arrays


def _header(path: Path, kind: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    with intact(path, kind):
        if "header" in arrays:
            header = json.loads(arrays["header"].tobytes())
        else:
            header = header_of_headless(kind, arrays)
        found, version = header["stickycv"], int(header["format"])
    if found != kind:
        raise ValueError(f"{path} holds a stickycv {found}, not a {kind}")
    if version > FORMAT_VERSIONS[kind]:
        raise ValueError(
            f"{path} has format version {version}, but this stickycv reads versions up to "
            f"{FORMAT_VERSIONS[kind]}; upgrade stickycv to open it"
        )
    if kind == "result" and version < 3:
        with intact(path, kind):
            add_origins(header["result"])
    return header
