"""Imports run one way, and the public names are those that the manual lists."""

import ast
import re
from pathlib import Path

import pytest

import gmmjax as gj

ROOT = Path(__file__).resolve().parents[1]
LAYERS = [
    *("version", "errors", "progress", "choices", "data", "engine", "models", "criteria", "search"),
    *("inference", "procedures", "study", "report", "api", "papers", "cli"),
]


def imports(layer):
    """Each module that a layer imports, with the file that does so."""
    for path in (ROOT / "gmmjax").glob(
        f"{layer}/**/*.py" if (ROOT / "gmmjax" / layer).is_dir() else f"{layer}.py"
    ):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path.name, f"{node.module}.{alias.name}") for alias in node.names)


def test_every_package_has_its_layer():
    assert {path.stem for path in (ROOT / "gmmjax").glob("[a-z]*")} - {"py"} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_layer_imports_none_that_comes_later(layer):
    later = tuple(f"gmmjax.{name}." for name in LAYERS[LAYERS.index(layer) + 1 :])
    assert [found for found in imports(layer) if found[1].startswith(later)] == []


def test_the_engine_knows_no_frames():
    assert [found for found in imports("engine") if found[1].startswith(("pandas", "gmmjax.data"))] == []


@pytest.mark.parametrize("name", [name for name in gj.__all__ if name != "__version__"])
def test_a_public_name_is_documented(name):
    assert getattr(gj, name).__doc__
    assert re.search(rf"`(gj\.)?{name}\b", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"))
