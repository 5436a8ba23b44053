"""CSV, TSV and their relatives."""

import csv
import io
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc

from gmmjax.data import limits
from gmmjax.data.columns import layout
from gmmjax.data.columns.source import Numbered, RowSource
from gmmjax.data.columns.table import Table
from gmmjax.data.options import ReadOptions
from gmmjax.data.readers import encodings, files
from gmmjax.errors import InputError, Option

_DELIMITERS = "\t;|,"  # a tie goes to the earlier, since commas also occur inside numbers
_LONGEST_LINE = 2**24
_CHUNK = 2**24


class _LooseQuoteError(Exception):
    """Something follows a closing quote, or a quote never closes."""


def read(file: files.OpenFile, options: ReadOptions) -> Table:
    encoding, errors = (options.encoding, "strict") if options.encoding else encodings.detect(file.contents)
    text = io.TextIOWrapper(file.contents, encoding, errors, newline="")
    try:
        source = _TextRows(file, text, options.delimiter or _delimiter(layout.first_few(_lines(text), len)))
        try:
            found = layout.find_table(source, options)
        except _LooseQuoteError:
            source.is_strict = False
            found = layout.find_table(source, options)
        return layout.typed(found, source, options)
    except UnicodeError as error:
        raise InputError(
            f"It is not valid {encoding} text, or is cut short. Give the right ",
            Option("encoding", placeholder="NAME"),
            ", or save it again as UTF-8.",
        ) from error
    finally:
        text.detach()


class _TextRows(RowSource):
    delimiter: str

    def __init__(self, file: files.OpenFile, text: io.TextIOWrapper, delimiter: str) -> None:
        self.delimiter, self.most_bytes, self.is_strict = delimiter, limits.MAX_BYTES, True
        self._file, self._text = file, text
        self._in_quotes: dict[str, dict[int, list[int]]] = {}

    def rows(self) -> Iterator[Numbered]:
        return enumerate(_rows(_lines(self._text), self.delimiter, self.is_strict), 1)

    def expected_rows(self, width: int, n_read: int) -> int:
        if self._file.size // width * n_read <= limits.MAX_CELLS:  # a cell takes a byte at least
            return 0
        # Empty lines hold no delimiter, and a delimiter in quotes makes no line.
        marks = [b"\n", b"\r", *[self.delimiter.encode()] * (width > 1 and self.delimiter.isascii())]
        counts = [0] * len(marks)
        for chunk in self._chunks():
            counts = [count + chunk.count(mark) for count, mark in zip(counts, marks, strict=True)]
            n_rows = min([max(counts[:2]), *(count // (width - 1) for count in counts[2:])]) - 1
            if n_rows * n_read > 1.01 * limits.MAX_CELLS:
                return n_rows
        return 0

    def stores_as_text(self, cell: str, place: int) -> bool:
        return place in self.in_quotes(cell)

    def in_quotes(self, cell: str) -> Mapping[int, Sequence[int]]:
        """The parser drops quotation marks, so the file is read again with a mark inside them."""
        if cell not in self._in_quotes:
            found = self._in_quotes[cell] = defaultdict(list)
            plain, marked = f'"{cell}"', f"{cell}\uffff"
            if any(plain in line for line in _lines(self._text)):
                lines = (line.replace(plain, f'"{marked}"') for line in _lines(self._text))
                for number, row in enumerate(_rows(lines, self.delimiter, self.is_strict), 1):
                    for place, text in enumerate(row if "\uffff" in "".join(row) else ()):
                        if text.strip() == marked:
                            found[place].append(number)
        return self._in_quotes[cell]

    def in_bulk(self, first_row: int, width: int, places: Sequence[int]) -> dict[int, pa.ChunkedArray] | None:
        """By Arrow's parser, which is several times faster; None unless each line is a full row."""
        from pyarrow import csv as arrow

        is_utf8 = (self._text.encoding, self._text.errors) == ("utf-8", "strict")
        if not (is_utf8 and self.is_strict and self.delimiter.isascii() and self.delimiter != " "):
            return None
        content = b"".join(self._chunks(self._file.size))
        n_rows = content.count(b"\n") + (not content.endswith(b"\n")) - (first_row - 1)
        names = [str(place) for place in places]
        try:
            table = arrow.read_csv(
                pa.BufferReader(content),
                arrow.ReadOptions(skip_rows=first_row - 1, column_names=[*map(str, range(width))]),
                arrow.ParseOptions(delimiter=self.delimiter),
                arrow.ConvertOptions(include_columns=names, column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        has_quotes = any(pc.any(pc.match_substring(cells, '"')).as_py() for cells in table.columns)
        return None if has_quotes or len(table) != n_rows else dict(zip(places, table.columns, strict=True))

    def _chunks(self, size: int = _CHUNK) -> Iterator[bytes]:
        """The file's bytes, leaving the reader of its rows where it was."""
        contents = self._file.contents
        for start in range(0, self._file.size, size):
            resume_at = contents.tell()
            contents.seek(start)
            chunk = contents.read(size)
            contents.seek(resume_at)
            yield chunk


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


def _rows(lines: Iterator[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
    """Loose quotes, as in ``"a" ,b``, are harmless unless one swallows the lines after it."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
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
