"""Which row comes before which: by the calendar, and inside a unit."""

from functools import cached_property

import numpy as np
import pandas as pd

from gmmjax.models.inputs.columns import is_missing
from gmmjax.models.inputs.layout import periods_of, require_one_row_each


class Calendar:
    """Without ``time`` the rows are in order and have no gaps; without ``unit`` they are one series.

    Nothing is read until a lag asks for it.
    """

    def __init__(self, n: int, unit: pd.Series | None = None, time: pd.Series | None = None) -> None:
        self.n, self.unit, self.time = n, unit, time

    @cached_property
    def units(self) -> np.ndarray:
        """Each row's unit from 0, or -1 if it is missing."""
        if self.unit is None:
            return np.zeros(self.n, np.int64)
        return np.where(is_missing(self.unit), -1, pd.factorize(self.unit)[0]).astype(np.int64)

    @property
    def periods(self) -> np.ndarray:
        """Each row's period from 0, or -1 if its unit or its time is missing."""
        return self._dated[0]

    @property
    def step(self) -> str:
        """The length of a period, such as ``"3 months"``; empty without two periods of ``time``."""
        return self._dated[1] if self.periods.max() > 0 else ""

    @cached_property
    def _dated(self) -> tuple[np.ndarray, str]:
        periods, placed = np.full(self.n, -1), self.units >= 0
        if self.time is None:
            return np.where(placed, pd.Series(periods).groupby(self.units).cumcount(), -1), ""
        placed &= ~is_missing(self.time)
        if not placed.any():
            return periods, ""
        time = self.time[placed]
        periods[placed], step = periods_of(time)
        require_one_row_each(time, periods[placed], None if self.unit is None else self.unit[placed])
        return periods, step

    def earlier(self, count: int) -> np.ndarray:
        """For each row, its unit's row ``count`` periods before, or -1 if there is none."""
        found, rows = np.full(self.n, -1), np.flatnonzero(self.periods >= 0)
        if abs(count) > self.periods.max():
            return found
        codes, distinct = pd.factorize(self.periods[rows])
        wanted, first = (
            pd.Index(distinct).get_indexer(distinct - count)[codes],
            self.units[rows] * len(distinct),
        )
        places = pd.Index(first + codes).get_indexer(np.where(wanted < 0, -1, first + wanted))
        found[rows] = np.where(places < 0, -1, rows[places])
        return found
