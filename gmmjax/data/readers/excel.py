"""Excel workbooks, old and new."""

import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from io import StringIO
from itertools import islice
from typing import IO, Any

import pandas as pd

from gmmjax.data.readers import files, layout
from gmmjax.data.readers.numbers import EXACT, is_number
from gmmjax.data.readers.options import ReadOptions, tell
from gmmjax.errors import InputError, Message, Option, quoted, unknown_name

Sheet = Callable[[], Iterable[Iterable[Any]]]
_MOST_ROWS = 2**20  # Excel's own limit


def read(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    """Cells give the values that Excel saved; no formula or macro is run."""
    with files.blaming("Excel workbook"):
        sheets = _xlsx_sheets(file) if zipfile.is_zipfile(file) else _xls_sheets(file)
        name = _chosen(sheets, options.sheet)
    return layout.frame_of(_rows(sheets[name]), options, delimiter=None)


def _xlsx_sheets(file: IO[bytes]) -> dict[str, Sheet]:
    members = zipfile.ZipFile(file).infolist()
    files.check_bytes(sum(member.file_size for member in members), files.MAX_WORKBOOK_BYTES, "It unpacks to")
    if not any(member.filename.startswith("xl/") and member.filename.endswith(".xml") for member in members):
        raise InputError("It is an Office document, but not an .xlsx workbook. Save the data as one.")
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # many programs record them wrongly
    visible_first = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
    return {sheet.title: partial(sheet.iter_rows, values_only=True) for sheet in visible_first}


def _xls_sheets(file: IO[bytes]) -> dict[str, Sheet]:
    import xlrd

    file.seek(0)
    book = xlrd.open_workbook(file_contents=file.read(), logfile=StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(sheet: Any) -> Iterator[Iterable[Any]]:
        return (map(value, row) for row in sheet.get_rows())

    visible_first = sorted(book.sheets(), key=lambda sheet: sheet.visibility != 0)
    return {sheet.name: partial(rows, sheet) for sheet in visible_first}


def _chosen(sheets: dict[str, Sheet], wanted: str | int | None) -> str:
    if wanted is not None:
        by_number = {str(number): name for number, name in enumerate(sheets, 1)}
        if isinstance(wanted, str) and wanted in sheets:
            return wanted
        if str(wanted) in by_number:
            return by_number[str(wanted)]
        if str(wanted) in sheets:
            return str(wanted)
        raise unknown_name("sheet", wanted, sheets)
    tables = [name for name, sheet in sheets.items() if _holds_table(sheet)] or list(sheets)[:1]
    if len(tables) > 1:
        tell(
            Message(
                f"Sheet {tables[0]!r} was read. For {quoted(tables[1:], most=5)}, give ",
                Option("sheet", placeholder="NAME"),
                ".",
            )
        )
    return tables[0]


def _holds_table(sheet: Sheet) -> bool:
    rows = islice(_rows(sheet), layout.SAMPLE_ROWS)
    return sum(sum(map(is_number, row)) > 1 for row in rows) > 1


def _rows(sheet: Sheet) -> Iterator[list[str]]:
    with files.blaming("Excel workbook"):
        for row in islice(sheet(), _MOST_ROWS):
            yield [_text(value) for value in row]


def _text(value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return repr(value) if "e" in repr(value) else repr(value) + EXACT
