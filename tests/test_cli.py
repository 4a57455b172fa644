"""``stickycv reproduce``, as its user meets it."""

import csv
import errno
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from stored_files import read_checkpoint

import stickycv as sc
from stickycv._runtime import runner
from stickycv._storage import files
from stickycv.experiments import RESULTS, load
from stickycv.experiments.cli import main
from stickycv.experiments.folder import Folder
from stickycv.experiments.grid import Point, Section
from stickycv.experiments.sections import SECTIONS

FIXTURES = Path(__file__).parent / "fixtures"
PAGE = Path(__file__).parents[1] / "book" / "reproduce.md"
SCALE = "5e-4"
SMALL = {"eta": 0.1, "dt": 0.01, "time": 200, "burn_in": 5, "replicas": 32}


def reproduce(section, out, *flags):
    return main(["reproduce", section, "--out", str(out), *flags])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def rows(folder):
    with (folder / "summary.csv").open() as file:
        return list(csv.DictReader(file))


def assert_same_numbers(first, second):
    for path in first.glob("*.npz"):
        assert sc.load(path) == sc.load(second / path.name)
    for one, other in zip(load(first), load(second), strict=True):
        np.testing.assert_equal(one.record, other.record)


def the_error(capsys):
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("stickycv: error: ")
    return line


@pytest.fixture
def small(monkeypatch):
    """Register a section named "small" with the given points."""

    def register(*points):
        points = points or [Point("harmonic_shear", "sticky", SMALL)]
        monkeypatch.setitem(SECTIONS, "small", Section("small", [points]))

    register()
    return register


@pytest.fixture
def no_simulation(monkeypatch):
    for name in ("estimate", "simulate"):
        monkeypatch.setattr(sc, name, lambda *_, **__: pytest.fail("it simulated"))


@pytest.fixture(scope="module")
def harmonic(tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    assert reproduce("harmonic", out, "--scale", SCALE, "--threads", "2") == 0
    return out / "harmonic"


def test_summary_has_the_papers_grid_and_the_exact_answer(harmonic):
    table = rows(harmonic)
    assert {(row["method"], float(row["eta"])) for row in table} == {
        (method, eta)
        for method in ("nemd", "synchronous", "sticky")
        for eta in (0.1, 0.05, 0.025, 0.01, 0.005)
    }
    for row in table:
        assert (row["time"], row["burn_in"], row["replicas"]) == ("500", "50", "500")
        start_bias = 0.25 / 500  # the mean summand relaxes as (1 - exp(-2t)) / 2
        assert abs(float(row["value"]) - (0.5 - start_bias)) < 4 * float(row["stderr"])
    assert len(list(harmonic.glob("*.png"))) == 2
    assert not (harmonic / "unfinished").exists()


def test_grid_points_have_independent_noise(harmonic):
    # With one seed, the synchronous estimates would be identical for every η.
    runs = load(harmonic).select("synchronous")
    correlation = np.corrcoef([run["covariance"].per_replica for run in runs])
    assert np.abs(correlation - np.eye(5)).max() < 4 / np.sqrt(500)


def test_a_stored_run_says_how_to_make_it_again(harmonic):
    run = load(harmonic).one("sticky", eta=0.1)
    assert run.provenance["version"] == sc.__version__
    assert run.provenance["command"].startswith("stickycv reproduce harmonic --out")
    options = run.provenance["point"]["options"]
    again = sc.estimate(
        sc.models.harmonic_shear(), "sticky", seed=run.provenance["seed"], **options
    )
    assert again["covariance"].value == run["covariance"].value
    assert again.nemd["covariance"].stderr == run.nemd["covariance"].stderr
    plain = sc.load(harmonic / f"{run.provenance['name']}.npz")
    assert type(plain) is sc.Result and str(plain) == str(run) == str(again)


def test_several_sections_run_once_each_as_they_would_alone(harmonic, small, tmp_path, capsys):
    flags = ["--out", str(tmp_path), "--scale", SCALE]
    small(Point("harmonic_shear", "sticky", SMALL | {"time": 1e5}))
    assert main(["reproduce", "small", "harmonic", "small", *flags]) == 0
    assert "11 of 11 grid points" in capsys.readouterr().out
    assert len(load(tmp_path / "small")) == 1
    assert_same_numbers(harmonic, tmp_path / "harmonic")


def test_a_finished_section_is_not_run_again(harmonic, no_simulation, capsys):
    assert reproduce("harmonic", harmonic.parent, "--scale", SCALE) == 0
    assert "0 of 10 grid points" in capsys.readouterr().out


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("name", "status"), [("SIGKILL", -9), ("SIGINT", 130), ("SIGTERM", -15)])
def test_resumes_to_the_same_bits(harmonic, tmp_path, name, status):
    flags = ["--scale", SCALE, "--threads", "1"]
    command = [sys.executable, "-m", "stickycv", "reproduce", "harmonic", "--out", tmp_path, *flags]
    folder = tmp_path / "harmonic"
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background job, such as this test run may be, inherits a deaf ear for SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        while len(list(folder.glob("*.npz"))) < 2 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(getattr(signal, name))
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == status
    before = {path: path.stat().st_mtime_ns for path in folder.glob("*.npz")}
    assert 2 <= len(before) < 10
    assert reproduce("harmonic", tmp_path, *flags) == 0
    assert before == {path: path.stat().st_mtime_ns for path in before}
    assert_same_numbers(harmonic, folder)


