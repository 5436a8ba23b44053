"""What a linear model's columns must satisfy before any set is fitted."""

from collections.abc import Sequence

import numpy as np

from gmmjax.engine.algebra.linalg import pivot_tolerance
from gmmjax.engine.linear.standardize import Columns
from gmmjax.errors import InputError, Message, Spelled, counted, quoted
from gmmjax.models.base import Names
from gmmjax.models.inputs.collinearity import dependence, triangle_of
from gmmjax.models.inputs.columns import NamedColumns, require_distinct

#: A residual shorter than this share of its column is rounding error.
LEAST_LEFT = 1e-9
#: Beyond these, squares and their sums leave the range of float64.
_SMALLEST, _LARGEST = 1e-100, 1e100


def check_counts(names: Names, nobs: int, n_absorbed: int = 0) -> None:
    require_distinct((names.dependent, *names.controls, *names.params, *names.moments))
    if not names.params:
        raise InputError("The model has no endogenous regressor, so there is nothing for instruments to do.")
    require_enough_instruments(len(names.moments), names.params)
    # The candidates may outnumber the rows, as long as some of their sets do not.
    require_enough_rows(len(names.params), names, nobs, n_absorbed)


def require_enough_rows(k: int, names: Names, nobs: int, n_absorbed: int) -> None:
    """With as many instruments as the rows left by the controls, 2SLS would be OLS."""
    m = len(names.controls)
    if nobs <= k + m + n_absorbed:
        absorbed = f" and {counted(n_absorbed, 'absorbed effect')}" if n_absorbed else ""
        raise InputError(
            f"Too few rows: {counted(nobs, 'row')} for {counted(k, 'instrument')}, {counted(m, 'control')}"
            f"{absorbed}. A fit needs more rows than these together.",
            Message(" Name fewer instruments, or let ", Spelled("select", "'gmmjax select'"), " choose some.")
            if nobs > len(names.params) + m + n_absorbed
            else "",
        )


def require_enough_instruments(count: int, regressors: tuple[str, ...]) -> None:
    if count < len(regressors):
        raise InputError(
            f"The model is under-identified: {counted(count, 'instrument')} for "
            f"{counted(len(regressors), 'endogenous regressor')} ({quoted(regressors)}). It needs at least "
            "as many instruments as endogenous regressors."
        )


def check_variation(blocks: Sequence[NamedColumns]) -> list[str]:
    """Look at the columns of y, X, Z and the controls one by one, before any weighting.

    Returns the constant instruments, which are an error unless the controls span them.
    """
    constants = []
    for block in blocks:
        low, high = block.values.min(0), block.values.max(0)
        for name, size in zip(block.names, np.maximum(-low, high), strict=True):
            if size and not _SMALLEST < size < _LARGEST:
                raise InputError(
                    f"Column {name!r} has values of size {size:.1e}, too extreme to square. Rescale it."
                )
        constants.append([name for name, same in zip(block.names, low == high, strict=True) if same])
    _, regressors, instruments, controls = constants
    # A constant on both sides is an intercept that the user wants among the candidate moments.
    if regressors and not instruments:
        refuse_constant("endogenous regressor", regressors[0], bool(controls))
    return [] if regressors else instruments


def refuse_constant(role: str, name: str, has_intercept: bool = False) -> None:
    hint = "" if has_intercept else " An intercept belongs among the controls."
    raise InputError(f"The {role} {name!r} is constant in the rows used. Remove it.{hint}")


def check_rank(columns: Columns, names: Names) -> None:
    """Regressors must be independent, and each instrument independent of the controls."""
    blocks = (columns.controls, columns.x, columns.z)
    m, p = len(names.controls), len(names.params)
    if plainly_independent(columns):
        return
    triangle = triangle_of(*blocks)
    labels = (*names.controls, *names.params, *names.moments)
    for j, name in enumerate(labels):
        role = "control" if j < m else "endogenous regressor" if j < m + p else "instrument"
        length, basis = np.linalg.norm(triangle[:, j]), j if j < m + p else m
        if length == 0:
            raise InputError(f"The {role} {name!r} is constant at 0 in the rows used. Remove it.")
        left, partialled = np.linalg.norm(triangle[basis:, j]), np.linalg.norm(triangle[m:, j])
        if left <= LEAST_LEFT * length or left**2 <= pivot_tolerance(triangle.dtype) * partialled**2:
            problem = "regressors are collinear" if j < m + p else "instrument is collinear with the controls"
            remedy = "one of them" if j < m + p else "it"
            raise InputError(f"The {problem}: {dependence(triangle, j, basis, labels)}. Remove {remedy}.")


def plainly_independent(columns: Columns) -> bool:
    """Cross-products are much quicker than QR, and settle all but nearly collinear data."""
    _, x, z, controls = columns
    crossed, m = controls.T @ x, controls.shape[1]
    gram = np.block([[controls.T @ controls, crossed], [crossed.T, x.T @ x]])
    try:
        factor = np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        return False
    explained = (np.linalg.solve(factor[:m, :m], controls.T @ z) ** 2).sum(0)
    clear = 1e-5
    return bool(
        (np.diag(factor) ** 2 > clear * np.diag(gram)).all()
        and (explained < (1 - clear) * np.einsum("ij,ij->j", z, z)).all()
    )
