"""The book's figure style, and the small tools that turn measurements into figures."""

from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer
from matplotlib.lines import Line2D
from matplotlib.rcsetup import cycler
from numpy.typing import ArrayLike

from ._arguments import choice
from ._least_squares import least_squares

__all__ = ["PowerLaw", "fit_power_law", "guide", "plus_minus", "series", "style", "use_style"]

# Mostly Okabe and Ito's colours, which colour-blind readers can tell apart. Markers differ too.
_METHODS = {
    "nemd": ("#D55E00", "s", "NEMD"),
    "independent": ("#E69F00", "D", "independent"),
    "synchronous": ("#009E73", "^", "synchronous"),
    "sticky": ("#0072B2", "o", "sticky"),
    "hybrid": ("#CC79A7", "v", "hybrid"),
    "particlewise": ("#56B4E9", "P", "particlewise"),
    "matched": ("#5D3A9B", "*", "matched"),
    "green_kubo": ("#333333", "X", "Green–Kubo"),
    "likelihood_ratio": ("#8C6D31", "h", "likelihood ratio"),
    "weak_derivative": ("#B2182B", "d", "weak derivative"),
}
_CYCLE = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#5D3A9B", "#56B4E9", "#333333"]


def use_style() -> None:
    """Give all later Matplotlib figures the book's style.

    Figures are narrow and their type is large, so they can be read on a phone. Their ground is
    opaque white, so they can be read on a dark page.
    """
    mpl.rcParams.update(
        {
            "figure.figsize": (6.0, 3.7),
            "figure.dpi": 150,
            "figure.facecolor": "white",
            "figure.constrained_layout.use": True,
            "font.size": 11.5,
            "axes.titlesize": "medium",
            "axes.prop_cycle": cycler(color=_CYCLE),
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.grid": True,
            "axes.axisbelow": True,
            "grid.color": "0.92",
            "legend.fontsize": 10.5,
            "legend.frameon": False,
            "lines.linewidth": 1.6,
            "lines.markersize": 5.5,
            "errorbar.capsize": 2,
        }
    )


def style(method: str) -> dict[str, Any]:
    """The ``color``, ``marker`` and ``label`` that a method has throughout the book."""
    look = _METHODS[choice("method", method, _METHODS)]
    return dict(zip(("color", "marker", "label"), look, strict=True))


def series(
    ax: Axes,
    x: ArrayLike,
    y: ArrayLike,
    stderr: ArrayLike,
    method: str | None = None,
    **options: Any,
) -> ErrorbarContainer:
    """Draw measurements with bars of one standard error, in the style of ``method`` if given.

    Other keywords go to Matplotlib's ``errorbar`` and take precedence.
    """
    look = {"marker": "o"} if method is None else style(method)
    options = mpl.cbook.normalize_kwargs(options, Line2D)
    with np.errstate(invalid="ignore"):  # a run with no error bar has an infinite variance
        return ax.errorbar(
            x, y, yerr=stderr, **{"linestyle": "none", "elinewidth": 1.1, **look, **options}
        )


def guide(ax: Axes, x: ArrayLike, exponent: float, constant: float, **options: Any) -> Line2D:
    """Draw the prediction ``constant * x**exponent`` as a dashed line over the range of ``x``.

    Other keywords, such as ``label``, go to Matplotlib's ``plot``.
    """
    ends = _positive("x", x)
    points = np.geomspace(ends.min(), ends.max(), 100)
    look = {"color": "0.45", "linestyle": "--", "linewidth": 1.1, "zorder": 1}
    options = mpl.cbook.normalize_kwargs(options, Line2D)
    return ax.plot(points, constant * points**exponent, **{**look, **options})[0]


class PowerLaw(NamedTuple):
    """A fit of ``y = constant * x**exponent``, with standard errors.

    ``chi2`` is the sum of the squared standardised residuals. If the law holds, it is near
    ``dof``, the number of points less the number of fitted parameters.
    """

    exponent: float
    exponent_stderr: float
    constant: float
    constant_stderr: float
    chi2: float
    dof: int


def fit_power_law(
    x: ArrayLike, y: ArrayLike, stderr: ArrayLike | None = None, *, exponent: float | None = None
) -> PowerLaw:
    """Fit ``y = constant * x**exponent`` by weighted least squares on the logarithms.

    The points must be independent, and each ``stderr`` well below its ``y``. Without ``stderr``
    the points weigh the same, and the errors come from their scatter about the line. Give
    ``exponent`` to hold it fixed and fit the constant alone.
    """
    x, y = _positive("x", x), _positive("y", y)
    relative = np.ones_like(y) if stderr is None else _positive("stderr", stderr)
    if not x.shape == y.shape == relative.shape:
        raise ValueError("x, y and stderr must have the same length")
    if stderr is not None:
        relative = relative / y
    if exponent is None and np.ptp(x) == 0:
        raise ValueError("x must hold at least two different values to fit an exponent")

    columns = [np.ones_like(x), np.log(x)] if exponent is None else [np.ones_like(x)]
    target = np.log(y) - (exponent or 0.0) * np.log(x)
    best, errors, chi2 = least_squares(np.column_stack(columns), target, relative)
    dof = len(x) - len(columns)
    if stderr is None:
        if dof == 0:
            raise ValueError("too few points to judge their scatter: add a point, or give stderr")
        errors *= np.sqrt(chi2 / dof)

    constant = float(np.exp(best[0]))
    slope = (float(best[1]), float(errors[1])) if exponent is None else (float(exponent), 0.0)
    return PowerLaw(*slope, constant, constant * float(errors[0]), chi2, dof)


def plus_minus(value: float, stderr: float) -> str:
    """Write ``value ± stderr``, both rounded to the second significant digit of the error."""
    if stderr < 0:
        raise ValueError(f"stderr must not be negative, but is {stderr}")
    if stderr == 0 or not np.isfinite([value, stderr]).all():
        return f"{value:g} ± {stderr:g}".replace("-", "−")
    places = 1 - int(f"{stderr:.1e}".partition("e")[2])
    numbers = (f"{round(number, places):z,.{max(places, 0)}f}" for number in (value, stderr))
    return " ± ".join(numbers).replace("-", "−")


def _positive(name: str, values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, dtype=float)
    if array.ndim != 1 or array.size == 0 or not np.all(np.isfinite(array) & (array > 0)):
        raise ValueError(f"{name} must be a sequence of finite positive numbers, not {values!r}")
    return array
