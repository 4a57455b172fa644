"""Look inside a file that the package has written."""

from stickycv._storage import files


def read_checkpoint(path):
    with files.opened(path, "checkpoint") as (header, arrays):
        return header, dict(arrays)
