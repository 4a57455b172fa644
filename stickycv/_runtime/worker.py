"""Advance some blocks for a moment. Nothing is changed in place, so a task can be run twice."""

import time
from typing import NamedTuple

import numpy as np

from .._arguments import Array
from ..errors import DivergenceError
from .audit import Audit
from .job import Job
from .kernel import kernel_for
from .loaded_block import LoadedBlock
from .store import Block

_SHORTEST_CALL = 0.005  # seconds


class Progress(NamedTuple):
    """The blocks as they now are, with the readings that each has added."""

    blocks: list[Block]
    readings: list[Array]
    cpu_seconds: float
    stride: int


class Worker:
    """Making one compiles the job. Threads can share it."""

    def __init__(self, job: Job) -> None:
        self.job, self.kernel, self.audit = job, kernel_for(job), Audit(job)

    def advance(self, blocks: list[Block], seconds: float, stride: int) -> Progress:
        """Work for about `seconds`, in calls of `stride` steps; the stride adapts to their cost."""
        deadline, cpu_seconds = time.monotonic() + seconds, 0.0
        advanced: list[Block] = []
        all_readings = []
        for block in blocks:
            if advanced and time.monotonic() > deadline:
                break
            loaded, readings = LoadedBlock(self.job, self.kernel, block), []
            if block.step == 0:
                self._inspect_if_due(loaded)
            while True:
                step, began = loaded.step, time.monotonic()
                cpu_seconds -= time.thread_time()  # the steps alone: an audit may have to compile
                readings.append(self._advance_by(loaded, stride))
                cpu_seconds += time.thread_time()
                if loaded.step - step == stride and time.monotonic() - began < _SHORTEST_CALL:
                    stride *= 4
                self._inspect_if_due(loaded)
                if loaded.step == self.job.total_steps or time.monotonic() > deadline:
                    break
            advanced.append(loaded.saved())
            all_readings.append(np.concatenate(readings, axis=1))
            if loaded.step == self.job.total_steps:
                loaded.require_bounded()
        return Progress(advanced, all_readings, cpu_seconds, stride)

    def _advance_by(self, block: LoadedBlock, most_steps: int) -> Array:
        inspection = self.audit.next_inspection(block, block.step + 1)
        stop = min(block.step + most_steps, block.next_event(), inspection)
        try:
            return block.advance_to(stop)
        except DivergenceError:  # the fault may be the compiler's
            self.audit.compare(block, stop, block.state.x, block.state.y)
            raise

    def _inspect_if_due(self, block: LoadedBlock) -> None:
        if block.step == self.audit.next_inspection(block, block.step):
            self.audit.inspect(block, block.state.x, block.state.y)
