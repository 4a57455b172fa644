"""The short run that tells `controls="auto"` where the system goes."""

from dataclasses import replace

import numpy as np

from .._compiler.simd import WIDTH
from ..bases import Waves
from ..couplings import METHODS
from ..summands import Differences
from .launch import launch
from .run import Duration, Run
from .runner import Execution

_FRAMES = 128


def with_waves(run: Run, execution: Execution) -> tuple[Run, float]:
    """The run with a basis in its own scales, and the processor time that this took.

    One block of X alone runs for the burn-in, with noise of its own. That is cut to an eighth of
    the run's work. The first quarter is ignored.
    """
    blocks = -(-run.replicas // WIDTH)
    steps = min(run.burn_in.steps or run.averaged.steps // 16, blocks * run.total_steps // 8)
    every = max(1, steps // _FRAMES)
    pilot = replace(
        run,
        method=next(method for method in METHODS if not method.paired),
        summand=Differences(paired=False),
        burn_in=Duration(),
        discard=Duration(),
        averaged=Duration(steps=every * _FRAMES),
        piece_steps=0,
        every=every,
        replicas=WIDTH,
        seed=[*np.atleast_1d(run.seed).tolist(), _FRAMES],
        x0=run.x0[np.linspace(0, len(run.x0) - 1, WIDTH).astype(int)],
        y0=None,
    )
    progress = execution.progress
    # Reporting no progress still gives the caller's function its chance to interrupt.
    quiet = (lambda _: progress(0.0)) if callable(progress) else False
    found = launch(pilot, execution._replace(progress=quiet, checkpoint=None))
    waves = Waves.around(found.sums[:, _FRAMES // 4 :], run.functions, run.particle_dim, run.box)
    return replace(run, basis=waves), found.cpu_seconds
