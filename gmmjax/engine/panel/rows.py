"""Every unit's rows and instruments, without the zeros that fill most of a panel's Z. NumPy or JAX arrays."""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import numpy as np

from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.panel.transforms import error_loadings
from gmmjax.engine.subsets.space import Positions


@dataclass(frozen=True)
class Pattern:
    """Where the non-zero cells of a unit's Z stand. It is the same for all units."""

    #: The rows in use. Period t of the transformed equation is t, and in levels ``n_periods + t``.
    rows: Positions
    #: Each cell's place in ``rows``, and its instrument.
    cell_rows: Positions
    cell_columns: Positions
    n_columns: int
    n_periods: int
    transform: str
    h: int


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UnitRows:
    """A unit's residuals are ``v @ w`` for v = (-theta, 1), and its moments are Z' times these."""

    #: The cells of Z, shape (cells, units).
    cells: Array
    #: ``[X controls y]``, shape (P + 1, rows, units); 0 in the rows that a unit lacks.
    w: Array
    pattern: Pattern = field(metadata={"static": True})

    def moments(self, v: Array) -> Array:
        """Each unit's moments, shape (units, K)."""
        xp, pattern = namespace(self, v), self.pattern
        residuals = xp.tensordot(v, self.w, 1)
        if xp is not np:
            products = self.cells * residuals[np.array(pattern.cell_rows)]
            return jax.ops.segment_sum(products, np.array(pattern.cell_columns), pattern.n_columns).T
        totals = np.zeros((pattern.n_columns, residuals.shape[1]))
        for values, row, column in zip(self.cells, pattern.cell_rows, pattern.cell_columns, strict=True):
            totals[column] += values * residuals[row]
        return totals.T

    def terms(self) -> Array:
        """Z'[X controls y] of each unit, shape (P + 1, K, units). The moments are v times these."""
        if namespace(self) is not np:
            return jax.vmap(lambda w: replace(self, w=w[None]).moments(np.ones(1)).T)(self.w)
        terms = np.empty((len(self.w), self.pattern.n_columns, self.w.shape[-1]))
        for term, v in zip(terms, np.eye(len(terms)), strict=True):
            term[:] = self.moments(v).T
        return terms

    def zw(self) -> np.ndarray:
        """The sum of ``terms`` over units, shape (K, P + 1), on the host and without forming them."""
        total = np.zeros((self.pattern.n_columns, len(self.w)))
        rows, columns = np.array(self.pattern.cell_rows), np.array(self.pattern.cell_columns)
        for row in np.unique(rows):
            total[columns[rows == row]] += self.cells[rows == row] @ self.w[:, row].T
        return total

    def zhz(self) -> Array:
        """The sum over units of Z'HZ, whose inverse is the first step's weight."""
        pattern = self.pattern
        loadings = error_loadings(pattern.n_periods, pattern.transform, pattern.h)[list(pattern.rows)]
        total: Array = np.zeros((pattern.n_columns, pattern.n_columns))
        # One independent error at a time, since each reaches only a few instruments.
        for weights in loadings[list(pattern.cell_rows)].T:
            if not len(reached := np.flatnonzero(weights)):
                continue
            columns, places = np.unique(np.array(pattern.cell_columns)[reached], return_inverse=True)
            part = ((np.arange(len(columns))[:, None] == places) * weights[reached]) @ self.cells[reached]
            if isinstance(part, np.ndarray) and isinstance(total, np.ndarray):
                total[np.ix_(columns, columns)] += part @ part.T
            else:
                total = jax.numpy.asarray(total).at[np.ix_(columns, columns)].add(part @ part.T)
        return total

    def with_columns(self, columns: np.ndarray) -> Self:
        """With these instruments alone, in this order."""
        pattern = self.pattern
        places = np.full(pattern.n_columns, -1)
        places[columns] = np.arange(len(columns))
        owners = places[list(pattern.cell_columns)]
        kept = owners >= 0
        narrowed = replace(
            pattern,
            cell_rows=tuple(np.array(pattern.cell_rows)[kept].tolist()),
            cell_columns=tuple(owners[kept].tolist()),
            n_columns=len(columns),
        )
        return replace(self, cells=self.cells if kept.all() else self.cells[kept], pattern=narrowed)
