"""Stata's short names for many columns: the range ``z1-z140`` and the wildcard ``z*``."""

import re
from collections.abc import Sequence

from gmmjax.errors import InputError, quoted

_NUMBERED = re.compile(r"(.*?\D)([0-9]{1,18})")


def wildcard(stem: str, columns: Sequence[str]) -> list[str]:
    found = [name for name in columns if name.startswith(stem)]
    if found in ([], [stem]):
        raise InputError(
            f"The wildcard '{stem}*' matches no column with a longer name. An interaction needs a term "
            "after the *."
        )
    return found


def numbered_range(first: str, last: str, columns: Sequence[str]) -> list[str] | None:
    """The columns from ``first`` to ``last``; ``None`` if the two could as well be a difference.

    Stata goes by the order of the data, and a reader by the numbers. A range is taken only if they agree.
    """
    start, end = _NUMBERED.fullmatch(first), _NUMBERED.fullmatch(last)
    if not (start and end and start[1] == end[1] and first in columns and last in columns):
        return None
    by_number = [
        name
        for name in columns
        if (found := _NUMBERED.fullmatch(name))
        and found[1] == start[1]
        and int(start[2]) <= int(found[2]) <= int(end[2])
    ]
    if len(by_number) < 3 or f"{first}-{last}" in columns:
        return None
    by_place = list(columns[columns.index(first) : columns.index(last) + 1])
    if odd := [name for name in columns if (name in by_place) != (name in by_number)]:
        raise InputError(
            f"The range '{first}-{last}' is unclear: the order of the data and the numbers in the names "
            f"disagree about {quoted(odd, most=4)}. List the columns with +, or write {start[1]}*."
        )
    return by_place


def may_stand_for(formula: str, name: str) -> bool:
    """Whether a range or a wildcard in the formula could take in this column. It errs towards yes."""
    stems = re.findall(r"(?<![\w.])([\w.]+)\*(?![*\w(])", formula)
    ranges = re.findall(r"(?<![\w.])([\w.]*[^\W\d]|[\w.]*\.)\d+-\1\d", formula)
    return name.startswith(tuple(stems)) or name.rstrip("0123456789") in ranges
