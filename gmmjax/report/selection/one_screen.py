"""Ever shorter forms of the summary of a search among many moments. None of them drops a note."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gmmjax.errors import Message, Spelled
from gmmjax.report.formats.cells import cell
from gmmjax.report.formats.text import has_room, room_beside
from gmmjax.report.selection.brief import ROOM_FOR_SET, Brief
from gmmjax.report.summary import Shorter, Table

#: The summary of fewer candidates is never shortened, nor is one with more sets than the default ``top``.
FEWEST_MOMENTS, MOST_SETS = 30, 10
#: The rows of a table, whether facts share lines, and the characters for the selected set. The set is the
#: answer, so it is the last to be cut.
_STEPS = (
    *((rows, False, ROOM_FOR_SET) for rows in range(MOST_SETS, 4, -1)),
    *((rows, True, ROOM_FOR_SET) for rows in range(8, 2, -1)),
    *((3, True, room) for room in (360, 280, 200, 120, 40)),
)
_SHARED_LINES = {
    "Score": ("Proven best", "Sets searched", "Candidate sets"),
    "Estimator": ("Covariance",),
    "Observations": ("Dependent variable",),
}
_WHERE = Message(
    "This summary is shortened. For every set and estimate, see ",
    Spelled(".selected, .ranking and .fit", "--json"),
    ".",
)


def shorter_forms(
    brief: Brief,
    selected: Sequence[str],
    facts: Mapping[str, object],
    estimates: Sequence[Table],
    direct_effects: Sequence[Table],
    ranking: pd.DataFrame,
) -> Iterator[Shorter]:
    """``estimates`` stay whole. ``ranking`` has the columns to print, with each set's ``moments``."""
    brief = replace(brief, grouped=True)
    if not has_room(ranking_table(ranking.drop(columns="moments")).grid):
        ranking = ranking.drop(columns=[f"{name}_se" for name in ranking], errors="ignore")
    room = room_beside(ranking_table(ranking.drop(columns="moments")).grid)
    changes = [brief.change_within(selected, members, room) for members in ranking["moments"]]
    ranking = ranking.assign(moments=changes).rename(columns={"moments": "change"})
    for rows, shares_lines, room_for_set in _STEPS:
        own = {**facts, "Selected": brief.of_set(selected, room_for_set)}
        direct = [_clearest(table, rows, brief) for table in direct_effects]
        tables = [*estimates, *direct, ranking_table(ranking[:rows])]
        yield Shorter(_on_shared_lines(own) if shares_lines else own, tables, _WHERE)


def ranking_table(ranking: pd.DataFrame) -> Table:
    """The best sets by rank, under a title that says which of them are proven."""
    title = "The best sets"
    if "proven" in ranking and not ranking["proven"].all():
        sure = int(ranking["proven"].cummin().sum())
        title += f" found (ranks from {sure + 1} on are not proven)" if sure else " found (not proven)"
    return Table(ranking.drop(columns="proven", errors="ignore").set_axis(ranking.index + 1), title)


def _clearest(effects: Table, rows: int, brief: Brief) -> Table:
    frame = effects.frame.rename(index=brief.names)
    if len(frame) <= rows:
        return Table(frame, effects.title)
    order = np.argsort(-(frame["estimate"] / frame["std. error"]).abs().to_numpy(), kind="stable")
    return Table(frame.iloc[order[:rows]], f"{effects.title}: the {rows} most significant of {len(frame):,}")


def _on_shared_lines(facts: Mapping[str, object]) -> dict[str, object]:
    shared = {name: value for name, value in facts.items() if value is not None}
    for first, others in _SHARED_LINES.items():
        if first in shared:
            joined = [f"{name.lower()}: {cell(shared.pop(name))}" for name in others if name in shared]
            shared[first] = "; ".join([cell(shared[first]), *joined])
    return shared
