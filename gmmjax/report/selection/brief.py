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
ROOM_FOR_SET = 560
_ROOM_FOR_CHANGE = 34
_NO_CHANGE = "(selected)"
_DUMMY = re.compile(r"(?:C\(([^(),]+)(?:,[^\[]*(?:\[[^\]]*\][^\[]*)*?)?\)|([^:\[\]()]+))\[(?:T\.)?([^\]]*)\]")


@dataclass(frozen=True)
class Brief:
    """How to print sets of a model's ``moments``."""

    moments: tuple[str, ...]
    #: As ``Names.in_brief``.
    in_brief: Callable[[Sequence[str]], str | None] = field(default=lambda _: None)
    #: Whether dummies that differ only in their last level share a name, as in ``qob=2:sob={AL, TX}``.
    grouped: bool = False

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
        short = [_DUMMY.sub(_short_dummy, name) for name in self.moments]
        usable = self.is_needed and len(set(short)) == len(short)
        return dict(zip(self.moments, short if usable else self.moments, strict=True))

    def of_set(self, members: Sequence[str], room: int = ROOM_FOR_SET) -> Sequence[str]:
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
        changes = [self._change(selected, members) or _NO_CHANGE for members in frame["moments"]]
        return frame.assign(moments=changes).rename(columns={"moments": "change"})

    def change_within(self, best: Sequence[str], other: Sequence[str], room: int) -> str:
        """A set's difference from the best. The longer half, or both, are only counted if they must be."""
        halves = _difference(best, other)
        words = {verb: self._joined(names) for verb, names in halves.items()}
        for verb in sorted(words, key=lambda verb: -len(words[verb])):
            if len(_in_a_line(words)) > room:
                words[verb] = f"{len(halves[verb]):,}"
        return _in_a_line(words) or _NO_CHANGE

    def _change(self, best: Sequence[str], other: Sequence[str]) -> str:
        halves = _difference(best, other).items()
        return _in_a_line({verb: self._listed(names, _ROOM_FOR_CHANGE) for verb, names in halves})

    def _listed(self, members: Sequence[str], room: int) -> str:
        shown = 1
        while shown < len(members) and len(self._joined(members[: shown + 1])) <= room:
            shown += 1
        rest = len(members) - shown
        return self._joined(members[:shown]) + f" and {counted(rest, 'other')}" * (rest > 0)

    def _joined(self, members: Sequence[str]) -> str:
        levels: dict[str, list[str]] = {}
        for member in members:
            name = self.names[member]
            ends_in_level = self.grouped and name != member and member.endswith("]")
            cut = name.rindex("=") + 1 if ends_in_level else len(name)
            levels.setdefault(name[:cut], []).append(name[cut:])
        return ", ".join(
            stem + (own[0] if len(own) == 1 else f"{{{', '.join(own)}}}") for stem, own in levels.items()
        )


def _short_dummy(found: re.Match[str]) -> str:
    level = repr(found[3]) if "," in found[3] else found[3]
    return f"{found[1] or found[2]}={level}"


def _difference(best: Sequence[str], other: Sequence[str]) -> dict[str, list[str]]:
    halves = {"add": _without(other, best), "drop": _without(best, other)}
    return {verb: names for verb, names in halves.items() if names}


def _in_a_line(words: dict[str, str]) -> str:
    return "; ".join(f"{verb} {names}" for verb, names in words.items())


def _without(names: Iterable[str], others: Iterable[str]) -> list[str]:
    excluded = set(others)
    return [name for name in names if name not in excluded]
