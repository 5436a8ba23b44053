"""Codes that look like something else: 1.10 beside 1.1, and NA for Namibia."""

import contextlib
import re
from collections.abc import Collection

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gmmjax.data.columns.source import RowSource
from gmmjax.data.columns.table import blanked
from gmmjax.data.options import tell
from gmmjax.errors import Option, quoted

#: Marks of a missing value that are also codes or names.
_AMBIGUOUS = ("NA", "NULL")
#: Two cells give one number only if one has a leading or trailing zero, an exponent or too many digits.
_SECOND_SPELLING = r"^[-+]?(0\d|\d{16})|[.,]\d*0$|\d[eE]\d"


class CodeReader:
    """Keeps apart what the file marks as text, and tells of what it leaves in doubt."""

    def __init__(self, source: RowSource, rows: pd.Index, numeric: Collection[int]) -> None:
        """``numeric`` has the places of the file's numeric columns."""
        self._source, self._rows, self._numeric = source, rows, numeric
        self._blanked_in: list[str] = []

    def numbers_or_codes(
        self, name: str, place: int, cells: pa.ChunkedArray, numbers: pa.ChunkedArray
    ) -> pa.ChunkedArray:
        """``numbers``, unless reading the cells so would merge codes that the file stores as text."""
        if (pair := _two_spellings(cells, numbers)) is None:
            _tell_of_rounding(name, cells, numbers)
            return numbers
        are_long = all(re.fullmatch(r"[1-9]\d{15,}", cell) for cell in pair)
        if are_long or all(self._source.stores_as_text(cell, place) for cell in pair):
            codes = blanked(cells, pc.is_null(numbers))
            with contextlib.suppress(pa.ArrowInvalid):
                codes.cast(pa.float64())  # a formula can then still take them as numbers
                return codes
        if not _differ_by_empty_decimals(*pair):
            tell(
                f"In column {name!r}, {quoted(pair)} were read as the same number. If they are different "
                "codes, give ",
                Option("text", name),
                ".",
            )
        return numbers

    def with_quoted_words(
        self, name: str, place: int, cells: pa.ChunkedArray, text: pa.ChunkedArray
    ) -> pa.ChunkedArray:
        """``text``, in which marks such as NA are blank, with those in quotes put back from ``cells``."""
        for word in _AMBIGUOUS:
            if not pc.any(pc.equal(cells, word)).as_py():
                continue
            found = self._source.in_quotes(word)
            # A file that has the word in quotes among numbers quotes its missing values too.
            if place in found and not any(other in self._numeric for other in found if other != place):
                text = pc.if_else(pa.array(self._rows.isin(found[place])), cells, text)
                tell(
                    f"In column {name!r}, {word!r} is in quotes and was kept as text. If it means missing, "
                    "give ",
                    Option("missing", word),
                    ".",
                )
            elif word == "NA":
                self._blanked_in.append(name)
        return text

    def tell_of_blanks(self) -> None:
        if self._blanked_in:
            tell(
                f"Among the text in {quoted(self._blanked_in, most=5)}, 'NA' was read as missing. If it is a "
                "code, give ",
                Option("text", self._blanked_in[0]),
                ".",
            )


def _tell_of_rounding(name: str, cells: pa.ChunkedArray, numbers: pa.ChunkedArray) -> None:
    """One fraction makes a column of long whole numbers a column of floats."""
    if not pa.types.is_floating(numbers.type):
        return
    long = cells.filter(pc.match_substring_regex(cells, r"^[-+]?\d{16,400}$"))[:1000].to_pylist()
    if rounded := [cell for cell in long if int(cell) != float(cell)]:
        tell(
            f"In column {name!r}, {rounded[0]} was rounded to about 16 digits, since not every value is a "
            "whole number. If it is a code, give ",
            Option("text", name),
            ".",
        )


def _two_spellings(cells: pa.ChunkedArray, numbers: pa.ChunkedArray) -> tuple[str, str] | None:
    """Two cells that differ but give the same number, for choice in more than 1 and 1.0 do."""
    if not pc.any(pc.match_substring_regex(cells, _SECOND_SPELLING)).as_py():
        return None
    distinct = pc.unique(cells.filter(pc.is_valid(numbers)))
    values = pd.Index(numbers.take(pc.index_in(distinct, cells)).to_numpy())
    shared = values.duplicated(keep=False)
    first: dict[float, str] = {}
    pair = None
    for value, cell in zip(values[shared], distinct.filter(pa.array(shared)).to_pylist(), strict=True):
        if first.setdefault(value, cell) != cell:
            pair = first[value], cell
            if not _differ_by_empty_decimals(*pair):
                break
    return pair


def _differ_by_empty_decimals(one: str, other: str) -> bool:
    return len({re.sub(r"^[-+]|[.,]0*$", "", cell) for cell in (one, other)}) == 1
