"""The short run that tells `controls="auto"` where the system goes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._compiler import compile_model
from .._compiler.simd import WIDTH
from ..couplings import METHODS
from ..process import Duration, Extent, Process
from ..recorders import States
from .job import Job

_FRAMES = 128
_STEPS, _STEPS_IN_PYTHON = 2**14, 2**10


class Pilot(NamedTuple):
    process: Process
    recorder: States
    extent: Extent


def pilot_of(job: Job) -> Pilot:
    """One block of X alone, pushed with the job's η from the start, and with noise of its own.

    It lasts as long as the burn-in, if there is one. The job's extent plays no part, so a run
    that is extended has the pilot of an unbroken one.
    """
    process = job.process
    fewest = _STEPS_IN_PYTHON if compile_model(process.functions).in_python else _STEPS
    every = max(1, (process.burn_in.steps or max(job.first_recorded, fewest)) // _FRAMES)
    alone = replace(
        process,
        method=next(method for method in METHODS if not method.paired),
        burn_in=Duration(),
        discard=Duration(),
        seed=[*process.seed, _FRAMES]
        if isinstance(process.seed, list)
        else [process.seed, _FRAMES],
        x0=process.x0[np.linspace(0, len(process.x0) - 1, WIDTH).astype(int)],
        y0=None,
    )
    steps = every * _FRAMES
    return Pilot(alone, States(every), Extent(Duration(steps * process.dt, steps), WIDTH))