def test_dask_gives_the_same_bits(small, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    small(Point("harmonic_shear", "sticky", {**SMALL, "discard": 5}, staged=True))
    assert reproduce("small", tmp_path / "local", "--scale", "1") == 0
    monkeypatch.setattr(runner, "DaemonPool", lambda *_, **__: pytest.fail("it ran here"))
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        flags = ["--scale", "1", "--scheduler", cluster.scheduler_address]
        assert reproduce("small", tmp_path / "dask", *flags) == 0
        assert cluster.scheduler.n_tasks > 0
    assert_same_numbers(tmp_path / "local" / "small", tmp_path / "dask" / "small")


def test_the_estimated_time_comes_first_and_a_dry_run_writes_nothing(small, tmp_path, capsys):
    assert reproduce("small", tmp_path, "--scale", "1000", "--dry-run") == 0
    assert "Estimated time" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())
    assert reproduce("small", tmp_path, "--scale", "1") == 0
    printed = capsys.readouterr().out
    assert printed.index("Estimated time") < printed.index("[1/1]")


def test_a_staged_pair_carries_on_from_its_discard(small, tmp_path):
    # Under common noise (X - Y) / η = 1 - exp(-t), whatever the noise.
    options = {"eta": 0.5, "dt": 0.001, "time": 1, "burn_in": 10, "discard": 2, "replicas": 16}
    small(Point("ornstein_uhlenbeck", "synchronous", options, staged=True))
    assert reproduce("small", tmp_path, "--scale", "1") == 0
    (run,) = load(tmp_path / "small")
    assert run["position"].value == pytest.approx(1 - (np.exp(-2) - np.exp(-3)), abs=1e-3)
    expected = 0.5 * (1 - np.exp(-run.record["discard_times"]))
    np.testing.assert_allclose(run.record["distance"][3], expected, atol=1e-3)
    assert abs(run.record["energy"][60:].mean() - 0.5) < 4 * np.sqrt(0.5 / (16 * 5))


