"""The note on what it cost that some functions did not run in lanes, and on what to do."""

import time

from .._compiler import compile_model
from .kernel import kernel_for
from .loaded_block import LoadedBlock
from .store import Store

_MOST_REASONS = 3
_MEASURABLE = 0.004  # seconds, on a coarse clock


def slowdown_note(store: Store) -> str:
    job = store.job
    model = compile_model(job.process.functions)
    if not (slow := model.slow):
        return ""
    seconds = store.cpu_seconds / (len(store.blocks) * job.total_steps)
    factor = float(f"{max(seconds / _seconds_for_the_rest(store), 1):.2g}")
    reasons = [f"For the {role}, {function.reason}." for role, function in slow[:_MOST_REASONS]]
    cure = "To reach the lanes, use arithmetic, loops over x[i], and np.where in place of `if`."
    if model.in_python:
        cure += " Failing that, an executor with several processes uses more than one core."
    return " ".join([f"Up to {factor:,.12g} times slower than in lanes.", *reasons, cure])


def _seconds_for_the_rest(store: Store) -> float:
    """A step at its cheapest: with Y = X, and with no replica in use, so that only lanes work."""
    idle = LoadedBlock(store.job, kernel_for(store.job), store.blocks[0, 0])
    idle.constants.x = idle.constants.y = idle.constants.y._replace(active=0)
    idle.state.y[:] = idle.state.x
    steps = 16
    while True:
        began = time.thread_time()
        idle.coast(steps)
        if (seconds := time.thread_time() - began) > _MEASURABLE:
            return seconds / steps
        steps *= 8
