"""Finding the table among the rows of a text file or a sheet."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import chain, islice
from typing import NamedTuple, TypeVar

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gmmjax.data import limits
from gmmjax.data.columns.codes import CodeReader
from gmmjax.data.columns.numbers import NumberReader, is_number, is_word
from gmmjax.data.columns.source import Numbered, Row, RowSource
from gmmjax.data.columns.table import Table
from gmmjax.data.options import ReadOptions, clean_name, tell
from gmmjax.errors import InputError, Option, counted

#: How many rows are examined for the delimiter, the header and the decimal mark.
SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 2**24
_CELLS_A_BATCH = 20_000
_MOST_EMPTY_ROWS = 2**21
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}

Item = TypeVar("Item")


class Found(NamedTuple):
    """A table whose cells are still text."""

    header_row: int
    titles: Row
    rows: pd.Index
    #: The columns that are read, by their place.
    cells: dict[int, pa.ChunkedArray]
    #: The first rows, in full.
    sample: list[Row]
    numeric: set[int]


def find_table(source: RowSource, options: ReadOptions) -> Found:
    filled = _filled_rows(source.rows(), options.header_row or 1)
    sample = first_few(filled, lambda item: sum(map(len, item[1])) + len(item[1]))
    if options.header_row and (not sample or sample[0][0] != options.header_row):
        raise InputError(f"Row {options.header_row:,} is empty, so it cannot hold the column names.")
    if not sample:
        raise InputError("It holds no data.")
    numeric = _usual_places(sample, is_number)
    header = 0 if options.header_row else _header(sample, numeric)
    (header_row, titles), body = sample[header], sample[header + 1 :]
    if len(body) > 1 and _is_all_words(body[0][1], numeric):
        tell(f"Row {body.pop(0)[0]}, below the column names, has words in place of numbers and was left out.")
    if source.delimiter is None:
        titles = titles + [""] * (max(len(row) for _, row in sample) - len(titles))
    places = options.positions(_names(titles))
    limits.check_cells(source.expected_rows(len(titles), len(places)), len(places))

    numbers: Sequence[int]
    is_long = len(sample) == SAMPLE_ROWS and body and len(titles) > 1
    bulk = source.in_bulk(body[0][0], len(titles), sorted({0, 1, *places})) if is_long else None
    if bulk and _is_all_data(bulk):
        numbers, cells = range(body[0][0], body[0][0] + len(bulk[0])), [bulk[place] for place in places]
        limits.check_cells(len(numbers), len(places))
    else:
        data = _rectangular(_without_footer(chain(body, filled)), titles, source.delimiter is None)
        numbers, cells = _gather(data, places, source.most_bytes)
    by_place = dict(zip(places, cells, strict=True))
    rows = pd.Index(numbers, dtype="int64")
    return Found(header_row, titles, rows, by_place, [row for _, row in body], numeric)


def typed(found: Found, source: RowSource, options: ReadOptions) -> Table:
    """Numbers, dates or text in each column. One that has neither a name nor a value is left out."""
    names, codes = _names(found.titles), CodeReader(source, found.rows, found.numeric)
    reader = NumberReader(options, source.delimiter, found.rows, found.sample, [*found.cells.values()], codes)
    columns = {}
    for place, cells in found.cells.items():
        values = reader.column(names[place], place, cells)
        if found.titles[place].strip() or values.null_count < len(values):
            columns[names[place]] = values
    codes.tell_of_blanks()
    return Table(found.rows, columns)


def first_few(items: Iterator[Item], characters: Callable[[Item], int]) -> list[Item]:
    """The rows or lines to examine: fewer if they are very long."""
    sample, size = [], 0
    for item in islice(items, SAMPLE_ROWS):
        sample.append(item)
        size += characters(item)
        if size > _SAMPLE_CHARACTERS and len(sample) > 3:
            break
    return sample


def _names(titles: Row) -> list[str]:
    return [clean_name(title) or f"column_{place + 1}" for place, title in enumerate(titles)]


def _filled_rows(rows: Iterator[Numbered], first: int) -> Iterator[Numbered]:
    empty = 0
    for item in rows:
        for text in item[1]:
            if text and text.strip(" \t\xa0\x1a"):
                empty = 0
                if item[0] >= first:
                    yield item
                break
        else:
            empty += 1
            if empty > _MOST_EMPTY_ROWS:
                raise InputError(f"Over {_MOST_EMPTY_ROWS:,} rows on end are empty. Remove them.")


def _usual_places(sample: Sequence[Numbered], test: Callable[[str], object]) -> set[int]:
    """The columns in which most of the later rows pass ``test``."""
    later = [row for _, row in sample[len(sample) // 2 :][:15]]
    return {
        place
        for place in range(max(map(len, later)))
        if 2 * sum(bool(test(row[place])) for row in later if place < len(row)) > len(later)
    }


def _header(sample: Sequence[Numbered], numeric: set[int]) -> int:
    """Which row holds the names: the first as wide as the table, since titles above it are narrower."""
    used = _usual_places(sample, str.strip) - {0}  # a column of row labels often has no name
    rows = [row for _, row in sample]
    first = next((at for at, row in enumerate(rows) if len(used - _filled(row)) <= len(used) // 5), 0)
    numbers = sum(is_number(rows[first][place]) for place in numeric & _filled(rows[first]))
    if 2 * numbers > len(numeric):
        if first and len(_filled(rows[first - 1])) > 1:
            return first - 1
        number = sample[first][0]
        raise InputError(
            f"Row {number} holds numbers where the column names should be. Add a row of names, or give ",
            Option("header_row", number),
            " if these are the names.",
        )
    # Of two rows of words, the one with more gaps or repeats holds group names or units.
    if first + 1 < len(rows) and _is_all_words(rows[first + 1], numeric):
        upper, lower = (len({text.strip() for text in row} - {""}) for row in rows[first : first + 2])
        return first + (lower > upper)
    return first


def _filled(row: Row) -> set[int]:
    return {place for place, text in enumerate(row) if text.strip()}


def _is_all_words(row: Row, numeric: set[int]) -> bool:
    cells = [row[place] for place in numeric & _filled(row)]
    return not any(map(is_number, cells)) and sum(map(is_word, cells)) >= max(2, len(numeric) / 2)


def _is_all_data(columns: dict[int, pa.ChunkedArray]) -> bool:
    """Whether every row is surely data. Empty rows and footers are left to the row-by-row reader."""
    blank = (pc.equal(pc.utf8_trim_whitespace(cells), "") for cells in columns.values())
    first, second = (columns[place][-1].as_py().strip() for place in (0, 1))
    may_be_footer = first.lower() in _TOTALS or (is_word(first) and not second)
    return not may_be_footer and not pc.any(reduce(pc.and_, blank)).as_py()


def _without_footer(rows: Iterator[Numbered]) -> Iterator[Numbered]:
    """Leave out notes and totals below the table. Rows like them further up are data."""
    held: list[Numbered] = []
    labels_totals = False
    for item in rows:
        row = item[1]
        is_total = row[0].strip()[:20].lower() in _TOTALS
        is_note = not (len(row) > 1 and row[1]) and is_word(row[0]) and not any(map(str.strip, row[1:]))
        if (is_note or (is_total and not labels_totals)) and len(held) < 20:
            held.append(item)
            continue
        if held:
            labels_totals |= any(earlier[0].strip().lower() in _TOTALS for _, earlier in held)
            yield from held
            held = []
        yield item
    if held:
        number, row = held[0]
        tell(f"{counted(len(held), 'row')} below the table, from row {number:,} ({row[0][:40]!r}), left out.")


def _rectangular(rows: Iterator[Numbered], titles: Row, is_sheet: bool) -> Iterator[Numbered]:
    """A field too many or too few shifts values into the wrong columns, so it is never passed over."""
    width, named = len(titles), max(_filled(titles), default=-1) + 1
    for number, row in rows:
        if len(row) != width:
            too_long, too_short = any(map(str.strip, row[width:])), len(row) < named
            if not is_sheet and (too_long or too_short):
                remedy = "Put quotes round values that hold the delimiter" if too_long else "Mend that row"
                raise InputError(
                    f"Row {number:,} has {counted(len(row), 'field')}, but the header has {named:,}. "
                    f"{remedy}, or give the right ",
                    Option("delimiter", placeholder="CHARACTER"),
                    " or ",
                    Option("header_row", placeholder="NUMBER"),
                    ".",
                )
            row = row + [""] * (width - len(row))
        yield number, row


def _gather(
    rows: Iterator[Numbered], places: Sequence[int], most_bytes: int
) -> tuple[list[int], list[pa.ChunkedArray]]:
    """The row numbers and the wanted columns, packed batch by batch to spare memory."""
    numbers: list[int] = []
    chunks: list[list[pa.Array]] = [[] for _ in places]
    wanted, n_bytes = ((number, [row[place] for place in places]) for number, row in rows), 0
    while batch := list(islice(wanted, max(_CELLS_A_BATCH // max(len(places), 20), 50))):
        numbers += [number for number, _ in batch]
        limits.check_cells(len(numbers), len(places))
        for cells, column in zip(zip(*(row for _, row in batch), strict=True), chunks, strict=True):
            n_bytes += sum(map(len, cells))
            limits.check_text(n_bytes, most_bytes)
            column.append(pa.array(cells, pa.string()))
    return numbers, [pa.chunked_array(column, pa.string()) for column in chunks]