def test_an_unfinished_folder_with_the_first_grid_is_finished_drawn_and_doubted(tmp_path, capsys):
    # At this scale some pairs never part, and their error bars are infinite.
    folder = shutil.copytree(FIXTURES / "reproduce-folder-1", tmp_path / "lennard-jones")
    before = {path: path.read_bytes() for path in folder.glob("*.npz")}
    with np.load(next(folder.glob("unfinished/discard-*"))) as stage:
        stage = dict(stage)
    stage["distance"][0, 0] = 123  # to tell the stored stage from one that is made again
    np.savez_compressed(next(folder.glob("unfinished/discard-*")), **stage)
    assert reproduce("lennard-jones", tmp_path, "--scale", "1e-5") == 0
    assert load(folder).one("sticky", beta=1, eta=0.005).record["distance"][0, 0] == 123
    printed = capsys.readouterr().out
    assert "earlier grid" in printed and "63 of 64" in printed and "in doubt" in printed
    assert before.items() < contents(folder).items()
    assert len(rows(folder)) == 4 * 8 * 3 * 2
    assert {row["discard"] for row in rows(folder)} == {"0.015", "0.03"}
    assert len(list(folder.glob("*.png"))) == 10


def test_an_unfinished_folder_with_the_second_grid_resumes_in_the_middle_of_a_run(tmp_path, capsys):
    # Release 0.2.0 made the folder, and gave the responses below when it was left to finish.
    folder = shutil.copytree(FIXTURES / "reproduce-folder-2", tmp_path / "lennard-jones")
    before = {path: path.read_bytes() for path in [*folder.glob("*.npz"), folder / "settings.json"]}
    (checkpoint,) = folder.glob("unfinished/*.checkpoint")
    header, arrays = read_checkpoint(checkpoint)
    assert 0 < arrays["steps"][0] < header["settings"]["steps"]
    # An hour's work, to tell a run that is resumed from one that is made again.
    files.write(checkpoint, "checkpoint", header | {"cpu_seconds": 3600}, arrays)
    assert reproduce("lennard-jones", tmp_path, "--scale", "1e-5") == 0
    printed = capsys.readouterr().out
    assert "earlier grid" in printed and "63 of 64" in printed
    assert before.items() < contents(folder).items() and not checkpoint.parent.exists()
    run = load(folder).one("sticky", beta=1, eta=0.005)
    assert run.cpu_seconds > 3600 and run.settings["discard"] == pytest.approx(0.1)
    responses = [estimate.value for estimate in run.nemd.values()]
    assert responses == pytest.approx([56.154781, 14.270079], rel=1e-5)


def test_the_clusters_discards_stop_growing_except_in_older_folders(tmp_path):
    section = SECTIONS["lennard-jones"]
    (tmp_path / section.name).mkdir()
    (tmp_path / section.name / "settings.json").write_text('{"scale": 1, "seed": 0, "grid": 2}')
    slow = {f"lennard_jones-sticky-beta=4.0-dt=0.0001-eta={eta}" for eta in (0.01, 0.005, 0.0025)}
    for point, earlier in zip(section.grids[-1], Folder(section, tmp_path, 1).points, strict=True):
        tenth, whole = earlier.scaled(0.1).options, earlier.scaled(1).options
        assert whole["discard"] == pytest.approx(10 * tenth["discard"])
        discard = tenth["discard"] * (2 if point.name in slow else 1)
        assert point.scaled(1).options == whole | {"discard": discard}
        assert point.scaled(0.01).options == earlier.scaled(0.01).options


def test_a_folder_keeps_its_grid(monkeypatch, tmp_path, capsys):
    first, added = (Point("harmonic_shear", m, SMALL) for m in ("sticky", "synchronous"))
    editions = Section("small", [[first]]), Section("small", [[first], [first, added]])
    for section, out in zip(editions, ("old", "new"), strict=True):
        monkeypatch.setitem(SECTIONS, "small", section)
        assert reproduce("small", tmp_path / out, "--scale", "1") == 0
    assert reproduce("small", tmp_path / "old", "--redraw") == 0
    assert [len(load(tmp_path / out / "small")) for out in ("old", "new")] == [1, 2]
    monkeypatch.setitem(SECTIONS, "small", editions[0])
    assert reproduce("small", tmp_path / "new", "--scale", "1") == 2
    assert "later stickycv" in the_error(capsys)


