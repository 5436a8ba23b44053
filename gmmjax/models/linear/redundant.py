"""Leave out, with a note, the columns that add nothing to a linear model."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from gmmjax.engine.algebra.linalg import pivot_tolerance
from gmmjax.engine.algebra.streamed import Tall
from gmmjax.engine.arrays import Array
from gmmjax.engine.linear.standardize import Columns
from gmmjax.errors import InputError, counted, quoted
from gmmjax.models.base import Names
from gmmjax.models.inputs.collinearity import triangle_of
from gmmjax.models.linear.checks import LEAST_LEFT, check_rank, plainly_independent


def without_redundant(
    columns: Columns, names: Names, droppable: Collection[str] = (), absorbed: bool = False
) -> tuple[Columns, Names, tuple[str, ...]]:
    """Leave out the instruments that the controls span, and the ``droppable`` controls that the others do.

    Any other collinearity among the regressors is an error. A column that absorbed effects span must be 0.
    """
    if plainly_independent(columns):
        return columns, names, ()
    m, p = len(names.controls), len(names.params)
    triangle = triangle_of(columns.controls, columns.x, columns.z)
    lengths, optional = np.linalg.norm(triangle, axis=0), np.isin(names.controls, list(droppable))
    order = np.argsort(optional, kind="stable")
    independent, basis = independent_columns(triangle[:, order], LEAST_LEFT)
    controls = independent[np.argsort(order)] | ~optional
    z = triangle[:, m + p :]
    instruments = np.linalg.norm(z - basis @ (basis.T @ z), axis=0) > LEAST_LEFT * lengths[m + p :]

    spanning, notes = "the controls" + " and absorbed effects" * absorbed, []
    if lost := _where(names.controls, ~controls):
        others = spanning.replace("the", "the other")
        notes.append(f"Left out {counted(len(lost), 'control')} that {others} span: {quoted(lost)}.")
    if lost := _where(names.moments, ~instruments):
        what = f"{counted(len(lost), 'instrument')} that {spanning} span: {quoted(lost)}."
        notes.append(f"Left out {what}")
        if instruments.sum() < p:
            raise InputError(
                f"The model is under-identified: {counted(instruments.sum(), 'instrument')} for "
                f"{counted(p, 'endogenous regressor')}, after leaving out {what} Add an instrument that "
                f"varies given {spanning}."
            )
    names = replace(_with_moments(names, instruments), controls=_where(names.controls, controls))
    check_rank(
        Columns(columns.y, triangle[:, m : m + p], z[:, instruments], triangle[:, :m][:, controls]), names
    )
    kept = columns._replace(z=_packed(columns.z, instruments), controls=_packed(columns.controls, controls))
    return kept, names, tuple(notes)


def independent_instruments(z: Tall, names: Names) -> tuple[np.ndarray, str]:
    """Which of the partialled instruments ``z`` the earlier ones do not span, and a note on the rest."""
    triangle = triangle_of(z)
    mask = independent_columns(triangle, pivot_tolerance(triangle.dtype) ** 0.5)[0]
    lost = _where(names.moments, ~mask)
    return (
        mask,
        f"This fit leaves out {counted(len(lost), 'instrument')} that the others span: {quoted(lost)}.",
    )


def independent_columns(matrix: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Which columns keep more than this share of their length, given those before; and a basis of them."""
    kept, basis, rank = np.zeros(matrix.shape[1], bool), np.zeros(matrix.shape, order="F"), 0
    for j, column in enumerate(matrix.T):
        left = column
        for _ in range(2):  # the second round removes the rounding error of the first
            left = left - basis[:, :rank] @ (basis[:, :rank].T @ left)
        if (length := np.linalg.norm(left)) > tolerance * np.linalg.norm(column):
            kept[j], basis[:, rank], rank = True, left / length, rank + 1
    return kept, basis[:, :rank]


def _where(names: Iterable[str], mask: np.ndarray) -> tuple[str, ...]:
    return tuple(name for name, chosen in zip(names, mask, strict=True) if chosen)


def _with_moments(names: Names, kept: np.ndarray) -> Names:
    """The name of a moment that is left out stays known, and stands for no moment."""
    moved = np.cumsum(kept) - 1
    groups = {
        (kind, name): tuple(int(moved[i]) for i in positions if kept[i])
        for kind, name, positions in names.groups
    }
    groups = {("term", name): () for name in _where(names.moments, ~kept)} | groups
    return replace(
        names,
        moments=_where(names.moments, kept),
        groups=tuple((*key, positions) for key, positions in groups.items()),
    )


def _packed(values: Array, kept: np.ndarray) -> np.ndarray:
    """The kept columns, moved to the front in place, since the block may fill much of the memory."""
    block = np.asarray(values)
    for new, old in enumerate(np.flatnonzero(kept)):
        if new != old:
            block[:, new] = block[:, old]
    return block[:, : kept.sum()]
