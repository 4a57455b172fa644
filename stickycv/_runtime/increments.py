"""How far to move a parameter, so that a central difference is its derivative.

It is a thousandth of the value, unless the functions bend within that, or hardly feel it. So a
parameter may be in any units, and may be zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arguments import Array
from .._compiler.comparison import Comparison
from ..perturbations import Direction, Side, Target

_FIRST_SHARE = 1e-3
_FACTOR, _MOST_TRIES = 8.0, 40
_FELT = 1e-6  # a change of this share of a value is far above rounding
_STRAIGHT = 1e-5  # halving the increment changes the derivative by less than this share
_BENT = 1e-2  # at the states that a run visits, so much is too much
_FEWEST_STATES = 8


class _Trial(NamedTuple):
    """For each of some states."""

    is_felt: NDArray[np.bool_]
    is_bent: NDArray[np.bool_]

    @property
    def is_good(self) -> bool:
        """A few states may lie on a jump or a kink."""
        return bool(self.is_felt.any() and self.is_bent.sum() <= self.is_felt.sum() / 10)


def increment(
    model: Comparison, states: Array, value: float, moved: Callable[[float], Side]
) -> float:
    """`moved(amount)` is the model with the parameter changed from its `value` by so much."""

    def trial(h: float) -> _Trial:
        return _trial(model, states, moved(h).theta, moved(-h).theta, _STRAIGHT, rounding=1e-13)

    h = first = _FIRST_SHARE * (abs(value) or 1.0)
    outcome = trial(h)
    grows = not outcome.is_felt.any()
    for _ in range(_MOST_TRIES):
        if outcome.is_good:
            return h
        if outcome.is_felt.any() == grows:  # it has passed the range in which one could be found
            break
        h = h * _FACTOR if grows else h / _FACTOR
        try:
            outcome = trial(h)
        except ValueError:  # beta would not stay positive
            break
    return first


def require_derivative(model: Comparison, states: Array, direction: Direction) -> None:
    """At states that a run has visited."""
    upper, lower = direction.upper.theta, direction.lower.theta
    if len(states) < _FEWEST_STATES:
        return
    if _trial(model, states, upper, lower, _BENT, rounding=1e-6).is_bent.mean() > 1 / 4:
        raise no_derivative(direction.target, direction.width / 2)


def no_derivative(target: Target, h: float) -> ValueError:
    return ValueError(
        f"the model has no usable derivative in {target.name}: its functions bend, jump or are not "
        f"finite within ±{h:.2g} of that value. Use estimate, with an eta of your choice"
    )


def _force_and_observables(model: Comparison, states: Array, theta: Array) -> Array:
    values = (side := model.at(theta)).values(states)
    return np.hstack([side.force(values), values[:, model.evaluate.observables]])


@np.errstate(all="ignore")
def _trial(
    model: Comparison, states: Array, upper: Array, lower: Array, tolerance: float, rounding: float
) -> _Trial:
    """Compare the difference between the sides with that over the middle half of the way."""
    at_0, at_1, at_2, at_3, at_4 = (
        _force_and_observables(model, states, lower + share * (upper - lower))
        for share in np.linspace(0, 1, 5)
    )
    is_defined = np.isfinite(at_2)
    whole, half = np.where(is_defined, [at_4 - at_0, at_3 - at_1], 0.0)

    def size(values: Array) -> Array:
        """With a typical one added, since a value may happen to be near zero."""
        sizes = np.abs(np.where(np.isfinite(values), values, 0.0))
        return sizes + np.median(sizes, axis=0)

    is_unfelt = np.abs(whole) <= _FELT * size(at_2)
    is_straight = np.abs(whole - 2 * half) <= tolerance * size(whole) + rounding * size(at_2)
    return _Trial(~is_unfelt.all(axis=1), ~is_straight.all(axis=1))
