"""One selection from those of several models on common rows (Andrews and Lu 2001)."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from gmmjax.report.selection.result import Selection


def side_by_side(selections: Mapping[str, Selection], by_size: bool = False) -> pd.DataFrame:
    """All the models' rankings, or best sets by size, with the best pair of a model and a set first.

    Ties go to fewer moments, and then to the earlier model.
    """
    frames = []
    for name, selection in selections.items():
        frame = (selection.best_by_size if by_size else selection.ranking).copy()
        frame.columns = [f"{label}_estimate" if label in ("model", "df") else label for label in frame]
        frame.insert(0, "model", name)
        frame.insert(3, "df", frame["size"] - len(selection._model._names.params))
        frames.append(frame)
    frame = pd.concat(frames, ignore_index=True)
    last = [label for label in ("j_stat", "j_pval", "cragg_donald") if label in frame]
    frame = frame[[*frame.columns.drop(last), *last]]
    if "proven" in frame:
        frame["proven"] = frame["proven"].ne(False)
    if "passes" not in frame:
        return frame.sort_values(["score", "size"], kind="stable", ignore_index=True)
    # A testing procedure takes the most restrictions that pass; if none pass, the least rejected.
    keys = frame.assign(
        most=-frame["df"] * frame["passes"], doubt=-frame["j_pval"].fillna(1), fails=~frame["passes"]
    )
    return frame.loc[keys.sort_values(["fails", "most", "doubt"], kind="stable").index].reset_index(drop=True)


def below_first_rejection(frame: pd.DataFrame) -> pd.DataFrame:
    """Upward testing: the pairs with fewer restrictions than the first number at which none passes."""
    passed = frame.groupby("df")["passes"].any()
    rejected = passed.index[~passed]
    return frame if rejected.empty else frame[frame["df"] <= max(rejected[0] - 1, passed.index[0])]


def among(
    winner: Selection, name: str, selections: Mapping[str, Selection], ranking: pd.DataFrame, note: str
) -> Selection:
    """The winner's selection, with the ranking, the counts and the proof of all the models."""
    every = selections.values()
    unproven = [other for other, selection in selections.items() if not selection.proven]
    doubt = f"The search is not proven for {', '.join(unproven)}." * bool(unproven)
    return replace(
        winner,
        model=name,
        ranking=ranking,
        proven=not unproven,
        bound=min(selection.bound for selection in every),
        n_sets=sum(selection.n_sets for selection in every),
        failures=dict(sum((Counter(selection.failures) for selection in every), Counter())),
        failures_complete=all(selection.failures_complete for selection in every),
        notes=tuple(filter(None, (note, doubt, *winner.notes))),
        _rivals={other: selection._model._names for other, selection in selections.items()},
    )
