"""Describe the public interface as plain data, so that a release's can be stored and compared.

``python -m tests.release.interface > tests/release/COMMIT.json`` records the checkout's own.
"""

import dataclasses
import enum
import inspect
import json

import typer.main

import gmmjax as gj
from gmmjax.cli.app import app

REQUIRED = "(required)"
PROTOCOLS = ("__call__", "__contains__", "__getitem__", "__iter__", "__len__", "__float__", "_repr_html_")


def arguments(function):
    """Each argument's name, kind and default, in order."""
    return [
        [item.name, item.kind.name, REQUIRED if item.default is item.empty else repr(item.default)]
        for item in inspect.signature(function).parameters.values()
        if item.name not in ("self", "cls") and not item.name.startswith("_")
    ]


def members(kind):
    """What users reach on a class: ``None`` for an attribute, and the arguments for a method."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("gmmjax.")]
    names = {name for base in ours for name in (*vars(base), *getattr(base, "__annotations__", ()))}
    found = {}
    for name in sorted(name for name in names if not name.startswith("_") or name in PROTOCOLS):
        value = getattr(kind, name, None)
        # A cached property passes for a routine, but cannot be called.
        found[name] = arguments(value) if inspect.isroutine(value) and callable(value) else None
    return found


def describe(name, value):
    if not inspect.isclass(value):
        return {name: arguments(value)}
    if issubclass(value, enum.Enum):
        return {f"{name}.{item.name}": item.value for item in value} | {f"{name}.label": None}
    if issubclass(value, Exception):
        return {f"{name} is a {base.__name__}": None for base in value.__mro__}
    found = {f"{name}.{member}": described for member, described in members(value).items()}
    # Results are made by gmmjax alone, so their constructors are private.
    is_result = hasattr(value, "summary") or name in ("Summary", "SetFit")
    if dataclasses.is_dataclass(value) and not is_result:
        found[f"{name} is a dataclass"] = None
    return found if is_result else found | {name: arguments(value)}


def flags():
    program = typer.main.get_command(app)
    found = {}
    for name, command in {"": program, **program.commands}.items():
        places = [item for item in command.params if item.param_type_name == "argument"]
        found[f"gmmjax {name}".strip()] = [
            [item.name, "POSITIONAL_ONLY", REQUIRED if item.required else repr(item.default)]
            for item in places
        ]
        for item in (item for item in command.params if item not in places):
            for spelling in (*item.opts, *item.secondary_opts):
                default = REQUIRED if item.required else repr(item.default)
                found[f"gmmjax {name} {spelling}"] = {"default": default, "switch": item.is_flag}
    return found


def interface():
    names = {name: getattr(gj, name) for name in gj.__all__ if name not in ("papers", "__version__")}
    names |= {f"papers.{name}": getattr(gj.papers, name) for name in gj.papers.__all__}
    return {
        key: part for name, value in names.items() for key, part in describe(name, value).items()
    } | flags()


if __name__ == "__main__":
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(interface().items()))
    print("{\n" + ",\n".join(lines) + "\n}")
