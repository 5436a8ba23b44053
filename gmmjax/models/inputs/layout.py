"""From cluster labels and dates to the codes that the covariances use."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from pandas.api import types

from gmmjax.engine.arrays import is_traced
from gmmjax.engine.covariance.layout import Layout
from gmmjax.errors import InputError, Option, counted
from gmmjax.models.inputs.columns import as_series, is_text, looks_numeric, numbers
from gmmjax.models.inputs.roles import SECOND_WAY

#: HAC fills the gaps with zeros, so time may span at most this many periods for each row.
MOST_PERIODS_PER_ROW = 100


def layout_of(
    clusters: Any, time: Any, unit: Any = None, second_way: Any = None
) -> tuple[Layout, tuple[str, ...]]:
    """The layout of rows that have no missing value, and notes on how it was read.

    Any argument may be ``None``, and all but ``time`` may be traced.
    """
    layout = Layout() if clusters is None else _clustered(clusters)
    if second_way is not None:
        second = _clustered(second_way)
        assert layout.clusters is not None
        assert second.clusters is not None
        cells = layout.clusters.astype(np.int64) * second.n_clusters + second.clusters
        layout = replace(layout, second_way=(second, _clustered(cells)))
    if unit is not None:
        layout = replace(layout, units=group_codes(unit, "unit")[0])
    if time is None:
        return layout, ()
    if is_traced(time):
        raise InputError(
            "time fixes array shapes, so it cannot be traced. Build it with NumPy, not jax.numpy."
        )
    time = as_series(time, "time")
    periods, step = periods_of(time)
    if not is_traced(unit):
        require_one_row_each(time, periods, None if unit is None else as_series(unit, "unit"))
    span, filled = int(periods.max()) + 1, len(np.unique(periods))
    if span > MOST_PERIODS_PER_ROW * len(time):
        raise InputError(
            f"time is too irregular: {counted(len(time), 'row')} span {span:,} periods, and the limit is "
            f"{MOST_PERIODS_PER_ROW} periods a row. Pass period numbers, or time.rank() to ignore the gaps."
        )
    note = f"Time has gaps: {span - filled:,} of {span:,} periods of {step} have no row. HAC lags count them."
    return replace(layout, periods=periods.astype(np.int32), n_periods=span), (note,) * (span > filled)


def layout_by_role(columns: Mapping[str, Any]) -> tuple[Layout, tuple[str, ...]]:
    """``layout_of`` the columns that ``one_column_each`` gives."""
    return layout_of(*map(columns.get, ("clusters", "time", "unit", SECOND_WAY)))


def _clustered(labels: Any) -> Layout:
    codes, count = group_codes(labels, "clusters")
    if count == 1:
        raise InputError("Every row is in the same cluster. A clustered covariance needs several.")
    return Layout(clusters=codes, n_clusters=count, counted=not is_traced(codes))


def group_codes(labels: Any, role: str) -> tuple[Any, int]:
    """Codes from 0 and their number. For traced labels the number is a bound: the number of rows."""
    if is_traced(labels):
        if jnp.ndim(labels) != 1:
            raise InputError(f"{role} must be one column; its shape is {jnp.shape(labels)}.")
        return jnp.unique(labels, return_inverse=True, size=len(labels))[1].astype(jnp.int32), len(labels)
    codes, distinct = pd.factorize(as_series(labels, role))
    if (codes < 0).any():
        raise InputError(f"{role} has missing values, and a study cannot drop rows.")
    return codes.astype(np.int32), len(distinct)


def periods_of(time: pd.Series) -> tuple[np.ndarray, str]:
    """Each row's period from 0, with gaps counted, and the length of a period in words."""
    codes, distinct = pd.factorize(_typed(time))
    if (codes < 0).any():
        raise InputError("time has missing values. Drop those rows first.")
    ticks, unit = _ticks(pd.Series(distinct, name=time.name))
    ticks = ticks - ticks.min()
    step = max(int(np.gcd.reduce(ticks)), 1)
    return (ticks // step)[codes], counted(step, unit)


def require_one_row_each(time: pd.Series, periods: np.ndarray, unit: pd.Series | None) -> None:
    """A period has one row, or in a panel one for each unit."""
    units = 0 if unit is None else pd.factorize(unit)[0]
    repeats = pd.DataFrame({"period": periods, "unit": units}).duplicated().to_numpy()
    if not repeats.any():
        return
    row = int(repeats.argmax())
    again = f"{time.iloc[row]} occurs more than once"
    if unit is None:
        raise InputError(
            f"time must identify the rows, but {again} (again in row {time.index[row]}). For a panel, give ",
            Option("unit"),
            " too.",
        )
    raise InputError(
        f"unit and time must identify the rows, but {again} in unit {unit.iloc[row]} (again in row "
        f"{time.index[row]}). Remove the repeated rows, or name a finer unit."
    )


def _typed(time: pd.Series) -> pd.Series:
    """Numbers, timestamps or periods, however they were stored."""
    if isinstance(time.dtype, pd.CategoricalDtype):
        time = time.astype(time.dtype.categories.dtype)
    if isinstance(time.dtype, pd.ArrowDtype):
        time = time.astype(object).infer_objects()
    if not is_text(time):
        return time
    if looks_numeric(time) and str(time.iloc[0]).count(".") < 2:  # 01.02.2020 is a date
        return pd.Series(numbers(time), time.index)
    text = time.astype(str).str.strip().str.upper()
    try:
        if text.str.fullmatch(r"\d{4}[- ]?Q[1-4]").all():
            return pd.Series(pd.PeriodIndex(text.str.replace(r"[- ]", "", regex=True), freq="Q"), time.index)
        return pd.to_datetime(text.str.replace(r"^(\d{4})M", r"\1-", regex=True), format="ISO8601")
    except ValueError:
        raise InputError(
            f"time holds text such as {time.iloc[0]!r}, which is not all dates like 2020-03-31, 2020-03 or "
            "2020Q1. Write the year first, convert it with pandas.to_datetime, or pass period numbers."
        ) from None


def _ticks(time: pd.Series) -> tuple[np.ndarray, str]:
    """Whole numbers that grow evenly with time, and their unit."""
    if isinstance(time.dtype, pd.PeriodDtype):
        return time.array.asi8, "period"
    if types.is_datetime64_any_dtype(time.dtype):
        return _calendar_ticks(time)
    if types.is_timedelta64_dtype(time.dtype):
        return time.array.asi8, time.dt.unit
    if types.is_integer_dtype(time.dtype):
        return time.to_numpy(dtype=np.int64), "unit"
    values = numbers(time)
    if not (np.abs(values) < 2**62).all():
        raise InputError("time must be finite in every row.")
    if (values == np.round(values)).all() or len(values) == 1:
        return values.astype(np.int64), "unit"
    # Fractions such as 1990.083 for a month are rounded, so steps are counted from one row to the next.
    order = np.argsort(values)
    gaps = np.diff(values[order])
    steps = gaps / gaps[gaps < 1.5 * gaps.min()].mean()
    if np.abs(steps - np.round(steps)).max() > 0.15:
        raise InputError("time does not move in equal steps. Pass whole period numbers, or dates.")
    return np.append(0, np.round(steps).cumsum()).astype(np.int64)[np.argsort(order)], "step"


def _calendar_ticks(time: pd.Series) -> tuple[np.ndarray, str]:
    """The coarsest of months, weeks, weekdays and days that fits the dates; else the clock's own ticks."""
    days = time.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
    gaps = np.diff(np.sort(days)).astype(np.int64)
    if not len(gaps) or gaps.min() == 0:
        return time.array.asi8, time.dt.unit
    if np.gcd.reduce(gaps) == gaps.min() > 7:  # an exact step, such as ten days, that weeks would distort
        return days.astype(np.int64), "day"
    months = days.astype("datetime64[M]").astype(np.int64)
    weeks = (days.astype(np.int64) + 3) // 7
    if gaps.min() >= 25 and len(np.unique(months)) == len(days):
        return months, "month"
    if np.median(gaps) >= 7 and len(np.unique(weeks)) == len(days):
        return weeks, "week"
    if np.is_busday(days).all():
        return np.busday_count(days.min(), days), "weekday"
    return days.astype(np.int64), "day"
