"""The package's imports form no circle, and its settings are only for the user."""

import ast
import graphlib
from importlib.util import resolve_name
from pathlib import Path

import pytest

import stickycv as sc

ROOT = Path(sc.__file__).parents[1]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "stickycv").rglob("*.py")
}
TREES = {module: ast.parse(path.read_text(encoding="utf-8")) for module, path in FILES.items()}


def imports(module):
    """Those within a function or for a type checker count too."""
    package = module if FILES[module].stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield f"{source}.{alias.name}" if f"{source}.{alias.name}" in FILES else source


def test_no_import_cycle():
    graph = {module: set(imports(module)) & FILES.keys() for module in FILES}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("stickycv.couplings") < order.index("stickycv.estimators")

    graph["stickycv.results"].add("stickycv._runtime.runner")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()


def test_no_setting_is_looked_up():
    """The experiments and `bounding` are users: they take the results and paths that they get."""

    def is_settings(node):
        return getattr(node, "attr", getattr(node, "id", None)) == "settings"

    readers = {
        module
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Subscript) or getattr(node, "attr", None) == "get"
        if is_settings(node.value) and isinstance(node.ctx, ast.Load)
    }
    users = {module for module in readers if module.startswith("stickycv.experiments")}
    shown = {"stickycv._display.tables", "stickycv.paths"}  # in a title
    of_old_files = {"stickycv._storage.migration", "stickycv._runtime.old_checkpoints"}
    assert readers - users - {"stickycv.bounding"} == shown | of_old_files
