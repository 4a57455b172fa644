"""Whether a step's push and its noise are large enough to be added to the positions."""

from contextlib import suppress

import numpy as np

from .._arguments import Array
from .._compiler.plain import PlainModel
from .run import Outcome, Run

_LAST_PLACES = 1000  # rounding changes a term of this size by 0.05% at most
_TRIES = 200


def lost_to_rounding(run: Run, outcome: Outcome) -> tuple[str, ...]:
    """Warnings, judged by where the replicas ended."""
    d = run.functions.dim
    ends = np.hstack([block.state[:d] for block in outcome.blocks]).T[: run.replicas]
    gaps = np.spacing(np.abs(ends).max(axis=0))  # between neighbouring floats, by coordinate
    if run.spread < _LAST_PLACES * gaps.max():
        return (
            f"the noise is lost to rounding: it moves x by {run.spread:.2g} in a step, and x is "
            f"stored to within {gaps.max():.2g}. Move the origin nearer, or increase dt.",
        )
    if run.eta and _push_is_lost(run, ends, gaps):
        return (
            f"eta is lost to rounding: the push of one step is less than {_LAST_PLACES} "
            "times the precision of x. Increase |eta|, or move the origin nearer.",
        )
    return ()


def _push_is_lost(run: Run, ends: Array, gaps: Array) -> bool:
    """A forcing may act in a small region only, so look around before saying so."""
    model, rng, acts = PlainModel(run.functions), np.random.default_rng(0), False
    for k in range(_TRIES):
        x = ends[k % len(ends)] + run.spread * 30 * k / _TRIES * rng.standard_normal(len(gaps))
        with suppress(ValueError):
            forcing = np.abs(model.field("forcing", x))
            push = run.dynamics.reach(run.dt) * abs(run.eta) * forcing
            if push.max() > _LAST_PLACES * gaps[push.argmax()]:
                return False
            acts |= bool(forcing.max() > 0)
    return acts
