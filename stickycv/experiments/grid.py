"""An experiment described as data: a section is a list of grid points and of figures."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import stickycv as sc

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from stickycv.experiments.stored import Stored

LENGTHS = ("time", "burn_in", "discard")


@dataclass(frozen=True)
class Point:
    """One call of an estimator, with its lengths at scale 1.

    ``model`` names a function of ``stickycv.models``, which is given ``parameters``.
    ``method`` is a method of ``estimate``, or ``"green_kubo"`` or ``"likelihood_ratio"``;
    ``options`` are its keywords, and include ``dt``, ``time`` and ``replicas``.

    With ``staged``, the burn-in is run once for all the points that can share it, and the
    discarded stretch is recorded, so that one can see afterwards whether both sufficed.
    """

    model: str
    method: str
    options: Mapping[str, Any]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    staged: bool = False

    @property
    def name(self) -> str:
        """The point's file name and the source of its seed, the same at every scale."""
        varied = {k: v for k, v in self.options.items() if k not in (*LENGTHS, "replicas")}
        return file_name(self.model, self.method, **self.parameters, **varied)

    def build_model(self) -> sc.Model:
        return getattr(sc.models, self.model)(**self.parameters)

    def estimator(self, model: sc.Model, **options: Any) -> sc.Result:
        """Make the call. A subclass may bring its own."""
        if self.method in ("green_kubo", "likelihood_ratio"):
            return getattr(sc, self.method)(model, **options)
        return sc.estimate(model, self.method, **options)

    def scaled(self, scale: float) -> Point:
        lengths = {key: self.options[key] * scale for key in LENGTHS if key in self.options}
        return replace(self, options={**self.options, **lengths})


@dataclass(frozen=True)
class Section:
    """What ``stickycv reproduce NAME`` runs, in order, and what it then draws.

    A folder keeps the grid that it was begun with. So a released grid is never edited: it moves
    to the end of ``earlier_grids``.
    """

    name: str
    points: Sequence[Point]
    figures: Mapping[str, Callable[[Stored], Figure]]
    earlier_grids: Sequence[Sequence[Point]] = ()

    def __post_init__(self) -> None:
        if len({point.name for point in self.points}) < len(self.points):
            raise ValueError(f"two points of section {self.name!r} would share one file")

    @property
    def grid(self) -> int:
        return len(self.earlier_grids) + 1

    def with_grid(self, number: int) -> Section:
        grids = [*self.earlier_grids, self.points]
        return replace(self, points=grids[number - 1], earlier_grids=grids[: number - 1])


def file_name(*words: str, **values: Any) -> str:
    return "-".join([*words, *(f"{key}={value}" for key, value in sorted(values.items()))])
