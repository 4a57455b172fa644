"""The short runs that tell `controls="auto"` where the system goes, and how long excursions last.

Each is one block, with noise of its own. It lasts as long as the burn-in, if there is one. The
job's extent plays no part, so a run that is extended has the pilots of an unbroken one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._compiler import compile_model
from .._compiler.simd import WIDTH
from ..couplings import METHODS
from ..parting import TURN
from ..process import Duration, Extent, Process
from ..recorders import Excursions, Recorder, States
from .job import Job

_FRAMES = 128
STEPS, _STEPS_IN_PYTHON = 2**14, 2**10


class Pilot(NamedTuple):
    process: Process
    recorder: Recorder
    extent: Extent


def pilot_of_states(job: Job) -> Pilot:
    """X alone, pushed with the job's η from the start, in its first direction."""
    process, extent = _short_run(job)
    alone = next(method for method in METHODS if not method.paired)
    perturbation = process.perturbation.only(0)
    if process.method.is_limit:
        perturbation = perturbation.switched_off()
    process = replace(process, method=alone, perturbation=perturbation)
    return Pilot(process, States(extent.duration.steps // _FRAMES), extent)


def pilot_of_excursions(job: Job) -> Pilot:
    process, extent = _short_run(job)
    return Pilot(replace(process, spacing=TURN), Excursions(), extent)


def _short_run(job: Job) -> tuple[Process, Extent]:
    process = job.process
    fewest = _STEPS_IN_PYTHON if compile_model(process.functions).in_python else STEPS
    steps = max(1, (process.burn_in.steps or max(job.first_recorded, fewest)) // _FRAMES) * _FRAMES
    seed = process.seed if isinstance(process.seed, list) else [process.seed]
    short = replace(
        process,
        burn_in=Duration(),
        discard=Duration(),
        seed=[*seed, _FRAMES],
        x0=process.x0[np.linspace(0, len(process.x0) - 1, WIDTH).astype(int)],
        y0=None,
    )
    return short, Extent(Duration(steps * process.dt, steps), WIDTH)
