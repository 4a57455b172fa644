"""Stop a run that blows up: at its first step, at any later one, or slowly."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arguments import Array
from .._compiler.comparison import Comparison
from .._compiler.functions import NOISE
from .._compiler.plain import shown
from .._compiler.simd import Lanes, Vector, any_lane, lane_bits
from .._compiler.simd.jit import pasted
from ..dynamics import Constants
from ..errors import DivergenceError
from ..perturbations import Side
from ..process import Process

# If the drift has Lipschitz constant L, its pull grows in one step by at most Δt L times the
# step's length. Growth by this factor thus shows that Δt L is far beyond the stable range, 2.
# That is harmless if one coordinate only drives another, and `_feeds_back` tells the two apart.
STIFFNESS_LIMIT = 10.0

_ROUNDS = 32  # of the power iteration
_STABLE_GAIN = 2.5  # the limit is 2, and so few rounds may overestimate the gain
_HEADROOM = 4.0  # a force up to this many times one that was harmless is not examined again


class Limits(NamedTuple):
    """Squared forces."""

    of_noise: float  # it moves a copy as far as a step's noise can
    harmless: float  # below it, there is nothing to test
    largest: float


def largest_force(process: Process) -> float:
    """Squared. It ends a blow-up too slow for the test of each step."""
    return min(1e20 * process.force_scale, 1e150) ** 2


@pasted
def force_limits(dim: int, largest: float, p: Constants) -> Limits:
    of_noise = (dim + 8) * (p.s / p.dt) ** 2
    return Limits(of_noise, min(STIFFNESS_LIMIT**2 * of_noise, largest), largest)


@pasted
def suspects(force: Lanes, last_force: Vector, cleared: Vector, limits: Limits, active: int) -> int:
    """A bit for each replica whose squared force is NaN, or has grown too much in one step."""
    if not any_lane(~(force <= limits.harmless)):
        return 0
    limit = max(STIFFNESS_LIMIT**2 * (last_force[0] + limits.of_noise), cleared[0])
    return lane_bits(~(force <= min(limit, limits.largest))) & ((1 << active) - 1)


class Suspect(NamedTuple):
    """A replica that `suspects` has found, at the step where it did. The forces are squared."""

    replica: int
    step: int
    copies: list[tuple[Array, Side]]  # the position of each, and its model
    force: float
    last_force: float


def clear(suspect: Suspect, process: Process, p: Constants) -> float:
    """The squared force that the replica may reach from now on. Raises if it has blown up."""
    if not suspect.force <= largest_force(process):
        raise _lost_noise(process, suspect) or _blow_up(process, suspect)
    model, dynamics = Comparison(process.functions), process.dynamics
    of_noise = force_limits.py_func(process.functions.dim, math.inf, p).of_noise
    force_of_thermal_step = dynamics.force_scale(0.0, p.dt, p.beta)
    last_step = (
        process.thermal_step * math.sqrt(suspect.last_force + of_noise) / force_of_thermal_step
    )

    def move(x: Array, side: Comparison) -> Array:
        return dynamics.step_per_force(p.dt) * side.force(side.values(x[None]))[0]

    for x, side in suspect.copies:
        if _feeds_back(partial(move, side=model.at(side.theta)), x, _above_rounding(last_step, x)):
            raise _blow_up(process, suspect)
    return _HEADROOM**2 * suspect.force


@np.errstate(all="ignore")
def _feeds_back(move: Callable[[Array], Array], x: Array, stride: float) -> bool:
    """Whether a displacement grows, step after step, through the change that it makes to the force.

    `move(x)` is how far the force at x moves a copy in one step. This is a power iteration for the
    largest eigenvalue of its derivative. It looks a `stride` to either side, so as to see a wall.
    """
    change = here = move(x)
    gains = []
    for _ in range(_ROUNDS):
        if not np.isfinite(change).all():
            return True
        if not change.any():
            return False
        offset = stride * (change / _norm(change))
        sides = [move(x + offset) - here, move(x - offset) - here]
        change = sides[np.argmax([_norm(side) for side in sides])]
        gains.append(_norm(change) / stride)
    return not np.log(gains[_ROUNDS // 2 :]).mean() <= math.log(_STABLE_GAIN)


def _norm(vector: Array) -> float:
    return np.hypot.reduce(vector, initial=0.0)


def _above_rounding(length: float, x: Array) -> float:
    return max(length, 1000 * np.spacing(np.abs(x).max()))


def _lost_noise(process: Process, suspect: Suspect) -> DivergenceError | None:
    if process.functions.noise is None:
        return None
    model = Comparison(process.functions)
    for x, side in suspect.copies:
        noise = model.at(side.theta).values(x[None])[0, model.columns[NOISE]]
        if np.isfinite(x).all() and not np.isfinite(noise).all():
            return DivergenceError(
                f"the noise is {shown(noise)} at x = {shown(x)}, which replica {suspect.replica} "
                f"reached at time {suspect.step * process.dt:g}. A step can leave the range in "
                "which the equation lives, so the noise needs a value everywhere: write "
                "np.sqrt(np.maximum(x, 0)) for np.sqrt(x)."
            )
    return None


def _blow_up(process: Process, suspect: Suspect) -> DivergenceError:
    return DivergenceError(
        f"replica {suspect.replica} diverged at time {suspect.step * process.dt:g}: its drift is "
        f"not finite, or has grown faster than a stable step allows. Use a smaller dt than "
        f"{process.dt:g}; if that does not help, check that drift and forcing are set and finite "
        "everywhere, and that the drift confines. A singularity that the path can reach, such "
        "as 1/x, must be softened."
    )


def require_stable_first_step(
    drift: Callable[[Array], Array],
    x: Array,
    step_per_force: Array,
    thermal_step: float,
    dt: float,
    start: str,
    replica: int,
) -> None:
    """The kernel compares each step with the one before, so the first is checked here."""
    pull = drift(x)
    length = _norm(step_per_force * pull)
    if length <= STIFFNESS_LIMIT * thermal_step:
        return
    stride = _above_rounding(thermal_step, x)
    nearby = drift(x + stride * (step_per_force * pull / length))
    is_gentle = _norm(step_per_force * (nearby - pull)) <= STIFFNESS_LIMIT * stride
    if not is_gentle and _feeds_back(lambda z: step_per_force * drift(z), x, stride):
        raise DivergenceError(
            f"replica {replica} diverges at time 0: the drift at {start} would move it by "
            f"{length:.3g} in one step. Use a smaller dt than {dt:g}, or a gentler start."
        )


def require_bounded(
    process: Process,
    first_replica: int,
    end: int,
    forces: Array,
    coast: Callable[[int], None],
    keeps_paths: bool,
) -> None:
    """A large force at the end may be a slow blow-up. Run on for as long as it keeps doubling.

    `coast(steps)` runs on, and so changes the squared `forces` of the replicas.
    """
    # A path may be meant to show an escape.
    suspect = (1e6 if keeps_paths else 30) * process.force_scale
    while (force := math.sqrt(forces.max())) > suspect:
        try:
            coast(min(max(end // 4, 16), 2**16))
        except DivergenceError:
            raise DivergenceError(
                f"replica {first_replica + forces.argmax()} was diverging at time "
                f"{end * process.dt:g}, when the run ended: its drift grows without bound. Use a "
                f"smaller dt than {process.dt:g}; if that does not help, check that it confines."
            ) from None
        suspect = 2 * force
