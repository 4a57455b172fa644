"""An experiment described as data: a section is a list of grid points and of figures."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import stickycv as sc

from ..couplings import METHODS

CORRELATIONS = ("green_kubo", "likelihood_ratio")
LENGTHS = ("time", "burn_in", "discard")


@dataclass(frozen=True)
class Point:
    """One call of an estimator, with its lengths at scale 1.

    ``model`` names a function of ``stickycv.models``, which is given ``parameters``. ``method`` is
    a method of ``estimate``, one of `CORRELATIONS`, or ``"weak_derivative"``, whose own method is
    the option ``coupling``. ``options`` are its keywords, and include ``dt``, ``time`` and
    ``replicas``; a function among them is recorded by its name.

    With ``staged``, the burn-in is run once for all the points that can share it, and the
    discarded stretch is recorded, so that one can see afterwards whether both sufficed. The
    discard stops growing at the scale ``settled_at``. A ``repeated`` point is one more run of a
    point that the grid already has, with a seed of its own.
    """

    model: str
    method: str
    options: Mapping[str, Any]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    staged: bool = False
    settled_at: float = math.inf
    repeated: bool = False

    @property
    def description(self) -> dict[str, Any]:
        """The point as a stored run records it."""
        options = {key: getattr(value, "__name__", value) for key, value in self.options.items()}
        names = {"model": self.model, "method": self.method, "options": options}
        return names | {"parameters": dict(self.parameters), "staged": self.staged}

    @property
    def settings(self) -> dict[str, Any]:
        """What a stored run adds to the settings of its result, the model's defaults included."""
        call = inspect.signature(getattr(sc.models, self.model)).bind(**self.parameters)
        call.apply_defaults()
        lengths = {key: self.options[key] for key in LENGTHS if key in self.options}
        return {"model": self.model, **call.arguments, **lengths, "staged": self.staged}

    @property
    def name(self) -> str:
        """The point's file name and the source of its seed, the same at every scale."""
        options = self.description["options"]
        varied = {k: v for k, v in options.items() if k not in (*LENGTHS, "replicas")}
        name = file_name(self.model, self.method, **self.parameters, **varied)
        return f"{name}-repeated" if self.repeated else name

    @property
    def paired(self) -> bool:
        return any(method.paired for method in METHODS if method.name == self.method)

    def build_model(self) -> sc.Model:
        return getattr(sc.models, self.model)(**self.parameters)

    def estimate(self, **options: Any) -> sc.Result:
        """Make the call. A subclass may bring its own."""
        if self.method in CORRELATIONS:
            return getattr(sc, self.method)(self.build_model(), **options)
        if self.method == "weak_derivative":
            coupling = options.pop("coupling", "sticky")
            return sc.weak_derivative(self.build_model(), coupling, **options)
        return sc.estimate(self.build_model(), self.method, **options)

    def scaled(self, scale: float) -> Self:
        factors = dict.fromkeys(LENGTHS, scale) | {"discard": min(scale, self.settled_at)}
        options = {k: v * factors[k] if k in factors else v for k, v in self.options.items()}
        return replace(self, options=options)


@dataclass(frozen=True)
class Section:
    """What ``stickycv reproduce NAME`` runs, in order, and what it then draws.

    A folder keeps the grid that it was begun with. So a released grid is never edited: a new one
    is added to the end of ``grids``.
    """

    name: str
    grids: Sequence[Sequence[Point]]
    figures: Mapping[str, Callable[..., Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if any(len({point.name for point in grid}) < len(grid) for grid in self.grids):
            raise ValueError(f"two points of section {self.name!r} would share one file")


def file_name(*words: str, **values: Any) -> str:
    return "-".join([*words, *(f"{key}={value}" for key, value in sorted(values.items()))])
