"""What ``stickycv reproduce`` does: check, estimate the time, run, summarise and draw."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from pathlib import Path

from tqdm import tqdm

import stickycv as sc
from stickycv.experiments.grid import Point, Section
from stickycv.experiments.running import Folder, as_begun
from stickycv.experiments.stored import ReproduceError, load
from stickycv.experiments.timing import cost

BAR = "{percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"


def reproduce(
    sections: Sequence[Section],
    out: Path,
    *,
    scale: float,
    seed: int,
    command: str,
    threads: int,
    executor: Executor | None = None,
    dry_run: bool = False,
) -> None:
    """Run what is missing of each section into ``out/NAME``, then summarise and draw it."""
    newest, sections = sections, [as_begun(section, out) for section in sections]
    for section, latest in zip(sections, newest, strict=True):
        if section.grid < latest.grid:
            _say(f"{out / section.name} keeps its earlier grid. A new --out gets the current one.")
    folders = [Folder(out / s.name, scale, seed, s.grid, command) for s in sections]
    jobs = [
        (folder, point)
        for section, folder in zip(sections, folders, strict=True)
        for point in folder.pending([point.scaled(scale) for point in section.points])
    ]
    total = sum(len(section.points) for section in sections)
    _say(f"{len(jobs)} of {total} grid points to run at scale {scale:g}.")
    for folder in [] if dry_run else folders:
        folder.open()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sc.ReliabilityWarning)  # kept with each run instead
        costs = [cost(point) for _, point in jobs]
        if jobs:
            _say(
                f"Estimated time: {tqdm.format_interval(sum(costs) / threads + 1)} "
                f"on {threads} thread{'s' * (threads > 1)}, from a short trial on this machine."
            )
        if dry_run:
            return
        failed = _run_all(jobs, costs, threads, executor) if jobs else []
    if failed:
        raise ReproduceError(f"these points diverged, and the rest are stored: {' '.join(failed)}")
    for section, folder in zip(sections, folders, strict=True):
        folder.close()
        redraw(section, out)


def redraw(section: Section, out: Path) -> None:
    """Write the CSV summary and the figures of the runs that are stored."""
    import matplotlib.pyplot as plt

    from stickycv import plots

    folder = out / section.name
    stored = load(folder)
    points = as_begun(section, out).points
    if missing := {point.name for point in points} - {run.about["name"] for run in stored.runs}:
        raise ReproduceError(
            f"{folder} lacks {len(missing)} of {len(points)} grid points; "
            f"finish them with: {stored.runs[0].about['command']}"
        )
    stored.write_csv(folder / "summary.csv")
    plt.switch_backend("agg")
    plots.use_style()
    for name, draw in section.figures.items():
        figure = draw(stored)
        figure.savefig(folder / f"{name}.png")
        plt.close(figure)
    _say(f"Wrote summary.csv and {len(section.figures)} figures in {folder}.")
    if doubtful := sum(bool(run.warnings) for run in stored.runs):
        _say(
            f"The error bars of {doubtful} of its {len(stored.runs)} runs are in doubt: see the "
            "column 'reliable'. A larger --scale should cure that."
        )


def _run_all(
    jobs: list[tuple[Folder, Point]], costs: list[float], threads: int, executor: Executor | None
) -> list[str]:
    """Run points side by side, since a cluster's one block of replicas fills only one thread."""
    at_once = min(threads, len(jobs))
    stop = threading.Event()
    done = [0.0] * len(jobs)
    bar = tqdm(total=sum(costs), disable=None, leave=False, bar_format=BAR, smoothing=0)

    def run(index: int) -> None:
        def progress(fraction: float) -> None:
            if stop.is_set():
                raise KeyboardInterrupt  # only the main thread hears Ctrl-C, so pass it on
            done[index] = fraction * costs[index]
            bar.n = sum(done)
            bar.update(0)

        folder, point = jobs[index]
        folder.run(point, threads // at_once, executor, progress)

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
    return failed


def _say(line: str) -> None:
    with tqdm.external_write_mode():
        print(line, flush=True)
