"""Imports run one way, folders stay small, and the public names are those that the manual lists."""

import ast
import functools
import graphlib
import re
from collections import Counter
from pathlib import Path

import pytest

import gmmjax as gj

ROOT = Path(__file__).resolve().parents[1]
LAYERS = [
    *("version", "errors", "progress", "choices", "data", "engine", "models", "criteria", "search"),
    *("inference", "procedures", "study", "report", "api", "papers", "cli"),
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("gmmjax/**/*.py")
}
MOST_FILES = 13


@functools.cache
def imported(module):
    """Every name that a module imports, in full, even inside a function or for type checking alone."""
    names = []
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return names


def imports(layer):
    """Each name that a layer imports, after the module that does so."""
    return [
        (module, name) for module in MODULES if module.split(".")[1] == layer for name in imported(module)
    ]


def test_every_package_has_its_layer():
    assert {path.stem for path in (ROOT / "gmmjax").glob("[a-z]*")} - {"py"} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_layer_imports_none_that_comes_later(layer):
    later = tuple(f"gmmjax.{name}." for name in LAYERS[LAYERS.index(layer) + 1 :])
    assert [found for found in imports(layer) if found[1].startswith(later)] == []


def test_no_files_import_each_other():
    graph = {
        module: {found for name in imported(module) for found in (name, name.rpartition(".")[0])}
        & MODULES.keys()
        for module in MODULES
    }
    assert "gmmjax.errors" in graph["gmmjax.inference.hypothesis"]
    graphlib.TopologicalSorter(graph).prepare()  # its error lists a cycle


@pytest.mark.parametrize("top", ["gmmjax", "tests", "benchmarks"])
def test_no_folder_holds_much_more_than_a_dozen_files(top):
    sizes = Counter(str(path.parent.relative_to(ROOT)) for path in ROOT.glob(f"{top}/**/[!_]*.py"))
    assert {folder: size for folder, size in sizes.items() if size > MOST_FILES} == {}


def test_a_private_attribute_crosses_layers_only_if_a_class_declares_it():
    declared, assigned, read = set(), set(), set()
    for module, path in MODULES.items():
        layer = module.split(".")[1]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                declared |= {item.name for item in node.body if isinstance(item, ast.FunctionDef)}
                fields = [item for item in node.body if isinstance(item, ast.AnnAssign | ast.Assign)]
                declared |= {
                    name.id for item in fields for name in ast.walk(item) if isinstance(name, ast.Name)
                }
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                (assigned if isinstance(node.ctx, ast.Store) else read).add((layer, node.attr))
    hidden = {name for _, name in assigned} - declared
    assert {(layer, name) for layer, name in read - assigned if name in hidden} == set()


def test_the_engine_knows_no_frames():
    assert [found for found in imports("engine") if found[1].startswith(("pandas", "gmmjax.data"))] == []


@pytest.mark.parametrize("name", [name for name in gj.__all__ if name != "__version__"])
def test_a_public_name_is_documented(name):
    assert getattr(gj, name).__doc__
    assert re.search(rf"`(gj\.)?{name}\b", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"))
