"""Exact inversion of a test of one coefficient.

The residual at theta is ``[x y] @ (-theta, 1)``, so mean moments are linear in theta and their covariance is
quadratic. No grid is needed: the ends of the set are the roots of a polynomial.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from gmmjax.engine.algebra.qr_algorithm import eigenvalues
from gmmjax.engine.arrays import Array, Numeric, namespace
from gmmjax.engine.runtime.platforms import on_cpu

Intervals = list[tuple[float, float]]
WHOLE_LINE: Intervals = [(-math.inf, math.inf)]


def boundary(moments: Array, covariance: Array, bound: Numeric, mask: Array | None = None) -> Array:
    """Every theta at which ``g' S^-1 g`` crosses ``bound``, in order, padded with infinity to length 2k.

    ``moments`` is Z'[x y] / n, shape (k, 2), and ``covariance`` (2, k, 2, k) is that of its columns. The
    crossings are where ``bound * S - g g'`` is singular: a quadratic eigenvalue problem. NumPy or JAX arrays.
    """
    xp, k = namespace(moments, covariance, bound, mask), len(moments)
    # With the residual's weights written as turn @ (t, 1), the matrix to invert is the one at the IV
    # estimate. There g g' does not swamp S, however strong the instruments are.
    xx, xy = moments[:, 0] @ moments
    turn = xp.array([[-xy, xx], [xx, xy]]) / xp.hypot(xx, xy)
    turned = (moments @ turn).T
    form = bound * xp.einsum("ac,aibj,bd->cidj", turn, covariance, turn) - turned[:, :, None, None] * turned
    square, linear, constant = form[0, :, 0], form[0, :, 1] + form[1, :, 0], form[1, :, 1]
    if mask is not None:
        # A moment that is left out gets the factor 1 + t^2, which has no real root.
        used, identity = mask[:, None] & mask, xp.eye(k, dtype=form.dtype)
        square, constant = (xp.where(used, part, identity) for part in (square, constant))
        linear = xp.where(used, linear, 0)
    lower = -xp.linalg.solve(square, xp.concatenate([constant, linear], axis=1))
    companion = xp.concatenate([xp.eye(k, 2 * k, k, dtype=form.dtype), lower])
    roots = xp.linalg.eigvals(companion) if xp is np or on_cpu() else eigenvalues(companion)
    weights = turn[:, :1] * roots.real + turn[:, 1:]
    # A real root has an imaginary part of exactly 0. One that could not be found stays NaN.
    real = ((roots.imag == 0) & (weights[1] != 0)) | xp.isnan(roots)
    return xp.sort(xp.where(real, -weights[0] / xp.where(real, weights[1], 1), xp.inf))


def accepted_between(ends: np.ndarray, accepts: Callable[[float], bool]) -> Intervals:
    """The stretches between neighbouring ``ends`` on which the test accepts."""
    ends = ends[np.isfinite(ends)]
    if not len(ends):
        return WHOLE_LINE if accepts(0.0) else []
    inner = [ends[0] - 1 - abs(ends[0]), *(ends[:-1] + ends[1:]) / 2, ends[-1] + 1 + abs(ends[-1])]
    stretches = pairwise([-math.inf, *ends, math.inf])
    return [stretch for stretch, theta in zip(stretches, inner, strict=True) if accepts(theta)]


def nonpositive(form: np.ndarray) -> Intervals:
    """Where ``v' form v`` is at most 0, for ``v = (-theta, 1)``."""
    square, half, constant = map(float, (form[0, 0], form[0, 1], form[1, 1]))
    discriminant = half**2 - square * constant
    if discriminant <= 0:
        return WHOLE_LINE if square <= 0 and constant <= 0 else []
    # This form of the roots does not cancel when one of them is far away.
    larger = half + math.copysign(math.sqrt(discriminant), half)
    if square == 0:
        return [(constant / larger, math.inf) if half > 0 else (-math.inf, constant / larger)]
    low, high = sorted((larger / square, constant / larger))
    return [(low, high)] if square > 0 else [(-math.inf, low), (high, math.inf)]
