"""Estimate how long a grid point will take."""

from functools import partial

import stickycv as sc
from stickycv.experiments.grid import LENGTHS, Point, file_name

_SECONDS_PER_STEP: dict[str, float] = {}


def cost(point: Point) -> float:
    """CPU seconds that a point will take, from a short trial on this machine."""
    trial = {k: v for k, v in point.options.items() if k not in (*LENGTHS, "replicas")}
    # Neither η nor β changes the cost of a step, so one trial serves many points.
    size = {key: value for key, value in point.parameters.items() if key != "beta"}
    key = file_name(point.model, point.method, **size)
    if key not in _SECONDS_PER_STEP:
        steps = 2_000 + round(2 * trial.get("window", 0) / trial["dt"])
        run = partial(
            point.estimator, point.build_model(), replicas=16, threads=1, progress=False, seed=0
        )
        try:
            while (seconds := run(time=steps * trial["dt"], **trial).cpu_seconds) < 0.03:
                steps *= 8
        except sc.DivergenceError:
            return 0.0  # the run itself will be as short, and will say why
        _SECONDS_PER_STEP[key] = seconds / steps
    length = point.options["time"] + point.options.get("discard", 0)
    if not point.staged:
        length += point.options.get("burn_in", 0) / 2  # one copy runs, not two
    blocks = -(-point.options["replicas"] // 16)
    return _SECONDS_PER_STEP[key] * blocks * length / point.options["dt"]
