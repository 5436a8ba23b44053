"""Sets of many moments in few words, so that a summary fits one screen."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import pandas as pd

from gmmjax.errors import counted
from gmmjax.models.base import Names

#: Sets are spelt out in full while the names of all the candidates take no more characters than this.
_LONGEST_IN_FULL = 80
#: The characters that a chosen set may take, and each half of a difference from it.
_ROOM_FOR_SET = 560
_ROOM_FOR_CHANGE = 34
_DUMMY = re.compile(r"(?:C\(([^(),]+)(?:,[^\[]*(?:\[[^\]]*\][^\[]*)*?)?\)|([^:\[\]()]+))\[(?:T\.)?([^\]]*)\]")


@dataclass(frozen=True)
class Brief:
    """How to print sets of a model's ``moments``."""

    moments: tuple[str, ...]
    #: As ``Names.in_brief``.
    in_brief: Callable[[Sequence[str]], str | None] = field(default=lambda _: None)

    @classmethod
    def of(cls, names: Names) -> Self:
        return cls(names.moments, names.in_brief)

    @property
    def is_needed(self) -> bool:
        return len(", ".join(self.moments)) > _LONGEST_IN_FULL

    @cached_property
    def names(self) -> dict[str, str]:
        """Each moment's printed name.

        >>> Brief(("C(qob)[T.2]:C(yob)[1930]", "state[TX]:age", "z" * 80)).names["C(qob)[T.2]:C(yob)[1930]"]
        'qob=2:yob=1930'
        """
        short = [
            _DUMMY.sub(lambda found: f"{found[1] or found[2]}={found[3]}", name) for name in self.moments
        ]
        usable = self.is_needed and len(set(short)) == len(short)
        return dict(zip(self.moments, short if usable else self.moments, strict=True))

    def of_set(self, members: Sequence[str], room: int = _ROOM_FOR_SET) -> Sequence[str]:
        """The set, or what it leaves out if that is much shorter."""
        if described := self.in_brief(members):
            return described
        if not self.is_needed:
            return members
        left_out = _without(self.moments, members)
        count = f"{len(members):,} of {len(self.moments):,}"
        if 2 * len(left_out) <= len(members):
            return f"{count}: all but {self._listed(left_out, room)}" if left_out else f"all {len(members):,}"
        return f"{count}: {self._listed(members, room)}"

    def as_changes(self, frame: pd.DataFrame, selected: Sequence[str]) -> pd.DataFrame:
        """The frame with each row's ``moments`` given as their difference from the selected set."""
        if all(described := [self.in_brief(members) for members in frame["moments"]]):
            return frame.assign(moments=described).rename(columns={"moments": "specification"})
        if not self.is_needed:
            return frame
        changes = [self._change(selected, members) or "(selected)" for members in frame["moments"]]
        return frame.assign(moments=changes).rename(columns={"moments": "change"})

    def _change(self, best: Sequence[str], other: Sequence[str]) -> str:
        parts = {"add": _without(other, best), "drop": _without(best, other)}
        return "; ".join(
            f"{verb} {self._listed(names, _ROOM_FOR_CHANGE)}" for verb, names in parts.items() if names
        )

    def _listed(self, members: Sequence[str], room: int) -> str:
        names = [self.names[name] for name in members]
        shown = max(1, sum(len(", ".join(names[: i + 1])) <= room for i in range(len(names))))
        return ", ".join(names[:shown]) + f" and {counted(len(names) - shown, 'other')}" * (
            shown < len(names)
        )


def _without(names: Iterable[str], others: Iterable[str]) -> list[str]:
    excluded = set(others)
    return [name for name in names if name not in excluded]
