"""Values as the strings that people read, shared by the text, HTML and LaTeX forms."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from gmmjax.data.writing import printable

NUMBER = re.compile(r"[(\[<]?[-+]?(\d[\d,]*(\.\d*)?(e[-+]?\d+)?|inf)[)\]%]?\**")
_P_VALUE = re.compile(r"(.*[ _])?(p|p[-_ ]?val(ue)?s?|p>.*)", re.IGNORECASE)
_MOST_DECIMALS = 6


@dataclass(frozen=True)
class Column:
    header: str
    cells: tuple[str, ...]
    numeric: bool
    is_label: bool = False


@dataclass(frozen=True)
class Grid:
    title: str
    columns: tuple[Column, ...]

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))


@dataclass(frozen=True)
class Page:
    """A summary with every value already a string."""

    title: str
    facts: tuple[tuple[str, str], ...]
    grids: tuple[Grid, ...]
    notes: tuple[str, ...]


def grid_of(frame: pd.DataFrame, title: str, index: bool) -> Grid:
    columns = []
    for level, name in enumerate(frame.index.names if index else ()):
        labels = tuple(_label(value) for value in frame.index.get_level_values(level))
        columns.append(Column(_label(name), labels, numeric=False, is_label=True))
    for position, name in enumerate(frame.columns):
        header = _label(name)
        cells = _column(header, frame.iloc[:, position].tolist())
        filled = [cell for cell in cells if cell]
        numeric = 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in filled) >= len(filled)
        columns.append(Column(header, cells, numeric))
    return Grid(printable(title), tuple(columns))


def cell(value: Any) -> str:
    """One value on its own.

    >>> [cell(value) for value in (2216, 0.0996799, 3.2e-9, float("nan"), ("a", "b"), True)]
    ['2,216', '0.09968', '3.20e-09', '', 'a, b', 'yes']
    """
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return ", ".join(map(cell, value))
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        number = float(value)
        return _fixed(number, 0 if number.is_integer() else _decimals([number], digits=4))
    return "" if value is None or value is pd.NA or value is pd.NaT else printable(str(value))


def _label(value: Any) -> str:
    if isinstance(value, tuple):
        return " ".join(filter(None, map(_label, value)))
    return f"{value:g}" if isinstance(value, float) and not math.isnan(value) else cell(value)


def _column(header: str, values: Sequence[Any]) -> tuple[str, ...]:
    """Floats share their number of decimals, so that the points line up."""
    numbers = [float(value) for value in values if _is_float(value) and math.isfinite(value)]
    if _P_VALUE.fullmatch(header) and all(0 <= number <= 1 for number in numbers):
        return tuple(_p_value(value) if _is_float(value) else cell(value) for value in values)
    decimals = _decimals(numbers, digits=3)
    if header.lower() == "score":  # sets with different scores must not print as tied
        distinct = len({round(number, 9) for number in numbers})
        while decimals < 9 and len({round(number, decimals) for number in numbers}) < distinct:
            decimals += 1
    elif all(number.is_integer() for number in numbers):
        decimals = 0
    return tuple(_fixed(float(value), decimals) if _is_float(value) else cell(value) for value in values)


def _is_float(value: Any) -> bool:
    return isinstance(value, float | np.floating)


def _p_value(value: float) -> str:
    return "" if math.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _decimals(numbers: Sequence[float], digits: int) -> int:
    """Enough for four digits of the largest number and ``digits`` of the smallest, within reason."""
    powers = [math.floor(math.log10(abs(number))) for number in numbers if 1e-5 <= abs(number) < 1e10]
    if not powers:
        return 4
    wanted = max(3 - max(powers), digits - 1 - min(powers), 0)
    return min(wanted, _MOST_DECIMALS, max(8 - max(powers), 0))


def _fixed(number: float, decimals: int) -> str:
    if math.isnan(number):
        return ""
    too_small = 0 < abs(number) < 10.0 ** (1 - decimals) and not number.is_integer()
    if too_small or 1e10 <= abs(number) < math.inf:
        return f"{number:.2e}"
    return f"{number + 0.0:,.{decimals}f}"
