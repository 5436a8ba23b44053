"""Choosing a workbook's sheet, and reading the table on it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice

from gmmjax.data import limits
from gmmjax.data.columns import layout
from gmmjax.data.columns.numbers import EXACT, is_number
from gmmjax.data.columns.source import Numbered, RowSource
from gmmjax.data.columns.table import Table
from gmmjax.data.options import ReadOptions, tell
from gmmjax.data.readers import files
from gmmjax.data.readers.workbooks import Formula, Merged, Sheet, Survey, sheets_of
from gmmjax.errors import InputError, Option, quoted, unknown_name

_KIND = "Excel workbook"


def read(file: files.OpenFile, options: ReadOptions) -> Table:
    most_bytes = limits.allowance(file.size_on_disk, is_workbook=True)
    with files.blaming(_KIND):
        sheets = [_SheetRows(sheet, most_bytes) for sheet in sheets_of(file)]
        sheet = _first_table(sheets) if options.sheet is None else _named(sheets, options.sheet)
    found = layout.find_table(sheet, options)
    sheet.check_formulas(found)
    sheet.tell_of_merged_cells(found)
    return layout.typed(found, sheet, options)


class _SheetRows(RowSource):
    """A sheet's values as text, with a record of what the text no longer shows."""

    def __init__(self, sheet: Sheet, most_bytes: int) -> None:
        self.name, self.is_hidden, self.most_bytes = sheet.name, sheet.is_hidden, most_bytes
        self._sheet = sheet
        self._with_numbers: set[int] = set()
        #: For each place, the rows of formulas that have no result, and of those that have 0.
        self._blank: dict[int, list[int]] = defaultdict(list)
        self._zero: dict[int, list[int]] = defaultdict(list)
        self._with_results: set[int] = set()

    @cached_property
    def _survey(self) -> Survey:
        return self._sheet.survey()

    def rows(self) -> Iterator[Numbered]:
        with files.blaming(_KIND):
            merged = self._survey.merged
            downwards = {(at.rows.start, at.places.start): at for at in merged if len(at.places) == 1}
            carried: dict[int, tuple[str, range]] = {}
            for number, values in self._sheet.rows():
                if not values:
                    continue
                row = [""] * (max(max(values), max(carried, default=0)) + 1)
                for place, (text, span) in carried.items():
                    row[place] = text if number in span else ""
                for place, value in values.items():
                    row[place] = row[place] or self._text(value, number, place)
                    if downwards and (number, place) in downwards:
                        carried[place] = row[place], downwards[number, place].rows
                yield number, row

    def expected_rows(self, width: int, n_read: int) -> int:
        return self._survey.filled_rows - 1

    def stores_as_text(self, cell: str, place: int) -> bool:
        # A number has one spelling, so a second is text. But 1001 beside "01001" has only lost its zero.
        return place not in self._with_numbers or not cell.isdigit()

    def holds_table(self) -> bool:
        rows = islice(self.rows(), layout.SAMPLE_ROWS)
        return sum(sum(map(is_number, filter(None, row))) > 1 for _, row in rows) > 1

    def check_formulas(self, found: layout.Found) -> None:
        """Refuse formulas without results among the names, or in the columns that are read."""
        for place in sorted({*self._blank, *self._zero}):
            rows = self._blank[place] + ([] if place in self._with_results else self._zero[place])
            is_read = place in found.cells
            if used := [row for row in rows if row == found.header_row or (is_read and row in found.rows)]:
                raise InputError(
                    f"Cell {_address(min(used), place)} holds a formula that was never calculated, so the "
                    "file lacks its value. Open the workbook in a spreadsheet program, recalculate it and "
                    "save it."
                )

    def tell_of_merged_cells(self, found: layout.Found) -> None:
        if not len(found.rows):
            return
        inside = [
            at
            for at in sorted(self._survey.merged, key=lambda at: (at.rows.start, at.places.start))
            if at.rows.stop > found.rows[0] and at.rows.start <= found.rows[-1]
            if any(place in at.places for place in found.cells)
        ]
        if down := [at for at in inside if len(at.places) == 1]:
            tell(f"Cells merged down a column, such as {_span(down[0])}, gave their value to each row.")
        if across := [at for at in inside if len(at.places) > 1]:
            tell(
                f"Of cells merged across columns, such as {_span(across[0])}, only the first holds the "
                "value and the others are missing. If that is wrong, unmerge and fill them."
            )

    def _text(self, value: object, number: int, place: int) -> str:
        if isinstance(value, Formula):
            if value.value is None or value.value == 0:
                (self._blank if value.value is None else self._zero)[place].append(number)
                return "0"
            self._with_results.add(place)
            value = value.value
        if not isinstance(value, int | float):
            return str(value)
        self._with_numbers.add(place)
        if isinstance(value, int):
            return str(value)
        if value.is_integer() and abs(value) < 1e15:
            return str(int(value))
        return repr(value) + EXACT * ("." in repr(value) and "e" not in repr(value))


def _named(sheets: Sequence[_SheetRows], wanted: str | int) -> _SheetRows:
    by_name = {sheet.name: sheet for sheet in sheets}
    by_number = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    if str(wanted) in by_number and not (isinstance(wanted, str) and wanted in by_name):
        sheet = by_number[str(wanted)]
        if hidden := [earlier.name for earlier in sheets[: int(wanted)] if earlier.is_hidden]:
            tell(f"Sheet {wanted} is {sheet.name!r}, counting the hidden {quoted(hidden, most=5)}.")
        return sheet
    if str(wanted) not in by_name:
        raise unknown_name("sheet", wanted, by_name)
    return by_name[str(wanted)]


def _first_table(sheets: Sequence[_SheetRows]) -> _SheetRows:
    visible_first = sorted(sheets, key=lambda sheet: sheet.is_hidden)
    first, *others = [sheet for sheet in visible_first if sheet.holds_table()] or visible_first[:1]
    if others or first.is_hidden:
        choices = quoted([sheet.name for sheet in others], most=5) or "another"
        read = f"{'The hidden sheet' if first.is_hidden else 'Sheet'} {first.name!r} was read."
        tell(f"{read} For {choices}, give ", Option("sheet", placeholder="NAME"), ".")
    return first


def _address(row: int, place: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(place + 1)}{row}"


def _span(merged: Merged) -> str:
    return f"{_address(merged.rows[0], merged.places[0])}:{_address(merged.rows[-1], merged.places[-1])}"
