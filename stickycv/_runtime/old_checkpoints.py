"""Read checkpoints of formats 1 and 2, from 0.2.0 and 0.3.0.

They kept the sums of each batch, where today there are readings of running totals. The layouts
and constants here describe those releases, and must not follow later changes.
"""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Array
from .._compiler.simd import WIDTH, Layout
from ..process import Process, points_at
from ..recorders import Correlations, Differences, States, window
from ..recorders.averages import Averages
from .audit import Audit
from .identity import samples, weights
from .job import Job
from .store import Block, Store, first_block

_BLOCKS_AUDITED = 12
_PIECES = 17


class _DifferenceSums(NamedTuple):
    u: Any
    u_squared: Any
    v: Any
    v_squared: Any
    apart: Any


class _CorrelationSums(NamedTuple):
    """Z is the sum of the scores over the window, and H that over its recent half."""

    vZ: Any
    vZ_squared: Any
    vH: Any
    vH_squared: Any
    v: Any
    Z: Any
    H: Any


class _ControlSums(NamedTuple):
    along_x: Any
    along_y: Any
    cZ: Any
    cH: Any
    level: Any  # no sum, but the present φ(X)


class _Batch(NamedTuple):
    sums: Any
    controls: _ControlSums


class _State(NamedTuple):
    shared: Any  # x, y, the two streams and the last force, as they still are
    sums: Any
    centres: Any
    pieces: Any  # the sum of the scores in each piece of the window, newest first
    Z_and_H: Any
    controls: _ControlSums
    level_y: Any
    scales: Any


def completed(header: dict[str, Any]) -> dict[str, Any]:
    """The header, with what only its settings held."""
    settings = header["settings"]
    steps = settings["steps"]
    if every := settings.get("every"):
        marks = {"spacing": every, "end": steps - steps % every}
    else:
        batches = min(steps, 32 if steps < 4096 else 128)
        marks = {"spacing": Fraction(steps, batches), "end": steps}
    extent = {name: settings[name] for name in ("time", "steps", "replicas")}
    return {"demoted": [], "seed": settings["seed"], "extent": extent, "marks": marks} | header


def unpack(job: Job, header: dict[str, Any], arrays: Mapping[str, Any]) -> Store:
    states = np.split(arrays["states"], np.cumsum(arrays["heights"])[:-1])
    parts = zip(job.first_replicas, arrays["steps"].tolist(), states, strict=True)
    begun = [Block(first, step, state) for first, step, state in parts if step]
    batches = arrays["records"].reshape(job.extent.replicas, len(job.marks) - 1, -1)

    store = Store.at_the_start(job)
    store.cpu_seconds = header["cpu_seconds"]
    for block in begun:
        own_batches = batches[block.first_replica : block.first_replica + WIDTH]
        if isinstance(job.recorder, States):
            _add_frames(store, block, own_batches)
        else:
            _add_sums(store, block, own_batches, by_observable=header["format"] == 1)
    return store


def _with_shared_rows(job: Job, old: Block) -> Block:
    state, shared = np.zeros((job.state.rows, WIDTH)), job.state.slices.last_force.stop
    state[:shared] = old.state[:shared]
    state[job.state.slices.x_shift] = np.nan  # no displacement was kept
    return old._replace(state=state)


def _add_frames(store: Store, old: Block, frames: Array) -> None:
    """The start was not stored."""
    job = store.job
    starts = first_block(job.process, old.first_replica).state.T
    frames = np.concatenate([starts[: len(frames), None, : frames.shape[-1]], frames], axis=1)
    store.add(_with_shared_rows(job, old), frames[:, : job.readings_by(old.step)])


