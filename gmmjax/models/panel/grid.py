"""A panel's variables on a grid of periods by units."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.covariance.layout import Layout
from gmmjax.engine.panel.transforms import usable_rows
from gmmjax.errors import InputError, Option, counted
from gmmjax.models.inputs.columns import is_missing
from gmmjax.models.panel.specification import Specification

#: Every unit gets a cell in every period, and H has a row and a column for each period.
MOST_PERIODS = 1_000


class Variables(NamedTuple):
    """Arrays end in (periods, units). They are 0 where a value is missing."""

    #: ``[X y]`` and the IV-style instruments, on the complete rows.
    w: Array
    iv: Array
    #: The rows that have all of those.
    complete: np.ndarray
    #: The GMM-style variables, and where each is known.
    gmm: Array
    observed: np.ndarray
    #: The names of ``w``; and the term and the name of each IV-style column.
    names: tuple[str, ...]
    iv_names: tuple[tuple[str, str], ...]
    intercept: bool
    #: The name of the time column, and each period's label.
    time: str
    periods: tuple[str, ...]
    #: Each unit's label.
    units: np.ndarray

    def row_labels(self) -> pd.MultiIndex:
        """The period and the unit of each complete row."""
        periods, units = np.nonzero(self.complete)
        return pd.MultiIndex.from_arrays([np.array(self.periods)[periods], self.units[units]])

    def on_rows(self, labels: pd.Index, specification: Specification) -> tuple[Self, np.ndarray]:
        """With these complete rows alone, and which units are left. Other rows still supply instruments."""
        complete = self.complete.copy()
        complete[self.complete] = self.row_labels().isin(labels)
        used = _units_in_use(complete, specification)
        narrowed = self._replace(w=self.w * complete, iv=self.iv * complete, complete=complete)
        by_unit = ("w", "iv", "complete", "gmm", "observed", "units")
        return narrowed._replace(**{name: getattr(narrowed, name)[..., used] for name in by_unit}), used


class Grid(NamedTuple):
    """The units that have a row in some equation, in the order of their labels."""

    #: The frame's row in each cell, or -1; shape (periods, units).
    rows: np.ndarray
    complete: np.ndarray
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls, unit: pd.Series, periods: np.ndarray, complete: np.ndarray, specification: Specification
    ) -> Self:
        """``periods`` are -1 for the rows that have no place, and ``complete`` is false there."""
        # Later periods hold neither rows nor instruments.
        span = int(periods[complete].max(initial=0)) + 1
        if span > MOST_PERIODS:
            raise InputError(
                f"The panel spans {span:,} periods, and the limit is {MOST_PERIODS:,}. If the dates are "
                "irregular, number the periods in a column of their own and pass that as ",
                Option("time"),
                ".",
            )
        placed = np.flatnonzero((periods >= 0) & (periods < span))
        codes = pd.factorize(unit.iloc[placed], sort=True)[0]
        rows = np.full((span, codes.max(initial=0) + 1), -1)
        rows[periods[placed], codes] = placed
        complete = (rows >= 0) & complete[rows]
        used = _units_in_use(complete, specification, int(periods.max()) + 1)
        lost = int(unit[periods >= 0].nunique() - used.sum())
        note = f"Left out {counted(lost, 'unit')} with too few complete periods."
        return cls(rows[:, used], complete[:, used], (note,) * bool(lost))

    def spread(self, columns: Array, known: np.ndarray) -> Array:
        """Columns (m, rows of the frame) as (m, periods, units), with 0 outside ``known``."""
        return namespace(columns).where(known, columns[:, self.rows], 0)

    def labels(self, time: pd.Series) -> tuple[str, ...]:
        """Each period as the data write it; empty if no unit has it."""
        values = [time.iloc[row] if row >= 0 else "" for row in self.rows.max(1)]
        return tuple(
            f"{value:.10g}"
            if isinstance(value, float | np.floating)
            else str(value).removesuffix(" 00:00:00")
            for value in values
        )

    def layout(self, clusters: pd.Series | None) -> Layout:
        n = self.rows.shape[1]
        if clusters is None:
            return Layout(clusters=np.arange(n, dtype=np.int32), n_clusters=n)
        codes = np.where(is_missing(clusters), -1, pd.factorize(clusters, sort=True)[0])[self.rows]
        own = np.where(self.complete, codes, -1).max(0)
        if (self.complete & ((codes != own) | (codes < 0))).any():
            raise InputError(
                f"{clusters.name!r} is missing, or changes over time, within some unit. Clusters must "
                "hold whole units."
            )
        labels, own = np.unique(own, return_inverse=True)
        if len(labels) == 1:
            raise InputError("Every unit is in the same cluster. A clustered covariance needs several.")
        return Layout(clusters=own.astype(np.int32), n_clusters=len(labels))


def _units_in_use(complete: np.ndarray, specification: Specification, span: int = 0) -> np.ndarray:
    """The units with a row in some equation. ``span`` counts the periods of the data, if they have more."""
    usable = usable_rows(complete, specification.transform)
    if not usable.any():
        needed = "two in a row" if specification.transform == "differences" else "two"
        raise InputError(
            f"Too few periods: the data span {counted(span or len(complete), 'period')}. After the lags and "
            f"missing values no unit has more than {counted(int(complete.sum(0).max()), 'complete row')}, "
            f"and removing the fixed effect needs {needed}. Use shorter lags, or more periods."
        )
    used = (complete if specification.system else usable).any(0)
    if used.sum() < 2:
        raise InputError(
            "Only one unit has enough periods. A dynamic panel needs many; check ", Option("unit"), "."
        )
    return np.asarray(used)
