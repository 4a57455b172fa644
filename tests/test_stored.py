"""Reading, picking and pooling the runs of ``stickycv reproduce``."""

import shutil
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import stickycv as sc
from stickycv.experiments import RESULTS, Stored, agree, draw, load
from stickycv.experiments.sections import CONTROLS, Continued
from stickycv.experiments.stored import read_run

FIXTURES = Path(__file__).parent / "fixtures"


def test_a_run_of_format_1_opens_whole_and_can_be_saved_again(tmp_path):
    path = FIXTURES / "reproduce-run-1.npz"
    run = read_run(path)
    wanted = {"method": "sticky", "eta": 0.1, "beta": 1, "particles": 18, "discard": 300}
    assert wanted.items() < run.settings.items() and run.nemd.settings["method"] == "nemd"
    assert (run.provenance["scale"], run.provenance["version"]) == (0.1, "0.1.0")
    assert (run["tilt"].value, run.fraction_apart) == (7.974720059617502, 0.947378085)
    assert run.cpu_seconds == 87.49120528499996 and run["tilt"].degrees_of_freedom == 31
    with np.load(path) as raw:
        np.testing.assert_equal(run.nemd["tilt"].running, raw["nemd/tilt/running"])
        np.testing.assert_equal(run.record["distance"], raw["distance"])
    assert "mobility" in str(sc.load(path))

    run.save(tmp_path / "again.npz")
    assert (tmp_path / "again.npz").stat().st_size < path.stat().st_size
    for other in (tmp_path / "again.npz", FIXTURES / "reproduce-run-2.npz"):
        assert sc.load(other) == sc.load(path) and read_run(other).provenance == run.provenance
        np.testing.assert_equal(read_run(other).record, run.record)


def test_runs_are_equal_only_if_their_records_are():
    run, again = (read_run(FIXTURES / "reproduce-run-2.npz") for _ in range(2))
    assert run == again
    assert run != replace(again, record={**again.record, "x": again.record["x"] + 1})
    assert run != replace(again, record={"x": again.record["x"]})


def test_a_name_is_the_books_section_and_a_path_is_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("harmonic").mkdir()
    shutil.copy(FIXTURES / "reproduce-run-1.npz", "harmonic")
    assert [len(load(s)) for s in ("harmonic", "./harmonic", Path("harmonic"))] == [10, 1, 1]
    with pytest.raises(ValueError, match="no stored runs in harmonica.*'nonconvex'"):
        load("harmonica")
    with pytest.raises(ValueError, match="same seed"):
        load("harmonic", RESULTS / "harmonic")
    shutil.copy(FIXTURES / "result-1.npz", "harmonic")
    with pytest.raises(ValueError, match="result-1.npz was not written by"):
        load("./harmonic")


def test_half_a_window_is_half_as_long():
    runs = load("choosing").select("green_kubo", model="harmonic_shear")
    whole, half = (
        r.curve("green_kubo", "covariance", x="window") for r in (runs, runs.part("half_window"))
    )
    np.testing.assert_allclose(half[0], whole[0] / 2)
    assert np.all(np.abs(half[1] - (1 - np.exp(-2 * half[0])) / 2) < 4 * half[2])


def test_pooling_is_a_weighted_fit_of_a_constant():
    runs = load("harmonic").select("sticky", eta=lambda eta: eta < 0.06)
    eta, value, stderr = runs.curve("sticky", "covariance")
    assert list(eta) == [0.005, 0.01, 0.025, 0.05]
    (mean,), cov = np.polyfit(eta, value, 0, w=1 / stderr, cov="unscaled")
    assert runs.pooled("covariance") == pytest.approx((mean, cov.item() ** 0.5))
    _, variance, error = runs.curve("sticky", "covariance", "asymptotic_variance")
    expected = variance.mean(), np.linalg.norm(error) / 4
    assert runs.pooled("covariance", "asymptotic_variance") == pytest.approx(expected)


def test_what_cannot_be_answered_is_refused():
    runs = load("harmonic")
    with pytest.raises(LookupError, match="5 stored sticky runs"):
        runs.one("sticky")
    with pytest.raises(LookupError, match="no runs"):
        Stored().pooled("covariance")
    with pytest.raises(ValueError, match="summand_variance"):
        runs.pooled("covariance", "variance")
    with pytest.raises(ValueError, match="figure-03-variance"):
        draw(runs, "variance")


@pytest.fixture
def starts(monkeypatch):
    """The states from which `controls` starts each run of the cluster."""
    monkeypatch.setattr("stickycv.experiments.grid.Point.estimate", lambda _, **options: options)
    points = [point for point in CONTROLS.grids[0] if isinstance(point, Continued)]
    calls = [(point, point.estimate(**point.options)) for point in points]
    return [(point, call[key]) for point, call in calls for key in ("x0", "y0") if key in call]


def test_the_starts_of_controls_are_those_that_its_checkpoints_hold(starts):
    assert zlib.crc32(b"".join(states.tobytes() for _, states in starts)) == 757588239


def test_the_starts_of_controls_have_the_energy_of_their_temperature(starts):
    levels = {}
    for run in load("lennard-jones").select("sticky", eta=0.1):
        # The error of one frame bounds that of a mean over the second half of the burn-in.
        late = (np.array_split(run.record[key], 2)[1] for key in ("energy", "energy_stderr"))
        levels[run.settings["beta"]] = [frames.mean() for frames in late]
    for point, states in starts:
        assert len(np.unique(states, axis=0)) == point.options["replicas"]
        energy = np.apply_along_axis(point.build_model().potential, 1, states.astype(float))
        nearest = min(levels, key=lambda beta: abs(energy.mean() - levels[beta][0]))
        assert nearest == point.parameters["beta"]
        assert agree(energy.mean(), stats.sem(energy), *levels[nearest])


def test_the_legend_of_the_settling_figure_has_the_discards_of_every_panel():
    runs = Stored(
        replace(run, settings={**run.settings, "discard": 20 if run.settings["beta"] == 4 else 10})
        for run in load("lennard-jones")
    )
    (legend,) = draw(runs, "settling").legends
    assert [text.get_text().partition(": ")[2] for text in legend.texts] == ["10/20"] * 3


def relabelled(scale_of):
    """The cluster's runs, as if each had been made at the scale that `scale_of(settings)` gives."""
    return Stored(
        replace(
            run,
            settings={**run.settings, "time": 12500 * scale_of(run.settings)},
            provenance={**run.provenance, "scale": scale_of(run.settings)},
        )
        for run in load("lennard-jones")
    )


@pytest.mark.parametrize(
    "name, title",
    [
        ("cost", "0.1 or 1: 16 replicas of length 1,250 or 12,500"),
        ("figure-08-mobility-variance-hot", "0.1: 16 replicas of length 1,250"),
        ("figure-09-convergence", "0.1: 16 replicas of length 1,250"),
    ],
)
def test_a_figure_names_the_scales_of_the_runs_that_it_shows(name, title):
    runs = relabelled(lambda settings: 1 if settings["beta"] == 4 else 0.1)
    assert draw(runs, name).get_suptitle() == f"stored runs at scale {title}"
    with pytest.raises(ValueError, match="no one scale"):
        _ = runs.scale


def test_the_time_axis_of_the_convergence_figure_reaches_the_longest_run_that_it_shows():
    runs = relabelled(lambda s: {(1, 0.25): 0.5, (4, 0.25): 1}.get((s["beta"], s["eta"]), 0.1))
    assert [ax.get_xticks()[-1] for ax in draw(runs, "figure-09-convergence").axes] == [6250] * 2
