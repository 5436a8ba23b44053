"""The best sets met so far, and what another set needs to join them."""

from collections.abc import Callable

import numpy as np

#: ``(statistic, size) -> score`` on flat arrays. At any size it never falls as the statistic rises.
ScoreOf = Callable[[np.ndarray, np.ndarray], np.ndarray]

#: A node stays open unless its bound exceeds the threshold by this share, so that every tied set is met.
_TIE = 1e-9
#: Among tied sets only so many are kept, the smallest and earliest first.
_MOST_TIED = 256
#: A limit is found between 1e-40 and 1e40 in rounds of this many points, to about one part in a million.
_LOG_RANGE, _POINTS, _ROUNDS = 92.0, 24, 6


class Leaders:
    """The ``n_best`` lowest scores among the sizes that ``sizes`` (k + 1,) marks, up to ``ceiling``."""

    def __init__(
        self,
        score_of: ScoreOf,
        unit: float,
        sizes: np.ndarray,
        n_best: int,
        ceiling: float = np.inf,
        rounding: float = 0.0,
    ) -> None:
        """``rounding`` is the relative error of a score, within which sets count as tied."""
        self.score_of, self.sizes, self._unit = score_of, sizes, unit
        self._n_best, self._ceiling, self._tie = n_best, ceiling, max(rounding, _TIE)
        self.masks, self.scores = np.zeros((0, len(sizes) - 1), bool), np.zeros(0)
        self._limits: tuple[float, np.ndarray] | None = None

    @property
    def best(self) -> float:
        return float(self.scores.min(initial=np.inf))

    @property
    def last(self) -> float:
        """The score to beat."""
        full = len(self.scores) >= self._n_best
        return min(float(self.scores[self._n_best - 1]) if full else np.inf, self._ceiling)

    @property
    def threshold(self) -> float:
        """A set that scores above this is of no interest."""
        return self.with_ties(self.last)

    def with_ties(self, score: float) -> float:
        return score + self._tie * (abs(score) + self._unit)

    def add(self, masks: np.ndarray, scores: np.ndarray) -> None:
        """Offer scored sets, shape (N, k)."""
        wanted = (scores <= self.threshold) & (scores < np.inf) & self.sizes[masks.sum(1)]
        if not wanted.any():
            return
        masks, scores = np.concatenate([self.masks, masks[wanted]]), np.append(self.scores, scores[wanted])
        # By size, and then with the earlier set first.
        order = np.lexsort((*np.packbits(~masks, axis=1).T[::-1], masks.sum(1)))
        order = order[np.append(True, (masks[order[1:]] != masks[order[:-1]]).any(1))]
        by_score = order[np.argsort(scores[order], kind="stable")]
        self.scores = scores[by_score]
        tied = order[scores[order] <= self.threshold][:_MOST_TIED]
        kept = by_score[(np.arange(len(order)) < self._n_best) | np.isin(by_score, tied)]
        self.masks, self.scores = masks[kept], scores[kept]

    @property
    def limits(self) -> np.ndarray:
        """For each size, a statistic above which no set is of interest; minus infinity if none is."""
        if self._limits is None or self._limits[0] != self.threshold:
            self._limits = self.threshold, self._inverted(self.threshold)
        return self._limits[1]

    def _inverted(self, threshold: float) -> np.ndarray:
        limits, sizes = np.full(len(self.sizes), -np.inf), np.flatnonzero(self.sizes)
        sizes = sizes[~(self.score_of(np.zeros(len(sizes)), sizes) > threshold)]
        low, step, found = np.full(len(sizes), -_LOG_RANGE), 2 * _LOG_RANGE, np.full(len(sizes), np.inf)
        for _ in range(_ROUNDS):
            step /= _POINTS
            points = np.exp(low[:, None] + step * np.arange(1, _POINTS + 1))
            above = self.score_of(points.ravel(), np.repeat(sizes, _POINTS)).reshape(points.shape) > threshold
            found = np.minimum(found, np.where(above, points, np.inf).min(1))
            low += step * np.minimum((~above).sum(1), _POINTS - 1)
        limits[sizes] = found
        return limits
