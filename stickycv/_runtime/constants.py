"""The numbers of a process as the kernel takes them, for one block."""

import numpy as np

from .._arguments import Array
from .._compiler.parameters import ETA
from ..differentiation import theta_table
from ..dynamics import Constants
from ..perturbations import Side
from ..process import Process


class BlockConstants:
    """Those of `x` and of `y`. They hold addresses, which are valid for as long as this lives."""

    def __init__(self, process: Process, active: int) -> None:
        self._arrays: list[Array] = []
        self.x, self.y = (self._of(side, process, active) for side in process.sides)

    def _of(self, side: Side, process: Process, active: int) -> Constants:
        dynamics, dt = process.dynamics, process.dt
        dampings = np.broadcast_to(dynamics.dampings(dt), process.functions.dim)
        return Constants(
            eta=float(side.theta[ETA]),
            dt=dt,
            beta=process.beta,
            s=process.s,
            damping=dynamics.damping(dt),
            active=active,
            spacing=float(process.spacing),
            theta=self._address(theta_table(process) if process.method.is_limit else side.theta),
            widths=self._address(
                [direction.width for direction in process.perturbation.directions]
            ),
            factors=self._address(dynamics.noises(dt, side.beta) / process.s),
            dampings=self._address(dampings),
        )

    def _address(self, numbers: object) -> int:
        self._arrays.append(np.array(numbers, np.float64, order="C"))
        return self._arrays[-1].ctypes.data
