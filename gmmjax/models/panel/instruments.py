"""Lay out a panel's equations and instruments, as xtabond2 and plm do. NumPy or JAX arrays."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.panel.rows import Pattern, UnitRows
from gmmjax.engine.panel.transforms import lagged, transformed, usable_rows
from gmmjax.errors import InputError, Option
from gmmjax.models.panel.grid import Variables
from gmmjax.models.panel.specification import IV_COLUMNS, GMMStyle, Specification

#: Z'HZ and S are dense, and no panel has the units to estimate them at this size.
MOST_INSTRUMENTS = 4_000


class Instrument(NamedTuple):
    """What a column of Z is."""

    name: str
    #: ``"gmm"`` and ``"levels"`` for GMM-style instruments of the two equations; ``"iv"``; ``"control"``.
    kind: str
    #: The GMM-style variable or the IV-style term, as the specification spells it.
    source: str = ""
    lag: int = 0
    #: For an IV-style column: ``"differences"``, ``"levels"`` or ``"shared"``.
    equation: str = ""


class Column(NamedTuple):
    instrument: Instrument
    #: Whether the model's own specification has it. The others serve specifications that a search visits.
    own: bool
    #: For each cell: its row among the 2T of a unit, and its row in the table of values.
    cells: tuple[tuple[int, int], ...]


class Equations:
    """The transformed equation above the one in levels, each with a row for every period."""

    def __init__(self, variables: Variables, specification: Specification) -> None:
        self.variables, self.specification = variables, specification
        complete = variables.complete
        self.n_periods = len(complete)
        usable = usable_rows(complete, specification.transform)
        self.present = np.concatenate([usable, complete & specification.system])
        self.rows: list[int] = np.flatnonzero(self.present.any(1)).tolist()

    def stacked(self, levels: Array) -> Array:
        """Variables (m, T, N) as they enter both equations, (m, 2T, N)."""
        changes = transformed(levels, self.variables.complete, self.specification.transform)
        return namespace(levels).concatenate([changes, levels * self.specification.system], axis=1)

    def unit_rows(self, regressors: Array, n_controls: int, columns: list[Column]) -> UnitRows:
        """``regressors`` are ``[X controls y]`` in levels."""
        variables, xp, n = self.variables, namespace(regressors), regressors.shape[-1]
        both = self.stacked(regressors)
        changes = (variables.gmm - lagged(variables.gmm, 1)) * (
            variables.observed & lagged(variables.observed, 1)
        )
        blocks = (variables.gmm, changes, self.stacked(variables.iv), both[-1 - n_controls : -1])
        table = xp.concatenate([block.reshape(-1, n) for block in blocks])
        rows, sources = np.array([cell for column in columns for cell in column.cells]).T
        pattern = Pattern(
            rows=tuple(self.rows),
            cell_rows=tuple(map(self.rows.index, rows)),
            cell_columns=tuple(j for j, column in enumerate(columns) for _ in column.cells),
            n_columns=len(columns),
            n_periods=self.n_periods,
            transform=self.specification.transform,
            h=self.specification.h,
        )
        cells = table[sources]
        cells *= self.present[rows]
        return UnitRows(cells, both[:, np.array(self.rows)], pattern)

    def columns(self, controls: np.ndarray, control_names: tuple[str, ...]) -> list[Column]:
        """Every instrument that has a cell, the controls' first. ``controls`` are in levels, (m, T, N)."""
        columns = []
        for column in (*self._of_controls(controls, control_names), *self._iv_style()):
            columns += [column] * bool(column.cells)
        for number, entry in enumerate(self.specification.gmm):
            for column in self._gmm_style(number, entry):
                columns += [column] * bool(column.cells)
                if len(columns) > MOST_INSTRUMENTS:
                    raise InputError(
                        f"These lags make over {MOST_INSTRUMENTS:,} instruments in {self.n_periods:,} "
                        "periods. Pass ",
                        Option("collapse", True),
                        ", or give each variable in ",
                        Option("gmm", bare=True),
                        " a last lag.",
                    )
        return columns

    def _of_controls(self, controls: np.ndarray, names: tuple[str, ...]) -> Iterator[Column]:
        specification, span = self.specification, self.n_periods
        start = 2 * span * (len(self.variables.gmm) + len(self.variables.iv))
        only_levels = specification.system and specification.layout == "plm"
        for number, name in enumerate(names):
            # A dummy is 0 in most rows.
            reached = np.asarray(self.stacked(controls[number : number + 1]))[0].any(1)
            rows = [row for row in self.rows if reached[row] and (row >= span or not only_levels)]
            cells = tuple((row, start + 2 * span * number + row) for row in rows)
            yield Column(Instrument(name, "control"), True, cells)

    def _iv_style(self) -> Iterator[Column]:
        specification, span = self.specification, self.n_periods
        chosen = dict(specification.iv)
        for number, (term, name) in enumerate(self.variables.iv_names):
            own = IV_COLUMNS[chosen[term]]
            # A search weighs the two equations one by one.
            for equation in (*own, *(IV_COLUMNS["separate"] if own == ("shared",) else ())):
                rows = [
                    row for row in self.rows if equation in ("shared", ("differences", "levels")[row // span])
                ]
                start = 2 * span * (len(self.variables.gmm) + number)
                alone = equation == "shared" or not specification.system
                instrument = Instrument(name if alone else f"{name}[{equation}]", "iv", term, 0, equation)
                yield Column(instrument, equation in own, tuple((row, start + row) for row in rows))

    def _gmm_style(self, number: int, entry: GMMStyle) -> Iterator[Column]:
        specification, span, observed = self.specification, self.n_periods, self.variables.observed[number]
        last = span if entry.last is None else min(entry.last, span)
        for lag in range(entry.first, last + 1):
            instrument = Instrument(f"L{lag}.{entry.variable}", "gmm", entry.variable, lag)
            yield from self._by_period(instrument, True, entry.collapsed, 0, span * number, observed)
        if entry.levels:
            start, changed = span * (len(self.variables.gmm) + number), observed & lagged(observed, 1)
            for lag in dict.fromkeys(map(specification.level_lag, entry.first_lags)):
                instrument = Instrument(f"L{lag}D.{entry.variable}", "levels", entry.variable, lag)
                own = lag == specification.level_lag(entry.first)
                yield from self._by_period(instrument, own, entry.collapsed, span, start, changed)

    def _by_period(
        self, instrument: Instrument, own: bool, collapsed: bool, first_row: int, start: int, observed: Array
    ) -> Iterator[Column]:
        """One lag of a variable in one equation: a column for each period, or one for them all."""
        lag = instrument.lag
        periods = [
            t for t in range(lag, self.n_periods) if (self.present[first_row + t] & observed[t - lag]).any()
        ]
        cells = tuple((first_row + t, start + t - lag) for t in periods)
        if collapsed:
            yield Column(instrument, own, cells)
            return
        for t, cell in zip(periods, cells, strict=True):
            yield Column(
                instrument._replace(name=f"{instrument.name}[{self.variables.periods[t]}]"), own, (cell,)
            )
