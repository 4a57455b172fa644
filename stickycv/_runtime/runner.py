"""Hand out short tasks until every block is finished, with progress and checkpoints between."""

import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Self

import cloudpickle
import numpy as np

from .. import _arguments as check
from .._compiler import compile_model
from .._storage.files import as_path
from .._version import __version__
from .checkpoint import Checkpoint, stored_seed
from .identity import differing_roles, identify
from .job import Job
from .limits import cores
from .progress import reporter
from .stopping import DaemonPool
from .store import Block, Store
from .worker import Progress, Worker

_LOCAL_SECONDS = 0.05
_REMOTE_SECONDS = 2.0  # long enough to hide the scheduler's latency
_MOST_REMOTE_TASKS = 4096

# Numba gives a compiled function its identifier when it is first pickled, and takes no lock.
_pickling = threading.Lock()

Submit = Callable[[list[Block], int], Future[Progress]]


class Execution(NamedTuple):
    """How to carry out a run. None of this changes the numbers."""

    threads: int
    progress: bool | Callable[[float], Any] | None
    checkpoint: Path | None
    executor: Executor | None

    @classmethod
    def checked(cls, threads: Any, progress: Any, checkpoint: Any, executor: Any) -> Self:
        if not (progress is None or isinstance(progress, (bool, np.bool_)) or callable(progress)):
            raise TypeError(f"progress must be True, False, None or a function, not {progress!r}")
        if not isinstance(executor, Executor | None):
            raise TypeError(
                "executor must be a concurrent.futures.Executor, such as Dask's "
                f"client.get_executor(), not {executor!r}"
            )
        path = None if checkpoint is None else as_path("checkpoint", checkpoint)
        return cls(thread_count(threads), progress, path, executor)

    def seed(self, given: Any) -> Any:
        """A call without a seed resumes with that of its checkpoint."""
        return stored_seed(self.checkpoint) if given is None and self.checkpoint else given


def thread_count(threads: Any) -> int:
    return cores() if threads is None else check.count("threads", threads, 4096)


def finish(store: Store, execution: Execution, checkpoint: Checkpoint | None) -> None:
    """Carry `store` to the end of its job."""
    job = store.job
    unfinished = [block for block in store.blocks.values() if block.step < job.total_steps]
    if not unfinished:
        return
    slots = execution.threads if execution.executor is None else _MOST_REMOTE_TASKS
    # Short blocks travel in groups, so that a task is worth its overhead.
    size = max(1, min(len(unfinished) // (4 * execution.threads), 10**5 // job.total_steps))
    waiting = deque(unfinished[i : i + size] for i in range(0, len(unfinished), size))
    running: dict[Future[Progress], list[Block]] = {}
    total = len(store.blocks) * job.total_steps
    done, stride = sum(block.step for block in store.blocks.values()), 1

    try:
        with _workers(job, execution) as submit, reporter(execution.progress, done / total) as show:
            while waiting or running:
                while waiting and len(running) < 2 * slots:
                    group = waiting.popleft()
                    running[submit(group, stride)] = group
                for future in wait(running, timeout=0.1, return_when=FIRST_COMPLETED).done:
                    group, progress = running.pop(future), future.result()
                    done += _absorb(store, progress)
                    stride = progress.stride
                    group[: len(progress.blocks)] = progress.blocks
                    if group := [block for block in group if block.step < job.total_steps]:
                        waiting.append(group)
                    if checkpoint is not None and time.monotonic() >= checkpoint.due:
                        checkpoint.keep(store)
                show(done / total)
    finally:
        for future in running:
            future.cancel()
        if checkpoint is not None:
            checkpoint.keep(store)


def _absorb(store: Store, progress: Progress) -> int:
    """Take in a task's work, and count its steps."""
    steps = 0
    for block, readings in zip(progress.blocks, progress.readings, strict=True):
        steps += block.step - store.blocks[block.key].step
        store.add(block, readings)
    store.cpu_seconds += progress.cpu_seconds
    return steps


@contextmanager
def _workers(job: Job, execution: Execution) -> Iterator[Submit]:
    if (executor := execution.executor) is not None:
        parcel = _pack(job)

        def submit(group: list[Block], stride: int) -> Future[Progress]:
            # The first task is brief, so that the first checkpoint comes early.
            seconds = _REMOTE_SECONDS if group[0].step else 0.2
            # Dask merges equal tasks, and would cancel another call's along with ours.
            ticket = uuid.uuid4().hex
            return executor.submit(
                _advance_remotely, __version__, ticket, parcel, group, seconds, stride
            )

        yield submit
        return
    # Calls to Python are made one at a time, so further threads would only wait.
    threads = 1 if compile_model(job.process.functions).in_python else execution.threads
    pool = DaemonPool(threads)
    worker = pool.submit(lambda: Worker(job))  # off the main thread, which stays free for Ctrl-C
    try:
        yield lambda group, stride: pool.submit(
            lambda: worker.result().advance(group, _LOCAL_SECONDS, stride)
        )
    finally:
        pool.close()


def _advance_remotely(
    version: str, ticket: str, parcel: bytes, blocks: list[Block], seconds: float, stride: int
) -> Progress:
    if version != __version__:
        raise ValueError(
            f"a worker of the executor has stickycv {__version__}, and this process has "
            f"{version}; install the same version on both"
        )
    return _unpack(parcel).advance(blocks, seconds, stride)


def _pack(job: Job) -> bytes:
    light = replace(job.process, x0=job.process.x0[:1], y0=None)  # the blocks carry the starts
    identity = identify(light)
    try:
        with _pickling:
            return cloudpickle.dumps((replace(job, process=light), identity))
    except Exception as error:
        raise TypeError(
            f"the model cannot be sent to the executor ({error}). Put its functions in a module "
            "that the workers can import, and that builds such objects when it is imported."
        ) from error


@lru_cache(maxsize=2)  # a function that runs in Python has a kernel for each copy of it
def _unpack(parcel: bytes) -> Worker:
    job, expected = cloudpickle.loads(parcel)
    if roles := differing_roles(identify(job.process), expected):
        raise ValueError(
            f"a worker of the executor sees another model (its {roles[0]}): it runs another "
            "version of Python, or imports the model's module with other code or other values"
        )
    return Worker(job)
