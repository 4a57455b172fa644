"""The note on what it cost that some functions did not run in lanes, and on what to do."""

from dataclasses import replace

from .._compiler import compile_model
from .kernel import kernel_for
from .run import Block, Duration, Outcome, Run
from .worker import advance_blocks

_MOST_REASONS = 3


def slowdown_note(run: Run, outcome: Outcome) -> str:
    model = compile_model(run.functions)
    if not (slow := model.slow):
        return ""
    seconds = outcome.cpu_seconds / (run.blocks * run.total_steps)
    factor = float(f"{max(seconds / _seconds_for_the_rest(run, outcome), 1):.2g}")
    reasons = [f"For the {role}, {function.reason}." for role, function in slow[:_MOST_REASONS]]
    cure = "To reach the lanes, use arithmetic, loops over x[i], and np.where in place of `if`."
    if model.in_python:
        cure += " Failing that, an executor with several processes uses more than one core."
    return " ".join([f"Up to {factor:,.12g} times slower than in lanes.", *reasons, cure])


def _seconds_for_the_rest(run: Run, outcome: Outcome) -> float:
    """A step at its cheapest: with Y = X, and with no replica in use, so that only lanes work."""
    endless = Duration(steps=10**12)
    idle = replace(run, replicas=0, burn_in=Duration(), discard=Duration(), averaged=endless)
    idle, kernel, steps = replace(idle, eta=0.0), kernel_for(run), 16
    block = Block(0, 1, outcome.blocks[0].state.copy())
    state = kernel.state.split(block.state, axis=0)
    state.y[:] = state.x
    while True:  # until a coarse clock can measure it
        progress = advance_blocks(idle, kernel, None, [block], seconds=0.0, stride=steps)
        done = progress.blocks[0].step - 1
        if progress.cpu_seconds > 0.004 or done < steps:
            return max(progress.cpu_seconds, 1e-6) / max(done, 1)
        steps *= 8
