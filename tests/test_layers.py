"""Imports point one way, as docs/architecture.md says."""

import ast
import importlib.util
from pathlib import Path

import mlpaper as ml

PACKAGE = Path(ml.__file__).parent
# Each may import only those on earlier lines, and on its own line.
LAYERS = [
    "_checks _labels _limits",
    "_compiler",
    "_random",
    "_core",
    "_methods",
    "_levels",
    "_simulators",
    "_paths",
    "_nested",
    "_diagnose _legacy _transforms",
    "_estimate _report",
    "__init__",
    "compendium",
]
RANKS = {name: rank for rank, line in enumerate(LAYERS) for name in line.split()}


def _imports(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names if module.startswith("mlpaper") else ():
                yield f"{module}.{alias.name}".split(".")[1]


def test_no_layer_imports_a_higher_one():
    upward = {
        (path.relative_to(PACKAGE).as_posix(), name)
        for path in PACKAGE.rglob("*.py")
        for name in _imports(path)
        if RANKS[name] > RANKS[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
    }
    assert upward == {("_core/saving/identity.py", "_legacy")}
