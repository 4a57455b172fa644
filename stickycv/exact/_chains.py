"""Markov chains on a grid that stand in for the diffusion and for its Euler scheme."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu
from scipy.special import exprel, ndtr

from .._entries import by_entry
from ..model import Model

REACH = 9  # standard deviations: the Gaussian density beyond is below rounding
SINGULAR = (
    "parts of the box exchange mass too rarely for double precision: the model is too metastable "
    "(lower beta, or try fewer cells), or the box is far too wide"
)


class Cells:
    """A box cut into n cells along each axis, with the model's observables at their centres."""

    def __init__(self, model: Model, box: np.ndarray, n: int):
        self.model, self.box, self.shape = model, box, (n,) * model.dim
        self.spacing = (box[:, 1] - box[:, 0]) / n
        self.axes = tuple(box[:, :1] + self.spacing[:, None] * (np.arange(n) + 0.5))
        mesh = np.meshgrid(*self.axes, indexing="ij")
        self.points = np.stack(mesh, axis=-1).reshape(-1, model.dim)
        self.drift, self.forcing, self.observables = self.evaluate(self.points)

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        drift, forcing, observables = self.model.evaluate(points)
        observables = by_entry(observables, leading=1)
        named = {f"observable {name!r}": values for name, values in observables.items()}
        for name, values in {"drift": drift, "forcing": forcing, **named}.items():
            if not np.isfinite(values).all():
                where = points[np.argwhere(~np.isfinite(values))[0, 0]]
                raise ValueError(f"the {name} is not finite at x = {where}, which is in the box")
        return drift, forcing, dict(observables)

    def nearest(self, point: np.ndarray) -> int:
        return int(np.argmin(np.sum((self.points - point) ** 2, axis=1)))

    def require_resolved(self, law: np.ndarray) -> None:
        """Refuse a law squeezed into two cells, on which all grids could agree and be wrong."""
        for axis, n in enumerate(self.shape):
            marginal = np.moveaxis(law.reshape(self.shape), axis, 0).reshape(n, -1).sum(axis=1)
            if np.max(marginal[1:] + marginal[:-1]) > 0.99:
                raise ValueError(
                    f"the cells are wider than the invariant density, which peaks near x = "
                    f"{self.points[law.argmax()]}: centre a tighter box there, or use more cells"
                )


class Diffusion:
    """Jumps between neighbouring cells, at the Scharfetter-Gummel rates; the walls reflect.

    The rates are positive for any drift and accurate to second order in the spacing.
    For a gradient drift they are in detailed balance with exp(-βU).
    """

    def __init__(self, cells: Cells):
        beta, index = cells.model.beta, np.arange(len(cells.points)).reshape(cells.shape)
        nodes, weights = np.polynomial.legendre.leggauss(16)  # so many, for drifts with a kink
        edges = []
        for axis, h in enumerate(cells.spacing):
            low, high = np.delete(index, -1, axis).ravel(), np.delete(index, 0, axis).ravel()
            work = np.zeros((2, len(low)))  # of βb and of βF, from one centre to the next
            for node, weight in zip(nodes, weights, strict=True):
                points = cells.points[low]
                points[:, axis] += h * (1 + node) / 2
                work += beta * h * weight / 2 * np.array(cells.evaluate(points)[:2])[..., axis]
            free = np.full(len(low), 1 / (beta * h * h))
            edges += [(low, high, free, *work), (high, low, free, *-work)]
        self.source, self.target, self.free, self.work, self.push = map(
            np.concatenate, zip(*edges, strict=True)
        )
        self.sensitivity = np.abs(self.push).max()  # of the rates' logarithms to η, roughly

    def rates(self, eta: float) -> sparse.csr_array:
        # The cap keeps a rate up a very steep wall from underflowing to zero.
        rate = self.free / exprel(np.minimum(-self.work - eta * self.push, 500))
        return sparse.csr_array((rate, (self.source, self.target)))


