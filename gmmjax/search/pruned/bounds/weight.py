"""Fixed matrices that lie below or above S(theta), in the semi-definite order.

A linear model's S is a quadratic in theta. Nothing here assumes that it is positive semi-definite.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from gmmjax.engine.linear.statistics import LinearStatistics
from gmmjax.search.pruned.bounds.first_step import Box

_EPS = float(np.finfo(float).eps)
#: A singular S is raised to this share of its mean variance before anything is measured against it.
_LEAST_VARIANCE = 1e-6


class Growth(NamedTuple):
    """S(theta) is at most ``within(box)`` times ``matrix``, wherever theta is in the box."""

    matrix: np.ndarray
    theta: np.ndarray
    #: The least and greatest slope of S along each coefficient (P, 1), and its greatest curvature.
    falls: np.ndarray
    rises: np.ndarray
    curvature: float

    def within(self, box: Box) -> np.ndarray:
        steps = (end - self.theta[:, None] for end in box)
        low, high = (np.maximum(d * self.falls, d * self.rises) + self.curvature * d**2 for d in steps)
        return (1 + np.maximum(low, high).sum(1)) * (1 + 1e-9)


@dataclass(frozen=True)
class Weight:
    """``S = sum of v_a v_b blocks[a, b]`` with ``v = (-theta, 1)``; shape (P + 1, P + 1, K, K)."""

    blocks: np.ndarray

    @classmethod
    def of(cls, problem: LinearStatistics) -> "Weight":
        """Read the quadratic off the problem's own S, at as many points as it has coefficients."""

        def s(theta: np.ndarray) -> np.ndarray:
            matrix = np.asarray(problem.covariance(theta))
            return (matrix + matrix.T) / 2

        steps = np.eye(len(problem.ww) - 1)
        at_zero, up, down = s(0 * steps[0]), [s(step) for step in steps], [s(-step) for step in steps]
        blocks = np.empty((len(steps) + 1, len(steps) + 1, *at_zero.shape))
        blocks[-1, -1] = at_zero
        for a in range(len(steps)):
            blocks[a, a] = (up[a] + down[a]) / 2 - at_zero
            blocks[a, -1] = blocks[-1, a] = (down[a] - up[a]) / 4
        for a, b in combinations(range(len(steps)), 2):
            blocks[a, b] = blocks[b, a] = (s(steps[a] + steps[b]) - up[a] - up[b] + at_zero) / 2
        return cls(blocks)

    @cached_property
    def magnitude(self) -> float:
        """No term of S exceeds this times the product of its two weights."""
        return max(float(np.abs(self.blocks).max()), 1.0)

    @cached_property
    def _curvature(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The eigenvalues and vectors of the quadratic term, and their rounding error."""
        values, vectors = np.linalg.eigh(_as_matrix(self.blocks[:-1, :-1]))
        return values, vectors, 4 * _EPS * len(values) * self.magnitude

    @property
    def concavity(self) -> float:
        """S lies above each of its tangents less ``concavity |step|^2 I``. It is 0 for most covariances."""
        return max(-float(self._curvature[0][0]), 0.0)

    @property
    def floor(self) -> np.ndarray:
        """A matrix below S at every theta; 0, which bounds nothing, if S has no lower limit."""
        values, vectors, noise = self._curvature
        if values[0] < -noise:
            return np.zeros_like(self.blocks[-1, -1])
        slopes = _as_matrix(self.blocks[-1:, :-1]) @ vectors / np.sqrt(np.maximum(values, noise))
        return self.blocks[-1, -1] - slopes @ slopes.T

    def greatest_ratio(self, first: np.ndarray, ww: np.ndarray) -> float:
        """S is at most this times the mean squared residual times ``first``, at every theta."""
        columns = np.linalg.inv(np.linalg.cholesky(ww))
        rows = _inverse_root(first, 4 * _EPS * len(first))[0]
        blocks = np.einsum("ia,jb,abkl->ijkl", columns, columns, rows @ self.blocks @ rows.T, optimize=False)
        return max(float(np.linalg.eigvalsh(_as_matrix(blocks))[-1]), _EPS) * (1 + 1e-9)

    def growth_from(self, theta: np.ndarray) -> Growth:
        v = np.append(-theta, 1)
        half_slopes = np.tensordot(v, self.blocks, 1)
        s = np.tensordot(v, half_slopes, 1)
        rows, matrix = _inverse_root(s, _LEAST_VARIANCE * self.magnitude * (v @ v))
        slopes = np.linalg.eigvalsh(-2 * rows @ half_slopes[:-1] @ rows.T)
        curvature = np.linalg.eigvalsh(_as_matrix(rows @ self.blocks[:-1, :-1] @ rows.T))[-1]
        return Growth(matrix, theta, slopes[:, :1], slopes[:, -1:], max(float(curvature), 0.0))


def _as_matrix(blocks: np.ndarray) -> np.ndarray:
    return blocks.transpose(0, 2, 1, 3).reshape(blocks.shape[0] * blocks.shape[2], -1)


def _inverse_root(matrix: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The matrix with its eigenvalues raised to ``least``, and before it the rows that whiten that."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, least)
    return vectors.T / np.sqrt(values)[:, None], vectors * values @ vectors.T