def test_one_divergence_does_not_lose_the_other_points(small, tmp_path, capsys):
    small(
        Point("double_well", "synchronous", {**SMALL, "dt": 0.9}),
        Point("harmonic_shear", "sticky", SMALL),
    )
    assert reproduce("small", tmp_path, "--scale", "1", "--threads", "1") == 2
    assert "double_well-synchronous" in the_error(capsys)
    assert [run.settings["method"] for run in load(tmp_path / "small")] == ["sticky"]


@pytest.mark.parametrize("flags", [["--scale", "2"], ["--scale", "1", "--seed", "1"]])
def test_other_settings_are_refused(small, tmp_path, capsys, flags):
    assert reproduce("small", tmp_path, "--scale", "1") == 0
    before = contents(tmp_path)
    assert reproduce("small", tmp_path, *flags) == 2
    assert "holds results for --scale 1 --seed 0" in the_error(capsys)
    assert contents(tmp_path) == before


def test_a_run_from_another_grid_is_refused(small, tmp_path, capsys):
    assert reproduce("small", tmp_path, "--scale", "1") == 0
    before = contents(tmp_path)
    small(Point("harmonic_shear", "sticky", {**SMALL, "replicas": 64}))
    assert reproduce("small", tmp_path, "--scale", "1") == 2
    assert "other settings" in the_error(capsys)
    assert contents(tmp_path) == before


def test_somebody_elses_files_are_left_alone(small, tmp_path, capsys):
    (tmp_path / "small").mkdir()
    (tmp_path / "small" / "summary.csv").write_text("mine")
    assert reproduce("small", tmp_path, "--scale", "1") == 2
    assert "other files" in the_error(capsys)
    assert list(contents(tmp_path).values()) == [b"mine"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_second_command_is_refused_until_the_first_is_killed(tmp_path, capsys):
    flags = ["--scale", "1", "--threads", "1"]
    command = [sys.executable, "-m", "stickycv", "reproduce", "harmonic", "--out", tmp_path, *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as first:
        try:
            assert "10 of 10" in first.stdout.readline()
            first.send_signal(signal.SIGSTOP)
            before = contents(tmp_path)
            assert reproduce("harmonic", tmp_path, *flags) == 2
            assert "another stickycv command" in the_error(capsys)
            assert contents(tmp_path) == before
        finally:
            first.kill()
    folder = Folder(SECTIONS["harmonic"], tmp_path, 1)
    with folder.claimed():
        assert len(folder.pending()) == 10


def test_without_flock_a_lock_left_by_another_host_is_named_and_expires(
    small, tmp_path, monkeypatch, capsys
):
    def no_flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_flock)
    lock = tmp_path / "small" / ".lock"
    lock.parent.mkdir()
    lock.write_text("1234\nanother-host\n")
    with warnings.catch_warnings(action="ignore"):
        assert reproduce("small", tmp_path, "--scale", "1") == 2
        assert f"delete {lock}" in the_error(capsys)
        for path in (lock, lock.parent):
            os.utime(path, (time.time() - 660,) * 2)
        assert reproduce("small", tmp_path, "--scale", "1") == 0


def test_a_task_that_dask_gives_up_on_ends_with_one_line(small, tmp_path, monkeypatch, capsys):
    distributed = pytest.importorskip("distributed")

    def kills_its_worker(*_):
        os._exit(1)

    monkeypatch.setattr(runner, "_advance_remotely", kills_its_worker)
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 100}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, scheduler_kwargs={"allowed_failures": 0}, **options
    ) as cluster:
        flags = "--scale", "1", "--scheduler", cluster.scheduler_address
        assert reproduce("small", tmp_path, *flags) == 2
    last_line = capsys.readouterr().err.splitlines()[-1]
    assert "error: Dask gave up" in last_line and "same command to resume" in last_line


