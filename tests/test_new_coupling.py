"""A coupling is one step and one record. The rest of the package serves it unchanged."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest

import stickycv as sc
from stickycv import couplings
from stickycv._compiler.simd import jit
from stickycv._runtime import runner


@jit
def opposite(X, Y, G, s, rng):
    """Y has the noise of X, reversed."""
    for i in range(len(G)):
        X.position[i] = X.mean[i] + s * G[i]
        Y.position[i] = Y.mean[i] - s * G[i]


OPPOSITE = couplings.Method("opposite", opposite, meets=False)


def test_it_gets_lanes_threads_checkpoints_executors_and_error_bars(monkeypatch, tmp_path):
    monkeypatch.setattr(couplings, "METHODS", [*couplings.METHODS, OPPOSITE])
    model = sc.models.ornstein_uhlenbeck()
    run = {"eta": 0.5, "dt": 0.02, "time": 200, "discard": 10, "replicas": 512, "seed": 0}
    result = sc.estimate(model, "opposite", threads=1, **run)
    assert result.vectorized and result.reliable

    # X − Y has twice the noise of X, and so four times NEMD's variance 2/η².
    found = result["position"]
    assert abs(found.value - 1) < 4 * found.stderr
    assert abs(found.asymptotic_variance - 32) < 4 * found.asymptotic_variance_stderr < 16

    def interrupt(fraction):
        if fraction > 0.3:
            raise KeyboardInterrupt

    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        assert sc.estimate(model, "opposite", executor=executor, **run) == result
    monkeypatch.setattr(runner, "_LOCAL_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        sc.estimate(model, "opposite", checkpoint=tmp_path / "run", progress=interrupt, **run)
    assert sc.estimate(model, "opposite", checkpoint=tmp_path / "run", threads=3, **run) == result
