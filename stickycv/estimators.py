"""The estimators of the response."""

import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _arguments as check
from ._runtime.job import Job, Outcome
from ._runtime.launch import Launch
from ._runtime.tallies import WINDOW_PIECES
from .errors import ReliabilityWarning
from .model import Model
from .results import Result
from .summands import summarise_correlations, summarise_differences


def estimate(
    model: Model,
    method: str = "sticky",
    *,
    eta: float,
    dt: float,
    time: float,
    replicas: int = 32,
    burn_in: float = 0.0,
    discard: float = 0.0,
    x0: ArrayLike | None = None,
    y0: ArrayLike | None = None,
    seed: Any = None,
    threads: int | None = None,
    progress: bool | Callable[[float], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    hybrid_test: str = "drift",
    relabel_every: int = 1000,
) -> Result:
    """Estimate the response of each observable: the time average of (R(X) − R(Y))/η.

    X feels the force ηF and Y does not. Replica i depends on the seed and on i alone, so on one
    machine the threads, the executor and interruptions change no bit of the result.

    Parameters
    ----------
    model
        The dynamics and the observables.
    method
        How Y is coupled to X: ``"independent"``, ``"synchronous"``, ``"sticky"``, ``"hybrid"``,
        ``"particlewise"`` or ``"matched"``. ``"nemd"`` runs X alone, and subtracts the model's
        ``reference_means``.
    eta
        The strength of the forcing: any finite number but zero.
    dt
        The time step. Each duration is rounded to the nearest whole number of steps, at most 10¹⁵.
    time
        The time averaged in each replica. The first state counted is the one after ``discard``.
    replicas
        The number of independent pairs, at most 10⁷. They run in blocks of 16, one block to a
        thread, and a part of a block costs as much as a whole one.
    burn_in
        The time first run with the reference dynamics alone, after which Y is set to X.
    discard
        The time that the pair then runs before averaging starts.
    x0, y0
        The start, of shape (dim,) or (replicas, dim). By default X starts at the model's ``x0``,
        and Y where X does.
    seed
        As in NumPy. None draws one, and records it in ``result.settings``.
    threads
        By default, as many as the cores that this process may use.
    progress
        By default a bar appears on a terminal or in Jupyter after two seconds, and never in a log.
        True or False overrides that. A function is called with the fraction done.
    checkpoint
        A file that is written at the start, about every ten seconds, on an interrupt and at the
        end. The same call resumes from it; another call is refused.
    executor
        Runs the blocks in place of local threads, as Dask's ``client.get_executor()`` does.
    hybrid_test
        Where ``"hybrid"`` shares the noise: ``"drift"`` where ⟨x − y, b(x) − b(y)⟩ ≤ 0, and
        ``"paper"`` where ⟨x − y, b(x) + ηF(x) − b(y)⟩ < 0.
    relabel_every
        The steps between two relabellings of ``"matched"``.

    Raises
    ------
    DivergenceError
        If a replica blows up.

    Warns
    -----
    ReliabilityWarning
        If an error bar cannot be trusted. The reasons stay in ``result.warnings``.
    """
    launch = Launch(
        model, dt=dt, time=time, replicas=replicas, x0=x0, y0=y0, seed=seed, threads=threads,
        progress=progress, checkpoint=checkpoint, executor=executor,
    )  # fmt: skip
    launch.choose_coupling(method, eta, hybrid_test, relabel_every)
    launch.add_phase("burn_in", burn_in)
    launch.add_phase("discard", discard)
    if eta == 0:
        raise ValueError("eta must not be zero, since the estimate divides by it")
    if y0 is not None and burn_in:
        raise ValueError("y0 cannot be used with burn_in, which ends by setting Y to X")
    missing = [name for name in model.observables if name not in model.reference_means]
    if method == "nemd" and missing:
        raise ValueError(
            f"method 'nemd' needs the model's reference_means for {missing}; without them, use "
            "'independent', which estimates them from a second run"
        )
    return _measure(launch, summarise_differences, stacklevel=3)


def green_kubo(
    model: Model,
    *,
    window: float,
    dt: float,
    time: float,
    replicas: int = 32,
    burn_in: float = 0.0,
    x0: ArrayLike | None = None,
    seed: Any = None,
    threads: int | None = None,
    progress: bool | Callable[[float], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
) -> Result:
    """Estimate the linear response from an unperturbed run, by the Green–Kubo formula.

    It integrates the correlation of R with the conjugate observable −βF·b − div F, at lags up to
    ``window``, and needs a drift that is a gradient. The response beyond the window is lost:
    compare ``result.half_window``, and heed the warning given when the two differ. The window is
    rounded to a multiple of 16 steps, and is run once, after ``burn_in``, before averaging starts.
    An observable without a reference mean is centred on its average over all replicas. The other
    arguments are those of :func:`estimate`.
    """
    launch = Launch(
        model, dt=dt, time=time, replicas=replicas, x0=x0, seed=seed, threads=threads,
        progress=progress, checkpoint=checkpoint, executor=executor,
    )  # fmt: skip
    launch.probe.require_gradient(launch.x0[0])
    return _correlate(launch, "green_kubo", window, burn_in)


def likelihood_ratio(
    model: Model,
    *,
    window: float,
    dt: float,
    time: float,
    replicas: int = 32,
    burn_in: float = 0.0,
    x0: ArrayLike | None = None,
    seed: Any = None,
    threads: int | None = None,
    progress: bool | Callable[[float], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
) -> Result:
    """Estimate the linear response from an unperturbed run, by the centred likelihood ratio.

    It correlates R with the score √(β/2) ∫ F·dW of the last ``window`` units of time, and works
    for any drift. The arguments, and the bias from a short window, are as for :func:`green_kubo`.
    """
    launch = Launch(
        model, dt=dt, time=time, replicas=replicas, x0=x0, seed=seed, threads=threads,
        progress=progress, checkpoint=checkpoint, executor=executor,
    )  # fmt: skip
    return _correlate(launch, "likelihood_ratio", window, burn_in)


def _correlate(launch: Launch, method: str, window: float, burn_in: float) -> Result:
    steps = check.steps("window", window, launch.dt)
    if steps < WINDOW_PIECES:
        raise ValueError(f"window must span at least {WINDOW_PIECES} steps of dt, not {steps}")
    piece = round(steps / WINDOW_PIECES)
    launch.add_phase("burn_in", burn_in)
    launch.settings |= {"method": method, "window": piece * WINDOW_PIECES * launch.dt}
    warm_up = piece * (WINDOW_PIECES + 1)
    launch.options |= {"scheme": method, "eta": 0.0, "piece_steps": piece, "discard": warm_up}
    return _measure(launch, summarise_correlations, stacklevel=4)


def _measure(
    launch: Launch, summarise: Callable[[Job, dict[str, Any], Outcome], Result], stacklevel: int
) -> Result:
    model = launch.model
    job = launch.job(
        batches=min(launch.steps, 32 if launch.steps < 4096 else 128),
        centres=launch.centres(),
    )
    shape = (job.replicas, job.batches, job.record_width)
    check.require_memory(
        8.0 * job.replicas * (2 * shape[1] * shape[2] + 4 * model.dim),
        f"replicas={job.replicas:,}",
        "use fewer replicas and a longer time",
    )
    result = summarise(job, launch.settings, launch.run(job, np.zeros(shape)))
    if result.warnings:
        warnings.warn("\n".join(result.warnings), ReliabilityWarning, stacklevel=stacklevel)
    return result
