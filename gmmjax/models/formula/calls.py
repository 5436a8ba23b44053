"""Call a function on columns, so that its arithmetic is in float64 and a missing value stays missing."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmmjax.models.formula.rows import Rows, as_float, kind_of, unwrapped, without_mask
from gmmjax.models.inputs.columns import LARGEST_EXACT

#: NumPy's and pandas' functions that find gaps or fill them. So do nansum, nan_to_num and their kin.
_FOR_GAPS = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fillna", "ffill", "bfill", "interpolate"),
    *("combine_first", "fmax", "fmin"),
}
#: These keep a gap a gap, if perhaps in another row.
_KEEP_GAPS = {"replace", "shift", "roll", "groupby", "rolling", "expanding", "ewm"}
#: These set columns side by side. A gap stays in its own cell, so that np.nanmean can pass over it.
_STACK = {"column_stack", "stack", "concat", "DataFrame"}
#: These only compare or move values, so they get them in the type that stores them.
_KEEP_TYPES = {"isin", "between", "eq", "ne", "lt", "le", "gt", "ge", "fillna", "shift", "map", "hashed"}


@dataclass(frozen=True)
class Stateful:
    """A transform such as ``scale`` or ``bs``, and what it has learned from the sample."""

    transform: Callable[..., Any]
    state: dict[str, Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.transform(*args, _state=self.state, **kwargs)


class Caller:
    """In a call, ``name`` is that of a library's function, and empty for the user's own."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        #: Whether a function of the user's gave a value where its input had none, and that was set aside.
        self.overruled = False

    def __call__(self, function: Callable[..., Any], name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        def typed(args: Any, kwargs: dict[str, Any]) -> Any:
            return function(*args, **kwargs) if name in _KEEP_TYPES else _in_float64(function, args, kwargs)

        rows, arguments = self.rows, (args, kwargs)
        if name in _KEEP_GAPS | _STACK or "fill_value" in kwargs or _deals_with_gaps(function, name):
            keeps_mask = name in ("fillna", "shift") and kind_of(args[0]) == "i" and _is_long(args[0])
            return typed(*(arguments if keeps_mask else rows.map(without_mask, arguments)))
        if name in ("where", "mask", "select") and len(args) + len(kwargs) > 1:
            return self._chosen(function, name, args, kwargs)
        # A gap in a frame's other columns says nothing of the columns that the function reads.
        missing = rows.missing([part for part in rows.columns_in(arguments) if not hasattr(part, "columns")])
        is_row_wise = isinstance(function, np.ufunc | Stateful)
        if is_row_wise or name in _KEEP_TYPES - {"map"} or name == "astype" or not missing.any():
            return rows.on_known(typed, arguments, missing)
        return self._with_gaps(typed, arguments, missing, is_own=not name)

    def _with_gaps(
        self, function: Callable[..., Any], arguments: Any, missing: np.ndarray, is_own: bool
    ) -> Any:
        """Run the function with the incomplete rows and without them, to see whether it mixes rows."""
        rows = self.rows
        try:
            whole = function(*rows.map(without_mask, arguments))
        except Exception:
            return rows.on_known(function, arguments, missing)
        is_column, gaps = bool(rows.columns_in(whole)), rows.missing(whole)
        if gaps.all() if is_column else kind_of(whole) == "f" and np.all(pd.isna(whole)):
            return rows.on_known(function, arguments, missing)  # one gap spoils a mean
        if not is_column:
            return whole
        with suppress(Exception):
            known = rows.on_known(function, arguments, missing)
            if _same(rows.only(~missing, whole), rows.only(~missing, known)):
                self.overruled |= is_own and bool((missing & ~gaps).any())
                return known
            if gaps.any():
                return whole  # it moves the gaps, as a shift does
            if not is_own:
                return known  # it took the gaps for values, as a rank or a count may
        self.overruled |= is_own and bool((missing & ~gaps).any())
        return rows.blanked(missing, whole)

    def _chosen(self, function: Callable[..., Any], name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        """``np.where`` and its kin: a row is missing if its condition is, or the value that it picks."""
        rows, place = self.rows, 0 if function in (np.where, np.select) else 1
        if len(args) <= place:
            raise ValueError(f"give {name} its condition first, without a keyword.")

        def choose(values: Callable[[Any], Any]) -> Any:
            parts = [values(part) for part in args]
            parts[place] = rows.map(lambda test: np.nan_to_num(np.asarray(as_float(test))) != 0, args[place])
            return function(*parts, **{key: values(part) for key, part in kwargs.items()})

        def gaps(value: Any) -> Any:
            return [*map(gaps, value)] if isinstance(value, list | tuple) else pd.Series(rows.missing(value))

        def filled(column: Any) -> Any:
            if kind_of(column) == "i" and _is_long(column):
                return without_mask(column.fillna(0)) if isinstance(column, pd.Series) else column
            return without_mask(column)

        picked = np.asarray(choose(gaps) == 1)
        return rows.blanked(rows.missing(args[place]) | picked, choose(lambda part: rows.map(filled, part)))


def _deals_with_gaps(function: Callable[..., Any], name: str) -> bool:
    """A function of the user's does so if it calls one that does."""
    if name:
        return name in _FOR_GAPS or name.startswith("nan")
    return bool({*_FOR_GAPS, "nan_to_num"} & {*getattr(getattr(function, "__code__", None), "co_names", ())})


def _is_long(column: Any) -> bool:
    return bool(np.any(np.abs(as_float(column)) >= LARGEST_EXACT))


def _in_float64(function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    """A function that needs whole numbers, as an index does, refuses floats and is then given them."""

    def call(kinds: str) -> Any:
        def converted(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(converted, value))
            is_array = isinstance(value, pd.Series | np.ndarray) and type(value) is type(unwrapped(value))
            return as_float(value) if is_array and kind_of(value) in kinds else value

        return function(*converted(args), **{key: converted(value) for key, value in kwargs.items()})

    parts = [
        part for value in (*args, *kwargs.values()) for part in (value if type(value) is list else [value])
    ]
    parts = [part for part in parts if isinstance(part, pd.Series | np.ndarray)]
    is_ufunc = isinstance(function, np.ufunc)
    has_identifiers = any(kind_of(part) == "i" and _is_long(part) for part in parts)
    has_truths = any(kind_of(part) == "b" for part in parts)
    try:
        result = call("bif" if is_ufunc else "if")
    except Exception:
        result = call("f")
    else:
        if has_identifiers:
            with suppress(Exception):
                exact = call("f")
                # Sizes that agree show that nothing overflowed.
                if _same(exact, result, slack=1e-9) or kind_of(exact) != "i" or not _is_long(result):
                    return exact
    if has_truths and not is_ufunc:
        counted = result
        with suppress(Exception):
            counted = call("bif")
        if kind_of(result) in "bif" and not _same(result, counted):
            if kind_of(result) != "b":
                raise ValueError(
                    "it treats True and False otherwise than 1 and 0: their sum, for one, is True. Multiply "
                    "them by 1 first, or make the result a column of the data."
                )
            return counted
    return result


def _same(one: Any, other: Any, slack: float = 1e-12) -> bool:
    one, other = (np.asarray(as_float(unwrapped(value))) for value in (one, other))
    if one.shape != other.shape:
        return False
    if one.dtype == other.dtype == float:
        return bool(np.allclose(one, other, rtol=slack, atol=0, equal_nan=True))
    return bool(pd.Series(one.ravel()).equals(pd.Series(other.ravel())))
