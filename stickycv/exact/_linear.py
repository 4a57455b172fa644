"""Linear models: the invariant law is Gaussian, so everything follows from Lyapunov equations."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_continuous_lyapunov

from .._entries import by_entry
from .._runtime.limits import require_memory
from ..model import Evaluation, Model
from ._solution import Solution, Values, check_arguments

PROBES = 256


class Quadratic(NamedTuple):
    """The function v ↦ constant + slope·v + v·(matrix v), with a symmetric matrix."""

    constant: float
    slope: np.ndarray
    matrix: np.ndarray


class Coefficients:
    """b and F as (matrix, offset) and the observables as quadratics, in v = x - origin."""

    def __init__(self, model: Model, origin: np.ndarray):
        self.model, self.origin = model, origin
        self.length, h = _lengths(model, origin)
        unit = h * np.eye(model.dim)
        centre, up, down = (self.evaluate(step) for step in (0 * unit[:1], unit, -unit))
        self.drift = ((up.drift - down.drift).T / (2 * h), centre.drift[0])
        self.forcing = ((up.forcing - down.forcing).T / (2 * h), centre.forcing[0])
        corners = [self.evaluate(step + unit).observables for step in unit]
        self.observables = {}
        for name, (constant,) in centre.observables.items():
            plus, minus = up.observables[name], down.observables[name]
            mixed = np.array([row[name] for row in corners]) - np.add.outer(plus, plus) + constant
            self.observables[name] = Quadratic(constant, (plus - minus) / 2 / h, mixed / 2 / h / h)
        self.confirm(0.0, self.length * np.geomspace(1e-3, 1e3, PROBES)[:, None])

    def evaluate(self, v: np.ndarray) -> Evaluation:
        found = self.model.evaluate(self.origin + v)
        return found._replace(observables=by_entry(found.observables, leading=1))

    def confirm(self, centre: float | np.ndarray, spread: np.ndarray) -> None:
        """Refuse the model unless it agrees with the coefficients at scattered points."""
        v = centre + spread * np.random.default_rng(0).standard_normal((PROBES, self.model.dim))
        actual = self.evaluate(v)
        size = 1 + np.abs(v).sum(axis=1) / self.length
        tolerance = 1e-10 + 1e-14 * np.abs(self.origin).max() / self.length

        def compare(fault: str, gap: np.ndarray, terms: tuple) -> None:
            """`terms` are the coefficients, by rising degree."""
            typical = sum(np.abs(term).max() * self.length**k for k, term in enumerate(terms))
            # Written so that a NaN fails.
            if not np.all(abs(gap) <= tolerance * typical * size ** (len(terms) - 1)):
                raise ValueError(
                    f"exact.linear needs a linear model, but {fault}; "
                    "in one or two dimensions, use exact.grid"
                )

        for name, (matrix, offset) in (("drift", self.drift), ("forcing", self.forcing)):
            gap = getattr(actual, name) - v @ matrix.T - offset
            compare(f"the {name} is not affine", gap.T, (offset, matrix))
        for name, R in self.observables.items():
            gap = actual.observables[name] - R.constant - np.sum(v * (R.slope + v @ R.matrix), 1)
            compare(f"the observable {name!r} is not of degree 2 or less", gap, R)


def _lengths(model: Model, origin: np.ndarray) -> tuple[float, float]:
    """The thermal length 1/√(β|A|) of the drift matrix A, and a step with which to read A off.

    The step lies midway, in its digits, between that length and the distance to the equilibrium or
    to zero, against which it is rounded. Each guess of it gives a better one.
    """
    length = h = float(np.abs(origin).max()) or 1.0
    for _ in range(20):
        up, down = model.evaluate(origin + np.multiply.outer([h, -h], np.eye(model.dim))).drift
        stiffness = np.abs(up - down).max() / (2 * h)
        if not 0 < stiffness < np.inf:
            h *= 1e8 if stiffness == 0 else 1e-8
            continue
        length = 1 / math.sqrt(model.beta * stiffness)
        far = max(length, np.abs(origin).max(), np.abs(up + down).max() / (2 * stiffness))
        h, last = 2.0 ** round(math.log2(length * far) / 2), h
        if h == last:
            break
    return length, h


class Gaussian:
    """The stationary state of dV = (matrix V + offset) dt + noise, or of its Euler chain.

    ``noise`` is the covariance added per unit time, and dt = 0 stands for continuous time.
    """

    def __init__(self, matrix: np.ndarray, offset: np.ndarray, noise: np.ndarray, dt: float):
        self.matrix, self.dt = matrix, dt
        self.mean = np.linalg.solve(matrix, -offset)
        self.covariance = _lyapunov(matrix, noise, dt)

    def average(self, f: Quadratic) -> float:
        second_moment = self.covariance + np.outer(self.mean, self.mean)
        return float(f.constant + f.slope @ self.mean + np.vdot(f.matrix, second_moment))

    def asymptotic_variance(self, f: Quadratic) -> float:
        """Return 2 Cov(u, f) - dt Var(f), where the Poisson solution u is quadratic too."""
        slope = f.slope + 2 * f.matrix @ self.mean
        u_slope = np.linalg.solve(self.matrix.T, -slope)
        u_matrix = _lyapunov(self.matrix.T, f.matrix, self.dt)
        # Isserlis: Cov(v·Av + a·v, v·Bv + b·v) = 2 tr(AΣBΣ) + a·Σb for v ~ N(0, Σ).
        sigma = self.covariance
        even = 2 * np.vdot(2 * u_matrix - self.dt * f.matrix, sigma @ f.matrix @ sigma)
        odd = (2 * u_slope - self.dt * slope) @ sigma @ slope
        return max(float(even + odd), 0.0)


def linear(model: Model, *, eta: float = 0.0, dt: float | None = None) -> Solution:
    """Solve a model whose drift and forcing are affine and whose observables are quadratic.

    The coefficients are read off the model's own functions, and checked at some hundreds of points.

    Parameters
    ----------
    model
        A linear model, in any dimension.
    eta
        The strength of the forcing.
    dt
        The time step of the Euler chain, or None for the diffusion.

    Raises
    ------
    ValueError
        If the model is not linear, or has no invariant law at this η and Δt.

    Examples
    --------
    >>> from stickycv import exact, models
    >>> values = exact.linear(models.harmonic_shear(), eta=0.1, dt=0.005)["covariance"]
    >>> round(values.response, 6), round(values.asymptotic_variance("synchronous"), 5)
    (0.499997, 1.25188)
    """
    eta, dt = check_arguments(model, eta, dt)
    d = model.dim
    size = 8 * d * d * (80 + 3 * len(model.observables))
    require_memory(size, f"a model in {d:,} dimensions", "simulate it instead")
    A, a = Coefficients(model, model.x0).drift
    _check_stable(A, dt, "the reference dynamics")
    # Read the coefficients again at the equilibrium: a distant start would cost digits.
    fit = Coefficients(model, model.x0 - np.linalg.solve(A, a))
    (A, a), (B, f) = fit.drift, fit.forcing
    _check_stable(A + eta * B, dt, f"the dynamics at eta={eta:g}")
    noise, zero = 2 / model.beta * np.eye(d), np.zeros((d, d))
    reference = Gaussian(A, a, noise, dt)
    perturbed = Gaussian(A + eta * B, a + eta * f, noise, dt)
    for law in (reference, perturbed):
        fit.confirm(law.mean, 2 * np.sqrt(np.diag(law.covariance)))

    # Under common noise, (Y, Z) with Z = (X - Y)/η is linear too, and (R(X) - R(Y))/η is quadratic
    # in it. This form has no cancellation at small η, and gives α at η = 0.
    # Z is multiplied by a `unit` of η, so that the blocks of its matrix have one size.
    unit = np.abs(A).max() / (np.abs(B).max() + np.abs(f).max() / fit.length or np.abs(A).max())

    def pair(eta: float) -> Gaussian:
        matrix = np.block([[A, zero], [unit * B, A + eta * B]])
        return Gaussian(matrix, np.r_[a, unit * f], block_diag(noise, zero), dt)

    def quotient(R: Quadratic, eta: float) -> Quadratic:
        matrix = np.block([[zero, R.matrix], [R.matrix, eta / unit * R.matrix]])
        return Quadratic(0.0, np.r_[np.zeros(d), R.slope] / unit, matrix / unit)

    tangent, synchronous = pair(0.0), pair(eta)
    values = {
        name: Values(
            alpha=tangent.average(quotient(R, 0.0)),
            response=synchronous.average(quotient(R, eta)),
            mean=perturbed.average(R),
            reference_mean=reference.average(R),
            variance=perturbed.asymptotic_variance(R),
            reference_variance=reference.asymptotic_variance(R),
            _eta=eta,
            _synchronous=synchronous.asymptotic_variance(quotient(R, eta)),
        )
        for name, R in fit.observables.items()
    }
    return Solution(values, fit.origin + perturbed.mean, perturbed.covariance)


def _lyapunov(matrix: np.ndarray, source: np.ndarray, dt: float) -> np.ndarray:
    """Solve M S + S Mᵀ + dt M S Mᵀ = -source for S."""
    # Multiplying both sides by (I + dt M/2)⁻¹ removes the dt term. The usual discrete form,
    # with I + dt M, would lose digits as dt → 0.
    half = np.linalg.inv(np.eye(len(matrix)) + dt / 2 * matrix)
    solution = solve_continuous_lyapunov(half @ matrix, -half @ source @ half.T)
    return (solution + solution.T) / 2


def _check_stable(matrix: np.ndarray, dt: float, what: str) -> None:
    rates = np.linalg.eigvals(matrix)
    if rates.real.max() >= -1e-12 * np.abs(rates).max():
        raise ValueError(
            f"{what} has no invariant law: its drift matrix has an eigenvalue with real part "
            f"{rates.real.max():.3g}, and all must be clearly negative"
        )
    limit = np.min(-2 * rates.real / np.abs(rates) ** 2)
    if dt >= limit * (1 - 1e-12):
        raise ValueError(f"dt={dt:g} is too large: {what} is stable only for dt < {limit:.6g}")
