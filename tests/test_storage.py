"""Results and checkpoints on disk. The files in fixtures/ must open in every later release."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from stored_files import read_checkpoint

import stickycv as sc
from stickycv._storage import files

pytestmark = pytest.mark.filterwarnings("ignore::stickycv.ReliabilityWarning")

FIXTURES = Path(__file__).parent / "fixtures"
MODEL = sc.models.harmonic_shear()
RUN = {"eta": 0.5, "dt": 0.01, "time": 30, "burn_in": 1, "discard": 2, "replicas": 3, "seed": 1}


@pytest.mark.parametrize(
    "make",
    [
        lambda: sc.estimate(MODEL, **RUN),
        lambda: sc.estimate(MODEL, "nemd", **RUN | {"seed": None}),
        lambda: sc.estimate(MODEL, **RUN | {"eta": 1e-10}),
        lambda: sc.likelihood_ratio(MODEL, window=1, dt=0.01, time=10),
        lambda: sc.green_kubo(MODEL, window=1, dt=0.01, time=30, controls="auto"),
    ],
)
def test_a_result_comes_back_whole(make, tmp_path):
    result = make()
    result.save(tmp_path / "any name")
    loaded = sc.load(tmp_path / "any name")
    assert loaded == result and loaded.cpu_seconds == result.cpu_seconds > 0
    assert str(loaded) == str(result)
    assert [path.name for path in tmp_path.iterdir()] == ["any name"]


def assert_same_run(found, expected):
    """Up to rounding, which differs between processors. The batches differ between releases."""
    found_by_replica, expected_by_replica = (r["covariance"].per_replica for r in (found, expected))
    np.testing.assert_allclose(found_by_replica, expected_by_replica, rtol=1e-7)
    assert found.fraction_apart == expected.fraction_apart


@pytest.mark.parametrize("version", [1, 2, 3])
def test_result_formats(version):
    stored, fresh = sc.load(FIXTURES / f"result-{version}.npz"), sc.estimate(MODEL, **RUN)
    assert_same_run(stored, fresh)
    assert_same_run(stored.nemd, fresh.nemd)
    assert stored.settings["seed"] == 1 and stored["covariance"].stderr > 0
    assert stored.table()["value"] == [stored["covariance"].value] and "sticky" in str(stored)
    if version < 3:
        assert stored.means is None
    else:
        assert_same_run(stored.means, fresh.means)


def test_a_stored_curve():
    stored = sc.load(FIXTURES / "result-3-curve.npz")
    fresh = sc.likelihood_ratio(MODEL, window=1.6, dt=0.01, time=1, replicas=3, seed=1)
    np.testing.assert_allclose(stored.lags, fresh.lags)
    np.testing.assert_allclose(stored.curve["covariance"], fresh.curve["covariance"], rtol=1e-7)


def test_checkpoint_format_1(tmp_path):
    path = Path(shutil.copy(FIXTURES / "checkpoint-1.npz", tmp_path))
    assert 300 < read_checkpoint(path)[1]["steps"][0] < 3300
    resumed = sc.estimate(MODEL, checkpoint=path, **RUN)
    assert_same_run(resumed, sc.estimate(MODEL, **RUN))
    its_own = sc.load(FIXTURES / "result-1.npz")  # of the same release, so with the same batches
    np.testing.assert_allclose(resumed["covariance"].running, its_own["covariance"].running, 1e-7)


@pytest.fixture
def checkpoint(tmp_path):
    sc.estimate(MODEL, checkpoint=tmp_path / "run", **RUN)
    return tmp_path / "run"


def assert_refused(path, pattern, model=MODEL, **changes):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=pattern):
        sc.estimate(model, checkpoint=path, **RUN | changes)
    assert path.read_bytes() == before


@pytest.mark.parametrize("name", ["eta", "dt", "burn_in", "discard", "seed", "method", "x0"])
def test_a_checkpoint_with_other_settings(checkpoint, name):
    value = {"method": "hybrid", "x0": [0, 0]}.get(name) or 2 * RUN[name]
    assert_refused(checkpoint, f"{name} is .* there", **{name: value})


def test_a_checkpoint_of_another_model(checkpoint):
    assert_refused(checkpoint, "beta is 1.0 there and 2.0 here", MODEL.replace(beta=2))
    assert_refused(checkpoint, "drift differs", sc.models.harmonic_shear(stiffness=1.001))
    hidden = MODEL.replace(forcing=lambda x: (x[1], 1.0 * (abs(x[0] - 2.345) < 1e-6)))
    assert_refused(checkpoint, "forcing differs", hidden)


def test_after_an_upgrade_a_model_is_known_by_its_values(checkpoint, monkeypatch):
    monkeypatch.setattr(sc._runtime.checkpoint, "__version__", "99")
    assert_refused(checkpoint, "drift differs", sc.models.harmonic_shear(stiffness=1.001))
    rewritten = MODEL.replace(drift=lambda x: (-x[0], -x[1]), reference_means={"covariance": 0})
    assert sc.estimate(rewritten, checkpoint=checkpoint, **RUN) == sc.estimate(MODEL, **RUN)


def test_a_call_without_a_seed_resumes_with_the_stored_one(checkpoint):
    assert sc.estimate(MODEL, checkpoint=checkpoint, **RUN | {"seed": None}).settings["seed"] == 1


def test_damaged_and_foreign_files(checkpoint):
    whole = checkpoint.read_bytes()
    flipped = whole[:4000] + bytes([whole[4000] ^ 1]) + whole[4001:]
    for content in (b"", b"my notes", whole[: len(whole) // 2], flipped):
        checkpoint.write_bytes(content)
        assert_refused(checkpoint, "not a stickycv checkpoint")
        with pytest.raises(ValueError, match="not a (stickycv )?result"):
            sc.load(checkpoint)
    sc.estimate(MODEL, **RUN).save(checkpoint)
    assert_refused(checkpoint, "holds a stickycv result")


def test_a_pickle_is_not_opened(tmp_path):
    np.savez(tmp_path / "pickled.npz", header=np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="not a stickycv result") as caught:
        sc.load(tmp_path / "pickled.npz")
    assert "allow_pickle" in str(caught.value.__cause__)


def test_a_newer_format(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(files.FORMAT_VERSIONS, "result", 99)
        sc.estimate(MODEL, **RUN).save(tmp_path / "new")
    with pytest.raises(ValueError, match="format version 99.*upgrade"):
        sc.load(tmp_path / "new")


def test_a_path_that_cannot_be_written_fails_at_the_start(tmp_path):
    for path in (tmp_path / "missing" / "run", tmp_path):
        with pytest.raises(OSError, match=tmp_path.name):
            sc.estimate(MODEL, checkpoint=path, **RUN | {"time": 1e12})
