"""What ``gmmjax reproduce`` prints."""

from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

import gmmjax as gj
from gmmjax.cli.options.output import Report
from gmmjax.papers.catalogue import printed_cells
from gmmjax.report.summary import Summary, Table

_FEW_ROWS = 60
_SAMPLE = 12
_RULE = (
    "A cell agrees if it is within four standard errors of the difference between the two simulations, "
    "plus half the printed rounding unit."
)


def contents(paper: str) -> Report:
    counts = printed_cells(paper)[1].value_counts(sort=False)
    titles = gj.papers.figures(paper)
    rows = [("table", name, f"{count:,} cells") for name, count in counts.items()]
    rows += [("figure", name, title) for name, title in titles.items()]
    frame = pd.DataFrame(rows, columns=["kind", "number", "contents"])
    citation = gj.papers.citation(paper)
    record = {"paper": paper, "citation": citation, "tables": list(counts.index), "figures": titles}
    return Report([Summary._of(citation, {}, [Table(frame, index=False)])], frame, record)


def tables(paper: str, cells: pd.DataFrame, reps: int | None, seed: int, every_cell: bool) -> Report:
    """The cells when they are few, and otherwise those that disagree; then each table's count."""
    numbers = cells["table"] if "table" in cells else pd.Series(gj.papers.tables(paper)[0], cells.index)
    counts = cells["agrees"].groupby(numbers.rename("table"), sort=False).agg(cells="size", agree="sum")
    counts = counts.assign(disagree=counts["cells"] - counts["agree"]).reset_index()
    shows_all = every_cell or len(cells) <= _FEW_ROWS
    first = cells.index < _SAMPLE if len(counts) == 1 else np.zeros(len(cells), bool)
    listed = cells if shows_all else cells[first | ~cells["agrees"]]
    remarks = {text: f"({mark})" for mark, text in enumerate(_remarks(listed), 1)}
    if "note" in listed:  # a known difference is explained once, below the tables
        listed = listed.assign(note=listed["note"].map(remarks))
    rest = listed.drop(columns="table", errors="ignore")
    parts = {"": rest} if shows_all else {f", the first {_SAMPLE} cells": rest.loc[cells.index[first]]}
    parts[", cells that disagree"] = rest[~rest["agrees"]].drop(columns="agrees")
    shown = [
        _table(f"Table {number}{kind}", rows)
        for kind, part in parts.items()
        for number, rows in part.groupby(numbers, sort=False)
    ]
    n_agree = int(cells["agrees"].sum())
    facts = _facts(paper, reps, seed) | {"Cells that agree": f"{n_agree:,} of {len(cells):,}"}
    notes = [_RULE, *(f"{mark} {text}" for text, mark in remarks.items())]
    notes += ["--cells shows every cell, and --out FILE.csv saves them."] * (not shows_all)
    summary = Summary._of("Reproduction", facts, [*shown, Table(counts, "Agreement", index=False)], notes)
    record = _record(paper, reps, seed) | {"n_cells": len(cells), "n_agree": n_agree}
    return Report([summary], cells, record | {"tables": counts, "cells": cells})


def figures(paper: str, curves: pd.DataFrame, reps: int | None, seed: int) -> Report:
    titles = gj.papers.figures(paper)
    parts = dict(iter(curves.drop(columns=["paper", "figure"]).groupby(curves["figure"], sort=False)))
    if len(curves) <= _FEW_ROWS:
        shown, notes = [_table(f"Figure {name}, {titles[name]}", rows) for name, rows in parts.items()], []
    else:
        sizes = [(name, titles[name], len(rows)) for name, rows in parts.items()]
        shown = [Table(pd.DataFrame(sizes, columns=["figure", "title", "points"]), index=False)]
        notes = ["--plot FILE draws the curves, and --out FILE.csv saves their points."]
    summary = Summary._of("Reproduction", _facts(paper, reps, seed), shown, notes)
    return Report([summary], curves, _record(paper, reps, seed) | {"curves": curves})


def _facts(paper: str, reps: int | None, seed: int) -> dict[str, object]:
    return {"Paper": gj.papers.citation(paper), "Replications": reps or "as in the paper", "Seed": seed}


def _record(paper: str, reps: int | None, seed: int) -> dict[str, Any]:
    return {"paper": paper, "reps": reps, "seed": seed}


def _remarks(cells: pd.DataFrame) -> list[str]:
    return [text for text in cells["note"].dropna().unique() if text] if "note" in cells else []


def _table(title: str, rows: pd.DataFrame) -> Table:
    """Key columns that are the same in every row move to the title, to keep the table narrow."""
    rows = rows.dropna(axis=1, how="all")
    keys = takewhile(lambda name: name not in ("published", "value"), rows.columns)
    shared = [name for name in keys if rows[name].nunique(dropna=False) == 1]
    where = ", ".join(f"{name} {rows[name].iloc[0]}" for name in shared)
    return Table(rows.drop(columns=shared), f"{title} ({where})" if where else title, index=False)
