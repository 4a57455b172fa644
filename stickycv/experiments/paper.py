"""The three experiments of Darshan, Eberle and Stoltz (2024), Section 5."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from stickycv.experiments import figures
from stickycv.experiments.figures import COUPLINGS
from stickycv.experiments.grid import Point, Section

PLANE_ETAS = (0.1, 0.05, 0.025, 0.01, 0.005)
PLANE = {"dt": 0.005, "time": 1e6, "burn_in": 1e5, "replicas": 500}

# The paper makes one run of length 2e5 after a burn-in of 1e5. Sixteen replicas advance for the
# price of a few, so both lengths are split sixteen ways. Each pair must then forget that it
# started together, which a single long run can afford to ignore: hence the discarded stretch.
CLUSTER_BETAS = (1.0, 0.5, 2.0, 4.0)
CLUSTER_ETAS = (0.5, 0.25, 0.1, 0.05, 0.025, 0.01, 0.005, 0.0025)
CLUSTER = {"dt": 1e-4, "time": 2e5 / 16, "burn_in": 1e5 / 16, "replicas": 16}


def _discard(method: str, beta: float, eta: float) -> float:
    """Several times what the pair needs to part, even at scale 0.1 (Chapter 10)."""
    if method == "sticky":
        return max(3e3, 50 / eta)  # a sticky pair parts at a rate proportional to η
    return 6e3 if beta == 4 else 1.5e3


class Settled(Point):
    """A point whose discard stops growing at scale 0.1, where it is already long enough."""

    def scaled(self, scale: float) -> Point:
        discard = self.options["discard"] * min(scale, 0.1)
        return replace(self, options={**super().scaled(scale).options, "discard": discard})


def _cluster_grid(
    discard: Callable[[str, float, float], float], kind: type[Point] = Point
) -> list[Point]:
    return [
        kind(
            "lennard_jones",
            method,
            {**CLUSTER, "discard": discard(method, beta, eta), "eta": eta},
            {"beta": beta},
            staged=True,
        )
        for beta in CLUSTER_BETAS
        for eta in CLUSTER_ETAS
        for method in COUPLINGS
    ]


HARMONIC = Section(
    "harmonic",
    [
        Point("harmonic_shear", method, {**PLANE, "eta": eta})
        for method in COUPLINGS
        for eta in PLANE_ETAS
    ],
    {
        "figure-03-variance": figures.variance,
        "figure-04-convergence": partial(
            figures.convergence, observable="covariance", etas=(0.1, 0.025, 0.005), limit=0.5
        ),
    },
)

NONCONVEX = Section(
    "nonconvex",
    [
        Point("cosine_wells", method, {**PLANE, "eta": eta}, {"wall": 4.0})
        for method in COUPLINGS
        for eta in PLANE_ETAS
    ]
    # The wall as the paper prints it, for comparison with the grid solution only.
    + [Point("cosine_wells", "sticky", {**PLANE, "eta": 0.1}, {"wall": 1.0})],
    {"figure-05-variance": partial(figures.variance, wall=4.0), "walls": figures.walls},
)

LENNARD_JONES = Section(
    "lennard-jones",
    _cluster_grid(_discard, Settled),
    {
        "figure-06-mobility": partial(figures.response, observable="mobility"),
        "figure-07-tilt": partial(figures.response, observable="tilt"),
        "figure-08-mobility-variance-hot": partial(
            figures.summand_variance, observable="mobility", betas=(0.5, 1.0)
        ),
        "figure-09-convergence": partial(
            figures.convergence, observable="mobility", etas=(0.25, 0.025, 0.0025), beta=1.0
        ),
        "figure-10-tilt-variance": partial(
            figures.summand_variance, observable="tilt", betas=figures.BETAS
        ),
        "figure-11-mobility-variance-cold": partial(
            figures.summand_variance, observable="mobility", betas=(2.0, 4.0)
        ),
        "cost": partial(figures.cost, observable="mobility"),
        "distance": figures.distance,
        "settling": figures.settling,
        "settling-synchronous": figures.drifting_apart,
    },
    earlier_grids=[
        _cluster_grid(lambda method, *_: 3e3 if method == "sticky" else 1.5e3),
        _cluster_grid(_discard),
    ],
)

SECTIONS = (HARMONIC, NONCONVEX, LENNARD_JONES)
