"""A summary as aligned plain text."""

import textwrap
import unicodedata
from collections.abc import Sequence
from itertools import zip_longest

from gmmjax.report.formats.cells import Column, Grid, Page

WIDTH = 100
#: The lines of one screen.
HEIGHT = 40
_GAP = 2
_NARROWEST_TEXT = 24


def render(page: Page) -> str:
    blocks = [_facts(page.facts), *(_table(grid) for grid in page.grids), _notes(page.notes)]
    body = "\n\n".join("\n".join(block) for block in blocks if block).splitlines()
    title = _wrap(page.title, WIDTH) if page.title else []
    rule = ["=" * max(map(_width, title + body))] if title else []
    return "\n".join(line.rstrip() for line in title + rule + body)


def render_to_fit(pages: Sequence[Page]) -> str:
    """The first of the pages that fits one screen, or else the last."""
    for page in pages:
        rendered = render(page)
        if rendered.count("\n") < HEIGHT:
            break
    return rendered


def room_beside(grid: Grid) -> int:
    """The characters that a further column of text may take without being wrapped."""
    return max(_unused(grid), _NARROWEST_TEXT)


def has_room(grid: Grid) -> bool:
    """Whether a further column of text would fit beside the grid at all."""
    return _unused(grid) >= _NARROWEST_TEXT


def _unused(grid: Grid) -> int:
    return WIDTH - _total([*map(_widest, grid.columns)]) - _GAP


def _facts(facts: Sequence[tuple[str, str]]) -> list[str]:
    indent = max((_width(name) for name, _ in facts), default=0) + _GAP
    return [
        _pad("" if number else name, indent) + line
        for name, value in facts
        for number, line in enumerate(_wrap(value, max(WIDTH - indent, _NARROWEST_TEXT)))
    ]


def _notes(notes: Sequence[str]) -> list[str]:
    return [
        ("  " if number else "* ") + line
        for note in notes
        for number, line in enumerate(_wrap(note, WIDTH - 2))
    ]


def _table(grid: Grid) -> list[str]:
    lines = _wrap(grid.title, WIDTH) if grid.title else []
    for number, panel in enumerate(_panels(grid.columns)):
        widths = _fitted_widths(panel)
        lines += [""] if number else []
        lines += _row([column.header for column in panel], panel, widths, is_header=True)
        lines.append("-" * _total(widths))
        for row in zip(*(column.cells for column in panel), strict=True):
            lines += _row(row, panel, widths)
    return lines


def _panels(columns: Sequence[Column]) -> list[list[Column]]:
    """Split a table that is too wide; each part repeats the labels of the rows."""
    labels = [column for column in columns if column.is_label] or list(columns[:1])
    panels = [list(labels)]
    for column in columns[len(labels) :]:
        if len(panels[-1]) > len(labels) and _total([*map(_narrowest, [*panels[-1], column])]) > WIDTH:
            panels.append(list(labels))
        panels[-1].append(column)
    return panels if columns else []


def _widest(column: Column) -> int:
    return max(1, *map(_width, (column.header, *column.cells)))


def _narrowest(column: Column) -> int:
    """The least width of a column: text and headers may wrap between words, but numbers may not."""
    words = [word for text in (column.header, *column.cells) for word in text.split()]
    longest_word = min(max(map(_width, words), default=1), WIDTH // 2)
    longest_cell = max(map(_width, column.cells), default=1)
    return max(longest_word, longest_cell if column.numeric else min(longest_cell, _NARROWEST_TEXT))


def _fitted_widths(columns: Sequence[Column]) -> list[int]:
    widths, least = [*map(_widest, columns)], [*map(_narrowest, columns)]
    while _total(widths) > WIDTH and widths != least:
        widths[max(range(len(widths)), key=lambda place: widths[place] - least[place])] -= 1
    return widths


def _row(
    cells: Sequence[str], columns: Sequence[Column], widths: Sequence[int], is_header: bool = False
) -> list[str]:
    stacks = [_wrap(text, width) for text, width in zip(cells, widths, strict=True)]
    if is_header:
        height = max(map(len, stacks))
        stacks = [[""] * (height - len(stack)) + stack for stack in stacks]
    return [
        (" " * _GAP).join(
            _pad(text, width, right=column.numeric)
            for text, column, width in zip(line, columns, widths, strict=True)
        )
        for line in zip_longest(*stacks, fillvalue="")
    ]


def _total(widths: Sequence[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)


def _wrap(text: str, width: int) -> list[str]:
    if _width(text) <= width:
        return [text]
    letters = max(width * len(text) // _width(text), 1)
    return textwrap.wrap(text, letters, break_on_hyphens=False) or [""]


def _pad(text: str, width: int, right: bool = False) -> str:
    space = " " * (width - _width(text))
    return space + text if right else text + space


def _width(text: str) -> int:
    """Terminal cells: two for an East Asian letter, none for a combining accent."""
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(letter) else 1 + (unicodedata.east_asian_width(letter) in "WF")
        for letter in text
    )
