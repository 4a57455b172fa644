"""The one-dimensional chain that dominates the distance of a sticky pair (Chapter 5)."""

import math

import numba
import numpy as np

from . import _arguments as check
from . import doubts
from ._arguments import Array
from ._compiler import replay_noise
from ._units import those_with_units
from .model import Model
from .paths import Paths

# Relative room for rounding, so that exact constants (L = m = 1 for b = -x) are accepted.
_ROUNDING = 1e-9


def bounding_chain(
    model: Model,
    paths: Paths,
    *,
    lipschitz: float,
    contraction: float,
    radius: float,
    forcing_bound: float,
) -> Array:
    """Return an upper bound on the distance of a sticky pair, at every step of a run.

    The bound is a Markov chain on the half-line, due to Durmus, Eberle, Enfroy, Guillin and
    Monmarché (2024). It receives the noise of the run, but in place of the model's drift the
    worst one that the four constants allow. Whenever it is zero, the pair is together.
    Chapter 5 proves this.

    Parameters
    ----------
    model
        The model that was simulated.
    paths
        The output of ``simulate(model, "sticky", ...)``, with ``every=1``.
    lipschitz
        A Lipschitz constant L of the drift b.
    contraction, radius
        A rate m > 0 and a distance M >= 0 such that ``(x - y) @ (b(x) - b(y))`` is at most
        ``-m * r**2`` whenever the distance r between x and y is at least M.
    forcing_bound
        An upper bound on the norm of the forcing F.

    Returns
    -------
    numpy.ndarray
        Shape (replicas, frames). It starts at the pair's distance and, up to rounding, is never
        below it.

    Raises
    ------
    ValueError
        If the paths are not every step of a sticky run of this model, or if they visit a state
        at which one of the constants is wrong.

    Examples
    --------
    >>> import stickycv as sc
    >>> model = sc.models.ornstein_uhlenbeck()
    >>> paths = sc.simulate(model, "sticky", eta=0.5, dt=0.01, time=10, seed=0)
    >>> bound = sc.bounding_chain(
    ...     model, paths, lipschitz=2, contraction=0.5, radius=1, forcing_bound=1
    ... )
    >>> bool((abs(paths.x - paths.y)[..., 0] <= bound + 1e-12).all())
    True
    """
    with_units = those_with_units(
        lipschitz=lipschitz, contraction=contraction, radius=radius, forcing_bound=forcing_bound
    )
    lipschitz = check.non_negative("lipschitz", lipschitz)
    contraction = check.non_negative("contraction", contraction)
    radius = check.non_negative("radius", radius)
    forcing_bound = check.non_negative("forcing_bound", forcing_bound)
    if not 0 < contraction <= lipschitz:
        raise ValueError(
            f"contraction must be positive and at most lipschitz={lipschitz:g}, got {contraction:g}"
        )
    doubts.announce(doubts.about_units(with_units), stacklevel=2)
    x, y = _sticky_pair(model, paths)
    eta, dt = paths.settings["eta"], paths.settings["dt"]
    noise = math.sqrt(2 * dt / model.beta)
    replicas, frames, dim = x.shape
    normals, uniforms = replay_noise(paths.settings["seed"], replicas, frames - 1, dim)

    at_x, at_y = model.evaluate(x[:, :-1]), model.evaluate(y[:, :-1])
    mean_x = x[:, :-1] + dt * (at_x.drift + eta * at_x.forcing)
    mean_y = y[:, :-1] + dt * at_y.drift
    blur = 64 * np.spacing(np.abs(x).max())  # what rounding leaves open about a position
    step_error = np.abs(x[:, 1:] - mean_x - noise * normals).max()
    if not step_error <= _ROUNDING * noise + blur:
        raise ValueError("paths were not simulated with this model: their steps do not match it")

    gap, pull = (x - y)[:, :-1], at_x.drift - at_y.drift
    distance = _norm(gap)
    slack = _ROUNDING * (_norm(at_x.drift) + _norm(at_y.drift)) + lipschitz * blur
    far = distance >= radius
    wrong = {
        f"lipschitz={lipschitz:g} is too small": _norm(pull) > lipschitz * distance + slack,
        f"contraction={contraction:g} is too large, or radius={radius:g} too small,": far
        & (np.sum(gap * pull, axis=-1) > (slack - contraction * distance) * distance),
        f"forcing_bound={forcing_bound:g} is too small": _norm(at_x.forcing)
        > forcing_bound * (1 + _ROUNDING),
    }
    for complaint, where in wrong.items():
        if where.any():
            replica, step = np.argwhere(where)[0]
            raise ValueError(f"{complaint} for this model: see replica {replica}, frame {step}")

    return _run_chain(
        _norm(x[:, 0] - y[:, 0]),
        2 * noise * _component_along(mean_y - mean_x, normals),
        -2 * noise**2 * np.log(uniforms),
        1 + lipschitz * dt,
        # The square root of 1 - 2 m dt + (L dt)^2, in a form that rounding cannot make negative.
        math.sqrt((1 - lipschitz * dt) ** 2 + 2 * (lipschitz - contraction) * dt),
        radius,
        dt * abs(eta) * forcing_bound,
    )


@numba.njit
def _run_chain(
    start: Array,
    kicks: Array,
    thresholds: Array,
    stretch: float,
    shrink: float,
    radius: float,
    push: float,
) -> Array:
    """Apply the sticky step's rule for the distance, with the worst drift at every step."""
    replicas, steps = kicks.shape
    chain = np.empty((replicas, steps + 1))
    for i in range(replicas):
        r = chain[i, 0] = start[i]
        for k in range(steps):
            drifted = max(stretch * min(r, radius), shrink * r) + push
            reflected = drifted - kicks[i, k]
            r = chain[i, k + 1] = reflected if drifted * reflected > thresholds[i, k] else 0.0
    return chain


def _component_along(direction: Array, vectors: Array) -> Array:
    """Project on the direction; where that vanishes use the first axis, to stay Gaussian."""
    length = _norm(direction)
    first = vectors[..., 0].copy()
    return np.divide(np.sum(direction * vectors, axis=-1), length, out=first, where=length > 0)


def _sticky_pair(model: Model, paths: Paths) -> tuple[Array, Array]:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a stickycv.Model, got {type(model).__name__}")
    if lacking := model._beyond_the_paper():
        raise ValueError(f"the bounding chain is for models {lacking}")
    if not isinstance(paths, Paths):
        raise TypeError(f"paths must be the output of simulate, got {type(paths).__name__}")
    method, every = paths.settings["method"], paths.settings["every"]
    if method != "sticky" or paths.y is None:
        raise ValueError(f"paths must come from the method 'sticky', not {method!r}")
    if every != 1:
        raise ValueError(f"paths must hold every step: simulate with every=1, not every={every}")
    if paths.x.shape[-1] != model.dim:
        raise ValueError(f"paths have dimension {paths.x.shape[-1]}, but model has {model.dim}")
    return paths.x, paths.y


def _norm(vectors: Array) -> Array:
    return np.linalg.norm(vectors, axis=-1)
