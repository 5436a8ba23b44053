"""The asymptotic risk of averaging two estimates, against that of the valid one.

This is Cheng, Liao and Shi's Theorem 5.1. Whiten what is left of the doubtful moments, so that it is t + d
with t standard normal and d their violation. In the loss's own metric, ``theta_1 - theta_2`` is then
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
    #: C, with ``C C' = A`` in the loss's metric.
    influence: np.ndarray
    #: ``tr Y V_1``.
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
        """The condition of their Theorem 5.2. Four like parameters meet it exactly, hence the slack."""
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
        """g(h) and its Monte Carlo error, a row for each row of ``violations``. They share their draws."""
        rng, q = np.random.default_rng(seed), len(self.estimated)
        noise = rng.standard_normal((draws, q))
        valid_j = rng.chisquare(self.valid_restrictions, draws) if self.valid_restrictions else 0
        error, squares = noise @ self.influence.T, _squares(noise)
        saved, rows = self._saved(), []
        for d in violations:
            gap, j_stat = error + self.influence @ d, valid_j + squares + 2 * noise @ d + d @ d
            contrast = Contrast(_squares(gap), saved.sum(), saved[0], j_stat)
            weight = self.weights._weight(contrast, self.valid_restrictions + q)
            change = weight * (weight * contrast.distance - 2 * np.einsum("ij,ij->i", error, gap))
            rows.append((change.mean(), change.std(ddof=1) / np.sqrt(draws)))
        return np.array(rows)


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
