"""Bounds for the relevance criteria. Their trees start from the smallest set, and add moments."""

from itertools import product
from typing import NamedTuple

import numpy as np

from gmmjax.search.pruned.bounds.base import (
    Assessment,
    Cases,
    CrossProducts,
    on_regressors,
    quadratic,
    whitening,
)
from gmmjax.search.pruned.bounds.first_step import Box, ResidualVariance, after_adding
from gmmjax.search.pruned.bounds.gains import Gains
from gmmjax.search.pruned.bounds.projection import Projection, bordered
from gmmjax.search.pruned.bounds.weight import Weight
from gmmjax.search.pruned.nodes import Nodes

#: A box has 2^p corners. With more regressors than this, one matrix serves every estimate.
_MOST_CORNERED = 3


class _Adding:
    adds = True
    n_factors = 1

    def __init__(self, problem: CrossProducts) -> None:
        self._problem = problem


class _Unexplained(NamedTuple):
    #: The base's statistic, and that of the node's largest set.
    base: np.ndarray
    lowest: np.ndarray
    #: As shares of what the base leaves.
    gains: Gains

    def least(self, cases: Cases) -> np.ndarray:
        # det(I - D) is at least 1 - tr D.
        return np.maximum(
            self.base[:, None, None] * (1 - cases(self.gains).sum(1)), self.lowest[:, None, None]
        )


class UnexplainedBound(_Adding):
    """``det(L (X'X - X'PX) L') / det(L X'X L')``: the share of ``X L'`` that the instruments leave."""

    def __init__(self, problem: CrossProducts, loadings: np.ndarray) -> None:
        super().__init__(problem)
        weights = on_regressors(loadings[None], len(problem.ww))
        self._weights = whitening(weights @ problem.ww @ weights.mT)[0] @ weights

    def assess(self, nodes: Nodes) -> Assessment:
        instruments, weights = self._problem.on_instruments(nodes, self.adds), self._weights
        identity = np.eye(weights.shape[1])
        rows, base = whitening(identity - weights @ instruments.least @ weights.mT)
        left = np.linalg.eigvalsh(identity - weights @ instruments.greatest @ weights.mT)
        lowest = np.maximum(left - instruments.noise(weights).sum(1)[:, None], 0).prod(1)
        gains = instruments.gains(rows @ weights)
        floor = _Unexplained(base, lowest, gains)
        return Assessment([(floor, instruments.sound)], instruments, gains.alone.sum(1))


class _Entropy(NamedTuple):
    """det V under S matrices at V corners, by Hadamard's inequality in a basis that suits each node."""

    #: The base's information along each axis (N, V, p), and the basis's squared volume (N, V).
    held: np.ndarray
    volume: np.ndarray
    gains: Gains
    #: Each row gives S at one corner of the box as a mix of those matrices: (N, corners, V, moves).
    mixes: np.ndarray

    @classmethod
    def of(cls, projection: Projection, mixes: np.ndarray) -> "_Entropy":
        (count, _, corners, _), p = mixes.shape, projection.least.shape[1] - 1
        rows, volume = whitening(projection.greatest[:, :p, :p])
        if p > 1:
            rows = np.linalg.eigh(rows @ projection.least[:, :p, :p] @ rows.mT)[1].mT @ rows
        weights = on_regressors(rows, p + 1)
        gains = Gains(*(part.reshape(count, -1, *part.shape[2:]) for part in projection.gains(weights)))
        held = quadratic(weights, projection.least).reshape(count, corners, p)
        return cls(held, volume.reshape(count, corners), gains, mixes)

    def least(self, cases: Cases) -> np.ndarray:
        gains, p = cases(self.gains), self.held.shape[2]
        information = self.held[..., None, None] + gains.reshape(*self.held.shape, *gains.shape[2:])
        # The p-th root of det V is concave in S, so it is at least the mix of its values at the corners.
        roots = (1 / (information.prod(2) * self.volume[..., None, None])) ** (1 / p)
        mixed = np.einsum("ncvm,nvxm->ncxm", self.mixes[..., : gains.shape[3]], roots)
        return mixed.min(1) ** p


