"""The command line: ``stickycv reproduce SECTION``."""

import argparse
import contextlib
import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any, NoReturn

from .._runtime.runner import thread_count
from .._runtime.stopping import sigterm_as_interrupt
from .._storage.files import DamagedFileError
from .._version import __version__
from .command import redraw, reproduce
from .folder import Folder
from .sections import SECTIONS


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    with sigterm_as_interrupt():
        return _status_of(sys.argv[1:] if arguments is None else arguments)


def _status_of(arguments: Sequence[str]) -> int:
    try:
        _run(_parser().parse_args(arguments), shlex.join(["stickycv", *arguments]))
    except (MemoryError, OSError, ValueError) as error:
        advice = "; move it away to redo it" if isinstance(error, DamagedFileError) else ""
        line = " ".join(str(error).split()) or "out of memory"
        print(f"stickycv: error: {line}{advice}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("stickycv: interrupted; run the same command to resume", file=sys.stderr)
        return 130
    return 0


def _run(flags: argparse.Namespace, command: str) -> None:
    if flags.redraw and (flags.scale is not None or flags.dry_run):
        raise ValueError("--redraw draws what is stored: leave out --scale and --dry-run")
    if not flags.redraw and flags.scale is None:
        raise ValueError("--scale is required: 1 is the paper's run length, 0.001 a quick look")
    names = SECTIONS if "all" in flags.sections else dict.fromkeys(flags.sections)
    folders = [Folder(SECTIONS[name], flags.out, flags.scale, flags.seed) for name in names]
    if flags.redraw:
        for folder in folders:
            redraw(folder)
        return
    with contextlib.ExitStack() as stack:
        executor, threads = None, thread_count(flags.threads)
        if flags.scheduler is not None:
            client = stack.enter_context(_connect(flags.scheduler))
            executor = client.get_executor()
            threads = flags.threads or sum(client.nthreads().values())
            if not threads:
                raise ValueError(f"the scheduler at {flags.scheduler} has no workers")
        reproduce(folders, command, threads, executor, flags.dry_run)


@contextlib.contextmanager
def _connect(address: str) -> Iterator[Any]:
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise ValueError("--scheduler needs Dask: install the extra stickycv[dask]") from error
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"no Dask scheduler answers at {address!r}: {error}") from error
    try:
        with client:
            yield client
    except (KilledWorker, CancelledError) as error:
        cause = "its workers kept dying" if isinstance(error, KilledWorker) else "it was cancelled"
        raise ValueError(
            f"Dask gave up on a task, as {cause}. The logs of the scheduler and the workers say "
            "why. The work so far is saved; run the same command to resume"
        ) from error


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)  # one line, where argparse would print its usage too


def _between(kind: type, low: float, high: float) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        with contextlib.suppress(ValueError):
            if low <= kind(text) <= high:
                return kind(text)
        noun = "a whole number" if kind is int else "a number"
        raise argparse.ArgumentTypeError(f"expected {noun} from {low} to {high}, got {text!r}")

    return convert


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="stickycv", description="Couplings as control variates.")
    parser.add_argument("--version", action="version", version=f"stickycv {__version__}")
    add = (
        parser.add_subparsers(required=True, metavar="COMMAND")
        .add_parser(
            "reproduce",
            help="run the book's long experiments",
            description="Run sections of the book's long experiments. Each writes its results, a "
            "CSV summary and its figures in DIR/SECTION. Run it again to resume after a kill.",
        )
        .add_argument
    )
    add("sections", nargs="+", choices=[*SECTIONS, "all"], metavar="SECTION", help="%(choices)s")
    add("--out", type=Path, required=True, metavar="DIR", help="where the results go")
    add(
        "--scale",
        type=_between(float, 1e-5, 1000),
        metavar="S",
        help="multiplies the time averaged and keeps the grid; 1 is the paper's own length",
    )
    add("--seed", type=_between(int, 0, 2**32 - 1), default=0, metavar="N", help="default: 0")
    add("--threads", type=_between(int, 1, 4096), metavar="N", help="default: every core allowed")
    add("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    add("--dry-run", action="store_true", help="print the estimated time and stop")
    add("--redraw", action="store_true", help="redo the summary and figures; simulate nothing")
    return parser
