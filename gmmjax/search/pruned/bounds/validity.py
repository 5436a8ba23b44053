"""The bound on J. Its tree starts from the full set, and drops moments.

J can fall when a moment is added, since the first step moves and S with it. So each floor bounds J under one
fixed weight, and then divides by the most that S can exceed that weight's inverse.
"""

from typing import NamedTuple

import numpy as np

from gmmjax.search.pruned.bounds.base import Assessment, Cases, CrossProducts, Floor
from gmmjax.search.pruned.bounds.first_step import FAR, BaseFit, Box, ResidualVariance, after_dropping
from gmmjax.search.pruned.bounds.gains import Gains
from gmmjax.search.pruned.bounds.projection import Projection, bordered
from gmmjax.search.pruned.bounds.weight import Weight
from gmmjax.search.pruned.nodes import Nodes

#: Covers the rounding of tangents and their inverses.
_ANGLE_NOISE = 1e-12


class _Held(NamedTuple):
    """A floor for each node and number of moves, whichever moments they are."""

    values: np.ndarray

    def least(self, cases: Cases) -> np.ndarray:
        return self.values[:, None]


class _NearBase(NamedTuple):
    """Dropping lowers the distance by the gain on the base's residual, and by more as the estimate adapts."""

    distance: np.ndarray
    gains: Gains
    scale: np.ndarray

    def least(self, cases: Cases) -> np.ndarray:
        lost = cases(self.gains)
        left = self.distance[:, None, None] - lost[:, -1] / np.maximum(1 - lost[:, :-1].sum(1), 1 / FAR)
        return left * self.scale[:, None, : lost.shape[3]]


class _WithinAngles(NamedTuple):
    """With one regressor and its estimate confined, a ridge penalty makes the choice of drops convex."""

    distance: np.ndarray
    gains: Gains
    scale: np.ndarray

    def least(self, cases: Cases) -> np.ndarray:
        lost = cases(self.gains)[:, 0]
        return (self.distance[:, None, : lost.shape[2]] - lost) * self.scale[:, None, : lost.shape[2]]


class JBound:
    """``weight`` is ``None`` for Sargan's statistic, and ``reference`` (k,) is a good set.

    Unless ``is_first_step``, Sargan's statistic is taken at some other estimate, such as LIML's.
    """

    adds = False

    def __init__(
        self, problem: CrossProducts, weight: Weight | None, reference: np.ndarray, is_first_step: bool
    ) -> None:
        self._problem, self._is_first_step = problem, is_first_step
        self._variance = ResidualVariance.of(problem.ww)
        #: The columns of W, made orthonormal.
        self._axes = np.linalg.inv(np.linalg.cholesky(problem.ww))
        self._growth, self._per_sargan, self.n_factors = None, problem.nobs / problem.s_scale, 2
        if weight is not None:
            members = np.flatnonzero(np.append(reference, np.ones(problem.n_retained, bool)))
            zw = problem.zw[members]
            form = zw.T @ np.linalg.lstsq(problem.first[np.ix_(members, members)], zw)[0]
            self._growth = weight.growth_from(np.linalg.lstsq(form[:-1, :-1], form[:-1, -1])[0])
            self._s, self.n_factors = bordered(self._growth.matrix), 3
            self._per_sargan = problem.nobs / weight.greatest_ratio(problem.first, problem.ww)

    def assess(self, nodes: Nodes) -> Assessment:
        problem, most = self._problem, nodes.most.max()
        instruments = problem.on_instruments(nodes, self.adds)
        slots, first = instruments.slots, problem.first_step(instruments)
        base = BaseFit.of(first)
        gains = first.gains(base.weights)
        box = after_dropping(base._replace(known=base.known & self._is_first_step), gains, most)

        # Sargan's statistic is at least LIML's, which never falls when a moment is added.
        liml = np.linalg.eigvalsh(self._axes @ first.least @ self._axes.T)[:, 0]
        held = (self._per_sargan * (liml - first.noise(self._axes[None]).sum(1)))[:, None] + np.zeros(
            most + 1
        )
        floors: list[tuple[Floor, np.ndarray]] = []
        angles = blur = None
        if len(problem.ww) == 2:
            box, empty, angles, blur, floors = self._confined(nodes, first, box)
            held[empty] = np.inf
        scale = self._per_sargan / self._variance.within(box)[1]
        floors += [(_Held(held), first.sound), (_NearBase(base.distance, gains, scale), base.known)]
        priority = gains.alone[:, -1] / np.maximum(1 - gains.alone[:, :-1].sum(1), 1e-3)
        if self._growth is not None:
            s = Projection(slots, self._s.take(slots.places), problem.zw, self._growth.matrix.max())
            fit, scale = BaseFit.of(s), problem.nobs / self._growth.within(box)
            floors.append(
                (_NearBase(fit.distance, s.gains(fit.weights), scale), fit.known & (scale > 0).all(1))
            )
        return Assessment(floors, instruments, priority, angles, blur)

    def _confined(
        self, nodes: Nodes, first: Projection, box: Box
    ) -> tuple[Box, np.ndarray, np.ndarray, np.ndarray, list[tuple[Floor, np.ndarray]]]:
        """Cut the box down to the nodes' angles, and add the floor that narrow angles allow.

        A residual of unit variance is ``cos(angle) y - sin(angle) x`` on the orthonormal axes.
        """
        ols, unit = self._variance.ols[0], self._axes[0, 0] / self._axes[1, 1]
        low = np.maximum(np.arctan((box.low - ols) / unit) - _ANGLE_NOISE, nodes.angles[:, :1, None])
        high = np.minimum(np.arctan((box.high - ols) / unit) + _ANGLE_NOISE, nodes.angles[:, 1:, None])
        empty, high = (low > high)[:, 0], np.maximum(low, high)
        whole = Box(low, high).overall(nodes)
        middle = (whole.low + whole.high) / 2
        cos, sin = np.cos(middle), np.sin(middle)
        x, y = self._axes
        weights = np.stack([cos * x + sin * y, cos * y - sin * x], axis=1)
        ridge = ((weights[:, :1] @ first.greatest) * weights[:, :1]).sum((1, 2)) + first.noise(weights).sum(1)
        reach = np.tan(np.minimum(np.maximum(high[:, 0] - middle, middle - low[:, 0]), np.pi / 2)) ** 2
        blur = self._per_sargan * ridge * np.tan((whole.high - whole.low)[:, 0] / 2) ** 2
        floors: list[tuple[Floor, np.ndarray]] = []
        if (nodes.angles[:, 1] - nodes.angles[:, 0] < 3).any():
            distance, gains = first.ridge_gains(weights, ridge)
            floor = _WithinAngles(
                distance[:, None] - ridge[:, None] * reach, gains, self._per_sargan / (1 + reach)
            )
            floors.append((floor, first.sound))
        box = Box(
            np.where(low > _ANGLE_NOISE - np.pi / 2, ols + unit * np.tan(low - _ANGLE_NOISE), -FAR),
            np.where(high < np.pi / 2 - _ANGLE_NOISE, ols + unit * np.tan(high + _ANGLE_NOISE), FAR),
        )
        return box, empty, np.concatenate(whole, axis=1), blur, floors
