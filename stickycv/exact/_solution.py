"""What both exact solvers take and return."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments as check
from .. import doubts
from ..model import Model


def check_arguments(
    model: Model, eta: float, dt: float | None, box: ArrayLike | None = None
) -> tuple[float, float]:
    """Return η and Δt as floats, with Δt = 0 for continuous time. Warn of any doubts."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a stickycv.Model, not {type(model).__name__}")
    if lacking := model._beyond_the_paper():
        raise ValueError(f"the exact solvers are for models {lacking}; use estimate")
    checked = check.real("eta", eta), 0.0 if dt is None else check.positive("dt", dt)
    if box is not None:
        check.real_array("box", box)
    doubts.announce(doubts.about_call(model, eta=eta, dt=dt, box=box), stacklevel=3)
    return checked


@dataclass(frozen=True)
class Values:
    """Stationary quantities of one observable R, for the diffusion or for its Euler chain.

    Attributes
    ----------
    alpha
        The linear response: the limit of ``response`` as η → 0.
    response
        ``(mean - reference_mean) / eta``, which a coupled estimator converges to.
        It is computed without cancellation, and equals ``alpha`` at η = 0.
    mean
        The mean of R under the perturbed dynamics.
    reference_mean
        The same at η = 0.
    variance
        The limit of T·Var of the time average of R under the perturbed dynamics.
    reference_variance
        The same at η = 0.
    """

    alpha: float
    response: float
    mean: float
    reference_mean: float
    variance: float
    reference_variance: float
    _eta: float = field(repr=False)
    _synchronous: float | None = field(default=None, repr=False)

    def asymptotic_variance(self, method: str) -> float:
        """Return the limit of T·Var of an estimator of the response, the factor 1/η² included.

        Parameters
        ----------
        method
            ``"nemd"``, ``"independent"`` or, after ``linear``, ``"synchronous"``.
        """
        if method == "synchronous" and self._synchronous is not None:
            return self._synchronous
        if method not in ("nemd", "independent"):
            raise ValueError(
                f"no exact variance for method {method!r}: use 'nemd', 'independent' or, "
                "after exact.linear, 'synchronous'"
            )
        if self._eta == 0:
            raise ValueError(f"the variance of {method!r} is infinite at eta=0: give another eta")
        total = self.variance + (self.reference_variance if method == "independent" else 0.0)
        return total / self._eta / self._eta


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The stationary state of a model. ``solution[name]`` gives the ``Values`` of an observable.

    Attributes
    ----------
    mean
        The mean of the state under the perturbed dynamics, of shape (d,).
    covariance
        Its covariance, of shape (d, d).
    """

    _values: Mapping[str, Values]
    mean: np.ndarray
    covariance: np.ndarray

    def __getitem__(self, name: str) -> Values:
        return self._values[check.choice("observable", name, self._values)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._values})"
