"""What ``stickycv reproduce`` does: check, estimate the time, run, summarise and draw."""

import threading
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from functools import partial

import matplotlib.pyplot as plt
from tqdm import tqdm

import stickycv as sc

from .. import plots
from .._storage import files
from .folder import Folder
from .grid import LENGTHS, Point, file_name
from .stored import load
from .summary import summary

_BAR = "{percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
_SECONDS_PER_STEP: dict[str, float] = {}


def reproduce(
    folders: Sequence[Folder], command: str, threads: int, executor: Executor | None, dry_run: bool
) -> None:
    """Run what each folder lacks, then summarise and draw it."""
    with ExitStack() as stack:
        # The warnings are kept with each run instead.
        stack.enter_context(
            warnings.catch_warnings(action="ignore", category=sc.ReliabilityWarning)
        )
        for folder in folders:
            if not dry_run:
                stack.enter_context(folder.claimed())
            if folder.grid < len(folder.section.grids):
                _say(f"{folder.path} keeps its earlier grid. A new --out gets the current one.")
        jobs = [(folder, point) for folder in folders for point in folder.pending()]
        total = sum(len(folder.points) for folder in folders)
        _say(f"{len(jobs)} of {total} grid points to run at scale {folders[0].scale:g}.")
        if costs := [_cost(point) for _, point in jobs]:
            _say(
                f"Estimated time: {tqdm.format_interval(sum(costs) / threads + 1)} "
                f"on {threads} thread{'s' * (threads > 1)}, from a short trial on this machine."
            )
        if dry_run:
            return
        if jobs:
            _run_all(jobs, costs, command, threads, executor)
        for folder in folders:
            folder.tidy()
            redraw(folder)


def redraw(folder: Folder) -> None:
    """Write the CSV summary and the figures of the runs that are stored."""
    stored, figures = load(folder.path), folder.section.figures
    if missing := {p.name for p in folder.points} - {run.provenance["name"] for run in stored}:
        raise ValueError(
            f"{folder.path} lacks {len(missing)} of {len(folder.points)} grid points; "
            f"finish them with: {stored[0].provenance['command']}"
        )
    files.replace(folder.path / "summary.csv", lambda file: file.write(summary(stored)))
    plt.switch_backend("agg")
    plots.use_style()
    for name, draw in figures.items():
        figure = draw(stored)
        files.replace(folder.path / f"{name}.png", partial(figure.savefig, format="png"))
        plt.close(figure)
    _say(f"Wrote summary.csv and {len(figures)} figures in {folder.path}.")
    if doubtful := sum(not run.reliable for run in stored):
        _say(
            f"The error bars of {doubtful} of its {len(stored)} runs are in doubt: see the "
            "column 'reliable'. Each run's warnings give the cause."
        )


def _cost(point: Point) -> float:
    """CPU seconds that a point will take, from a short trial on this machine."""
    trial = {k: v for k, v in point.options.items() if k not in (*LENGTHS, "replicas")}
    # Neither η nor β changes the cost of a step, so one trial serves many points.
    size = {key: value for key, value in point.parameters.items() if key != "beta"}
    key = file_name(point.model, point.method, controls=trial.get("controls"), **size)
    if key not in _SECONDS_PER_STEP:
        steps = 2_000 + round(2 * trial.get("window", 0) / trial["dt"])
        if point.method == "weak_derivative":  # with no burn-in, its pilot would be a long one
            trial["burn_in"] = trial["dt"]
        run = partial(point.estimate, replicas=16, threads=1, progress=False, seed=0, **trial)
        try:
            while (seconds := run(time=steps * trial["dt"]).cpu_seconds) < 0.03:
                steps *= 8
        except sc.DivergenceError:
            return 0.0  # the run itself will be as short, and will say why
        _SECONDS_PER_STEP[key] = seconds / steps
    length = point.options["time"] + point.options.get("discard", 0)
    if not point.staged:
        length += point.options.get("burn_in", 0) / 2  # one copy runs, not two
    blocks = -(-point.options["replicas"] // 16)
    return _SECONDS_PER_STEP[key] * blocks * length / point.options["dt"]


def _run_all(
    jobs: list[tuple[Folder, Point]],
    costs: list[float],
    command: str,
    threads: int,
    executor: Executor | None,
) -> None:
    """Run points side by side, since a cluster's one block of replicas fills only one thread."""
    at_once = min(threads, len(jobs))
    stop = threading.Event()
    done = [0.0] * len(jobs)
    bar = tqdm(total=sum(costs), disable=None, leave=False, bar_format=_BAR, smoothing=0)

    def run(index: int) -> None:
        def progress(fraction: float) -> None:
            if stop.is_set():
                raise KeyboardInterrupt  # only the main thread hears Ctrl-C, so pass it on
            done[index] = fraction * costs[index]
            bar.n = sum(done)
            bar.update(0)

        folder, point = jobs[index]
        folder.run(point, command, progress, threads=threads // at_once, executor=executor)

    failed = []
    pool = ThreadPoolExecutor(at_once)
    try:
        names = {pool.submit(run, index): point.name for index, (_, point) in enumerate(jobs)}
        for count, future in enumerate(as_completed(names), start=1):
            try:
                future.result()
                _say(f"[{count}/{len(jobs)}] {names[future]}")
            except sc.DivergenceError as error:
                failed.append(names[future])
                _say(f"[{count}/{len(jobs)}] {names[future]} diverged: {error}")
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
        bar.close()
    if failed:
        raise ValueError(f"these points diverged, and the rest are stored: {' '.join(failed)}")


def _say(line: str) -> None:
    with tqdm.external_write_mode():
        print(line, flush=True)
