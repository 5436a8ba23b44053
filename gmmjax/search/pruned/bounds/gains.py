"""How much a regression's fit can gain from any m of its w regressors, for every m at once.

With cross-products H and r, the regressors U gain ``r_U' H_UU^-1 r_U``. Split H into a diagonal D and a
positive semi-definite R. Then for any vector b, the gain is at most

    b'Rb + the sum over j in U of (r - Rb)_j^2 / D_j,

so sorting those terms bounds every U of a given size. A poor b loosens the bound but never falsifies it.
"""

from typing import NamedTuple

import numpy as np

#: Steps of the search for b, and how far each goes beyond the plain step.
_STEPS = 10
_OVERSHOOT = 1.6


class Regressors(NamedTuple):
    """H and its inverse for N regressions, shape (N, w, w), scaled by ``scale`` (N, w) so that D = I."""

    gram: np.ndarray
    inverse: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, gram: np.ndarray, inverse: np.ndarray, error: np.ndarray) -> "Regressors":
        """``error`` (N,) is the relative rounding error to allow for."""
        scale = 1 / np.sqrt(_diagonal(inverse))
        # The diagonal of a high power shows which regressors make up the largest eigenvalues.
        scale /= _diagonal(_squared(inverse * _outer(scale), 3)) ** (1 / 16)
        # Any norm of a matrix's 32nd power bounds its eigenvalues, at a fraction of their cost.
        power = _squared(inverse * _outer(scale), 5)
        norm = np.minimum(np.einsum("nij,nij->n", power, power) ** 0.5, np.abs(power).sum(2).max(1))
        scale /= np.sqrt(norm ** (1 / 32) * (1 + 4 * error))[:, None]
        outer = _outer(scale)
        return cls(gram / outer, inverse * outer, scale)

    def gains(self, crossed: np.ndarray, total: np.ndarray, noise: np.ndarray, aims: np.ndarray) -> "Gains":
        """The bounds for C responses with cross-products ``crossed`` (N, C, w).

        ``total`` (N, C) is what all the regressors gain, and ``noise`` the rounding error of any gain. One b
        is sought for each of the sizes in ``aims`` (N, A), where its bound is then tightest.
        """
        (count, responses, width), n_aims = crossed.shape, aims.shape[1]
        crossed = crossed / self.scale[:, None]
        alone = crossed**2 / _diagonal(self.gram)[:, None]
        repeated = np.repeat(crossed, n_aims, axis=1)
        b = self._slopes(repeated, np.tile(aims, responses)[..., None])
        spent = b @ self.gram - b
        shape = (count, responses, n_aims)
        fixed = np.einsum("ncw,ncw->nc", b, spent).reshape(shape) + noise[..., None]
        terms = ((repeated - spent) ** 2).reshape(*shape, width)
        return Gains(fixed, terms, alone + noise[..., None], total + noise, noise)

    def _slopes(self, crossed: np.ndarray, aims: np.ndarray) -> np.ndarray:
        """A good b, by Douglas-Rachford splitting of the convex relaxation with ``aims`` regressors."""
        b = crossed @ self.inverse
        state = 2 * b
        size = np.abs(state)
        # A regressor is fully in where ``size`` is twice the cut, and out where it is below the cut.
        cut = np.take_along_axis(np.sort(size), np.maximum(size.shape[2] - aims, 0), 2) / 1.5 + 1e-100
        for _ in range(_STEPS):
            size = np.abs(state)
            used = np.minimum(np.maximum(size, cut), 2 * cut).sum(2, keepdims=True) / cut - size.shape[2]
            cut = cut * ((used + 1) / (aims + 1)) ** 0.35
            dual = np.copysign(np.maximum(np.minimum(size, cut), size / 2), state)
            sparse = state - dual
            b = (crossed + sparse - dual) @ self.inverse
            state += _OVERSHOOT * (b - sparse)
        return b


class Gains(NamedTuple):
    """Bounds for N regressions and C responses. Each method returns the shape (N, C, cases, sizes).

    The last axis counts the regressors taken, from 0.
    """

    #: b'Rb with shape (N, C, A), and each regressor's term with shape (N, C, A, w).
    fixed: np.ndarray
    terms: np.ndarray
    #: What each regressor gains alone (N, C, w), and what all do (N, C).
    alone: np.ndarray
    total: np.ndarray
    noise: np.ndarray

    def take(self, index: np.ndarray) -> "Gains":
        return Gains(*(values[index] for values in self))

    def of_any(self, most: int) -> np.ndarray:
        """One case: any regressors."""
        sums = self.fixed[..., None] + _running(np.sort(self.terms)[..., ::-1], most)
        return self._tightened(sums[:, :, :, None], self.alone.max(2, keepdims=True))

    def with_each(self, most: int) -> np.ndarray:
        """A case for each regressor: it and any others."""
        best = self.fixed[..., None] + _running(np.sort(self.terms)[..., ::-1], most)
        sums = self.terms[..., None] + best[..., None, np.maximum(np.arange(most + 1) - 1, 0)]
        return self._tightened(np.minimum(sums, best[..., None, :]), self.alone)

    def in_turn(self, order: np.ndarray, present: np.ndarray, most: int) -> np.ndarray:
        """A case for each regressor in ``order`` (N, u): it and any later ones that are ``present``."""
        terms = np.take_along_axis(self.terms, order[:, None, None], 3) * present[:, None, None]
        width = order.shape[1]
        # The running maximum from the end is sorted, and no smaller than the terms.
        sums = _running(np.maximum.accumulate(terms[..., ::-1], 3)[..., ::-1], width)
        ends = np.minimum(np.arange(width)[:, None] + np.maximum(np.arange(most + 1), 1), width)
        later = sums[..., ends] - sums[..., 1:, None]
        best = _running(np.sort(terms)[..., ::-1], most)[..., None, :]
        sums = np.minimum(terms[..., None] + later, best) + self.fixed[..., None, None]
        return self._tightened(sums, np.take_along_axis(self.alone, order[:, None], 2))

    def _tightened(self, sums: np.ndarray, alone: np.ndarray) -> np.ndarray:
        gains = np.minimum(sums.min(2), self.total[..., None, None])
        gains[..., 0] = self.noise[..., None]
        gains[..., 1:2] = alone[..., None]
        return gains


def _running(terms: np.ndarray, most: int) -> np.ndarray:
    """The sums of the first 0, 1, ..., ``most`` terms."""
    sums = np.zeros((*terms.shape[:-1], most + 1))
    sums[..., 1 : terms.shape[-1] + 1] = terms[..., :most]
    return np.cumsum(sums, -1, out=sums)


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("nii->ni", matrices)


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[:, :, None] * vectors[:, None]


def _squared(matrices: np.ndarray, times: int) -> np.ndarray:
    for _ in range(times):
        matrices = matrices @ matrices
    return matrices
