"""A linear model's rows in well-conditioned coordinates. NumPy or JAX arrays."""

from typing import NamedTuple

import numpy as np

from gmmjax.engine.algebra.streamed import Streamed, Tall, side_by_side
from gmmjax.engine.arrays import Array, Numeric, namespace
from gmmjax.engine.covariance.moment_rows import MomentRows, moment_rows

#: A column with less than this share of its sum of squares left, given the controls, is rounding error.
_ROUNDING = 1e-24
#: Controls with a larger condition number, such as a year and its square, are copied as an orthogonal basis.
#: Streamed as they are, they would multiply the rounding error of nearly collinear instruments by it.
_WORST_STREAMED_CONTROLS = 1e3


class Columns(NamedTuple):
    """The data: y (n,), endogenous regressors (n, p), instruments (n, k) and controls (n, m)."""

    y: Array
    x: Array
    z: Array
    controls: Array


class Standardized(NamedTuple):
    """Columns with the controls partialled out and a mean square of 1.

    The last column of ``w`` is y's OLS residual. Estimates are then distances from OLS, and quadratic forms
    in ``(-theta, 1)`` do not cancel however well the model fits.
    """

    z: Tall
    #: ``[X y]``.
    w: Tall
    #: An orthogonal basis of the controls.
    controls: Tall
    #: Maps ``(theta_x, theta_controls, 1)`` to the user's coefficients, controls first.
    to_coefficients: Array
    #: ``[z controls]`` times this gives the user's ``[controls instruments]``.
    to_instruments: Array
    x_scale: Array
    y_scale: Array


def standardize(columns: Columns, nobs: Numeric) -> Standardized:
    """Partial out and scale. The rows may be any matrix with the data's cross-products."""
    xp = namespace(columns, nobs)
    y, x, z, controls = columns
    (k, p, m) = z.shape[1], x.shape[1], controls.shape[1]
    parts = xp.concatenate([z, x, y[:, None]], axis=1)
    loadings, triangle = xp.zeros((0, k + p + 1)), xp.zeros((0, 0))
    if m:
        basis, triangle = xp.linalg.qr(controls)
        controls, triangle = basis * xp.sqrt(nobs), triangle / xp.sqrt(nobs)
        loadings = controls.T @ parts / nobs
        parts = parts - controls @ loadings
        # In a resample the controls may explain a column; scaling would turn its rounding error into data.
        explained = (parts**2).sum(0) <= _ROUNDING * nobs * (loadings**2).sum(0)
        parts = xp.where(explained & (np.arange(k + p + 1) < k + p), 0, parts)
    scale = _root_mean_square(parts[:, :-1], nobs)
    z, x, y = parts[:, :k] / scale[:k], parts[:, k:-1] / scale[k:], parts[:, -1]
    ols = x.T @ y / nobs if p == 1 else xp.linalg.solve(x.T @ x, x.T @ y)
    residual = (y - x @ ols)[:, None]
    y_scale = _root_mean_square(residual, nobs)[0]

    to_slopes = (
        xp.concatenate([y_scale * xp.eye(p), xp.zeros((p, m)), ols[:, None]], axis=1) / scale[k:, None]
    )
    to_controls = xp.concatenate([xp.zeros((m, p)), y_scale * xp.eye(m), loadings[:, -1:]], axis=1)
    if m:
        to_controls = xp.linalg.solve(triangle, to_controls - loadings[:, k:-1] @ to_slopes)
    return Standardized(
        z=z,
        w=xp.concatenate([x, residual / y_scale], axis=1),
        controls=controls,
        to_coefficients=xp.concatenate([to_controls, to_slopes]),
        to_instruments=xp.block([[xp.zeros((k, m)), xp.diag(scale[:k])], [triangle, loadings[:, :k]]]),
        x_scale=scale[k:],
        y_scale=y_scale,
    )


def blocks_of(columns: Columns) -> tuple[np.ndarray, ...]:
    """``[controls Z X y]``, without a copy."""
    y, x, z, controls = map(np.asarray, columns)
    return controls, z, x, y[:, None]


def standardize_streamed(columns: Columns, triangle: np.ndarray, nobs: Numeric) -> Standardized:
    """``standardize`` without a copy of the rows, given the R of the QR factorisation of ``blocks_of``."""
    m, k, p = (block.shape[1] for block in blocks_of(columns)[:-1])
    controls, z, x, y = np.split(triangle, np.cumsum([m, k, p]), axis=1)
    short = standardize(Columns(y[:, 0], x, z, controls), nobs)

    # How to make the columns from the controls' basis and the user's other columns.
    scale = np.r_[np.ones(m), np.diagonal(short.to_instruments, m), short.x_scale, short.y_scale]
    loadings = np.diag(1 / scale)
    loadings[m + k : -1, -1] = -short.to_coefficients[m:, -1] / short.y_scale
    loadings[:m, m:] = -(short.controls.T @ triangle[:, m:] / nobs) @ loadings[m:, m:]
    loadings *= side_by_side([short.controls, short.z, short.w]).any(0)

    stored, of_basis = blocks_of(columns), np.asarray(short.to_instruments[k:, :m])
    if m and np.linalg.cond(of_basis / np.linalg.norm(of_basis, axis=0)) > _WORST_STREAMED_CONTROLS:
        from scipy.linalg.blas import dtrsm

        # Unlike a product with the inverse, a triangular solve gives a basis that spans them to rounding.
        basis = dtrsm(1.0, of_basis, stored[0], side=1)
        stored, triangle = (basis, *stored[1:]), np.hstack([short.controls, triangle[:, m:]])
    else:
        loadings[:m] = np.linalg.solve(of_basis, loadings[:m])
    rows = Streamed(stored, loadings, triangle)
    return short._replace(controls=rows[:, :m], z=rows[:, m : m + k], w=rows[:, m + k :])


def _root_mean_square(columns: Array, nobs: Numeric) -> Array:
    """A zero column gets scale 1 and stays zero, so that its pivot marks it singular."""
    xp = namespace(columns, nobs)
    scale = xp.sqrt((columns**2).sum(0) / nobs)
    return xp.where(scale == 0, 1, scale)


def with_controls(rows: Standardized) -> tuple[Tall, Tall]:
    """``z`` and ``w`` with the controls put back as the last instruments and the last regressors."""
    z = side_by_side([rows.z, rows.controls])
    return z, side_by_side([rows.w[:, :-1], rows.controls, rows.w[:, -1:]])


def first_step_covariance(rows: Standardized, weight: object) -> Array:
    """The inverse of ``"identity"`` or of a weight matrix on the user's moments, in these coordinates."""
    xp = namespace(rows)
    back = xp.linalg.inv(rows.to_instruments)
    covariance = back.T @ (back if weight == "identity" else np.linalg.inv(np.array(weight)) @ back)
    return covariance / xp.diag(covariance).max()


def pilot_moments(rows: Standardized) -> MomentRows:
    """The moments at 2SLS on all instruments, even if those are collinear."""
    xp = namespace(rows)
    crossed = rows.z.T @ rows.w
    form = crossed.T @ xp.linalg.pinv(rows.z.T @ rows.z, rtol=1e-11, hermitian=True) @ crossed
    theta = xp.linalg.pinv(form[:-1, :-1], hermitian=True) @ form[:-1, -1]
    return moment_rows(rows.z, rows.w[:, -1] - rows.w[:, :-1] @ theta)