class HomoskedasticEntropyBound(_Adding):
    """det V for ``V = s2 (X'PX)^-1``. Unless the estimate is 2SLS's, s2 is only known to exceed OLS's."""

    def __init__(self, problem: CrossProducts, is_2sls: bool) -> None:
        super().__init__(problem)
        self._variance, self._is_2sls = ResidualVariance.of(problem.ww), is_2sls

    def assess(self, nodes: Nodes) -> Assessment:
        instruments, most = self._problem.on_instruments(nodes, self.adds), nodes.most.max()
        variance = np.full((len(nodes.base), most + 1), self._variance.least)
        if self._is_2sls:
            variance = self._variance.within(after_adding(instruments, most))[0]
        floor = _Entropy.of(instruments, variance[:, None, None])
        return Assessment([(floor, instruments.sound)], instruments, floor.gains.alone.sum(1))


class WeightedEntropyBound(_Adding):
    """det V for ``V = (G' S^-1 G)^-1``, with S at the set's own first-step estimate.

    In a box of estimates S lies above its tangent at the middle, which is a mix of the tangent's values at
    the corners. Where the box is too wide for that, a matrix below S everywhere takes its place.
    """

    def __init__(self, problem: CrossProducts, weight: Weight) -> None:
        super().__init__(problem)
        p = len(problem.ww) - 1
        self._pairs = np.triu_indices(p + 1)
        doubled = np.where(self._pairs[0] == self._pairs[1], 1, 2)[:, None, None]
        matrices = [*(weight.blocks[self._pairs] * doubled), -weight.concavity * np.eye(len(problem.zz))]
        terms = np.stack([*matrices, weight.floor])
        self._terms, self._magnitude = bordered(terms), weight.magnitude
        #: Each term's size in the directions that matter, to judge which lower matrix is the tighter.
        self._sizes = np.einsum("ia,tij,ja->t", problem.zw[:, :-1], terms, problem.zw[:, :-1])
        self._corners = np.array(list(product((0, 1), repeat=p if p <= _MOST_CORNERED else 0)))
        self.n_factors = 1 + len(self._corners)

    def assess(self, nodes: Nodes) -> Assessment:
        instruments, most = self._problem.on_instruments(nodes, self.adds), nodes.most.max()
        slots, zw = instruments.slots, self._problem.zw
        weights = np.tile(np.eye(len(self._terms))[-1], (len(nodes.base), 1, 1))
        mixes = np.ones((len(nodes.base), 1, 1, most + 1))
        if len(self._corners) > 1:
            box = after_adding(self._problem.first_step(instruments), most)
            whole = box.overall(nodes)
            # Counting the tangent's loss twice keeps clear of boxes at whose corners it is nearly singular.
            narrow = (self._tangent(whole, 2) @ self._sizes).min(1) > max(self._sizes[-1], 0)
            if narrow.any():
                weights = np.where(narrow[:, None, None], self._tangent(whole, 1), weights)
                mixes = self._mixes(box, whole)
        blocks = weights @ self._terms.take(slots.places.reshape(len(nodes.base), -1), axis=1).swapaxes(0, 1)
        magnitude = 2 * self._magnitude * np.abs(weights).sum(2).ravel()
        repeated = slots.repeated(weights.shape[1])
        corners = Projection(repeated, blocks.reshape(-1, *slots.places.shape[1:]), zw, magnitude)
        floor, sound = _Entropy.of(corners, mixes), corners.sound.reshape(len(nodes.base), -1).all(1)
        priority = floor.gains.alone.sum(1)
        if not sound.all():
            regressors = np.eye(zw.shape[1])[None, :-1]
            priority = np.where(sound[:, None], priority, instruments.alone(regressors).sum(1))
        return Assessment([(floor, sound)], instruments, priority)

    def _tangent(self, box: Box, losses: int) -> np.ndarray:
        """The weights (N, corners, terms) that give S's tangent at the box's middle, at its corners."""
        theta = np.where(self._corners, box.high[:, None], box.low[:, None])
        step = theta - (box.high + box.low)[:, None] / 2
        zero = np.zeros_like(theta[..., :1])
        v, d = np.concatenate([-theta, zero + 1], axis=2), np.concatenate([step, zero], axis=2)
        a, b = self._pairs
        products = v[..., a] * v[..., b] - losses * d[..., a] * d[..., b]
        return np.concatenate([products, (step**2).sum(2, keepdims=True), zero], axis=2)

    def _mixes(self, box: Box, whole: Box) -> np.ndarray:
        """The corners of each smaller box as mixes of the whole box's."""
        width = np.maximum(whole.high - whole.low, 1e-300)[..., None]
        low, high = (np.clip((end - whole.low[..., None]) / width, 0, 1)[:, None] for end in box)
        places = np.where(self._corners[..., None], high, low)[:, :, None]
        return np.where(self._corners[..., None], places, 1 - places).prod(3)