def _add_sums(store: Store, old: Block, batches: Array, by_observable: bool) -> None:
    job = store.job
    layout = _state_layout(job)
    state, batch_layout = (
        layout.split(old.state, axis=0),
        Layout(_Batch(layout.sizes.sums, layout.sizes.controls)),
    )

    # The batch in progress follows the finished ones. Idle lanes kept no batches.
    finished = max(job.readings_by(old.step) - 1, 0)
    sums = np.zeros((WIDTH, finished + 2, batch_layout.rows))
    sums[: len(batches), 1:-1] = batches[:, :finished]
    sums[:, -1] = np.concatenate([*state.sums, *state.controls]).T
    if by_observable:
        _group_by_name(sums, layout.sizes.sums, len(job.process.entries))
    running = batch_layout.split(np.cumsum(sums, axis=1), axis=-1)
    running.controls.level[:] = batch_layout.split(sums, axis=-1).controls.level

    readings = np.zeros((WIDTH, finished + 2, job.totals.rows))
    block = _with_shared_rows(job, old)
    new = job.state_in_full.split(block.state, axis=0)
    new.memory.centres[:], new.memory.scales[:] = state.centres, state.scales
    if isinstance(job.recorder, Correlations):
        _fill_correlations(job.totals.split(readings, axis=-1), running)
        _fill_scores(new.memory.scores, state.pieces, (old.step - 1) // job.recorder.piece_steps)
    else:
        _fill_differences(job.totals.split(readings, axis=-1), running)
        new.memory.levels_y[:] = state.level_y
    block.state[job.state.slices.totals] = readings[:, -1].T
    store.add(block, readings[: len(batches), : job.readings_by(old.step)])
    store.calibration = tuple(state.scales[:, 0].tolist())


def _state_layout(job: Job) -> Layout[_State]:
    recorder, n = job.recorder, len(job.process.entries)
    assert isinstance(recorder, Averages)
    K, shared = recorder.control_count, job.state.slices.last_force.stop
    if isinstance(recorder, Differences):
        K_y = K if job.process.method.paired else 0
        sums, controls = _DifferenceSums(n, n, n, n, 1), _ControlSums(K, K_y, 0, 0, K)
        return Layout(_State(shared, sums, n, 0, 0, controls, K_y, recorder.scale_count))
    products, controls = _CorrelationSums(n, n, n, n, n, 1, 1), _ControlSums(K, 0, K, K, K)
    return Layout(_State(shared, products, n, _PIECES, 2, controls, 0, recorder.scale_count))


def _group_by_name(sums: Array, sizes: tuple[int, ...], observables: int) -> None:
    """Format 1 kept the sums of one observable together. Format 2 keeps those of one name."""
    grouped = observables * sizes.count(observables)
    sums[..., :grouped] = sums[..., np.arange(grouped).reshape(observables, -1).T.ravel()]


def _fill_differences(totals: Any, old: _Batch) -> None:
    for name, running in old.sums._asdict().items():
        getattr(totals, name)[:] = running
    totals.controls_x[:], totals.controls_y[:] = old.controls.along_x, old.controls.along_y
    totals.levels[:] = old.controls.level


def _fill_correlations(totals: Any, old: _Batch) -> None:
    """What was never summed is NaN, and the summary leaves it out."""
    sums, controls = old
    for products, at_half, at_window in (
        (totals.ones, sums.H, sums.Z),
        (totals.observables, sums.vH, sums.vZ),
        (totals.controls, controls.cH, controls.cZ),
    ):
        products.lagged[:] = np.nan
        by_lag = np.split(products.lagged, window.LAG_COUNT, axis=-1)
        by_lag[window.AT_HALF][:], by_lag[window.AT_WINDOW][:] = at_half, at_window
    totals.ones.plain[:] = totals.v_squared[:] = np.nan
    totals.observables.plain[:], totals.controls.plain[:] = sums.v, controls.along_x
    totals.squared_at_half[:], totals.squared_at_window[:] = sums.vH_squared, sums.vZ_squared
    totals.levels[:] = controls.level


def _fill_scores(scores: window.Scores, pieces: Array, present_number: int) -> None:
    """Replay the pieces, from the oldest."""
    for age in range(_PIECES - 1, 0, -1):
        scores.present[0] = pieces[age]
        window.begin_piece.py_func(scores, present_number - age + 1)
    scores.present[0] = pieces[0]


def audit_late(store: Store) -> None:
    """The work in format 1 was never audited, and may be finished."""
    audit, width = Audit(store.job), store.job.process.state_width
    for block in list(store.blocks.values())[:_BLOCKS_AUDITED]:
        x, y, _ = np.split(block.state, [width, 2 * width])
        audit.inspect(block, x, y)


def differing_roles(process: Process, stored: dict[str, list[float]]) -> list[str]:
    """Format 1 knew the functions by their values at fixed distances from the start."""
    found = samples(process, points_at(process.x0[0], np.geomspace(0.02, 40, 12)))
    found = [sample for sample in found if all(np.isfinite(v).all() for v in sample.values())]

    def same(role: str) -> bool:
        ours = [np.sum(sample[role] * weights(process.functions.dim)) for sample in found]
        if len(theirs := stored.get(role, [])) != len(ours) or not ours:
            return len(theirs) == len(ours)
        return np.allclose(theirs, ours, rtol=1e-9, atol=1e-12 * np.median(np.abs(ours)))

    return [role for role in map(str, process.functions.by_role()) if not same(role)]
