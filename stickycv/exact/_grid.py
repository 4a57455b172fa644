"""Any model in one or two dimensions: solve on several grids, extrapolate, and judge the error."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments as check
from ..errors import ReliabilityWarning
from ..model import Model
from ._chains import REACH, Cells, Diffusion, Euler, Stationary, generator, likeliest
from ._solution import Solution, Values, check_arguments

FIELDS = [field.name for field in fields(Values) if not field.name.startswith("_")]
TOLERANCE = 1e-3  # a larger relative error draws a warning
SAFETY = 2  # a kink in the drift, or a wall deep in the bulk, beats the bare estimates
DEFAULT_CELLS = {1: 1000, 2: 400}
MOST_CELLS = {1: 100_000, 2: 1024}
MOST_EULER_ENTRIES = 30_000_000


@dataclass(frozen=True, eq=False, repr=False)
class GridSolution(Solution):
    """A ``Solution`` with its error, and with functions on the finest grid.

    The ``Values`` of a diffusion are extrapolated to zero spacing. The arrays are not, so their
    error is of second order in the spacing. Their shape is (n,) or (n, n), indexed like the axes.

    Attributes
    ----------
    error
        For each observable, the estimated absolute error of each of its ``Values``,
        from the spacing, the box and rounding together. It is cautious, but not a bound.
    axes
        The centres of the cells along each axis.
    points
        The same as states, of shape (n, 1) or (n, n, 2).
    density
        The invariant density of the perturbed dynamics.
    poisson
        For each observable R, the solution u of -𝓛u = R - mean that has mean zero
        under ``density``. For the Euler chain, 𝓛 is (P - I)/Δt.
    """

    error: Mapping[str, Values]
    axes: tuple[np.ndarray, ...]
    points: np.ndarray
    density: np.ndarray
    poisson: Mapping[str, np.ndarray]

    def average(self, values: ArrayLike) -> float:
        """Return the mean under ``density`` of a function, given by its values on the grid."""
        if np.shape(values) != self.density.shape:
            raise ValueError(f"values must have shape {self.density.shape}, not {np.shape(values)}")
        return float(np.average(np.asarray(values), weights=self.density))


class Level:
    """The solution on one grid. ``table`` has a row for each observable and a column per field."""

    def __init__(self, cells: Cells, eta: float, dt: float, rough: "Level | None" = None):
        chain = Euler(cells, dt) if dt else Diffusion(cells)
        self.cells, states = cells, {}
        self.modes: dict[float, np.ndarray] = dict(rough.modes) if rough else {}
        for strength in dict.fromkeys([0.0, eta]):
            rates = chain.rates(strength)
            if not rough:
                self.modes[strength] = cells.points[likeliest(rates)]
            states[strength] = Stationary(rates, cells.nearest(self.modes[strength]))
            cells.require_resolved(states[strength].law)
        reference, perturbed = states[0.0], states[eta]

        def secant(eta: float) -> np.ndarray:
            """Return ν_η (𝓛_η - 𝓛_0)/η, which maps a Poisson solution at 0 to a response."""
            # Too short a secant would be lost to rounding, so it is widened about its midpoint.
            half = max(abs(eta) / 2, 1e-5 / (chain.sensitivity or 1.0))
            change = chain.rates(eta / 2 + half) - chain.rates(eta / 2 - half)
            return states[eta].law @ generator(change) / (2 * half)

        slopes = {strength: secant(strength) for strength in states}
        table, scales = [], []
        for R in cells.observables.values():
            u = reference.poisson(R)
            variances = [state.asymptotic_variance(R, dt) for state in (perturbed, reference)]
            means = [perturbed.law @ R, reference.law @ R]
            table.append([slopes[0.0] @ u, slopes[eta] @ u, *means, *variances])
            # A value may vanish by symmetry, so its error is judged against a typical size too.
            # For a response that is the Cauchy-Schwarz bound on ν(F·∇u).
            force = reference.law @ np.sum(cells.forcing**2, axis=1)
            bound = math.sqrt(abs(force * cells.model.beta * variances[1] / 2))
            # The size of a mean depends on where zero is, so its error is judged by the spread.
            spreads = [state.law @ abs(state.centre(R)) for state in (perturbed, reference)]
            responses = np.abs(table[-1][:2]) + 0.03 * bound
            scales.append([*responses, *spreads, *np.abs(variances)])
        self.table, self.scale = np.array(table), np.array(scales)
        self.laws = {strength: state.law for strength, state in states.items()}
        self.poisson = {name: perturbed.poisson(R) for name, R in cells.observables.items()}
        self.memory = max(reference.memory, perturbed.memory)
        self.rounding = max(reference.rounding, perturbed.rounding)
        self.escape = 0.0
        if isinstance(chain, Euler):
            self.escape = max(law @ chain.escape(strength) for strength, law in self.laws.items())


def grid(
    model: Model,
    box: ArrayLike,
    *,
    eta: float = 0.0,
    dt: float | None = None,
    cells: int | None = None,
) -> GridSolution:
    """Solve a model in one or two dimensions on a grid. Its drift need not be a gradient.

    The error is estimated from coarser grids and from a smaller box. A well that lies wholly
    outside the box, or a feature narrower than a cell, cannot be seen.

    Parameters
    ----------
    model
        A model in one or two dimensions.
    box
        ``(low, high)``, or one such pair for each axis. It must hold nearly all the mass,
        both at η = 0 and at ``eta``.
    eta
        The strength of the forcing.
    dt
        The time step of the Euler chain (in one dimension only), or None for the diffusion.
        If the drift grows faster than linearly, the chain escapes in the end, and the answer
        describes it until then.
    cells
        The number of cells along each axis: by default 1,000 in one dimension and 400 in
        two, and for the Euler chain enough to resolve one step's noise.

    Warns
    -----
    ReliabilityWarning
        If the box or the spacing may cause an error above 0.1%.

    Examples
    --------
    >>> from stickycv import exact, models
    >>> values = exact.grid(models.double_well(), (-3, 3), eta=1)["position"]
    >>> round(values.alpha, 6), round(values.mean, 6)
    (0.832745, 0.702254)
    """
    eta, dt = check_arguments(model, eta, dt, box)
    if model.dim > 2:
        raise ValueError(f"exact.grid needs a model in 1 or 2 dimensions, not {model.dim}")
    if dt and model.dim > 1:
        raise ValueError("dt must be None in two dimensions: the Euler chain is solved only in one")
    box = _check_box(box, model.dim)
    n = _check_cells(cells, model, box, dt)

    # With a kink in b or a jump in R, convergence is irregular and two answers can agree by luck.
    # So there are two second opinions, and no grid is nested in another.
    sizes = [2 * round(share * n / 2) for share in (0.47, 0.56, 0.73)] + [n]
    coarse = Level(Cells(model, box, sizes[0]), eta, dt)
    other, medium, fine = (Level(Cells(model, box, size), eta, dt, coarse) for size in sizes[1:])
    if dt:
        table, opinions = fine.table, [coarse.table, other.table, medium.table]
    else:
        table = _extrapolate(medium, fine)
        opinions = [_extrapolate(coarse, medium), _extrapolate(other, medium)]
    # Nor is the extrapolation trusted to remove more than 97% of the finest grid's error.
    grid_error = np.abs(table - np.array(opinions)).max(axis=0) + 0.03 * abs(table - fine.table)

    # What shaving 4% off each side changes is a cautious measure of what lies beyond the box.
    margin = max(1, round(0.04 * sizes[0]))
    inner = box + margin * coarse.cells.spacing[:, None] * [1, -1]
    shaved = Level(Cells(model, inner, sizes[0] - 2 * margin), eta, dt, coarse)
    box_error = abs(shaved.table - coarse.table)
    box_error += fine.escape * fine.memory * fine.scale
    rounding_error = fine.rounding * fine.scale + 1e-14 * abs(table)

    names = list(fine.cells.observables)
    rim = np.any((fine.cells.points < inner[:, 0]) | (fine.cells.points > inner[:, 1]), axis=1)
    rim_mass = max(law[rim].sum() for law in fine.laws.values())
    faults = []
    if fine.escape > 1e-8:
        faults.append(
            f"the Euler chain leaves the box once in {1 / fine.escape:.2g} steps: the box is too "
            "small or, if a larger one does not help, the chain is unstable and needs a smaller dt"
        )
    if rim_mass > TOLERANCE:
        faults.append(f"the box is too small: its rim holds {rim_mass:.2g} of the mass. Enlarge it")
    for error, cause, cure in (
        (rounding_error, "metastability amplifies rounding", f"Use fewer cells than {n}"),
        (box_error, "the box is too small", "Enlarge it"),
        (grid_error, "the grid is too coarse", f"Use more cells than {n}, or a tighter box"),
    ):
        for i, j in np.argwhere(error > TOLERANCE * fine.scale + 1e-12 * abs(table)):
            value = f"the {FIELDS[j]} of {names[i]!r}, {table[i, j]:.6g}"
            faults.append(f"{cause}: {value}, may be off by {SAFETY * error[i, j]:.2g}. {cure}")
    if faults:  # The first fault is often the cause of the others.
        warnings.warn(f"{faults[0]}.", ReliabilityWarning, stacklevel=2)

    def by_name(table: np.ndarray) -> dict[str, Values]:
        rows = zip(names, table.tolist(), strict=True)
        return {name: Values(**dict(zip(FIELDS, row, strict=True)), _eta=eta) for name, row in rows}

    law, points, shape = fine.laws[eta], fine.cells.points, fine.cells.shape
    mean = law @ points
    return GridSolution(
        by_name(table),
        mean=mean,
        covariance=(law * (points - mean).T) @ (points - mean),
        error=by_name(SAFETY * (grid_error + box_error + rounding_error)),
        axes=fine.cells.axes,
        points=points.reshape(*shape, model.dim),
        density=law.reshape(shape) / fine.cells.spacing.prod(),
        poisson={name: u.reshape(shape) for name, u in fine.poisson.items()},
    )


def _extrapolate(coarse: Level, fine: Level) -> np.ndarray:
    """Remove the error of second order in the spacing (Richardson)."""
    ratio = fine.cells.shape[0] / coarse.cells.shape[0]
    return fine.table + (fine.table - coarse.table) / (ratio**2 - 1)


def _check_box(box: ArrayLike, dim: int) -> np.ndarray:
    bounds = check.real_array("box", box)
    if bounds.shape not in ((2,), (dim, 2)) or np.any(bounds[..., 0] >= bounds[..., 1]):
        raise ValueError(
            f"box must be (low, high) with low < high, or one such pair per axis, not {box!r}"
        )
    return np.broadcast_to(bounds, (dim, 2))


def _check_cells(cells: int | None, model: Model, box: np.ndarray, dt: float) -> int:
    least, most, default = 24, MOST_CELLS[model.dim], DEFAULT_CELLS[model.dim]
    if dt:
        # Even the coarsest grid needs cells narrower than one step's noise.
        widths = (box[0, 1] - box[0, 0]) / math.sqrt(2 * dt / model.beta)
        least = max(least, math.ceil(2.2 * widths))
        most = min(most, int(math.sqrt(MOST_EULER_ENTRIES * max(1, widths / (2 * REACH)))))
        default = min(max(300, 2 * math.ceil(1.5 * widths)), most)
        if least > most:
            raise ValueError(f"dt={dt:g} is too small for this box: it needs over {most} cells")
    n = default if cells is None else check.real("cells", cells)
    if n != int(n) or not least <= n <= most:
        raise ValueError(f"cells must be a whole number from {least} to {most} here, not {cells}")
    return int(n)
