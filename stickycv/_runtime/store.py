"""How far a job has got, and how that work passes to a job of a larger extent."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._arguments import Array
from .._compiler.simd import WIDTH
from ..process import Process
from .job import Job


class Block(NamedTuple):
    """Up to WIDTH replicas. Before the first step, `state` holds only their starts."""

    first_replica: int
    step: int
    state: Array
    run: int = 0  # each run of a replica has the same noise

    @property
    def key(self) -> tuple[int, int]:
        return self.run, self.first_replica


@dataclass
class Store:
    job: Job
    blocks: dict[tuple[int, int], Block]  # by key. One read from a file has only those begun
    readings: Array  # (replicas, marks, rows), with the reading of each run in turn
    calibration: tuple[float, ...] = ()  # what the recorder learnt from a pilot
    cpu_seconds: float = 0.0
    spacing: int = 0  # what the process learnt from one

    @classmethod
    def at_the_start(cls, job: Job) -> Self:
        starts, runs = [first_block(job.process, i) for i in job.first_replicas], job.process.runs
        blocks = [start._replace(run=run) for run in range(runs) for start in starts]
        readings = np.zeros((job.extent.replicas, len(job.marks), runs * job.reading.rows))
        return cls(job, {block.key: block for block in blocks}, readings)

    def readings_of(self, run: int) -> Array:
        rows = self.job.reading.rows
        return self.readings[..., run * rows : (run + 1) * rows]

    def take_over(self, held: Self) -> None:
        """Carry on from the work of the same process and recorder, at no larger an extent."""
        for block in held.blocks.values():
            first = block.first_replica
            # A lane that held no replica kept no readings, so its block must start again.
            if self.job.active_lanes(first) == held.job.active_lanes(first):
                self.blocks[block.key] = block
                lanes = slice(first, first + WIDTH)
                source, target = (store.readings_of(block.run)[lanes] for store in (held, self))
                self._copy_readings(held.job, source, target)
        self.calibration, self.cpu_seconds = held.calibration, held.cpu_seconds
        self.spacing = held.spacing

    def _copy_readings(self, held: Job, source: Array, target: Array) -> None:
        """Batches merge, as the readings between them are left behind."""
        old, new = held.marks, self.job.marks
        kept = source[:, : old.multiples_by(old.end) : int(new.spacing / old.spacing)]
        target[:, : kept.shape[1]] = kept
        if new.end == old.end:
            target[:, -1] = source[:, -1]

    def add(self, block: Block, readings: Array) -> None:
        """Take in a block's new readings. An interrupt anywhere leaves a valid store."""
        first, last = block.first_replica, self.job.readings_by(block.step)
        marks = slice(last - readings.shape[1], last)
        self.readings_of(block.run)[first : first + WIDTH, marks] = readings
        self.blocks[block.key] = block


def first_block(process: Process, first_replica: int) -> Block:
    lanes = np.arange(first_replica, first_replica + WIDTH)  # unused lanes repeat the last start

    def rng(lane: int) -> np.random.Generator:
        """Made afresh for Y, which thus starts with the velocity of X."""
        key = first_replica + lane, 0
        return np.random.default_rng(np.random.SeedSequence(process.seed, spawn_key=key))

    starts = process.x0, process.x0 if process.y0 is None else process.y0
    positions = [start.take(lanes, axis=0, mode="clip") for start in starts]
    states = [process.dynamics.start(z, process.perturbation.own.beta, rng) for z in positions]
    return Block(first_replica, 0, np.concatenate([z.T for z in states]))
