"""The bound on J when the left-out candidates are controls.

A set's residual is the reduced form's, of variance s^2, plus a part in the instruments' span, of variance d.
The ordinary bound, given the reduced form's residuals in place of [X y], puts a floor under x = d / s^2. And
J is at least ``n x / (a + 2 b sqrt(x) + c x)``, which rises with x, where a, b and c cap S's terms in the two
parts. Sargan's statistic is exactly that, with a = c and b = 0.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmmjax.engine.linear.dual.statistics import DualStatistics
from gmmjax.engine.linear.moment_covariance import TensorCovariance

#: Added to the reduced form's variances, which are 0 if the instruments fit a regressor exactly. More
#: variance only lowers the floor.
_RIDGE = 1e-9
_ROUNDING = 1e-9


def on_reduced_form(problem: DualStatistics) -> DualStatistics:
    """The cross-products on which the ordinary Sargan statistic is n x."""
    partialled = problem.without_controls()
    ww = partialled.unexplained + _RIDGE * np.eye(problem.n_params + 1)
    return replace(partialled, ww=ww, s_scale=np.ones(()))


def direct_effects_obstacle(problem: DualStatistics) -> str | None:
    """Why J has no bound, as a clause."""
    if not problem.method.starts_from_2sls:
        return "J has no bound unless the first step is 2SLS"
    if not (problem.s is None or isinstance(problem.s, TensorCovariance)):
        return "the instruments are too many for a bound under this covariance"
    return None


class Ceiling(NamedTuple):
    """S is at most ``(a s^2 + 2 b s sqrt(d) + c d) Z'Z / n``, for every residual."""

    a: float
    b: float
    c: float
    nobs: float

    @classmethod
    def of(cls, problem: DualStatistics) -> "Ceiling":
        if problem.s is None:
            return cls(float(problem.s_scale), 0.0, float(problem.s_scale), float(problem.nobs))
        assert isinstance(problem.s, TensorCovariance), "S from the rows has no bound"
        k, r, tensor = problem.n_moments, problem.n_params + 1, np.asarray(problem.s.tensor)
        order, whiten = r + len(problem.zz), np.asarray(problem.whiten)[:k, :k]
        blocks = np.zeros((order, order, k, k))
        blocks[np.triu_indices(order)] = whiten @ tensor[:, :k, :k] @ whiten.T / 2
        blocks = (blocks + blocks.swapaxes(0, 1))[: r + k, : r + k].transpose(0, 2, 1, 3)
        axes = np.linalg.inv(np.linalg.cholesky(on_reduced_form(problem).ww))
        own = np.einsum("ia,jb,akbl->ikjl", axes, axes, blocks[:r, :, :r]).reshape(r * k, -1)
        crossed = np.tensordot(axes, blocks[:r, :, r:], 1).reshape(r * k, -1)
        caps = (
            np.linalg.eigvalsh(own)[-1],
            np.linalg.norm(crossed, 2),
            _greatest_on_products(blocks[r:, :, r:]),
        )
        a, b, c = (max(float(cap), 0) * (1 + _ROUNDING) + _ROUNDING for cap in caps)
        return cls(a, b, c, float(problem.nobs))

    def least_j(self, statistic: np.ndarray) -> np.ndarray:
        """From a floor under n x. An infinite one marks a family with no set in it."""
        x = np.maximum(statistic, 0) / self.nobs
        return np.where(x == np.inf, np.inf, self.nobs * x / (self.a + 2 * self.b * np.sqrt(x) + self.c * x))


def _greatest_on_products(form: np.ndarray) -> float:
    """A cap on the sum of ``form[i, j, l, m] u_i v_j u_l v_m`` for unit vectors u and v.

    The largest eigenvalue would do, but it is about k, with the identity matrix as its vector. So first take
    out a multiple of a form that is large there, and 0 on every product of two vectors.
    """
    k, square = len(form), form.reshape(len(form) ** 2, -1)
    identity = np.eye(k).ravel()
    swap = np.eye(k * k).reshape(k, k, -1).swapaxes(0, 1).reshape(k * k, -1)
    excess = identity @ square @ identity / k - np.trace(square) / k**2
    return float(
        np.linalg.eigvalsh(square - excess / max(k - 1, 1) * (np.outer(identity, identity) - swap))[-1]
    )
