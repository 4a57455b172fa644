"""What the browser tests share. Chromium is taken from $CHROMIUM or from the PATH."""

import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture(scope="module")
def browser():
    names = [os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"]
    program = next(filter(None, map(shutil.which, names)), None)
    assert program, "Chromium was not found: install it, or set CHROMIUM to its path"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture(scope="session")
def built():
    """The folder of the built book."""
    folder = Path(__file__).parents[1] / "_build" / "html"
    assert folder.exists(), f"{folder} is missing: run `make book` first"
    return folder