class Euler:
    """The Euler kernel in one dimension by the midpoint rule, with its steps read as rates P/Δt.

    For smooth functions this is exact to rounding once the cells are narrower than the noise.
    """

    def __init__(self, cells: Cells, dt: float):
        self.cells, self.dt, self.noise = cells, dt, math.sqrt(2 * dt / cells.model.beta)
        self.sensitivity = dt * np.abs(cells.forcing).max() / self.noise

    def means(self, eta: float) -> np.ndarray:
        return (self.cells.points + self.dt * (self.cells.drift + eta * self.cells.forcing))[:, 0]

    def escape(self, eta: float) -> np.ndarray:
        """Return the probability that a step from each cell leaves the box."""
        (low, high), means = self.cells.box[0], self.means(eta)
        return ndtr((low - means) / self.noise) + ndtr((means - high) / self.noise)

    def rates(self, eta: float) -> sparse.csr_array:
        (x,), (h,), means = self.cells.axes, self.cells.spacing, self.means(eta)
        n, reach = len(x), math.ceil(REACH * self.noise / h)
        width = min(2 * reach + 1, n)
        first = np.clip(np.rint((means - x[0]) / h) - reach, 0, n - width).astype(int)
        target = first[:, None] + np.arange(width)
        z = (x[target] - means[:, None]) / self.noise
        steps = np.exp(-z * z / 2) * h / (self.noise * math.sqrt(2 * math.pi))
        # A step out of the box restarts at x0. At the wall it could be trapped for ever, since
        # the Euler map of a steep drift throws distant points further out.
        target = np.column_stack([target, np.full(n, self.cells.nearest(self.cells.model.x0))])
        steps = np.column_stack([steps, self.escape(eta)])
        source = np.repeat(np.arange(n), width + 1)
        return sparse.csr_array((steps.ravel() / self.dt, (source, target.ravel())), shape=(n, n))


def generator(rates: sparse.csr_array) -> sparse.csr_array:
    jumps = rates - sparse.diags_array(rates.diagonal())
    return jumps - sparse.diags_array(jumps.sum(axis=1))


def likeliest(rates: sparse.csr_array) -> int:
    """Return the cell where the chain, started anywhere, spends most of a very long time."""
    ones = np.ones(rates.shape[0])
    return int(np.argmax(_factor(generator(rates), 1e-13 * rates.max() * ones).solve(ones, "T")))


class Stationary:
    """The invariant law of a chain and its Poisson solutions, from one sparse factorisation.

    Killing the chain in one cell, the pin, makes its generator invertible and changes neither.
    Rounding is least when the pin is a likely cell.
    """

    def __init__(self, rates: sparse.csr_array, pin: int):
        matrix, killing = generator(rates), np.zeros(rates.shape[0])
        killing[pin] = rates.max()
        self.pin, self.factors = pin, _factor(matrix, killing)
        law = self.factors.solve(killing, "T")
        self.law = law / law.sum()
        # A relative error made at every jump adds up over the jumps that it takes to reach the pin.
        longest = np.abs(self.factors.solve(np.ones_like(law))).max()
        self.memory = longest * np.abs(self.law * matrix.diagonal()).sum()
        self.rounding = self.memory * np.finfo(float).eps
        if not self.rounding < 1e-2:
            raise ValueError(SINGULAR)

    def centre(self, values: np.ndarray) -> np.ndarray:
        values = values - values[self.pin]  # so that a constant gives exactly zero
        return values - self.law @ values

    def poisson(self, values: np.ndarray) -> np.ndarray:
        return self.centre(self.factors.solve(self.centre(values)))

    def asymptotic_variance(self, values: np.ndarray, dt: float) -> float:
        centred = self.centre(values)
        return float(self.law @ (centred * (2 * self.poisson(values) - dt * centred)))


def _factor(matrix: sparse.csr_array, killing: np.ndarray) -> SuperLU:
    # The matrix is diagonally dominant, so pivoting would only spoil the ordering.
    killed = sparse.csc_array(sparse.diags_array(killing) - matrix)
    try:
        return splu(killed, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        raise ValueError(SINGULAR) from None
