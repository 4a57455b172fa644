"""The GitHub workflow cannot run here, so it is held to the schema that check-jsonschema ships."""

import os
import subprocess
import sys
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[1]
WORKFLOW = ROOT / ".github" / "workflows" / "book.yml"


def validate(path):
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "github-workflows"]
    return subprocess.run([*command, path], capture_output=True, text=True)


def test_the_workflow_fits_the_schema():
    done = validate(WORKFLOW)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_misspelt_key_does_not(tmp_path):
    broken = tmp_path / "broken.yml"
    broken.write_text(WORKFLOW.read_text().replace("needs:", "need:"))
    done = validate(broken)
    assert done.returncode == 1 and "'need' was unexpected" in done.stdout


def test_only_a_checked_book_is_published():
    jobs = yaml.safe_load(WORKFLOW.read_text())["jobs"]
    assert {"run": ".ci/run"} in jobs[jobs["publish"]["needs"]]["steps"]
    assert os.access(ROOT / ".ci" / "run", os.X_OK)
