"""A progress bar for people, and nothing for logs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Show = Callable[[float], Any]


def _jupyter_kernel() -> Any:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None)


def _someone_is_watching() -> bool:
    if (kernel := _jupyter_kernel()) is None:
        return sys.stderr is not None and sys.stderr.isatty()
    # A Jupyter front end can answer input(). One that builds a book or runs tests cannot.
    return bool(getattr(kernel, "_allow_stdin", False))


@contextmanager
def reporter(progress: bool | Show | None, start: float) -> Iterator[Show]:
    """A function to call with the fraction done."""
    if callable(progress):
        yield progress
    elif progress or (progress is None and _someone_is_watching()):
        from tqdm import tqdm

        layout = "{percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} remaining"
        # In Jupyter stderr is painted red, and a text bar needs no widget extension.
        stream = sys.stderr if _jupyter_kernel() is None else sys.stdout
        delay = 0 if progress else 2
        with tqdm(total=1.0, initial=start, bar_format=layout, file=stream, delay=delay) as bar:
            yield lambda fraction: bar.update(min(fraction, 1.0) - bar.n)
    else:
        yield lambda fraction: None
