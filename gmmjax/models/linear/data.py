"""From a user's arrays or formula to the checked, weighted and demeaned columns of a linear model."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from gmmjax.engine.arrays import Array, is_traced
from gmmjax.engine.covariance.layout import Layout
from gmmjax.engine.linear.standardize import Columns
from gmmjax.errors import InputError, counted
from gmmjax.models.base import Names
from gmmjax.models.inputs import columns as read
from gmmjax.models.inputs.absorb import (
    absorb_in_place,
    degrees_of_freedom,
    nested_degrees,
    without_singletons,
)
from gmmjax.models.inputs.centring import require_centred
from gmmjax.models.inputs.columns import NamedColumns
from gmmjax.models.inputs.effects import Effects
from gmmjax.models.inputs.labels import label_notes
from gmmjax.models.inputs.layout import group_codes, layout_by_role
from gmmjax.models.inputs.precision import relative_errors, restore_dependence
from gmmjax.models.inputs.roles import named_column, one_column_each
from gmmjax.models.linear.checks import LEAST_LEFT, check_counts, check_variation, refuse_constant
from gmmjax.models.linear.redundant import without_redundant
from gmmjax.models.source import Source

_PREFIXES = {"y": "y", "endog": "x", "instruments": "z", "exog": "w"}


class LinearData(NamedTuple):
    """The attributes of a ``LinearIV``, where they are described."""

    columns: Columns
    names: Names
    layout: Layout
    effects: Effects | None = None
    n_absorbed: int = 0
    n_nested: int = 0
    notes: tuple[str, ...] = ()
    facts: tuple[tuple[str, str], ...] = ()
    closed_gaps: bool = False
    source: Source | None = None


def from_arrays(arrays: Mapping[str, Any], options: Mapping[str, Any]) -> LinearData:
    """``arrays`` has y, endog, instruments and exog; ``options`` has the keyword arguments."""
    for role in ("y", "endog", "instruments"):
        if arrays[role] is None:
            raise InputError(f"{role} is None. A model needs y, an endogenous regressor and instruments.")
    found = {role: read.as_block(v, role, _PREFIXES[role]) for role, v in arrays.items() if v is not None}
    n, width = found["y"].values.shape
    if width != 1:
        raise InputError(f"y must be one column; its shape is {(n, width)}.")
    own_names = [getattr(arrays["y"], "name", None), *getattr(arrays["y"], "columns", ())]
    if found["y"].names == ("y1",) and "y1" not in own_names:
        found["y"] = found["y"]._replace(names=("y",))
    blocks = [found.get(role, NamedColumns(np.zeros((n, 0)), ())) for role in _PREFIXES]
    given = one_column_each(options, n)
    extras = {
        role: value if is_traced(value) else read.as_series(value, role) for role, value in given.items()
    }
    read.require_equal_lengths({role: block.values for role, block in found.items()} | extras)
    indexed = {role: v for role, v in {**arrays, **given}.items() if isinstance(v, pd.Series | pd.DataFrame)}
    labels = read.row_labels(indexed) if indexed else pd.RangeIndex(n)
    if is_traced([block.values for block in blocks], extras):
        return _traced(blocks, extras)
    keep, extras, notes = _usable_rows(read.missing_cells(*blocks), extras, labels)
    if not keep.all():
        blocks = [NamedColumns(_on_rows(block.values, keep), block.names) for block in blocks]
    return _checked(blocks, _names(blocks), extras, labels, keep, notes)


def from_formula(text: str, data: Any, options: Mapping[str, Any], context: Mapping[str, Any]) -> LinearData:
    from gmmjax.models.formula.factors import Scope
    from gmmjax.models.formula.iv_formula import IVFormula

    frame = read.as_frame(data)
    if not len(frame):
        raise InputError("The data have no rows.")
    given = {
        role: named_column(partial(read.column, frame), frame.columns, value, role)
        if isinstance(value, str)
        else value
        for role, value in one_column_each(options, len(frame)).items()
    }
    extras = {role: read.as_series(value, role) for role, value in given.items()}
    labels = read.row_labels({"data": frame} | given)
    unit, time = (extras[role].set_axis(labels) if role in extras else None for role in ("unit", "time"))
    grouped = "clusters" in extras or bool(_effects(extras))
    formula = IVFormula(text, Scope(frame, context, unit, time, grouped))
    keep, extras, notes = _usable_rows(formula.missing(), extras, labels)
    design = formula.design(keep, [effect.name for effect in _effects(extras)])
    names = _names(design.blocks, design.groups)
    require_centred(design.slopes, LEAST_LEFT)
    droppable = ["Intercept", *design.droppable]
    errors = partial(relative_errors, frame=frame, magnified=formula.scope.rounding_errors())
    checked = _checked(design.blocks, names, extras, labels, keep, notes + design.notes, errors, droppable)
    source = checked.source and replace(
        checked.source, regressors=design.regressors, instruments=design.instruments
    )
    return checked._replace(source=source)


def _on_rows(values: Array, keep: np.ndarray) -> np.ndarray:
    """The kept rows, moved together in place, since the block may fill much of the memory."""
    n, width = int(keep.sum()), values.shape[1]
    packed = np.ravel(values, "F")[: n * width].reshape((n, width), order="F")
    for j in range(width):
        packed[:, j] = values[keep, j]
    return packed


def _effects(extras: Mapping[str, Any]) -> list[Any]:
    return [value for role, value in extras.items() if role.startswith("absorb")]


def _names(blocks: Sequence[NamedColumns], groups: Any = ()) -> Names:
    y, x, z, controls = (block.names for block in blocks)
    return Names(z, x, controls, y[0], groups)


def _usable_rows(
    missing: Iterable[tuple[str, np.ndarray]], extras: Mapping[str, pd.Series], labels: pd.Index
) -> tuple[np.ndarray, dict[str, pd.Series], tuple[str, ...]]:
    """Which rows are complete and have weight, ``extras`` on those rows, and notes on the others."""
    extras = {role: series.set_axis(labels) for role, series in extras.items()}
    if "weights" in extras:
        extras["weights"] = pd.Series(read.numbers(extras["weights"]), labels, name=extras["weights"].name)
    gaps = [*missing, *((series.name, read.is_missing(series)) for series in extras.values())]
    keep, notes = read.complete_rows(gaps, len(labels))
    if "weights" in extras:
        weights = extras["weights"].to_numpy()
        if (bad := keep & ((weights < 0) | np.isinf(weights))).any():
            row = bad.argmax()
            raise InputError(
                f"weights must be finite and not negative, but row {labels[row]} has {weights[row]:g}."
            )
        if (idle := keep & (weights == 0)).any():
            keep, notes = keep & ~idle, (*notes, f"Dropped {counted(idle.sum(), 'row')} with a weight of 0.")
            if not keep.any():
                raise InputError("Every weight is 0, so no row is left.")
    if effects := _effects(extras):
        rows = np.flatnonzero(keep)
        shared = rows[_shared_rows([effect.iloc[rows] for effect in effects])]
        if alone := len(rows) - len(shared):
            keep = np.isin(np.arange(len(keep)), shared)
            notes += (f"Dropped {counted(alone, 'singleton row')}, which the absorbed effects fit exactly.",)
    return keep, {role: series[keep] for role, series in extras.items()}, notes


def _shared_rows(effects: Sequence[Any]) -> np.ndarray:
    """Singletons say nothing of the coefficients, but would count as rows and clusters."""
    rows = without_singletons([group_codes(effect, "absorb")[0] for effect in effects])
    if not len(rows):
        raise InputError(
            "Too few rows: each is alone in a level of the absorbed effects, which fit it exactly. Absorb "
            "coarser effects."
        )
    return rows


def _nested(codes: Sequence[np.ndarray], layout: Layout, n_absorbed: int) -> Any:
    second = layout.second_way[0].clusters if layout.second_way else None
    return nested_degrees(codes, layout.clusters, n_absorbed, second)


def _checked(
    blocks: Sequence[NamedColumns],
    names: Names,
    extras: Mapping[str, pd.Series],
    labels: pd.Index,
    keep: np.ndarray,
    notes: tuple[str, ...],
    errors_of: Callable[[Sequence[NamedColumns]], dict[str, float]] = relative_errors,
    droppable: Collection[str] = (),
) -> LinearData:
    """Check, weight and demean real data. The blocks are our own copies, and are changed in place.

    The ``droppable`` controls are left out if the others span them.
    """
    n, labels, facts = int(keep.sum()), labels[keep], {}
    check_counts(names, n)
    for block in blocks:
        read.require_finite(block, labels)
    constants = check_variation(blocks)
    regressors = (pair for b in (blocks[3], blocks[1]) for pair in zip(b.names, b.values.T, strict=True))
    require_centred(regressors, LEAST_LEFT)
    shares = errors_of(blocks)
    for role, series in extras.items():
        notes += label_notes(series) if role not in ("weights", "time") else ()
    layout, time_notes = layout_by_role(extras)
    scale, raw_y = np.ones(n), np.array(blocks[0].values[:, 0])
    if "weights" in extras:
        weights = extras["weights"].to_numpy() / extras["weights"].max()
        scale, facts["Weights"] = np.sqrt(weights / weights.mean()), extras["weights"].name
        for block in blocks:
            block.values[:] *= scale[:, None]

    rounding = dict(zip(shares, _lengths(blocks) * [*shares.values()], strict=True))

    kept, n_absorbed, n_nested = None, 0, 0
    if effects := _effects(extras):
        codes = [group_codes(effect, "absorb")[0] for effect in effects]
        n_absorbed, exact = degrees_of_freedom(codes)
        check_counts(names, n, n_absorbed)
        _absorb(blocks, codes, scale, [*rounding.values()], {*names.moments, *droppable})
        kept = Effects.of(codes, scale)
        facts["Absorbed"] = f"{', '.join(e.name for e in effects)} ({counted(n_absorbed, 'effect')})"
        notes += ("The count of absorbed effects is an upper bound: some may be redundant.",) * (not exact)
        n_nested = _nested(codes, layout, n_absorbed)

    for block in blocks[1:3]:
        restore_dependence(blocks[3], block, rounding)
    y, *others = (block.values for block in blocks)
    columns, names, left_out = without_redundant(Columns(y[:, 0], *others), names, droppable, bool(effects))
    for name in (name for name in constants if name in names.moments):
        refuse_constant("instrument", name)
    closed = "time" not in extras and bool(np.ptp(np.flatnonzero(keep)) >= n)
    notes += time_notes + left_out
    source = Source(labels, raw_y, scale)
    return LinearData(
        columns, names, layout, kept, n_absorbed, n_nested, notes, (*facts.items(),), closed, source
    )


def _lengths(blocks: Sequence[NamedColumns]) -> np.ndarray:
    return np.sqrt(np.concatenate([np.einsum("ij,ij->j", b.values, b.values) for b in blocks]))


def _absorb(
    blocks: Sequence[NamedColumns],
    codes: Sequence[np.ndarray],
    scale: np.ndarray,
    rounding: Sequence[float],
    droppable: Collection[str],
) -> None:
    """A ``droppable`` column that the effects span becomes exactly 0; any other is an error."""
    before = _lengths(blocks)
    absorb_in_place([np.asarray(block.values) for block in blocks], codes, scale)
    lost = _lengths(blocks) <= np.maximum(LEAST_LEFT * before, rounding)
    every = [pair for block in blocks for pair in zip(block.names, np.asarray(block.values).T, strict=True)]
    for name, values in compress(every, lost):
        if name in droppable:
            values[:] = 0
            continue
        raise InputError(
            f"Column {name!r} is collinear with the absorbed effects: nothing is left of it once they are "
            "taken out. Remove it, or absorb fewer effects. The effects already hold an intercept."
        )


def _traced(blocks: Sequence[NamedColumns], extras: Mapping[str, Any]) -> LinearData:
    """Finish a study's draw. Its values are unknown, so only shapes are checked."""
    names, effects = _names(blocks), _effects(extras)
    values: Array = jnp.concatenate([block.values for block in blocks], axis=1, dtype=float)
    if is_traced(effects):
        raise InputError(
            "absorb fixes array shapes, so it cannot be traced. Build it with NumPy, not jax.numpy."
        )
    if effects and len(rows := _shared_rows(effects)) < len(values):
        extras = {role: v[rows] if is_traced(v) else v.iloc[rows] for role, v in extras.items()}
        values, effects = values[rows], _effects(extras)
    kept, n_absorbed, n_nested, scale = None, 0, 0, jnp.ones(len(values))
    layout, _ = layout_by_role(extras)
    if "weights" in extras:
        weights = read.as_block(extras["weights"], "weights", "").values
        if weights.shape[1] != 1:
            raise InputError(f"weights must be one column; its shape is {weights.shape}.")
        scale = jnp.sqrt(weights[:, 0] / weights.mean())
        values = values * scale[:, None]
    if effects:
        codes = [group_codes(effect, "absorb")[0] for effect in effects]
        kept, n_absorbed = Effects.of(codes, scale), degrees_of_freedom(codes)[0]
        n_nested = _nested(codes, layout, n_absorbed)
        if is_traced(n_nested):
            layout, n_nested = replace(layout, n_nested=n_nested), 0
        values = kept.removed_from(values)
    check_counts(names, len(values), n_absorbed)
    return LinearData(split_columns(values, names), names, layout, kept, n_absorbed, n_nested)


def split_columns(values: Any, names: Names) -> Columns:
    """From ``[y X Z controls]``."""
    p, k = len(names.params), len(names.moments)
    return Columns(values[:, 0], values[:, 1 : 1 + p], values[:, 1 + p : 1 + p + k], values[:, 1 + p + k :])
