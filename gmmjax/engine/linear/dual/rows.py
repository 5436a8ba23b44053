"""The dual instruments, and the one pass over the rows that a robust S needs. NumPy or JAX arrays."""

from itertools import combinations_with_replacement

import numpy as np

from gmmjax.engine.algebra import linalg
from gmmjax.engine.algebra.streamed import in_memory
from gmmjax.engine.arrays import Array, Numeric, namespace
from gmmjax.engine.covariance.base import LongRun
from gmmjax.engine.linear.moment_covariance import MomentCovariance, RowCovariance, TensorCovariance
from gmmjax.engine.linear.standardize import Standardized

#: The most floats in S's tensor, which is reached at about 50 instruments, and in the products of one pass.
_LARGEST_TENSOR = 2**22
_LARGEST_PASS = 2**24


def whitener(square: Array) -> Array:
    """The A for which ``A square A'`` is the identity; NaN if ``square`` is singular."""
    xp = namespace(square)
    regular = linalg.solve(square, square[:, :0]).regular
    factor = xp.linalg.cholesky(xp.where(regular, square, xp.eye(len(square))))
    return xp.where(regular, xp.linalg.inv(factor), np.nan)


def dual_rows(rows: Standardized, nobs: Numeric) -> Standardized:
    """Each instrument gives way to its residual on all the others, scaled to a mean square of 1."""
    xp, k = namespace(rows, nobs), rows.z.shape[1]
    zz = rows.z.T @ rows.z / nobs
    root = whitener(zz)
    inverse = root.T @ root
    scale = xp.sqrt(xp.diag(inverse))
    back = scale[:, None] * zz @ rows.to_instruments[:k]
    return rows._replace(
        z=rows.z @ (inverse / scale), to_instruments=xp.concatenate([back, rows.to_instruments[k:]])
    )


def residual_basis(z: Array, w: Array, nobs: Numeric) -> Array:
    """Columns that span every set's residual: what ``z`` leaves of ``w``, and then ``z`` made orthonormal."""
    basis = z @ whitener(z.T @ z / nobs).T
    return namespace(z, w).concatenate([w - basis @ (basis.T @ w / nobs), basis], axis=1)


def given_the_others(duals: Standardized, slopes: Array, nobs: Numeric) -> Standardized:
    """``w`` less its fit on the candidates outside a set, given its ``slopes`` on the set's duals."""
    z, w = in_memory(duals.z), in_memory(duals.w)
    return duals._replace(w=residual_basis(z, w, nobs)[:, : w.shape[1]] + z @ slopes)


def wide_covariance(z: Array, w: Array, long_run: LongRun) -> MomentCovariance:
    """``moment_covariance`` for a ``w`` that is as wide as ``z``, with a few of its columns at a time."""
    (n, k), order = z.shape, w.shape[1]
    n_pairs = order * (order + 1) // 2
    if n_pairs > 2 * n or n_pairs * k * k > _LARGEST_TENSOR:
        return RowCovariance(z, w, long_run)
    xp = namespace(z, w)
    n_groups = 1 if n * order * k <= _LARGEST_PASS else min(-(-2 * n * order * k // _LARGEST_PASS), order)
    groups = np.array_split(np.arange(order), n_groups)
    pairs, terms = [], []
    for left, right in combinations_with_replacement(groups, 2):
        columns = np.union1d(left, right)
        products = (w[:, columns, None] * z[:, None]).reshape(n, -1)
        blocks = long_run(products).reshape(len(columns), k, len(columns), k).transpose(0, 2, 1, 3)
        a, b = np.nonzero(np.triu(np.outer(np.isin(columns, left), np.isin(columns, right))))
        chosen = blocks[a, b]
        terms.append(xp.where((a == b)[:, None, None], chosen, chosen + chosen.swapaxes(1, 2)))
        pairs.append(columns[a] * order + columns[b])
    return TensorCovariance(xp.concatenate(terms)[np.argsort(np.concatenate(pairs))])
