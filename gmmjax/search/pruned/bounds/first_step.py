"""Where the first-step estimates of a node's sets can lie. The residual variance and S depend on them.

In coordinates where the base's X'PX is I and its estimate 0, a set's estimate is ``(I + dXX)^-1 dXe``. The
changes dXX and dXe are bounded through what the moved moments gain on X and on the base's residual e.
"""

from typing import NamedTuple

import numpy as np

from gmmjax.search.pruned.bounds.base import on_regressors, quadratic, whitening
from gmmjax.search.pruned.bounds.gains import Gains
from gmmjax.search.pruned.bounds.projection import Projection
from gmmjax.search.pruned.nodes import Nodes

#: The base's estimate is unknown if X'PX may be wrong by this share.
_MOST_NOISE = 1e-3
#: Stands for no limit, and unlike infinity can be multiplied by 0.
FAR = 1e50


class Box(NamedTuple):
    """Limits on each coefficient, by the number of moments moved: shape (N, P, moves)."""

    low: np.ndarray
    high: np.ndarray

    def overall(self, nodes: Nodes) -> "Box":
        """The limits (N, P) over all the numbers of moves that the nodes allow."""
        moves = np.arange(self.low.shape[2])
        allowed = ((moves >= nodes.fewest[:, None]) & (moves <= nodes.most[:, None]))[:, None]
        return Box(np.where(allowed, self.low, FAR).min(2), np.where(allowed, self.high, -FAR).max(2))


class BaseFit(NamedTuple):
    """GMM with a projection's weight on each node's base."""

    theta: np.ndarray
    #: Weights on the columns of W: P rows for the whitened regressors, then one for the residual.
    weights: np.ndarray
    #: The residual's form, and how far a coefficient moves for a unit step in whitened coordinates (N, P).
    distance: np.ndarray
    reach: np.ndarray
    known: np.ndarray

    @classmethod
    def of(cls, projection: Projection) -> "BaseFit":
        form = projection.base
        rows = whitening(form[:, :-1, :-1])[0]
        regressors = on_regressors(rows, form.shape[1])
        known = projection.sound & (projection.noise(regressors).sum(1) < _MOST_NOISE)
        theta = np.where(known[:, None], (rows.mT @ (rows @ form[:, :-1, -1:]))[..., 0], 0)
        residual = np.concatenate([-theta, np.ones((len(form), 1))], axis=1)[:, None]
        reach = np.sqrt((rows**2).sum(1)) * (1 + 2 * _MOST_NOISE)
        weights = np.concatenate([regressors, residual], axis=1)
        return cls(theta, weights, quadratic(residual, form)[:, 0], reach, known)

    def box(self, down: np.ndarray, up: np.ndarray) -> Box:
        """The box for whitened steps of these lengths (N, moves)."""
        down, up = (
            np.where(self.known[:, None, None], np.fmin(self.reach[..., None] * step[:, None], FAR), FAR)
            for step in (down, up)
        )
        return Box(self.theta[..., None] - down, self.theta[..., None] + up)


def after_adding(projection: Projection, most: int) -> Box:
    base = BaseFit.of(projection)
    if base.theta.shape[1] > 1:
        gains = projection.gains(base.weights).of_any(most)[:, :, 0]
        spread = np.minimum(gains[:, :-1].sum(1), 1)
        step = np.sqrt(spread * gains[:, -1]) / (1 + spread)
        return base.box(step, step)
    # For any t, dXe is at most the gain on (t x + e / t) / 2. Few moments move both x and e one way.
    sizes = (projection.alone(base.weights) ** 2).sum(2) + 1e-100
    t2 = np.clip(sizes[:, 1:] / sizes[:, :1], 1e-16, 1e16) ** 0.25
    x, e = base.weights[:, :1] * np.sqrt(t2)[..., None], base.weights[:, 1:] / np.sqrt(t2)[..., None]
    gains = projection.gains(np.concatenate([x - e, x + e], axis=1) / 2).of_any(most)[:, :, 0]
    steps = 2 * gains / (1 + np.sqrt(1 + 4 * gains / t2[..., None]))
    return base.box(steps[:, 0], steps[:, 1])


def after_dropping(base: BaseFit, gains: Gains, most: int) -> Box:
    """``gains`` are those on ``base.weights``."""
    lost = gains.of_any(most)[:, :, 0]
    spread = lost[:, :-1].sum(1)
    step = np.sqrt(spread * lost[:, -1]) / np.maximum(1 - spread, 1 / FAR)
    return base.box(step, step)


class ResidualVariance(NamedTuple):
    """The mean squared residual is ``least + (theta - ols)' xx (theta - ols)``."""

    least: float
    ols: np.ndarray
    xx: np.ndarray

    @classmethod
    def of(cls, ww: np.ndarray) -> "ResidualVariance":
        ols = np.linalg.solve(ww[:-1, :-1], ww[:-1, -1])
        return cls(float(ww[-1, -1] - ww[-1, :-1] @ ols), ols, ww[:-1, :-1])

    def within(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Its lower and upper limits (N, moves)."""
        middle = (box.high + box.low) / 2 - self.ols[:, None]
        distance = np.sqrt(np.maximum((middle * (self.xx @ middle)).sum(1), 0))
        radius = np.sqrt(np.diag(self.xx)) @ (box.high - box.low) / 2
        return self.least + np.maximum(distance - radius, 0) ** 2, self.least + (distance + radius) ** 2
