"""The short run that tells `controls="auto"` where the system goes."""

from dataclasses import replace

import numpy as np

from .._compiler.simd import WIDTH
from ..couplings import METHODS
from ..summands import Differences
from .run import Duration, Run

_FRAMES = 128


def pilot_of(run: Run) -> Run:
    """One block of X alone, pushed with the run's η from the start, and with noise of its own.

    It lasts as long as the burn-in, or else a sixteenth of the time averaged. That is cut to an
    eighth of the run's work.
    """
    steps = min(run.burn_in.steps or run.averaged.steps // 16, run.blocks * run.total_steps // 8)
    every = max(1, steps // _FRAMES)
    return replace(
        run,
        method=next(method for method in METHODS if not method.paired),
        summand=Differences(paired=False),
        basis=None,
        burn_in=Duration(),
        discard=Duration(),
        averaged=Duration(steps=every * _FRAMES),
        piece_steps=0,
        every=every,
        replicas=WIDTH,
        seed=[*run.seed, _FRAMES] if isinstance(run.seed, list) else [run.seed, _FRAMES],
        x0=run.x0[np.linspace(0, len(run.x0) - 1, WIDTH).astype(int)],
        y0=None,
    )
