"""From the frames and arrays that users hold to named float64 columns."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from pandas.api import types
from pandas.api.extensions import ExtensionArray

from gmmjax.engine.arrays import Array, is_traced
from gmmjax.errors import InputError, counted, quoted, unknown_name

#: Beyond this, a float cannot tell neighbouring integers apart.
LARGEST_EXACT = 2**53
#: A number in a style that cannot be read without guessing, such as "1,5", "$3" or "12%".
_DRESSED_NUMBER = r"[-+\u2212($€£\s]*\d[\d.,'\s]*[%)$€£]?"


class NamedColumns(NamedTuple):
    """Columns (n, m) and their names. Missing values are NaN."""

    values: Array
    names: tuple[str, ...]


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame from a pandas, Polars or Arrow table, a dict of columns or a record array."""
    data = _from_polars(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        if is_traced(dict(data)):
            raise InputError("Inside a study, build the model from arrays: LinearIV(y, endog, instruments).")
        columns = {str(name): as_series(values, str(name)) for name, values in data.items()}
        index = row_labels(data)
        return pd.DataFrame({name: values.array for name, values in columns.items()}, index=index)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    hint = " Read the file first, with read_data." if isinstance(data, str) else ""
    raise InputError(f"data must be a data frame or a dict of columns, not {type(data).__name__}.{hint}")


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """The column, or else the index level, of that name."""
    found = [i for i, label in enumerate(frame.columns) if str(label) == name]
    if not found and name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), frame.index)
    if not found:
        raise unknown_name("column", name, frame.columns)
    if len(found) > 1:
        raise InputError(f"The data have {len(found)} columns named {name!r}. Rename or remove all but one.")
    return frame.iloc[:, found[0]].rename(name)


def as_series(value: Any, role: str) -> pd.Series:
    """One column of any type; ``role`` names it if it has no name."""
    value = _from_polars(value)
    if isinstance(value, str) or np.ndim(value) == 0:
        raise InputError(
            f"{role} must have a value for each row, not be {value!r}. A name needs a data frame."
        )
    if np.ndim(value) > 2 or np.shape(value)[1:] not in ((), (1,)):
        raise InputError(f"{role} must be one column; its shape is {np.shape(value)}.")
    if isinstance(value, pd.DataFrame):
        value = value.iloc[:, 0]
    elif np.ndim(value) == 2 or not isinstance(value, pd.Series | pd.Index | list | tuple | ExtensionArray):
        value = np.asanyarray(value).ravel()
    series = pd.Series(value)
    if isinstance(value, list | tuple | np.ma.MaskedArray) and _may_be_rounded(series):
        series = pd.Series(pd.array(value.tolist() if isinstance(value, np.ndarray) else list(value)))
    return series if isinstance(series.name, str) and series.name else series.rename(role)


def as_block(value: Any, role: str, prefix: str) -> NamedColumns:
    """A float64 copy of one column or several. Columns without a name get ``prefix`` and their number."""
    if is_traced(value):
        if isinstance(value, Mapping):
            require_equal_lengths(value)
            return NamedColumns(jnp.column_stack(list(value.values())).astype(float), tuple(map(str, value)))
        values = _as_matrix(jnp.asarray(value, dtype=float), role)
        return NamedColumns(values, tuple(f"{prefix}{j + 1}" for j in range(values.shape[1])))
    frame = _as_table(value, role)
    names = tuple(
        f"{prefix}{j + 1}" if label in ("", j) else str(label) for j, label in enumerate(frame.columns)
    )
    values = np.empty(frame.shape, order="F")
    for j, name in enumerate(names):
        values[:, j] = numbers(frame.iloc[:, j].rename(name))
    return NamedColumns(values, names)


def numbers(series: pd.Series) -> np.ndarray:
    """A column as float64, or an error that points at the first cell that is not a number."""
    if series.dtype == np.float64:
        return series.to_numpy()  # without the copy that filling in NaN would make
    is_number = types.is_numeric_dtype(series.dtype) or series.dtype.kind == "b"
    if is_number and not types.is_complex_dtype(series.dtype):
        return series.to_numpy(dtype=float, na_value=np.nan)
    if not is_text(series):
        raise InputError(
            f"Column {series.name!r} holds {series.dtype} values, not real numbers. Convert it, or make "
            "dummies of it with C() in a formula."
        )
    codes, cells, values = _parsed(series)
    words = np.isnan(values) & (cells != "").to_numpy()
    if words.any():
        rows = np.flatnonzero(np.append(words, False)[codes])
        others = f", and text in {counted(len(rows) - 1, 'other row')}" if len(rows) > 1 else ""
        raise InputError(
            f"Column {series.name!r} should hold numbers, but has {cells[codes[rows[0]]][:40]!r} in row "
            f"{series.index[rows[0]]}{others}. Correct it or leave it empty; if the column holds categories, "
            "wrap it in C() in a formula."
        )
    return np.append(values, np.nan)[codes]


def is_text(series: pd.Series) -> bool:
    return types.is_string_dtype(series.dtype)


def looks_numeric(series: pd.Series) -> bool:
    """Whether a text column is meant as numbers: most of its cells, or of its distinct values, are."""
    codes, cells, values = _parsed(series)
    numeric = ~np.isnan(values) | cells.str.fullmatch(_DRESSED_NUMBER).to_numpy(dtype=bool)
    words = ~numeric & (cells != "").to_numpy()
    counts = np.bincount(codes[codes >= 0], minlength=len(cells))
    return bool(numeric.sum() >= words.sum() or counts[numeric].sum() >= counts[words].sum())


def is_missing(series: pd.Series) -> np.ndarray:
    """NaN, None, NaT and blank text."""
    if not is_text(series):
        return series.isna().to_numpy()
    codes, distinct = pd.factorize(series)
    return np.array([isinstance(cell, str) and not cell.strip() for cell in distinct] + [True])[codes]


