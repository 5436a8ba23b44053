"""CSV, TSV and their relatives."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gmmjax.data.readers import encodings, files, layout
from gmmjax.data.readers.options import ReadOptions
from gmmjax.errors import InputError, Option

_DELIMITERS = "\t;|,"  # a tie goes to the earlier, since commas also occur inside numbers
_LONGEST_LINE = 2**24


class _LooseQuoteError(Exception):
    """Something follows a closing quote, or a quote never closes."""


def read(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    encoding, errors = (options.encoding, "strict") if options.encoding else encodings.detect(file)
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, errors, newline="")
    try:
        delimiter = options.delimiter or _delimiter(list(islice(_lines(text), layout.SAMPLE_ROWS)))
        is_plain = encoding == "utf-8" and errors == "strict" and delimiter.isascii() and delimiter != " "
        in_bulk = partial(_in_bulk, file, delimiter) if is_plain else None
        try:
            return layout.frame_of(_rows(text, delimiter, strict=True), options, delimiter, in_bulk)
        except _LooseQuoteError:
            return layout.frame_of(_rows(text, delimiter, strict=False), options, delimiter)
    except UnicodeError as error:
        raise InputError(
            f"It is not valid {encoding} text, or is cut short. Give the right ",
            Option("encoding", placeholder="NAME"),
            ", or save it again as UTF-8.",
        ) from error
    finally:
        text.detach()


def _lines(text: IO[str]) -> Iterator[str]:
    text.seek(0)
    first = text.readline(_LONGEST_LINE).removeprefix("\ufeff")
    for line in chain([first], iter(lambda: text.readline(_LONGEST_LINE), "")):
        if len(line) >= _LONGEST_LINE - 1:
            raise InputError(f"A line has over {_LONGEST_LINE:,} characters, so this is not a table.")
        yield line


def _delimiter(lines: list[str]) -> str:
    """The delimiter that cuts the most lines into the same number of fields."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        return declared[1]
    lines = [re.sub(r'"[^"]*"', "x", line).strip(" \r\n") for line in lines if line.strip()]

    def regularity(delimiter: str) -> int:
        counts = Counter(line.count(delimiter) for line in lines if delimiter in line)
        return max(counts.values(), default=0)

    best = max(_DELIMITERS, key=regularity)
    spaced = Counter(len(line.split()) for line in lines if " " in line)
    aligned = max(spaced.values(), default=0) >= 0.9 * len(lines)
    return " " if aligned and regularity(best) < len(lines) / 2 else best


def _rows(text: IO[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
    """Loose quotes, as in ``"a" ,b``, are harmless unless one swallows the lines after it."""
    reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 0
    try:
        for row in reader:
            if not strict and reader.line_num > line + 1:
                break
            line = reader.line_num
            yield [] if line == 1 and row and row[0].startswith("sep=") else row
        else:
            return
    except csv.Error:
        if strict:
            raise _LooseQuoteError from None
    raise InputError(
        f"A quotation mark on line {line + 1:,} is not closed properly, or a cell there is very long. "
        "Mend that line."
    )


def _in_bulk(
    file: IO[bytes], delimiter: str, first_row: int, width: int, places: Sequence[int]
) -> dict[int, pa.ChunkedArray] | None:
    """The columns by Arrow's parser, which is several times faster; None unless each line is a full row."""
    from pyarrow import csv as arrow

    resume_at = file.tell()
    file.seek(0)
    content = file.read()
    file.seek(resume_at)
    n_rows = content.count(b"\n") + (not content.endswith(b"\n")) - (first_row - 1)
    files.check_cells(n_rows, len(places))
    names = [str(place) for place in places]
    try:
        table = arrow.read_csv(
            pa.BufferReader(content),
            arrow.ReadOptions(skip_rows=first_row - 1, column_names=[str(place) for place in range(width)]),
            arrow.ParseOptions(delimiter=delimiter),
            arrow.ConvertOptions(include_columns=names, column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    has_quotes = any(pc.any(pc.match_substring(cells, '"')).as_py() for cells in table.columns)
    return None if has_quotes or len(table) != n_rows else dict(zip(places, table.columns, strict=True))
