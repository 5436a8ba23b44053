"""Reading the data files that users bring."""

import os
from collections.abc import Callable, Iterable

import pandas as pd

from gmmjax.choices.validation import name_tuple, whole_number
from gmmjax.data.columns.table import as_frame
from gmmjax.data.options import ReadOptions
from gmmjax.data.readers import delimited, excel, files, parquet, stata
from gmmjax.errors import InputError, Option, quoted

_READERS = {
    "text": (delimited.read, {"encoding", "delimiter", "decimal", "header_row"}),
    "Excel": (excel.read, {"sheet", "decimal", "header_row"}),
    "Stata": (stata.read, set()),
    "Parquet": (parquet.read, set()),
}


def read_data(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | Callable[[str], bool] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    missing: Iterable[str | float] = (),
    text: Iterable[str] = (),
) -> pd.DataFrame:
    """Read a local CSV, TSV, Stata, Excel or Parquet file, compressed or not.

    The contents decide the format. The options are needed only when an error asks for one: what is
    ambiguous is refused, and what had to be inferred or left out is told in a warning.

    Parameters
    ----------
    columns
        The columns to read, or a test on their names; by default all. Faults in other columns do no harm.
    sheet
        An Excel sheet's name, or its number from 1. By default the first that holds a table of numbers.
    encoding
        A text file's encoding, such as ``"cp1250"``.
    delimiter
        The character between a text file's fields.
    decimal
        ``"."`` or ``","``. It decides whether ``1,234`` is over a thousand or just over one.
    header_row
        The row that holds the names, counted from 1.
    missing
        More values that mean missing, such as ``-99``, besides an empty cell, ``.``, ``NA`` and the like.
    text
        Columns to keep as text, such as codes in which ``1.10`` is not ``1.1`` or ``NA`` is Namibia. Only an
        empty cell, ``.`` and the values in ``missing`` are missing in them.

    Returns
    -------
    DataFrame
        Its index is each row's number as a spreadsheet or Stata shows it, so that a message about a row
        leads to the right place in the file. Stata variables keep their numbers, whatever their value
        labels or date formats. A numeric column with a stray word comes back as text, which a formula
        refuses.
    """
    options = ReadOptions(
        columns=columns if columns is None or callable(columns) else name_tuple(columns),
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header_row=None if header_row is None else whole_number(Option("header_row", bare=True), header_row),
        missing=name_tuple(missing),
        text=name_tuple(text),
    )
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_data needs the path of a file, not a {type(path).__name__}.")
    try:
        with files.opened(path) as file:
            return _read(file, options)
    except InputError as error:
        raise InputError(f"Cannot read {os.fspath(path)!r}. ", error) from error.__cause__
    except MemoryError:
        advice = "Read fewer columns, or take a sample of the rows."
        raise InputError(
            f"Cannot read {os.fspath(path)!r}. It is too large for the memory. {advice}"
        ) from None


def _read(file: files.OpenFile, options: ReadOptions) -> pd.DataFrame:
    kind = files.kind_of(file)
    reader, understood = _READERS[kind]
    layout = {
        name: getattr(options, name) for name in ("sheet", "encoding", "delimiter", "decimal", "header_row")
    }
    if idle := [name for name, value in layout.items() if value is not None and name not in understood]:
        raise InputError(f"The option {quoted(idle)} does not apply to {kind} files. Leave it out.")
    table = reader(file, options)
    if not len(table.rows):
        raise InputError("It has column names but no rows of data.")
    with files.blaming(f"{kind} file"):
        return as_frame(table, options)
