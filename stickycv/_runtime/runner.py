"""Hand out short tasks until every block is finished, with progress and checkpoints between."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, NamedTuple

import cloudpickle

from .._compiler.functions import fingerprint
from .._compiler.simd import WIDTH
from .checkpoint import Checkpoint
from .job import Block, Job, Outcome
from .progress import reporter
from .worker import Progress, advance_blocks, kernel_for

_LOCAL_SECONDS = 0.05
_REMOTE_SECONDS = 2.0  # long enough to hide the scheduler's latency
_MOST_REMOTE_TASKS = 4096

Submit = Callable[[list[Block], int], Future[Progress]]


class Execution(NamedTuple):
    """How to run a job. None of this changes the numbers."""

    threads: int
    progress: bool | Callable[[float], Any] | None = None
    checkpoint: Checkpoint | None = None
    executor: Executor | None = None


def run(job: Job, outcome: Outcome, execution: Execution) -> None:
    """Carry `outcome` to the end of the job."""
    checkpoint = execution.checkpoint
    unfinished = [block for block in outcome.blocks if block.step < job.total_steps]
    if not unfinished:
        return
    slots = execution.threads if execution.executor is None else _MOST_REMOTE_TASKS
    # Short blocks travel in groups, so that a task is worth its overhead.
    size = max(1, min(len(unfinished) // (4 * execution.threads), 10**5 // job.total_steps))
    waiting = deque(unfinished[i : i + size] for i in range(0, len(unfinished), size))
    running: dict[Future[Progress], list[Block]] = {}
    total = len(outcome.blocks) * job.total_steps
    done, stride = sum(block.step for block in outcome.blocks), 1

    try:
        with _workers(job, execution) as submit, reporter(execution.progress, done / total) as show:
            while waiting or running:
                while waiting and len(running) < 2 * slots:
                    group = waiting.popleft()
                    running[submit(group, stride)] = group
                for future in wait(running, timeout=0.1, return_when=FIRST_COMPLETED).done:
                    group, progress = running.pop(future), future.result()
                    done += _absorb(job, outcome, progress)
                    stride = progress.stride
                    group[: len(progress.blocks)] = progress.blocks
                    if group := [block for block in group if block.step < job.total_steps]:
                        waiting.append(group)
                    if checkpoint is not None and time.monotonic() >= checkpoint.due:
                        checkpoint.write(outcome)
                show(done / total)
    finally:
        for future in running:
            future.cancel()
        if checkpoint is not None:
            checkpoint.write(outcome)


def _absorb(job: Job, outcome: Outcome, progress: Progress) -> int:
    """Take in a task's work, and count its steps. An interrupt anywhere leaves a valid outcome."""
    steps = 0
    for block, records in zip(progress.blocks, progress.records, strict=True):
        first, last = block.first_replica, job.batches_done(block.step)
        outcome.records[first : first + WIDTH, last - records.shape[1] : last] = records
        steps += block.step - outcome.blocks[first // WIDTH].step
        outcome.blocks[first // WIDTH] = block
    outcome.cpu_seconds += progress.cpu_seconds
    return steps


@contextmanager
def _workers(job: Job, execution: Execution) -> Iterator[Submit]:
    if (executor := execution.executor) is not None:
        parcel = cloudpickle.dumps((job, fingerprint(*job.functions.by_role().values())))

        def submit(group: list[Block], stride: int) -> Future[Progress]:
            # The first task is brief, so that the first checkpoint comes early.
            seconds = _REMOTE_SECONDS if group[0].step else 0.2
            return executor.submit(_advance_remotely, parcel, group, seconds, stride)

        yield submit
        return
    pool = ThreadPoolExecutor(execution.threads, thread_name_prefix="stickycv")
    kernel = pool.submit(kernel_for, job)  # off the main thread, which stays free for Ctrl-C
    try:
        yield lambda group, stride: pool.submit(
            lambda: advance_blocks(job, kernel.result(), group, _LOCAL_SECONDS, stride)
        )
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _advance_remotely(parcel: bytes, blocks: list[Block], seconds: float, stride: int) -> Progress:
    job, expected = cloudpickle.loads(parcel)
    if fingerprint(*job.functions.by_role().values()) != expected:
        raise ValueError(
            "a worker of the executor sees another model: it runs another version of Python, or "
            "imports the model's module with other code or other global values"
        )
    return advance_blocks(job, kernel_for(job), blocks, seconds, stride)
