"""Run a quick part of the tests at both ends of the ranges that pyproject.toml declares.

The oldest Python that can be found gets the lowest version of every dependency, and the newest
Python gets the highest. Each has an environment of its own in .venv.
"""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
QUICK = [
    *(f"tests/test_{name}.py" for name in ("against_numpy", "noise", "tracing", "plots", "files")),
    "tests/test_cli.py::test_litter_is_ignored_and_old_drafts_are_removed",
    "tests/test_cli.py::test_the_books_stored_runs_redraw[couplings]",
]
LAST_WITH_LOWEST_WHEELS = (3, 12)


def pythons() -> dict[tuple[int, ...], str]:
    """The supported interpreters on the PATH and in pyenv, by version."""
    names = [f"python3.{minor}" for minor in range(11, 20)]
    candidates = list(filter(None, map(shutil.which, names)))
    if shutil.which("pyenv"):
        root = subprocess.check_output(["pyenv", "root"], text=True).strip()
        candidates += map(str, Path(root).glob("versions/3.*/bin/python"))
    found = {}
    for python in [*candidates, sys.executable]:
        probe = "import ensurepip, sys; print(*sys.version_info[:2])"
        answer = subprocess.run([python, "-c", probe], capture_output=True, text=True)
        if answer.returncode == 0:
            found[tuple(map(int, answer.stdout.split()))] = python
    return {version: python for version, python in found.items() if version >= (3, 11)}


def test(name: str, python: str, requirements: list[str]) -> None:
    """Without conftest.py, which serves the browser tests and needs Playwright."""
    print(f"Testing the {name} versions with {python}", flush=True)
    folder = ROOT / ".venv" / name
    inner = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    install = ["install", "--quiet", "--no-compile", "--only-binary=:all:"]
    for command in (
        [python, "-m", "venv", "--clear", folder],
        [inner, "-m", "pip", *install, *requirements, "hypothesis", "pytest"],
        [inner, "-m", "pytest", "-q", "--noconftest", *QUICK],
    ):
        subprocess.run(command, cwd=ROOT, check=True)


if __name__ == "__main__":
    found, ranges = pythons(), PROJECT["dependencies"]
    oldest, newest = min(found), max(found)
    if oldest <= LAST_WITH_LOWEST_WHEELS:
        test("lowest", found[oldest], [r.split(",")[0].replace(">=", "==") for r in ranges])
    else:
        print("The lowest versions are not tested: they need Python 3.11 or 3.12.")
    if newest > sys.version_info[:2]:
        test("highest", found[newest], ranges)
    else:
        print("No newer Python was found to test.")
