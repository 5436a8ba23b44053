"""The values inside an expression that have a row for each observation, and how to take and move their rows.

Truth values and whole numbers with gaps are held in pandas' nullable types, so a gap never changes a type.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from gmmjax.models.inputs.columns import is_missing

_ARRAYS = (pd.Series, pd.DataFrame, np.ndarray, pd.api.extensions.ExtensionArray)


def unwrapped(value: Any) -> Any:
    """Without the wrapper in which ``C()``, ``poly()`` and the like say how to encode their result."""
    return value.__wrapped__ if type(value) is FactorValues else value


def kind_of(value: Any) -> str:
    """NumPy's letter for the type: b, i, f, or another. Unsigned integers count as i."""
    dtype = (
        getattr(value, "dtype", None) if not isinstance(value, bool | int | float) else np.dtype(type(value))
    )
    return str(getattr(dtype, "kind", "O")).replace("u", "i")


def as_float(value: Any) -> Any:
    """Numbers and truth values in float64, with NaN for a gap. Anything else stays as it is."""
    if kind_of(value) not in "bif":
        return value
    if isinstance(value, pd.Series):
        return pd.Series(value.to_numpy(float, na_value=np.nan), value.index, name=value.name, copy=False)
    return np.asarray(value, dtype=float)[()]


def without_mask(value: Any) -> Any:
    """A nullable column in NumPy's own type; with gaps, that is float64."""
    if not isinstance(value, pd.Series) or kind_of(value) not in "bif" or isinstance(value.dtype, np.dtype):
        return value
    return as_float(value) if value.hasnans else value.astype(getattr(value.dtype, "numpy_dtype", float))


class Rows:
    """The rows of a frame, or some of them."""

    def __init__(self, index: pd.Index) -> None:
        self.index = index

    def has(self, value: Any) -> bool:
        """Whether ``value`` is a column, or a table of columns, on these rows."""
        if not isinstance(value, _ARRAYS) or value.shape[:1] != self.index.shape:
            return False
        return not isinstance(value, pd.Series | pd.DataFrame) or bool(value.index.equals(self.index))

    def map(self, change: Callable[[Any], Any], value: Any) -> Any:
        """``value`` with ``change`` applied to each column in it, through lists and dicts."""
        if type(value) is FactorValues:
            return FactorValues(self.map(change, value.__wrapped__), metadata=value.__formulaic_metadata__)
        if type(value) in (list, tuple):
            return type(value)(self.map(change, part) for part in value)
        if type(value) is dict:
            return {key: self.map(change, part) for key, part in value.items()}
        return change(value) if self.has(value) else value

    def columns_in(self, value: Any) -> list[Any]:
        found: list[Any] = []
        self.map(lambda column: found.append(column), value)
        return found

    def missing(self, value: Any) -> np.ndarray:
        """The rows in which any column of ``value`` has a gap."""
        found = np.zeros(len(self.index), bool)
        for column in self.columns_in(value):
            cells = is_missing(pd.Series(column)) if column.ndim == 1 else np.asarray(pd.isna(column))
            found |= cells.reshape(len(found), -1).any(axis=1)
        return found

    def only(self, keep: np.ndarray, value: Any) -> Any:
        return self.map(lambda column: without_mask(column[keep]), value)

    def taken(self, places: np.ndarray, column: Any) -> Any:
        """A column on these rows, whose i-th cell is ``column``'s at ``places[i]``, or a gap for -1."""
        if isinstance(column, pd.DataFrame):
            return pd.DataFrame({key: self.taken(places, part) for key, part in column.items()})
        if isinstance(column, np.ndarray) and (column.ndim > 1 or kind_of(column) == "f"):
            return pd.api.extensions.take(column.astype(float, copy=False), places, allow_fill=True)
        series = pd.Series(column)
        cells = (
            pd.array(series.to_numpy()) if series.dtype.kind in "biu" and not series.hasnans else series.array
        )
        return pd.Series(cells.take(places, allow_fill=True), self.index, name=series.name)

    def blanked(self, rows: np.ndarray, value: Any) -> Any:
        """``value`` with gaps in ``rows``."""
        places = np.where(rows, -1, np.arange(len(rows)))
        return self.map(lambda column: self.taken(places, column), value) if rows.any() else value

    def on_known(self, function: Callable[..., Any], arguments: Any, missing: np.ndarray) -> Any:
        """``function(*arguments)`` on the rows that are not ``missing``, with gaps in the others."""
        if not missing.any():
            return function(*self.map(without_mask, arguments))
        result, places = function(*self.only(~missing, arguments)), np.cumsum(~missing) - 1
        places[missing] = -1
        return Rows(self.index[~missing]).map(lambda column: self.taken(places, column), result)
