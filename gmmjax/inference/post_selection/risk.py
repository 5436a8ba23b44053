"""The asymptotic risk of averaging two estimates, against that of the valid one.

This is Cheng, Liao and Shi's Theorem 5.1. Take the part of the doubtful moments that the valid ones do not
predict, and standardise it: it is t + d, with t standard normal and d the moments' violation. In coordinates
where the loss is a sum of squares, the valid estimate less the full one, ``theta_1 - theta_2``, is then
``C (t + d)``, and theta_1's error is ``C t`` plus an independent part that averaging leaves alone.
"""

from dataclasses import dataclass

import numpy as np

from gmmjax.criteria.averaging.valid_and_full import ValidFullWeights
from gmmjax.engine.averaging.valid_and_full import Contrast, ValidAndFull


@dataclass(frozen=True)
class Risk:
    """The limit experiment at the estimated G and Omega."""

    weights: ValidFullWeights
    #: C. The variance that the doubtful moments save is ``A = C C'``.
    influence: np.ndarray
    #: The valid estimate's risk: the trace of the loss matrix times its variance.
    valid_risk: float
    #: The estimate of d.
    estimated: np.ndarray
    valid_restrictions: int

    @classmethod
    def of(
        cls,
        weights: ValidFullWeights,
        pair: ValidAndFull,
        root: np.ndarray,
        nobs: int,
        valid_restrictions: int,
    ) -> "Risk":
        left = pair.remainder
        whiten = np.linalg.inv(np.linalg.cholesky(left.covariance))
        influence, valid_risk = (whiten @ left.leverage @ root).T, np.trace(root.T @ pair.variance @ root)
        return cls(weights, influence, valid_risk, whiten @ left.mean * np.sqrt(nobs), valid_restrictions)

    @property
    def dominates(self) -> bool:
        """The condition of their Theorem 5.2. Four equal eigenvalues meet it exactly, hence the slack."""
        saved = self._saved()
        return bool(saved[0] > 0 and saved.sum() >= 4 * saved[0] * (1 - 1e-9))

    def _saved(self) -> np.ndarray:
        """The eigenvalues of A, largest first."""
        return np.linalg.svd(self.influence, compute_uv=False) ** 2

    def directions(self) -> dict[str, np.ndarray]:
        """Unit violations: those that bias theta_2 most and least, and the one that the data show."""
        axes = np.linalg.svd(self.influence)[2]
        if len(axes) == 1:
            return {"estimated": axes[0]}
        found = {"most bias": axes[0], "least bias": axes[-1]}
        length = np.linalg.norm(self.estimated)
        return found | {"estimated": self.estimated / length} if length else found

    def differences(self, violations: np.ndarray, draws: int, seed: int) -> np.ndarray:
        """The average's risk less the valid estimate's, and its Monte Carlo error, at each violation."""
        rng, q = np.random.default_rng(seed), len(self.estimated)
        noise = rng.standard_normal((draws, q))
        valid_j = rng.chisquare(self.valid_restrictions, draws) if self.valid_restrictions else 0
        error, squares = noise @ self.influence.T, _squares(noise)
        saved, rows = self._saved(), []
        for d in violations:
            gap, j_stat = error + self.influence @ d, valid_j + squares + 2 * noise @ d + d @ d
            contrast = Contrast(_squares(gap), saved.sum(), saved[0], j_stat, j_stat)
            weight = self.weights._weight(contrast, self.valid_restrictions + q)
            change = weight * (weight * contrast.distance - 2 * np.einsum("ij,ij->i", error, gap))
            rows.append((change.mean(), change.std(ddof=1) / np.sqrt(draws)))
        return np.array(rows)


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
