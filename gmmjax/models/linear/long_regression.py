"""With ``left_out="controls"``, a set's model is the long regression: the others join its controls."""

from dataclasses import replace

import numpy as np

from gmmjax.choices.estimators import first_weight_of
from gmmjax.choices.method import Method
from gmmjax.engine.algebra.linalg import pivot_tolerance
from gmmjax.engine.linear.standardize import Columns
from gmmjax.errors import InputError, Option, counted
from gmmjax.models.base import Names
from gmmjax.models.inputs.collinearity import dependence, triangle_of

LEFT_OUT = ("dropped", "controls")


def require_room(names: Names, nobs: int, n_absorbed: int) -> None:
    needed = len(names.moments) + len(names.controls) + n_absorbed
    if nobs <= needed:
        raise InputError(
            f"Too few rows: {counted(nobs, 'row')} for {needed:,} instruments, controls and absorbed "
            "effects. With ",
            Option("left_out", "controls"),
            " every set holds them all. Use fewer instruments.",
        )


def require_independent(columns: Columns, names: Names) -> None:
    """Every set's regression holds all the candidates, so none of them may be redundant."""
    triangle, m = triangle_of(columns.controls, columns.z), len(names.controls)
    given_controls = triangle[m:, m:]
    redundant = np.diag(given_controls) ** 2 <= pivot_tolerance(triangle.dtype) * (given_controls**2).sum(0)
    if redundant.any():
        j = m + int(redundant.argmax())
        raise InputError(
            f"The instruments are collinear: {dependence(triangle, j, j, names.controls + names.moments)}. "
            "With ",
            Option("left_out", "controls"),
            " every set holds them all, as instruments or as controls. Remove one of them.",
        )


def long_columns(columns: Columns, mask: np.ndarray) -> Columns:
    controls = np.concatenate([columns.controls, columns.z[:, ~mask]], axis=1)
    return columns._replace(z=columns.z[:, mask], controls=controls)


def long_names(names: Names, mask: np.ndarray) -> Names:
    place = (np.cumsum(mask) - 1).tolist()
    groups = (
        (kind, name, tuple(place[i] for i in members if mask[i])) for kind, name, members in names.groups
    )
    return replace(
        names,
        moments=names.of_mask(mask),
        controls=names.controls + names.of_mask(~mask),
        groups=tuple(group for group in groups if group[2]),
    )


def long_method(method: Method, mask: np.ndarray, n_controls: int) -> Method:
    """A first weight of the user's, with its rows in the long regression's order."""
    weight = first_weight_of(method.estimator)
    if isinstance(weight, str) or len(weight) != n_controls + len(mask):
        return method
    order = np.r_[:n_controls, n_controls + np.argsort(mask, kind="stable")]
    reordered = {"first_weight": np.array(weight)[np.ix_(order, order)]}
    return replace(method, estimator=replace(method.estimator, **reordered))
