"""Turning columns of text into numbers, however the numbers are spelt."""

import contextlib
import re
import string
import unicodedata
from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import Literal

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gmmjax.data.columns.codes import CodeReader
from gmmjax.data.columns.dates import as_dates
from gmmjax.data.columns.table import LARGEST_EXACT, blanked, is_text
from gmmjax.data.options import ReadOptions, tell
from gmmjax.errors import InputError, Option

#: Appended to the value of a sheet's numeric cell (1.234e0), so that its point is never a thousands mark.
EXACT = "e0"

_MISSING = ("", ".", "NA", "#N/A", "NaN", "nan", "<NA>", "NULL", "\\N")
_MISSING_NUMBER = (
    *("..", "na", "n/a", "n.a.", "#na", "nan", "-nan", "null", "none"),
    *(f".{letter}" for letter in string.ascii_lowercase),
)
_PADDING = " \t\r\n\0\xa0\u200b\u202f\u3000"
_CURRENCY = r"^([-+(]?) ?[$€£¥] ?| ?[$€£¥]$"
_EXACT = rf"-?\d+(\.\d+)?{EXACT}|(?i:[-+]?inf(inity)?)"
_SPELLING = {
    mark: rf"[-+]?((\d+|[1-9]\d?\d?([{other} ']\d\d\d)+)([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?|{_EXACT}"
    for mark, other in (".,", ",.")
}
_ACCOUNTING = r"^\(([\d.,' ]+)\)$|^([\d.,' ]+)-$"
_LONGEST_NUMBER = 400
_ANY_NUMBER = re.compile(r"[-+\N{MINUS SIGN}($€£¥ ]*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[-)%$€£¥ ]*")


def is_number(text: str) -> bool:
    return len(text) <= _LONGEST_NUMBER and bool(_ANY_NUMBER.fullmatch(text.strip()))


def is_word(text: str) -> bool:
    text = text.strip()
    return not is_number(text) and text not in _MISSING and text[:9].lower() not in _MISSING_NUMBER


class NumberReader:
    """Types the columns of one table. What one column shows of the decimal mark serves the others."""

    def __init__(
        self,
        options: ReadOptions,
        delimiter: str | None,
        index: pd.Index,
        first_rows: Sequence[Sequence[str]],
        columns: Sequence[pa.ChunkedArray],
        codes: CodeReader,
    ) -> None:
        self._options, self._delimiter, self._index = options, delimiter, index
        self._first_rows, self._columns, self._codes = first_rows, columns, codes

    def column(self, name: str, place: int, cells: pa.ChunkedArray) -> pa.ChunkedArray:
        """Numbers, dates or text. Numbers among which a word stands stay text, in plain spelling."""
        written = pc.utf8_trim(cells, _PADDING)
        written = _without(written, ["", *self._options.missing])
        if name in self._options.text:
            return self._as_shown(written)
        cells = _without(written, _MISSING)
        values = self._values(name, cells)
        if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
            values = self._codes.numbers_or_codes(name, place, cells, values)
        elif is_text(values.type) and any(map(is_word, values.drop_null()[:1000].to_pylist())):
            values = self._codes.with_quoted_words(name, place, written, values)
        return self._as_shown(values) if is_text(values.type) else values

    def _as_shown(self, text: pa.ChunkedArray) -> pa.ChunkedArray:
        is_sheet = self._delimiter is None
        return pc.replace_substring_regex(text, rf"^(-?\d+\.\d+){EXACT}$", r"\1") if is_sheet else text

    def _values(self, name: str, cells: pa.ChunkedArray) -> pa.ChunkedArray:
        if (self._options.decimal or ("." if self._delimiter == "," else None)) == ".":
            with contextlib.suppress(pa.ArrowInvalid):
                return as_numbers(cells)
        for mark in self._options.decimal or ".,":
            if _is_plainly_written(cells, mark):
                return as_numbers(pc.replace_substring(cells, mark, "."))
        distinct = pc.unique(cells).drop_null()
        # Each distinct value is worked on once; its label is the row where it first occurs.
        rows = self._index[pc.index_in(distinct, cells).to_numpy()]
        values = self._typed(name, pd.Series(pd.arrays.ArrowExtensionArray(distinct), index=rows))
        return values.take(pc.index_in(cells, distinct))

    def _typed(self, name: str, text: pd.Series) -> pa.Array:
        text = _normalised(text, "NFC")
        lower = text.str.lower()
        plain = _normalised(text, "NFKC").str.replace("\N{MINUS SIGN}", "-").str.replace("\u2019", "'")
        plain = plain.str.replace(_CURRENCY, r"\1", regex=True)
        plain = plain.mask(lower.isin(_MISSING_NUMBER))
        present = plain.dropna()
        if len(present) and lower[present.index].isin(["true", "false"]).all():
            return pa.array((lower == "true").mask(plain.isna())).cast(pa.int64())
        if len(present) and (dates := as_dates(pa.array(plain))) is not None:
            return dates
        plain = self._undecorated(name, plain)
        fits = {mark: _matches(plain, spelling) for mark, spelling in _SPELLING.items()}
        if 2 * (fits["."] | fits[","]).sum() < len(present):
            return pa.array(text)
        mark = self._decimal_mark(name, plain, fits)
        other = "," if mark == "." else "."
        if (wrong := fits[other] & ~fits[mark]).any():
            raise InputError(
                f"Column {name!r} has {_example(text, wrong)}, but its decimal mark is {mark!r}. "
                "Correct that value, or give ",
                Option("decimal", other),
                ".",
            )
        respelt = plain.str.replace(f"[{other} ']", "", regex=True).str.replace(mark, ".", regex=False)
        respelt = respelt.where(~_matches(plain, _EXACT), plain.str.replace(f"{EXACT}$", "", regex=True))
        doubtful = fits[mark] & fits[other] & _matches(plain, f".*[{other}].*")
        if doubtful.any() and self._options.decimal is None:
            tell(f"In column {name!r}, {_example(text, doubtful)} was read as {respelt[doubtful].iloc[0]}.")
        values = pa.array(respelt.where(fits[mark] | plain.isna(), text))
        return as_numbers(values) if (fits[mark] | plain.isna()).all() else values

    def _undecorated(self, name: str, plain: pd.Series) -> pd.Series:
        """Take off per cent signs and accountants' minus signs, where the whole column uses them."""
        if len(present := plain.dropna()) and _matches(present, r"[-+]?[\d.,]+ ?%").all():
            tell(f"Column {name!r} was read in per cent: 5% is 5, not 0.05.")
            return plain.str.replace(" ?%", "", regex=True)
        owed = _matches(plain, _ACCOUNTING)
        if owed.sum() > 2 and (_matches(present, rf"[\d.,' ]+({EXACT})?") | owed[present.index]).all():
            tell(f"In column {name!r}, values such as {_example(plain, owed)} were read as negative.")
            return plain.str.replace(_ACCOUNTING, r"-\1\2", regex=True)
        return plain

    def _decimal_mark(self, name: str, plain: pd.Series, fits: dict[str, pd.Series]) -> str:
        if self._options.decimal:
            return self._options.decimal
        points, commas = (fits["."] & ~fits[","]).sum(), (fits[","] & ~fits["."]).sum()
        if points or commas:
            return "." if points >= commas else ","
        doubtful = fits["."] & _matches(plain, r".*[.,]\d\d\d")
        has_comma = plain[doubtful].str.contains(",", regex=False).any()
        if not doubtful.any() or (self._delimiter == "," and not has_comma):
            return "."
        if len(self._marks_in_file) == 1:
            return next(iter(self._marks_in_file))
        if not has_comma and not self._marks_in_file and self._delimiter != ";":
            return "."
        raise InputError(
            f"Column {name!r} has {_example(plain, doubtful)}, whose mark may stand before decimals or "
            "between thousands. Give ",
            Option("decimal", "."),
            " or ",
            Option("decimal", ","),
            " to say which is the decimal mark.",
        )

    @cached_property
    def _marks_in_file(self) -> set[str]:
        """The decimal marks of numbers that can be read one way only."""
        first = pa.array(chain.from_iterable(self._first_rows), pa.string())
        marks = set()
        for cells in (first, *self._columns):
            text = pd.Series(pd.arrays.ArrowExtensionArray(pc.utf8_trim(cells[:10_000], _PADDING)))
            point, comma = (_matches(text, spelling) for spelling in _SPELLING.values())
            marks |= {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}
        return marks


