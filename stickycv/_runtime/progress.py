"""A progress bar for people, and nothing for logs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

Show = Callable[[float], Any]

_DELAY = 2.0  # seconds


def _jupyter_kernel() -> Any:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None)


def _someone_is_watching() -> bool:
    if (kernel := _jupyter_kernel()) is None:
        return sys.stderr is not None and sys.stderr.isatty()
    # A Jupyter front end can answer input(). One that builds a book or runs tests cannot.
    return bool(getattr(kernel, "_allow_stdin", False))


def _is_wanted(progress: bool | None) -> bool:
    return _someone_is_watching() if progress is None else progress


@contextmanager
def _bar(start: float, delay: float, label: str = "") -> Iterator[Show]:
    from tqdm import tqdm

    layout = label + "{percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} remaining"
    # In Jupyter stderr is painted red, and a text bar needs no widget extension.
    stream = sys.stderr if _jupyter_kernel() is None else sys.stdout
    with tqdm(total=1.0, initial=start, bar_format=layout, file=stream, delay=delay) as bar:
        yield lambda fraction: bar.update(min(fraction, 1.0) - bar.n)


def reporter(progress: bool | Show | None, start: float) -> AbstractContextManager[Show]:
    """Gives a function to call with the fraction done."""
    if callable(progress):
        return nullcontext(progress)
    if not _is_wanted(progress):
        return nullcontext(lambda fraction: None)
    return _bar(start, 0 if progress else _DELAY)


def fit_reporter(progress: bool | Show | None) -> AbstractContextManager[Show]:
    """For the regression after a run. It has a bar of its own, which a quick fit never shows."""
    if callable(progress):  # the run is done, but the caller can still interrupt
        return nullcontext(lambda _: progress(1.0))
    return _bar(0.0, _DELAY, "fitting controls: ") if _is_wanted(progress) else reporter(False, 0.0)
