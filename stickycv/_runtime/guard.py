"""Stop a run that blows up: at its first step, at any later one, or slowly."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arguments import Array
from .._compiler.simd import Lanes, Vector, any_lane, lane_bits
from .._compiler.simd.jit import pasted
from ..dynamics import Parameters
from ..errors import DivergenceError
from ..process import Process

# If the drift has Lipschitz constant L, its pull grows in one step by at most Δt L times the
# step's length. Growth by this factor thus shows that Δt L is far beyond the stable range, 2.
STIFFNESS_LIMIT = 10.0


class Limits(NamedTuple):
    """Squared forces."""

    of_noise: float  # it moves a copy as far as a step's noise can
    harmless: float  # below it, there is nothing to test
    largest: float


def largest_force(process: Process) -> float:
    """Squared. It ends a blow-up too slow for the test of each step."""
    return min(1e20 * process.force_scale, 1e150) ** 2


@pasted
def force_limits(dim: int, largest: float, p: Parameters) -> Limits:
    of_noise = (dim + 8) * (p.s / p.dt) ** 2
    return Limits(of_noise, min(STIFFNESS_LIMIT**2 * of_noise, largest), largest)


@pasted
def blown_up(force: Lanes, last_force: Vector, limits: Limits, active: int) -> int:
    """A bit for each replica whose squared force is NaN, or has grown too much in one step."""
    if not any_lane(~(force <= limits.harmless)):
        return 0
    limit = STIFFNESS_LIMIT**2 * (last_force[0] + limits.of_noise)
    return lane_bits(~(force <= min(limit, limits.largest))) & ((1 << active) - 1)


def blow_up(process: Process, first_replica: int, lanes: int, step: int) -> DivergenceError:
    """The error for the first of the `lanes` that `blown_up` found."""
    lane = (lanes & -lanes).bit_length() - 1
    return DivergenceError(
        f"replica {first_replica + lane} diverged at time {step * process.dt:g}: its drift is not "
        f"finite, or has grown faster than a stable step allows. Use a smaller dt than "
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
    length = np.hypot.reduce(step_per_force * pull, initial=0.0)
    if length <= STIFFNESS_LIMIT * thermal_step:
        return
    stride = max(thermal_step, 1000 * np.spacing(np.abs(x).max()))  # less is lost to rounding
    nearby = drift(x + stride * (step_per_force * pull / length))
    if (
        not np.hypot.reduce(step_per_force * (nearby - pull), initial=0.0)
        <= STIFFNESS_LIMIT * stride
    ):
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
