"""Exact inversion of a test of one coefficient. NumPy or JAX arrays.

The residual at theta is ``[x y] @ (-theta, 1)``, so mean moments are linear in theta and their covariance is
quadratic. No grid is needed: the ends of the set are the roots of a polynomial.
"""

from gmmjax.engine.arrays import Array, namespace


def boundary(moments: Array, covariance: Array, bound: Array, mask: Array = None) -> Array:
    """Every theta at which ``g' S^-1 g`` crosses ``bound``, in order, padded with infinity to length 2k.

    ``moments`` is Z'[x y] / n, shape (k, 2), and ``covariance`` (2, k, 2, k) is that of its columns. The
    crossings are where ``bound * S - g g'`` is singular: a quadratic eigenvalue problem.
    """
    xp, k = namespace(moments, covariance, bound, mask), len(moments)
    form = bound * covariance - moments.T[:, :, None, None] * moments.T
    square, linear, constant = form[0, :, 0], form[0, :, 1] + form[1, :, 0], form[1, :, 1]
    if mask is not None:
        # A moment that is left out gets the factor 1 + theta^2, which has no real root.
        used = mask[:, None] & mask
        square, constant = (xp.where(used, part, xp.eye(k)) for part in (square, constant))
        linear = xp.where(used, linear, 0)
    lower = xp.linalg.solve(square, xp.concatenate([-constant, linear], axis=1))
    roots = xp.linalg.eigvals(xp.concatenate([xp.eye(k, 2 * k, k, dtype=lower.dtype), lower]))
    # LAPACK gives a real root of a real matrix an imaginary part of exactly 0.
    return xp.sort(xp.where(roots.imag == 0, roots.real, xp.inf))
