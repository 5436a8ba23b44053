"""A nonlinear model's rows: what its function reads, with incomplete rows dropped once."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from gmmjax.engine.arrays import Array, is_traced
from gmmjax.engine.covariance.layout import Layout
from gmmjax.engine.runtime.devices import run_once
from gmmjax.errors import InputError, counted, quoted
from gmmjax.models.inputs import columns
from gmmjax.models.inputs.columns import NamedColumns
from gmmjax.models.inputs.labels import label_notes
from gmmjax.models.inputs.layout import layout_by_role
from gmmjax.models.inputs.roles import named_column, one_column_each
from gmmjax.models.nonlinear.function_data import AbsentColumnError, UserData
from gmmjax.models.nonlinear.instruments import named_instruments
from gmmjax.models.nonlinear.user_function import Trace, UserFunction


class FunctionRows(NamedTuple):
    function: UserFunction
    data: tuple[Array, ...]
    instruments: NamedColumns | None
    layout: Layout
    trace: Trace
    notes: tuple[str, ...]
    #: Whether each row of the result depends on that row of the data alone, as far as a check can tell.
    row_wise: bool = True
    #: Whether rows were dropped between others, with no time column to mark the place.
    closed_gaps: bool = False
    #: The index of the rows in use; ``None`` for traced data.
    labels: pd.Index | None = None


def read_rows(function: UserFunction, source: UserData, start: Array, extras: dict[str, Any]) -> FunctionRows:
    """``extras`` are the instruments, clusters, unit and time, as arrays or as names of columns."""
    function, parts, trace = _columns_read(function, source, start)
    given = one_column_each(extras, trace.shape[0] if trace.shape else 0)
    extras = {role: _by_name(source, role, value) for role, value in given.items() if role != "instruments"}
    read_as: tuple[str, ...] = ()
    if "instruments" in given:
        named, read_as = named_instruments(given["instruments"], source, extras)
        extras = {"instruments": named} | extras
    instruments = (
        columns.as_block(extras["instruments"], "instruments", "z") if "instruments" in extras else None
    )
    labels = {
        role: value if is_traced(value) else columns.as_series(value, role)
        for role, value in extras.items()
        if role != "instruments"
    }
    rows = {name: source.part(name) for name, (values, _) in parts.items() if values.ndim}
    sized = rows | {
        role: labels[role] if instruments is None or role in labels else instruments.values for role in extras
    }
    function.require_shape(trace.shape, columns.require_equal_lengths(sized) if sized else None)

    if trace.closes_over_tracers or is_traced(
        start, [values for values, _ in parts.values()], instruments, labels
    ):
        data = tuple(values.astype(kind) for values, kind in parts.values())
        function.require_indexes_in_range(data)
        layout, notes = layout_by_role(labels)
        return FunctionRows(function, data, instruments, layout, trace, notes)

    function.require_float64(trace)
    indexed = {role: value for role, value in extras.items() if isinstance(value, pd.Series | pd.DataFrame)}
    index = columns.row_labels(sized | indexed) if sized else pd.RangeIndex(trace.shape[0])
    blocks = [_as_block(name, parts[name][0]) for name in rows] + (
        [] if instruments is None else [instruments]
    )
    missing: dict[str, Any] = {}
    for name, cells in (
        *columns.missing_cells(*blocks),
        *((str(s.name), columns.is_missing(s)) for s in labels.values()),
    ):
        missing[name] = cells | missing.get(name, False)
    keep, notes = columns.complete_rows(missing.items(), len(index))
    for block in blocks:
        columns.require_finite(NamedColumns(block.values[keep], block.names), index[keep])

    data = tuple(source.typed(name, values, kind, keep) for name, (values, kind) in parts.items())
    if not keep.all():
        trace = _trace_on_fewer_rows(function, start, data, int(keep.sum()))
        instruments = instruments and NamedColumns(instruments.values[keep], instruments.names)
    function.require_indexes_in_range(data)
    layout, more = layout_by_role({role: series[keep] for role, series in labels.items()})
    notes += tuple(note for role in labels if role != "time" for note in label_notes(labels[role][keep]))
    row_wise = _check_start(function, start, data, index[keep])
    closed_gaps = "time" not in labels and bool((np.diff(np.flatnonzero(keep)) > 1).any())
    return FunctionRows(
        function, data, instruments, layout, trace, notes + read_as + more, row_wise, closed_gaps, index[keep]
    )


def _columns_read(
    function: UserFunction, source: UserData, start: Array
) -> tuple[UserFunction, dict[str, tuple[Array, Any]], Trace]:
    """Trace the function on every numeric column, to learn which ones it reads."""
    shapes: dict[str, Any] = {name: source.shape(name) for name in source.plain_numbers()}
    while True:
        try:
            trace = replace(function, columns=tuple(shapes)).trace(start, tuple(shapes.values()))
            break
        except AbsentColumnError as error:
            name = error.args[0]
        source.part(name)
        shapes[name] = source.shape(name)
    read = tuple(name for name in shapes if name in trace.reads or source.packing is not None)
    function = replace(function, columns=read)
    floats = _as_floats(function, start, {name: shapes[name] for name in read})
    return function, {name: source.array(name, name in floats) for name in read}, trace


def _as_floats(function: UserFunction, start: Array, shapes: dict[str, Any]) -> set[str]:
    """Which columns can be handed over as floats, in which no power overflows and truth values add up.

    JAX refuses a float as an index or in logic, so a column that serves there keeps its type.
    """

    def runs(floats: set[str]) -> bool:
        data: list[Any] = [
            jax.ShapeDtypeStruct(s.shape, float) if name in floats else s for name, s in shapes.items()
        ]
        try:
            with warnings.catch_warnings(action="error"):
                function.trace(start, tuple(data))
        except Exception:
            return False
        return True

    whole = [name for name, shape in shapes.items() if shape.dtype.kind in "biu"]
    floats = set(whole)
    if floats and not runs(floats):
        floats = set()
        for name in whole if whole[1:] else ():
            floats |= {name} if runs(floats | {name}) else set()
    return floats


def _by_name(source: UserData, role: str, value: Any) -> Any:
    return named_column(source.part, source.parts, value, role) if isinstance(value, str) else value


def _as_block(name: str, values: Array) -> NamedColumns:
    matrix = values.reshape(len(values), -1)
    return NamedColumns(matrix, (name,) * matrix.shape[1])


def _trace_on_fewer_rows(function: UserFunction, start: Array, data: tuple[Array, ...], n_rows: int) -> Trace:
    try:
        trace = function.trace(start, data)
        function.require_shape(trace.shape, n_rows)
    except InputError as error:
        raise InputError(
            f"{function.title} fails once the rows with missing values are dropped. It probably reads a "
            "column from outside: pass every column in data, so that all lose the same rows."
        ) from error
    return trace


@dataclass(frozen=True)
class _AtStart:
    function: UserFunction
    fast_compile = True

    def __call__(self, shared: tuple[Array, tuple[Array, ...]], task: None) -> tuple[Array, Array, Array]:
        start, data = shared
        values, derivative = jax.linearize(lambda theta: self.function(theta, data) * 1.0, start)
        smooth = jax.lax.map(lambda along: jnp.isfinite(derivative(along)).all(1), jnp.eye(len(start)))
        backwards = self.function(start, tuple(part[::-1] if part.ndim else part for part in data))
        return values, smooth, backwards[::-1]


def _check_start(function: UserFunction, start: Array, data: tuple[Array, ...], index: pd.Index) -> bool:
    """Raise unless values and derivatives are finite at ``start``; return ``FunctionRows.row_wise``."""
    values, smooth, backwards = run_once(_AtStart(function), (start, data))
    names = function.structure.names

    def where(rows: np.ndarray) -> str:
        count = counted(int(rows.sum()), "row")
        return f"at start in {count} of {len(rows):,}, first in row {index[rows.argmax()]}"

    if (rows := ~np.isfinite(values).all(1)).any():
        raise InputError(
            f"{function.title} is {'NaN' if np.isnan(values).any() else 'infinite'} {where(rows)}. Look for "
            "a logarithm, root or power of a negative number, a division by 0 or an overflow. Change start "
            "so that every row is finite; bounds= can then keep the search there."
        )
    if not smooth.all():
        culprits = quoted(name for name, finite in zip(names, smooth.all(1), strict=True) if not finite)
        raise InputError(
            f"{function.title} has no finite derivative in {culprits} {where(~smooth.all(0))}. Change start, "
            "or keep roots, powers and logarithms away from 0."
        )
    return bool((np.abs(values - backwards) <= 1e-8 * np.abs(values).max(0)).all())