def test_a_kill_while_the_settings_are_written_loses_nothing(small, tmp_path):
    # The size limit stops the first write part of the way through, as a full disk would.
    pytest.importorskip("resource")
    script = """
import os, resource, signal, sys
from stickycv.experiments import cli
cli.SECTIONS["small"] = type(cli.SECTIONS["harmonic"])("small", cli.SECTIONS["harmonic"].grids)
signal.signal(signal.SIGXFSZ, lambda *_: os._exit(9))
resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))
cli.main(["reproduce", "small", "--scale", "1", "--out", sys.argv[1]])
"""
    killed = subprocess.run([sys.executable, "-B", "-c", script, tmp_path], capture_output=True)
    assert killed.returncode == 9 and b'{"scale": ' in contents(tmp_path).values()
    assert reproduce("small", tmp_path, "--scale", "1") == 0
    assert not list(tmp_path.rglob("*.tmp"))


def test_litter_is_ignored_and_old_drafts_are_removed(small, tmp_path):
    folder = tmp_path / "small"
    folder.mkdir()
    (folder / ".DS_Store").touch()
    assert reproduce("small", tmp_path, "--scale", "1") == 0
    (folder / f"._{next(folder.glob('*.npz')).name}").write_bytes(b"\0\5\26\7")
    (folder / f".{'0a' * 16}.tmp").touch()
    assert reproduce("small", tmp_path, "--redraw") == 0
    assert reproduce("small", tmp_path, "--scale", "1") == 0
    assert not list(folder.glob("*.tmp")) and len(list(folder.glob("._*"))) == 1


@pytest.mark.parametrize("name", ["=1+1", "+x", "-x", "@x", "\t=x", "1e5", "3-4"])
def test_text_stays_text_in_the_summary(small, tmp_path, monkeypatch, name):
    result = sc.load(FIXTURES / "result-1.npz")
    renamed = replace(result, _estimates={name: replace(result["covariance"], value=-1.5)})
    monkeypatch.setattr(sc, "estimate", lambda *_, **__: replace(renamed, cpu_seconds=1.0))
    assert reproduce("small", tmp_path, "--scale", "1") == 0
    (row,) = rows(tmp_path / "small")
    assert (row["observable"], row["value"]) == (f"'{name}", "-1.5")


def test_a_function_among_the_options_is_stored_by_its_name(small, tmp_path, monkeypatch):
    def basis(x):
        return x[0], x[1]

    def estimate(*arguments, controls, real=sc.estimate, **options):
        assert controls is basis
        return real(*arguments, **options)

    monkeypatch.setattr(sc, "estimate", estimate)
    small(Point("harmonic_shear", "sticky", SMALL | {"controls": basis, "discard": 1}, staged=True))
    for _ in range(2):
        assert reproduce("small", tmp_path, "--scale", "1") == 0
    run = load(tmp_path / "small").one("sticky", controls="basis", stiffness=1, discard=1)
    assert "controls=basis" in run.provenance["name"]


@pytest.mark.parametrize("source", ["reproduce-run-1.npz", "reproduce-run-2.npz"])
def test_a_run_corrupted_anywhere_is_named_or_unharmed(small, tmp_path, capsys, source):
    whole = (FIXTURES / source).read_bytes()
    victim = tmp_path / "small" / source
    victim.parent.mkdir()
    named = 0
    for at in np.random.default_rng(0).integers(len(whole), size=60):
        victim.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        assert reproduce("small", tmp_path, "--redraw") == 2
        if source in the_error(capsys):
            named += 1
        else:
            assert sc.load(victim) == sc.load(FIXTURES / source)
    assert named > 30


