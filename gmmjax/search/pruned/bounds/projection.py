"""``W'Z S^-1 Z'W`` over the sets of a batch of nodes, for one fixed S.

Adding moments raises this form by what a regression on them gains, given the moments already in. Dropping
moments lowers it by what a regression gains too: that on a free mean for each moment dropped.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gmmjax.search.pruned.bounds.gains import Gains, Regressors
from gmmjax.search.pruned.nodes import Nodes

_EPS = float(np.finfo(float).eps)
#: With a larger relative rounding error than this, a node gets no bound.
_MOST_ERROR = 1e-3
#: Makes a singular matrix regular, only to see which of its moments are to blame.
_RIDGE = 1e-7
#: A tenth of the pivot at which the engines call a set singular, so that rounding cannot bridge the two.
_SINGULAR = 1e-11
#: Where in a node's range of moves its bounds are made tightest.
_AIMS = np.array([0.05, 0.4])


class Slots(NamedTuple):
    """Each node's moments in a row: those that all its sets hold, then the movable ones.

    Both parts are padded with the position just past the last moment.
    """

    moments: np.ndarray
    padding: np.ndarray
    n_held: int
    #: Where the entries of each node's block lie in a flattened ``bordered`` matrix, shape (N, W, W).
    places: np.ndarray
    aims: np.ndarray
    adds: bool

    @classmethod
    def of(cls, nodes: Nodes, n_retained: int, adds: bool) -> "Slots":
        always = np.ones((len(nodes.base), n_retained), bool)
        held = np.concatenate([nodes.base & ~nodes.movable, always], axis=1)
        past = held.shape[1]
        parts = [
            np.sort(np.where(mask, np.arange(mask.shape[1]), past))[:, : mask.sum(1).max()]
            for mask in (held, nodes.movable)
        ]
        moments = np.concatenate(parts, axis=1)
        fewest = np.minimum(np.maximum(nodes.fewest, 2), nodes.most)[:, None]
        aims = np.maximum(np.rint(fewest + _AIMS * (nodes.most[:, None] - fewest)).astype(int), 1)
        places = moments[:, :, None] * (past + 1) + moments[:, None]
        return cls(moments, moments == past, parts[0].shape[1], places, aims, adds)

    @property
    def movable(self) -> np.ndarray:
        return self.moments[:, self.n_held :]

    def repeated(self, times: int) -> "Slots":
        """Every node several times in a row. It has no ``places``."""
        moments, padding, aims = (
            np.repeat(part, times, 0) for part in (self.moments, self.padding, self.aims)
        )
        return Slots(moments, padding, self.n_held, self.places[:0], aims, self.adds)


def bordered(matrices: np.ndarray) -> np.ndarray:
    """(..., K, K) with a last row and column of zeros for the padding, flattened."""
    padded = np.pad(matrices, [(0, 0)] * (matrices.ndim - 2) + [(0, 1), (0, 1)])
    return padded.reshape(*matrices.shape[:-2], -1)


class Projection:
    """One Cholesky factor for each node, and what follows from it.

    ``blocks`` (N, W, W) holds S on each node's slots, and ``zw`` (K, P + 1) the moments' means.
    ``magnitude`` is the size of the numbers that S was summed from, which sets its rounding error.
    """

    def __init__(
        self, slots: Slots, blocks: np.ndarray, zw: np.ndarray, magnitude: np.ndarray | float
    ) -> None:
        self.slots, held = slots, slots.n_held
        np.einsum("nii->ni", blocks)[slots.padding] = 1
        self._precision = 16 * _EPS * len(zw) * np.broadcast_to(magnitude, len(blocks))
        factor, inverse, pivots = _factored(blocks)
        self.error = self._precision * np.einsum("nij,nij->n", inverse, inverse)
        #: Whether S is positive definite beyond doubt. Nothing else about a node holds unless it is.
        self.sound = (pivots[:, -1] > 0) & (self.error < _MOST_ERROR)
        #: Whether the moments that all the node's sets hold are already collinear.
        self.singular = (pivots[:, :held] < _SINGULAR).any(1)
        if not self.sound.all():
            doubtful = ~self.sound
            factor[doubtful], inverse[doubtful], _ = _factored(
                blocks[doubtful] + _RIDGE * np.eye(len(blocks[0]))
            )
            self.error[doubtful] = _MOST_ERROR
        whitened = inverse @ np.concatenate([zw, np.zeros_like(zw[:1])])[slots.moments]
        self._factor, self._inverse = factor[:, held:, held:], inverse[:, held:, held:]
        self._moved = whitened[:, held:]
        #: The form (N, P + 1, P + 1) of each node's smallest set, of its largest, and of its base.
        self.least = whitened[:, :held].mT @ whitened[:, :held]
        self.greatest = self.least + self._moved.mT @ self._moved
        self.base = self.least if slots.adds else self.greatest

    @cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray]:
        """The movable moments' S given the held ones, and its inverse."""
        return self._factor @ self._factor.mT.copy(), self._inverse.mT.copy() @ self._inverse

    @property
    def collinear(self) -> np.ndarray:
        """The movable moments (N, w) that take part in what makes a node unsound."""
        return ~self.sound[:, None] & (np.einsum("nii->ni", self._products[1]) > 1e-3 / _RIDGE)

    @cached_property
    def _regressors(self) -> Regressors:
        given, inverse = self._products
        return Regressors.of(*((given, inverse) if self.slots.adds else (inverse, given)), self.error)

    @cached_property
    def _crossed(self) -> np.ndarray:
        return (self._factor if self.slots.adds else self._inverse.mT) @ self._moved

    def noise(self, weights: np.ndarray) -> np.ndarray:
        """The rounding error (N, C) of ``v' form v`` for each row v of ``weights`` (N, C, P + 1)."""
        lengths = np.sqrt(np.einsum("nii->ni", self.greatest))
        return self.error[:, None] * (np.abs(weights) @ lengths[..., None])[..., 0] ** 2

    def gains(self, weights: np.ndarray) -> Gains:
        """How far ``v' form v`` can move from the base's, for each row v of ``weights`` (N, C, P + 1)."""
        total = ((weights @ self._moved.mT) ** 2).sum(2)
        return self._regressors.gains(weights @ self._crossed.mT, total, self.noise(weights), self.slots.aims)

    def alone(self, weights: np.ndarray) -> np.ndarray:
        """How far each movable moment alone moves it, shape (N, C, w)."""
        gram = self._products[0 if self.slots.adds else 1]
        return (weights @ self._crossed.mT) ** 2 / np.einsum("nii->ni", gram)[:, None]

    def ridge_gains(self, weights: np.ndarray, ridge: np.ndarray) -> tuple[np.ndarray, Gains]:
        """The base's least ``(e - t x)' form (e - t x) + ridge t^2`` over t, and how far dropping lowers it.

        ``weights`` (N, 2, P + 1) holds x and e.
        """
        given, inverse = self._products
        moved, crossed = weights @ self._moved.mT, weights @ self._crossed.mT
        (base, slope, curvature), (least, _, held) = (
            _ridge(weights @ form @ weights.mT, ridge) for form in (self.greatest, self.least)
        )
        x, coupling = crossed[:, :1], moved[:, :1] @ self._factor.mT
        regressors = Regressors.of(
            inverse - x.mT * x / curvature[:, None, None],
            given + coupling.mT * coupling / held[:, None, None],
            4 * self.error,
        )
        noise = 4 * (self.noise(weights) * np.column_stack([1 + slope**2, np.ones_like(slope)])).sum(1)
        left = crossed[:, 1:] - slope[:, None, None] * x
        return base, regressors.gains(left, (base - least)[:, None], noise[:, None], self.slots.aims)


def _ridge(form: np.ndarray, ridge: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The minimum of a ridge regression on one variable, its slope and its curvature."""
    curvature = form[:, 0, 0] + ridge
    slope = form[:, 0, 1] / curvature
    return form[:, 1, 1] - slope * form[:, 0, 1], slope, curvature


def _factored(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lower Cholesky factors, their inverses, and the pivots.

    A matrix that is not positive definite gets identities, and pivots of 0 from the one that failed.
    NumPy's own routine would give up on the whole batch.
    """
    from scipy.linalg.lapack import dpotrf, dtrtri

    factor = blocks.copy()
    # The transposes are in Fortran's order, which lets LAPACK work in place.
    failed_at = np.array([dpotrf(matrix, 0, 1, 1)[1] for matrix in factor.mT])
    pivots = np.einsum("nii->ni", factor) ** 2
    if failed_at.any():
        failed = failed_at > 0
        pivots[failed[:, None] & (np.arange(1, pivots.shape[1] + 1) >= failed_at[:, None])] = 0
        factor[failed] = np.eye(pivots.shape[1])
    inverse = factor.copy()
    for matrix in inverse.mT:
        dtrtri(matrix, 0, 0, 1)
    return factor, inverse, pivots
