"""The recorder of the likelihood ratio and of Green–Kubo: R times past scores (Chapter 14)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._arguments import Array
from .._compiler.compiling import CompiledModel, compile_model, compiled_once
from .._compiler.simd import Vector, jit
from ..controls import CompiledControls, compile_controls, next_control, response_of_control
from ..dynamics import Copy, Parameters
from ..process import Process
from ..record import Record
from ..results import Result
from . import window
from .averages import Averages
from .base import Ledger, Moment, Rows, Tally
from .curves import Totals, summary
from .scores import Score, step_score
from .window import AT_HALF, AT_WINDOW, WINDOW_PIECES, Piece, Scores


class Memory(NamedTuple):
    centres: Vector
    scales: Vector
    ones: Piece
    observables: Piece
    controls: Piece
    scores: Scores


class Scratch(NamedTuple):
    R: Vector
    shared_score: Vector  # the part of Z that all lags share, kept for the controls
    step_score: Vector  # likewise
    normals: Vector
    odd_normal: Vector  # they are drawn in pairs


@dataclass(frozen=True, kw_only=True)
class Correlations(Averages):
    """The two estimators differ in the `score`. The window is 16 pieces of `piece_steps`."""

    score: Callable[[CompiledModel], Score]
    piece_steps: int

    def rows(self, process: Process) -> Rows:
        n, K = len(process.entries), self.control_count
        totals = Totals(
            ones=window.product_rows(1),
            observables=window.product_rows(n),
            controls=window.product_rows(K),
            v_squared=n,
            squared_at_half=n,
            squared_at_window=n,
            levels=K,
        )
        memory = Memory(
            centres=n,
            scales=self.scale_count,
            ones=window.piece_rows(1),
            observables=window.piece_rows(n),
            controls=window.piece_rows(K),
            scores=window.SCORE_ROWS,
        )
        return Rows(totals, memory)

    def tally(self, process: Process) -> Tally:
        model = compile_model(process.functions)
        plain = _tally(model, self.score(model), self.basis is not None)
        if self.basis is None:
            return plain
        return _with_controls(plain, compile_controls(self.basis, process))

    def summarise(self, record: Record[Totals]) -> Result:
        return summary(record, self.piece_steps, self.basis)

    @property
    def lead_steps(self) -> int:
        """The window must fill, and its first piece may be a part of one."""
        return self.piece_steps * (WINDOW_PIECES + 1)

    @property
    def arguments(self) -> int:
        return self.piece_steps

    def settings(self, process: Process) -> dict[str, Any]:
        return super().settings(process) | {"window": self.piece_steps * WINDOW_PIECES * process.dt}

    def essential(self, readings: Totals) -> Iterable[Array]:
        return readings.observables.plain, readings.squared_at_half, readings.squared_at_window


@jit
def _add_present_piece(memory: Memory, totals: Totals) -> None:
    window.add_to_totals(memory.ones, memory.scores, totals.ones)
    window.add_to_totals(memory.observables, memory.scores, totals.observables)
    window.add_to_totals(memory.controls, memory.scores, totals.controls)


@jit
def _clear_present_piece(memory: Memory) -> None:
    window.clear(memory.ones)
    window.clear(memory.observables)
    window.clear(memory.controls)


@jit
def _begin(X: Copy, Y: Copy, ledger: Ledger, p: Parameters) -> None:
    _clear_present_piece(ledger.memory)  # of what the lead added


@jit
def _complete(X: Copy, Y: Copy, ledger: Ledger, p: Parameters) -> None:
    _add_present_piece(ledger.memory, ledger.totals)


@compiled_once
def _tally(model: CompiledModel, score: Score, has_controls: bool) -> Tally:
    observe, count = model.observe, model.observables

    def before_step(now: Moment, ledger: Ledger, p: Parameters) -> None:
        totals, memory, scratch = ledger.totals, ledger.memory, ledger.scratch
        scores, piece_steps = memory.scores, ledger.arguments
        if now.step % piece_steps == 0:
            _add_present_piece(memory, totals)
            _clear_present_piece(memory)
            window.begin_piece(scores, now.step // piece_steps)

        newest, at_lag_zero = score(now, scratch.normals, p)
        shared = scores.present[0] + at_lag_zero
        scores.present[0] += newest
        if has_controls:
            scratch.shared_score[0], scratch.step_score[0] = shared, step_score(now, p)
        Z_half, Z_window = scores.finished[AT_HALF] + shared, scores.finished[AT_WINDOW] + shared

        window.add(memory.ones, 0, 1.0, shared)
        observe(now.X.position, now.X.drift, now.X.forcing, scratch.R, p.active)
        for j in range(count):
            v = scratch.R[j] - memory.centres[j]
            window.add(memory.observables, j, v, v * shared)
            totals.v_squared[j] += v * v
            totals.squared_at_half[j] += (v * Z_half) ** 2
            totals.squared_at_window[j] += (v * Z_window) ** 2

    scratch = Scratch(R=count, shared_score=1, step_score=1, normals=model.dim, odd_normal=1)
    return Tally(before_step=jit(before_step), begin=_begin, complete=_complete, scratch=scratch)


@compiled_once
def _with_controls(plain: Tally, controls: CompiledControls) -> Tally:
    evaluate_levels, evaluate_step = controls.evaluate_levels, controls.evaluate_step
    K = controls.workspace.at_end

    def begin(X: Copy, Y: Copy, ledger: Ledger, p: Parameters) -> None:
        _begin(X, Y, ledger, p)
        evaluate_levels(X, ledger.memory.scales, ledger.totals.levels, ledger.workspace, p)

    def after_step(X: Copy, Y: Copy, ledger: Ledger, p: Parameters) -> None:
        memory, phi = ledger.memory, ledger.workspace
        evaluate_step(X, True, True, memory.scales, phi, p)
        shared, newest = ledger.scratch.shared_score[0], ledger.scratch.step_score[0]
        for k in range(K):
            response = response_of_control(k, phi, newest)
            c = next_control(k, ledger.totals.levels, phi)
            window.add(memory.controls, k, c, c * shared - response)

    return plain._replace(
        begin=jit(begin), after_step=jit(after_step), workspace=controls.workspace
    )