def require_equal_lengths(parts: Mapping[str, Any]) -> int:
    lengths = {role: len(part) for role, part in parts.items() if part is not None}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{role} has {length:,}" for role, length in lengths.items())
        raise InputError(f"The inputs differ in length: {listed}. Each needs one row for each observation.")
    return next(iter(lengths.values()), 0)


def row_labels(parts: Mapping[str, Any]) -> pd.Index:
    """The index that the inputs, as the user gave them, share; positions if none has an index."""
    n = require_equal_lengths(parts)
    indexes = {role: part.index for role, part in parts.items() if isinstance(part, pd.Series | pd.DataFrame)}
    first = next(iter(indexes), "")
    for role, index in indexes.items():
        if not index.equals(indexes[first]):
            raise InputError(
                f"{first} and {role} have different pandas indexes, so their rows may not match. Align them "
                "with .loc or .reindex, or pass .to_numpy() to match rows by position."
            )
    return indexes.get(first, pd.RangeIndex(n))


def complete_rows(missing: Iterable[tuple[str, np.ndarray]], n: int) -> tuple[np.ndarray, tuple[str, ...]]:
    """Which rows to keep, given each column's name and missing cells, and a note on the others."""
    keep, counts = np.ones(n, bool), {}
    for name, cells in missing:
        if cells.any():
            keep &= ~cells
            counts[name] = int(cells.sum())
    if not counts:
        return keep, ()
    worst = sorted(counts, key=lambda name: -counts[name])
    causes = ", ".join(f"{name}: {counts[name]:,}" for name in worst[:8]) + (", ..." if worst[8:] else "")
    if not keep.any():
        raise InputError(f"Each of the {counted(n, 'row')} has a missing value ({causes}), so none is left.")
    return keep, (f"Dropped {n - keep.sum():,} of {counted(n, 'row')} with missing values ({causes}).",)


def missing_cells(*blocks: NamedColumns) -> Iterable[tuple[str, np.ndarray]]:
    for block in blocks:
        yield from zip(block.names, map(np.isnan, block.values.T), strict=True)


def require_finite(block: NamedColumns, labels: pd.Index) -> None:
    for name, values in zip(block.names, block.values.T, strict=True):
        if len(rows := np.flatnonzero(np.isinf(values))):
            raise InputError(
                f"Column {name!r} is infinite in {counted(len(rows), 'row')}, first in row "
                f"{labels[rows[0]]}. The logarithm of 0 is a common cause. Correct those rows, or set them "
                "to NaN to drop them."
            )


def require_distinct(names: Iterable[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"Duplicate name: {quoted(repeated)}. Every column needs its own name and has one role; "
            "controls are their own instruments already."
        )


def _from_polars(value: Any) -> Any:
    if type(value).__name__ == "LazyFrame":
        value = value.collect()
    if not hasattr(value, "to_pandas"):
        return value
    converted = value.to_pandas()
    if isinstance(converted, pd.Series):
        return _as_stored(converted, value)
    for place, name in enumerate(converted.columns if isinstance(converted, pd.DataFrame) else ()):
        series = converted.iloc[:, place]
        if isinstance(series.dtype, pd.CategoricalDtype) or _may_be_rounded(series):
            converted.isetitem(place, _as_stored(series, value[str(name)]))
    return converted


def _as_stored(series: pd.Series, original: Any) -> pd.Series:
    """Undo what the conversion to pandas did to a Polars or Arrow column."""
    if isinstance(series.dtype, pd.CategoricalDtype) and not series.dtype.ordered:
        # Their categories come in order of appearance, which would let row order choose the base level.
        return series.cat.reorder_categories(series.dtype.categories.sort_values())
    if _may_be_rounded(series):
        cells = original.to_pylist() if hasattr(original, "to_pylist") else original.to_list()
        if types.infer_dtype(cells) == "integer":
            return pd.Series(pd.array(cells), series.index, name=series.name)
    return series


def _may_be_rounded(series: pd.Series) -> bool:
    """pandas turns integers with a gap into floats, which merges long identifiers."""
    return bool(series.dtype == np.float64 and series.hasnans and series.abs().max() >= LARGEST_EXACT)


def _as_table(value: Any, role: str) -> pd.DataFrame:
    value = _from_polars(value)
    if isinstance(value, pd.Series):
        return value.to_frame()
    if isinstance(value, pd.DataFrame | Mapping) or getattr(getattr(value, "dtype", None), "names", None):
        return as_frame(value)
    if isinstance(value, str) or (isinstance(value, list) and value and isinstance(value[0], str)):
        raise InputError(f"{role} must hold numbers, not names. Pass data[names], or use a formula.")
    try:
        array = np.asanyarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        raise InputError(f"{role} must be a rectangular array, but its rows differ in length.") from None
    return pd.DataFrame(_as_matrix(array, role), copy=False)


def _as_matrix(array: Array, role: str) -> Array:
    if array.ndim not in (1, 2):
        raise InputError(f"{role} must have shape (rows,) or (rows, columns), not {array.shape}.")
    return array[:, None] if array.ndim == 1 else array


def _parsed(series: pd.Series) -> tuple[np.ndarray, pd.Series, np.ndarray]:
    """Each row's code (-1 if missing), the distinct cells as text, and their values (NaN for a word)."""
    codes, distinct = pd.factorize(series)
    cells = pd.Series([str(cell).strip() for cell in distinct], dtype=object)
    return codes, cells, np.array([_number(cell) for cell in distinct], dtype=float)


def _number(cell: Any) -> float:
    try:
        # Python reads "1_2" as 12.
        return np.nan if isinstance(cell, str) and "_" in cell else float(cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan
