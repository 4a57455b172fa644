"""A downloaded notebook needs only the package and its ``book`` extra."""

import ast
import re
import sys
from pathlib import Path

import nbformat
import pytest

ROOT = Path(__file__).parents[1]
INSTALLED = {"IPython", "PIL", "ase", "dask", "matplotlib", "numba", "numpy", "scipy", "stickycv"}
FOLDERS = {"..", "book", "results", "_static", "_ext", "benchmarks", "stickycv", "tests"}
MODULES = {f"stickycv.experiments.{p.stem}" for p in ROOT.glob("stickycv/experiments/*.py")}


def faults(code):
    """The paths of the checkout, and the private or uninstalled names, that some code uses."""
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Constant) and isinstance(text := node.value, str):
            first, slash, _ = text.removeprefix("./").partition("/")
            is_file = re.fullmatch(r"[\w-]+\.\w+", text) and any(
                (folder / text).exists() for folder in (ROOT, ROOT / "book")
            )
            if is_file or text == ".." or (slash and first in FOLDERS):
                yield text
        elif isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in (prefix + alias.name for alias in node.names):
                known = name.partition(".")[0] in INSTALLED | sys.stdlib_module_names
                inner = ".".join(name.split(".")[:3]) in MODULES
                if not known or inner or re.match(r"stickycv.*\._(?!_)", name):
                    yield name
        elif isinstance(node, ast.Attribute) and re.match(r"sc\._(?!_)", ast.unparse(node)):
            yield ast.unparse(node)


@pytest.mark.parametrize("path", sorted(ROOT.glob("book/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_needs_nothing_from_the_checkout(path):
    cells = nbformat.read(path, as_version=4).cells
    assert not [f for cell in cells if cell.cell_type == "code" for f in faults(cell.source)]


@pytest.mark.parametrize(
    "code",
    [
        "load(f'results/{section}')",
        "open('references.bib')",
        "Path('..', 'README.md')",
        "import benchmarks.scalar",
        "from stickycv._storage import files",
        "from stickycv.experiments import figures",
        "sc._runtime.files",
    ],
)
def test_the_check_sees(code):
    assert list(faults(code))
