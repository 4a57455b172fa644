"""The experiments of Chapters 11 and 14, which go beyond the paper. Lengths are at scale 1."""

from typing import Any

import numpy as np

import stickycv as sc
from stickycv.experiments import beyond_figures as figures
from stickycv.experiments.beyond_figures import RIVALS
from stickycv.experiments.grid import Point, Section

BURN_IN = {0.5: 600, 1.0: 600, 2.0: 1000, 4.0: 5000}  # of the cluster, for each β
CHAINS = 16  # the reference runs that supply the starts of a restarted point
SKIPPED = 32  # the frames of each that serve as its burn-in


class Restarted(Point):
    """Short runs of the pair from common equilibrium states, taken from a few reference runs.

    Replicas are ordered by reference run. Within one, the starts are ``time`` apart.
    """

    def estimator(self, model: sc.Model, **options: Any) -> sc.Result:
        dt, count = options["dt"], options["replicas"] // CHAINS
        every = round(options["time"] / dt)
        chains = sc.simulate(
            model, "nemd", eta=0, dt=dt, time=(SKIPPED + count) * every * dt, every=every,
            replicas=CHAINS, seed=options["seed"], threads=1, progress=False,
        )  # fmt: skip
        options["x0"] = chains.x[:, -count:].reshape(-1, model.dim)
        options["seed"] = [*np.atleast_1d(options["seed"]).tolist(), 1]  # not the chains' noise
        return super().estimator(model, **options)


class Repeated(Point):
    """One more run of a point that the grid already has, with a seed of its own."""

    @property
    def name(self) -> str:
        return f"{super().name}-repeated"


def _plane(model: str, method: str, time: float, replicas: int, **options: Any) -> Point:
    settling = time / 10
    if method not in RIVALS:
        options["discard"] = settling
    options |= {"dt": 0.005, "time": time, "burn_in": settling, "replicas": replicas}
    return Point(model, method, options)


def _cluster(
    method: str, time: float, replicas: int = 16, beta: float = 1.0, particles: int = 18,
    **options: Any,
) -> Point:  # fmt: skip
    options |= {"dt": 1e-4, "time": time, "burn_in": BURN_IN[beta], "replicas": replicas}
    parameters = {"beta": beta, "particles": particles}
    return Point("lennard_jones", method, options, parameters, staged=True)


def _warm_matched(replicas: int, **options: Any) -> Point:
    return _cluster("matched", 3000, replicas, beta=2.0, eta=0.01, discard=1500, **options)


def _restarted(eta: float) -> Point:
    options = {"eta": eta, "dt": 1e-4, "time": 160, "replicas": 512}
    return Restarted("lennard_jones", "synchronous", options, {"beta": 4.0})


_HYBRIDS: list[tuple[str, dict[str, str]]] = [
    ("synchronous", {}),
    ("sticky", {}),
    ("hybrid", {"hybrid_test": "drift"}),
    ("hybrid", {"hybrid_test": "paper"}),
]

_COUPLINGS = [
    # Matched coupling at η = 0.01, with enough replicas to measure its variance well.
    _cluster("matched", 2500, 128, beta=1.0, eta=0.01, discard=1000),
    _warm_matched(128),
    # The cold cluster, and the remedies.
    _cluster("matched", 2000, 32, beta=4.0, eta=0.01, discard=2000),
    _restarted(0.01),
    *(
        _plane(model, method, time, replicas, eta=eta, **test)
        for model, time in (("harmonic_shear", 1e4), ("cosine_wells", 3e4))
        for eta, replicas in ((0.1, 256), (0.025, 512), (0.005, 2048))
        for method, test in _HYBRIDS
    ),
    # Against η. The paper's own grid has the synchronous and sticky couplings at β = 1.
    *(
        _cluster(method, 2000, eta=eta, discard=500)
        for method in ("hybrid", "particlewise")
        for eta in (0.01, 0.25)
    ),
    *(
        _cluster("matched", time, 32, eta=eta, discard=500)
        for eta, time in ((0.25, 1500), (0.1, 2500), (0.025, 3000), (0.0025, 4000))
    ),
    # Against β.
    _cluster("matched", 4000, beta=0.5, eta=0.01, discard=1000),
    *(_cluster("sticky", 2500, beta=b, eta=0.01, discard=2000) for b in (0.5, 2.0, 4.0)),
    # Against the number of particles.
    *(
        _cluster(method, 3500, 32, particles=particles, eta=0.01, discard=1500)
        for particles in (4, 8)
        for method in ("sticky", "particlewise", "matched")
    ),
    *(_cluster(m, 1500, particles=32, eta=0.01, discard=1000) for m in ("sticky", "matched")),
    # More remedies for the cold cluster.
    _cluster("matched", 2000, beta=4.0, eta=0.01, discard=2000, relabel_every=100),
    _cluster("hybrid", 2000, beta=4.0, eta=0.01, discard=1000),
    # A stronger push measures the bias of the restarts more sharply.
    _restarted(0.1),
    _cluster("nemd", 5000, beta=4.0, eta=0.1, discard=1000),
    # Naming the default interval gives a second, independent run.
    _warm_matched(128, relabel_every=1000),
]

COUPLINGS = Section(
    "couplings",
    [
        *_COUPLINGS,
        # A few long excursions carry the variance, so the gains take many replicas to measure.
        Repeated(**vars(_cluster("matched", 2500, 512, beta=1.0, eta=0.01, discard=1000))),
        _warm_matched(512, relabel_every=250),
        Repeated(**vars(_warm_matched(512))),
    ],
    {"hybrids": figures.hybrids, "cluster": figures.cluster, "restarts": figures.restarts},
    earlier_grids=[_COUPLINGS],
)

CHOOSING = Section(
    "choosing",
    [
        *(
            _plane(model, method, 2e4, 256, eta=eta)
            for model, etas in (
                ("harmonic_shear", (0.1, 1.0, 10.0)),
                ("cosine_wells", (0.1, 0.4, 1.6, 3.2, 6.4)),
            )
            for eta in etas
            for method in ("nemd", "independent", "synchronous", "sticky", "hybrid")
        ),
        *(
            _plane(model, method, 2e4, replicas, window=window)
            for model, replicas, windows in (
                ("harmonic_shear", 256, (0.8, 1.6, 3.2, 6.4)),
                ("cosine_wells", 512, (4, 8, 16, 32, 64)),
            )
            for window in windows
            for method in RIVALS
        ),
        *(
            _cluster("nemd", time, 32, eta=eta, discard=300)
            for eta, time in ((0.25, 8000), (0.5, 4000), (1.0, 2000), (2.0, 1000))
        ),
        *(
            _cluster(method, time, 32, window=window)
            for window, time in ((0.4, 1000), (1.6, 2000), (6.4, 3000), (25.6, 3000))
            for method in RIVALS
        ),
    ],
    {"windows": figures.windows},
)

SECTIONS = (COUPLINGS, CHOOSING)
