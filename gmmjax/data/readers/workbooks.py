"""The sheets of Excel workbooks, new and old, in one form."""

import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from io import StringIO
from typing import IO, TYPE_CHECKING, NamedTuple
from xml.etree.ElementTree import Element

from gmmjax.data import limits
from gmmjax.data.readers import files
from gmmjax.errors import InputError

if TYPE_CHECKING:
    import xlrd
    from openpyxl.reader.excel import ExcelReader

_CHUNK = 2**22
_MOST_COLUMNS = 2**14  # Excel's own limit
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_CELL = re.compile(rb"<(?:\w+:)?c[ />]")
_ROW_END = re.compile(rb"</(?:\w+:)?row>")


class Formula(NamedTuple):
    """A formula's cell in a workbook that no spreadsheet program has calculated."""

    #: What the program that wrote the file left there: a result, a placeholder of 0, or None.
    value: object


class Merged(NamedTuple):
    rows: range
    places: range


class Survey(NamedTuple):
    """What can be learnt of a sheet much faster than it is read."""

    filled_rows: int
    merged: list[Merged]


class Sheet(NamedTuple):
    name: str
    is_hidden: bool
    #: Each row's number, from 1, and its values by their place, from 0.
    rows: Callable[[], Iterator[tuple[int, dict[int, object]]]]
    survey: Callable[[], Survey]


def sheets_of(file: files.OpenFile) -> list[Sheet]:
    """In the file's order. Cells give the values that were saved; no formula or macro is run."""
    return _xlsx_sheets(file) if zipfile.is_zipfile(file.contents) else _xls_sheets(file.contents)


def _xlsx_sheets(file: files.OpenFile) -> list[Sheet]:
    archive = zipfile.ZipFile(file.contents)
    unpacked = sum(member.file_size for member in archive.infolist())
    limits.check_bytes(unpacked, limits.allowance(file.size_on_disk, is_workbook=True), "It unpacks to")
    parts = [name for name in archive.namelist() if name.startswith("xl/") and name.endswith(".xml")]
    if not parts:
        raise InputError("It is an Office document, but not an .xlsx workbook. Save the data as one.")
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.styles.stylesheet import apply_stylesheet

    # The steps of load_workbook, less the one that may parse a whole sheet only to learn its size.
    reader = ExcelReader(file.contents, read_only=True, data_only=True, keep_links=False)
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
        reader.read_manifest()
        reader.read_strings()
        reader.read_workbook()
        apply_stylesheet(archive, reader.wb)
        listed = list(reader.parser.find_sheets())
    # Programs that write formulas without results ask Excel to calculate them on loading.
    settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in parts else b""
    is_stale = bool(re.search(rb"fullCalcOnLoad=[\"'](1|true)", settings))
    return [
        Sheet(
            sheet.name,
            sheet.state != "visible",
            partial(_xlsx_rows, reader, link.target, is_stale),
            partial(_xlsx_survey, archive, link.target),
        )
        for sheet, link in listed
        if "chartsheet" not in link.Type
    ]


def _xlsx_rows(reader: "ExcelReader", part: str, is_stale: bool) -> Iterator[tuple[int, dict[int, object]]]:
    """By openpyxl's parser, since its ``iter_rows`` cannot give both a formula and its value."""
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Element) -> tuple[int, object]:
            cell = super().parse_cell(element)
            value = cell["value"]
            lacks_result = value is None and element.get("t") != "str"  # which marks empty text
            if (is_stale or lacks_result) and element.find(FORMULA_TAG) is not None:
                value = Formula(None if lacks_result else "" if value is None else value)
            return cell["column"] - 1, value

        def skip(self, element: Element) -> None:
            """What openpyxl would only warn that it cannot keep."""

        parse_extensions = parse_formatting = skip

    book = reader.wb
    with reader.archive.open(part) as source:
        parser = Parser(
            source, reader.shared_strings, True, book.epoch, book._date_formats, book._timedelta_formats
        )
        previous = 0
        for number, cells in parser.parse():
            if number <= previous:
                raise ValueError(f"row {number} is out of order")
            previous = number
            yield number, {place: value for place, value in cells if value is not None}


def _xlsx_survey(archive: zipfile.ZipFile, part: str) -> Survey:
    from openpyxl.utils import range_boundaries

    filled_rows, rest = 0, b""
    with archive.open(part) as source:
        while chunk := source.read(max(_CHUNK, len(rest))):
            *rows, rest = _ROW_END.split(rest + chunk)
            if len(_CELL.findall(max(*rows, rest, b"", key=len))) > _MOST_COLUMNS:
                raise ValueError("a row is wider than a sheet can be")
            filled_rows += sum(b"v>" in row or b"is>" in row for row in rows)
    corners = (range_boundaries(found.decode()) for found in _MERGED.findall(rest))
    merged = [Merged(range(top, bottom + 1), range(left - 1, right)) for left, top, right, bottom in corners]
    return Survey(filled_rows, merged)


def _xls_sheets(contents: IO[bytes]) -> list[Sheet]:
    import xlrd

    contents.seek(0)
    book = xlrd.open_workbook(
        file_contents=contents.read(), logfile=StringIO(), formatting_info=True, ragged_rows=True
    )
    return [
        Sheet(sheet.name, sheet.visibility != 0, partial(_xls_rows, sheet), partial(_xls_survey, sheet))
        for sheet in book.sheets()
    ]


def _xls_rows(sheet: "xlrd.sheet.Sheet") -> Iterator[tuple[int, dict[int, object]]]:
    import xlrd

    def value(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, sheet.book.datemode)
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    for number, row in enumerate(sheet.get_rows(), 1):
        yield number, {place: value(cell) for place, cell in enumerate(row) if cell.value != ""}


def _xls_survey(sheet: "xlrd.sheet.Sheet") -> Survey:
    merged = [Merged(range(top + 1, end + 1), range(*sides)) for top, end, *sides in sheet.merged_cells]
    return Survey(sheet.nrows, merged)