def _is_plainly_written(cells: pa.Array, mark: str) -> bool:
    """Whether all cells are bare numbers whose decimal mark is surely ``mark``, and need only a cast."""
    is_decimal = pc.match_substring_regex(cells[:1000], rf"[{mark}](\d\d?|\d{{4,}})$")
    bare = rf"^-?\d+([{mark}]\d+)?([eE][-+]?\d+)?$"
    return bool(pc.any(is_decimal).as_py() and pc.all(pc.match_substring_regex(cells, bare)).as_py())


def as_numbers(cells: pa.Array) -> pa.Array:
    """Integers if all are written as such, or if floats would round them. Longer codes stay text."""
    numbers = cells.cast(pa.float64())
    if not pc.all(pc.equal(numbers, pc.floor(numbers))).as_py():
        return numbers
    is_long = pc.max(pc.abs(numbers)).as_py() >= LARGEST_EXACT
    digits = pc.replace_substring_regex(cells, r"^\+|\.0*$", "") if is_long else cells
    if not pc.all(pc.match_substring_regex(digits, r"^-?\d+$")).as_py():
        return numbers
    try:
        return digits.cast(pa.int64())
    except pa.ArrowInvalid:
        return cells if digits.equals(cells) else numbers


def _without(cells: pa.ChunkedArray, marks: Sequence[str]) -> pa.ChunkedArray:
    return blanked(cells, pc.is_in(cells, pa.array(marks)))


def _normalised(text: pd.Series, form: Literal["NFC", "NFKC"]) -> pd.Series:
    if pc.all(pc.string_is_ascii(pa.array(text))).as_py() is not False:
        return text
    return pd.Series([unicodedata.normalize(form, value) for value in text], text.index, text.dtype)


def _matches(text: pd.Series, pattern: str) -> pd.Series:
    found = pc.match_substring_regex(pa.array(text), f"^({pattern})$").fill_null(False)
    return pd.Series(found.to_numpy(zero_copy_only=False), text.index)


def _example(text: pd.Series, where: pd.Series) -> str:
    return f"{text[where].iloc[0]!r} (row {text.index[where][0]:,})"
