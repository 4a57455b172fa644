"""Whether a step's push and its noise are large enough to be added to the positions."""

from contextlib import suppress

import numpy as np

from .._arguments import Array
from .._compiler.parameters import ETA
from .._compiler.plain import PlainModel
from ..process import Process
from ..verdicts import Kind, Verdict
from .store import Store

_LAST_PLACES = 1000  # rounding changes a term of this size by 0.05% at most
_TRIES = 200


def lost_to_rounding(store: Store, run: int) -> tuple[Verdict, ...]:
    """Judged by where the replicas ended."""
    process, replicas = store.job.process.of_run(run), store.job.extent.replicas
    d, thermal_step = process.functions.dim, process.thermal_step
    ends = np.hstack([b.state[:d] for b in store.blocks.values() if b.run == run]).T[:replicas]
    gaps = np.spacing(np.abs(ends).max(axis=0))  # between neighbouring floats, by coordinate
    if thermal_step < _LAST_PLACES * gaps.max():
        text = (
            f"the noise is lost to rounding: it moves x by {thermal_step:.2g} in a step, and x is "
            f"stored to within {gaps.max():.2g}. Move the origin nearer, or increase dt."
        )
    elif process.eta and _change_is_lost(process):
        text = (
            f"eta is lost to rounding: it is less than {_LAST_PLACES} times the precision of the "
            "number that it changes. Increase |eta|."
        )
    elif process.eta and _push_is_lost(process, ends, gaps):
        text = (
            f"eta is lost to rounding: the push of one step is less than {_LAST_PLACES} "
            "times the precision of x. Increase |eta|, or move the origin nearer."
        )
    else:
        return ()
    return (Verdict(Kind.LOST_TO_ROUNDING, text),)


def _change_is_lost(process: Process) -> bool:
    upper, lower = map(np.concatenate, process.sides)
    differ = upper != lower
    return bool(
        np.all(
            np.abs(upper[differ] - lower[differ]) < _LAST_PLACES * np.spacing(np.abs(lower[differ]))
        )
    )


def _force_between_sides(model: PlainModel, process: Process, x: Array) -> Array:
    upper, lower = (model.at(side.theta) for side in process.sides)
    if upper.theta[ETA]:  # the drift would hide a weak forcing
        return process.eta * model.forcing(x)
    return upper.drift(x) - lower.drift(x)


def _push_is_lost(process: Process, ends: Array, gaps: Array) -> bool:
    """A forcing may act in a small region only, so look around before saying so."""
    (direction,) = process.perturbation.directions
    if direction.changes_the_noise or not direction.moves_the_state:
        return False
    model, rng, acts = PlainModel(process.functions), np.random.default_rng(0), False
    for k in range(_TRIES):
        x = ends[k % len(ends)] + process.thermal_step * 30 * k / _TRIES * rng.standard_normal(
            len(gaps)
        )
        with suppress(ValueError):
            force = np.abs(_force_between_sides(model, process, x))
            push = process.dynamics.step_per_force(process.dt) * force
            if push.max() > _LAST_PLACES * gaps[push.argmax()]:
                return False
            acts |= bool(force.max() > 0)
    return acts
