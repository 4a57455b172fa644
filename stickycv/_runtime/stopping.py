"""Let a process end at once when it is told to, but only after it has saved its work."""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")


@contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    """Within the block, SIGTERM acts as Ctrl-C does. It ends the process when the block is left.

    A program that has a handler of its own keeps it.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    received = False

    def interrupt(*_: Any) -> None:
        nonlocal received
        if not received:  # a second one must not cut the saving short
            received = True
            raise KeyboardInterrupt

    signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if received:
            signal.raise_signal(signal.SIGTERM)


class DaemonPool:
    """Threads that Python does not wait for at its exit, as it does for a ThreadPoolExecutor's.

    A task that compiles or audits can take many seconds, and cannot be stopped half way.
    """

    def __init__(self, threads: int) -> None:
        self._most, self._started = threads, 0
        self._tasks: SimpleQueue[tuple[Future, Callable[[], Any]] | None] = SimpleQueue()

    def submit(self, task: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        self._tasks.put((future, task))
        if self._started < self._most:
            self._started += 1
            threading.Thread(target=self._work, name="stickycv", daemon=True).start()
        return future

    def close(self) -> None:
        """The threads end when they have done the tasks that were not cancelled."""
        for _ in range(self._started):
            self._tasks.put(None)

    def _work(self) -> None:
        for future, task in iter(self._tasks.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(task())
                except BaseException as error:
                    future.set_exception(error)
