"""The file format of results and checkpoints: a NumPy .npz with a JSON header, and no pickle."""

import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

FORMAT_VERSIONS = {"result": 1, "checkpoint": 2}


def as_path(name: str, path: Any) -> Path:
    if not isinstance(path, (str, os.PathLike)):
        raise TypeError(f"{name} must be a path, not {path!r}")
    return Path(path).expanduser()


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Replace the file in one stroke, so that a crash leaves the old one or the new one."""
    path = path.resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def write(path: Path, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    text = json.dumps({"stickycv": kind, "format": FORMAT_VERSIONS[kind], **header})
    try:
        with replacing(path) as file:
            np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)
    except OSError as error:
        raise type(error)(
            error.errno, f"cannot write the {kind}: {error.strerror}", str(path.resolve())
        ) from None


@contextmanager
def intact(path: Path, kind: str) -> Iterator[None]:
    """Report any failure to make sense of a file as one plain error."""
    try:
        yield
    except Exception as error:  # zipfile, NumPy and json each have several of their own
        raise ValueError(f"{path} is not a stickycv {kind}, or is truncated or damaged") from error


def read(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, Any]]:
    with path.open("rb") as file, intact(path, kind):
        with np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").tobytes())
        found, version = header["stickycv"], int(header["format"])
    if found != kind:
        raise ValueError(f"{path} holds a stickycv {found}, not a {kind}")
    if version > FORMAT_VERSIONS[kind]:
        raise ValueError(
            f"{path} has format version {version}, but this stickycv reads versions up to "
            f"{FORMAT_VERSIONS[kind]}; upgrade stickycv to open it"
        )
    return header, arrays
