"""Which papers there are, and what each one prints."""

import importlib
from collections.abc import Iterable
from importlib.resources import files
from typing import Any

import pandas as pd

from gmmjax.errors import InputError, unknown_name
from gmmjax.papers.base import Paper

NAMES = ("shin", "dovonon", "ditraglia", "cheng_liao_shi")


def paper_named(name: str) -> Paper:
    if name not in NAMES:
        raise unknown_name("paper", name, NAMES)
    return importlib.import_module(f"gmmjax.papers.{name}").PAPER


def printed_cells(name: str) -> tuple[pd.DataFrame, pd.Series]:
    """The key columns and ``value`` of every cell, and each cell's table."""
    only_table = paper_named(name).only_table
    with (files("gmmjax.papers") / "published" / f"{name}.csv").open(encoding="utf-8") as file:
        cells = pd.read_csv(file, dtype={"table": str})
    return cells, cells["table"] if only_table is None else pd.Series(only_table, cells.index)


def chosen(kind: str, wanted: Any, known: Iterable[str]) -> list[str]:
    """The names that the user asked for, in the paper's order; all of them for ``None``."""
    known = list(known)
    if wanted is None:
        return known
    listed = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    if not listed:
        raise InputError(f"No {kind} is named. Name at least one, or pass None for all.")
    for name in listed:
        if isinstance(name, float):
            raise InputError(
                f"Write the {kind} as text, such as '{name}': as numbers, 5.1 and 5.10 are equal."
            )
        if str(name) not in known:
            raise unknown_name(kind, str(name), known)
    return [name for name in known if name in map(str, listed)]


def citation(paper: str) -> str:
    """The source of ``"shin"``, ``"dovonon"``, ``"ditraglia"`` or ``"cheng_liao_shi"``."""
    return paper_named(paper).citation


def tables(paper: str) -> list[str]:
    """The tables that :func:`reproduce` can give.

    >>> tables("dovonon")
    ['1', '2']
    """
    return list(printed_cells(paper)[1].unique())


def figures(paper: str) -> dict[str, str]:
    """The figures that :func:`curves` can give, with their titles."""
    return {name: figure.title for name, figure in paper_named(paper).figures.items()}
