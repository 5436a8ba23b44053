"""Selections by several criteria, side by side."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pandas as pd

from gmmjax.report.selection.brief import Brief
from gmmjax.report.selection.result import Selection
from gmmjax.report.summary import Result, Summary, Table

_ROOM_FOR_SET = 120


@dataclass(frozen=True, repr=False, eq=False)
class CriteriaComparison(Result, Mapping[str, Selection]):
    """What :func:`compare_criteria` returns: each criterion's :class:`Selection`, by name."""

    _selections: dict[str, Selection]

    def __getitem__(self, name: str) -> Selection:
        return self._selections[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._selections)

    def __len__(self) -> int:
        return len(self._selections)

    def to_frame(self) -> pd.DataFrame:
        """A row for each criterion: the first row of its ranking, with ``proven`` unless every set is."""
        frame = pd.concat([selection.ranking[:1] for selection in self.values()], join="inner")
        proven = [selection.proven for selection in self.values()]
        frame = frame.drop(columns="proven", errors="ignore") if all(proven) else frame.assign(proven=proven)
        return frame.set_axis(pd.Index(list(self), name="criterion"))

    def summary(self) -> Summary:
        """Each criterion's choice, and any warnings."""
        first = next(iter(self.values()))
        method = first._request.method
        facts = {
            "Proven best": "yes, every set" if all(own.proven for own in self.values()) else "not every set",
            "Estimator": method.estimator.label,
            **first._model._setting(method.cov),
        }
        sources: dict[str, list[str]] = {}
        for name, selection in self.items():
            for note in selection.notes:
                sources.setdefault(note, []).append(name)
        notes = [
            note if len(names) == len(self) else f"{', '.join(names)}: " + note
            for note, names in sources.items()
        ]
        shown = self.to_frame().drop(columns=["cragg_donald", "j_stat"], errors="ignore")
        brief = Brief.of(first._model._names)
        shown["moments"] = [brief.of_set(members, _ROOM_FOR_SET) for members in shown["moments"]]
        return Summary._of("Selections by several criteria", facts, [Table(shown)], notes)