def test_damaged_and_missing_runs_are_named(harmonic, tmp_path, capsys):
    victim = next(shutil.copytree(harmonic, tmp_path / "harmonic").glob("*.npz"))
    victim.write_bytes(victim.read_bytes()[:500])
    assert reproduce("harmonic", tmp_path, "--redraw") == 2
    assert victim.name in the_error(capsys)
    victim.unlink()
    assert reproduce("harmonic", tmp_path, "--redraw") == 2
    assert "lacks 1 of 10" in the_error(capsys)


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("", "COMMAND"),
        ("reproduce", "SECTION"),
        ("reproduce cubic --scale 1 --out d", "lennard-jones"),
        ("reproduce harmonic cubic --scale 1 --out d", "cubic"),
        ("reproduce all --scale 1", "--out"),
        ("reproduce all --out d", "--scale"),
        *[(f"reproduce all --out d --scale {s}", "--scale") for s in "0 -1 nan inf x 1e9".split()],
        ("reproduce all --out d --scale 1 --threads 0", "--threads"),
        ("reproduce all --out d --scale 1 --threads 1.5", "--threads"),
        ("reproduce all --out d --scale 1 --seed -1", "--seed"),
        ("reproduce all --out d --scale 1 --fast", "--fast"),
        ("reproduce all --out d --redraw", "no stored runs"),
        ("reproduce all --out d --redraw --scale 1", "--scale"),
        ("reproduce all --out file --scale 1", "file"),
    ],
)
def test_bad_flags_get_one_line(line, named, tmp_path, monkeypatch, no_simulation, capsys):
    monkeypatch.chdir(tmp_path)
    Path("file").touch()
    assert main(line.split()) == 2
    assert named in the_error(capsys)
    assert not Path("d").exists()


@pytest.mark.parametrize("name", SECTIONS)
def test_the_books_stored_runs_redraw(name, tmp_path, no_simulation):
    only_runs = shutil.ignore_patterns("*.png", "*.csv")
    folder = shutil.copytree(RESULTS / name, tmp_path / name, ignore=only_runs)
    assert reproduce(name, tmp_path, "--redraw") == 0
    assert {path.stem for path in folder.glob("*.png")} == set(SECTIONS[name].figures)
    assert rows(folder) == rows(RESULTS / name)


@pytest.mark.parametrize("name", SECTIONS)
def test_the_books_stored_runs_are_the_whole_current_grid(name):
    runs = load(name)
    folder = Folder(SECTIONS[name], RESULTS, runs.scale)
    assert folder.grid == len(SECTIONS[name].grids)
    assert folder.pending() == [] and len(folder.points) == len(runs)


def test_the_books_command_for_the_paper_asks_for_the_stored_runs(no_simulation, capsys):
    (line,) = re.findall(r"^stickycv (.* --scale 1 --out) ", PAGE.read_text("utf-8"), re.M)
    assert main([*line.split(), str(RESULTS), "--dry-run"]) == 0
    count = len(load("harmonic", "nonconvex", "lennard-jones"))
    assert f"0 of {count} grid points to run at scale 1." in capsys.readouterr().out


def test_the_book_states_the_time_of_the_papers_experiments():
    runs = load("harmonic", "nonconvex", "lennard-jones")
    unrecorded = 0.5  # the cluster's burn-ins and discards
    hours = round(sum(run.cpu_seconds for run in runs) / 3600 + unrecorded)
    assert f"took {hours} hours" in " ".join(PAGE.read_text(encoding="utf-8").split())


@pytest.mark.parametrize("name", SECTIONS)
def test_the_book_states_the_scale_and_time_of_its_stored_runs(name):
    runs = load(name)
    hours = sum(run.cpu_seconds for run in runs) / 3600
    row = f"| `{name}` | {runs.scale:g} | {len(runs)} | {hours:.2f} |"
    page = PAGE.read_text(encoding="utf-8")
    assert row in page and page.count(f"| `{name}` |") == 1


def test_the_books_stored_runs_are_small():
    assert sum(path.stat().st_size for path in RESULTS.rglob("*")) < 6e6
