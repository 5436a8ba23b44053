"""The steps of linear GMM on one set, in NumPy, by orthogonal factorisations."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gmmjax.engine.algebra.linalg import pivot_tolerance
from gmmjax.engine.algebra.streamed import Tall
from gmmjax.engine.arrays import Array
from gmmjax.engine.covariance.base import INDEFINITE, NO_TWO_WAY_WEIGHT, SINGULAR, LongRun, Spherical
from gmmjax.engine.covariance.moment_rows import moment_rows
from gmmjax.errors import EstimationError, Option

EPS = float(np.finfo(float).eps)


class SingularCovarianceError(EstimationError):
    """S has no inverse."""

    reason = SINGULAR


class IndefiniteCovarianceError(SingularCovarianceError):
    """S has a negative eigenvalue, which only two-way clustering can give."""

    reason = INDEFINITE


class Step(NamedTuple):
    """An estimate whose error is ``influence`` times the mean moments."""

    theta: np.ndarray
    influence: np.ndarray
    #: g' S^-1 g at ``theta``, for the S that weighted the step.
    distance: float = np.nan

    def variance(self, s: np.ndarray) -> np.ndarray:
        return self.influence @ s @ self.influence.T


@dataclass(frozen=True)
class OneSet:
    """A set's rows in the coordinates of ``Standardized``, with orthonormal instruments."""

    #: ``[instruments controls]``, with ``z'z / n`` the identity.
    z: Tall
    #: ``[X controls y]``; the controls are orthogonal to every other column here and in ``z``.
    w: Tall
    n_controls: int
    nobs: int
    long_run: LongRun

    @property
    def k(self) -> int:
        return self.z.shape[1] - self.n_controls

    @property
    def p(self) -> int:
        return self.w.shape[1] - self.n_controls - 1

    @cached_property
    def zw(self) -> np.ndarray:
        return np.asarray(self.z.T @ self.w) / self.nobs

    @cached_property
    def ww(self) -> np.ndarray:
        return np.asarray(self.w.T @ self.w) / self.nobs

    def sigma2(self, theta: np.ndarray) -> float:
        v = np.append(-theta, 1)
        return float(v @ self.ww @ v)

    def covariance(self, theta: np.ndarray, center: bool | None = None) -> np.ndarray:
        """S at theta; ``center`` overrides the method's centring."""
        if isinstance(self.long_run, Spherical):
            return float(self.long_run.scale) * self.sigma2(theta) * np.eye(self.z.shape[1])
        long_run = self.long_run if center is None else self.long_run.centred(center)
        return np.asarray(long_run(moment_rows(self.z, self.w @ np.append(-theta, 1))))

    def weighted(self, s: np.ndarray, floor: float = 0, zw: np.ndarray | None = None) -> Step:
        """Minimise g' s^-1 g.

        The controls' coefficients can put their own moments anywhere, so only the instruments' block of ``s``
        is inverted. A dummy for one row, which makes the rest of ``s`` singular, then does no harm.
        """
        k, p, zw = self.k, self.p, self.zw if zw is None else zw
        whiten = np.linalg.inv(cholesky(s[:k, :k], floor))
        basis, triangle = np.linalg.qr(whiten @ zw[:k, :p])
        slopes = np.linalg.solve(triangle, basis.T @ whiten)
        unexplained = whiten - basis @ (basis.T @ whiten)
        controls = -s[k:, :k] @ whiten.T @ unexplained
        influence = np.block([[slopes, np.zeros((p, self.n_controls))], [controls, np.eye(self.n_controls)]])
        return Step(influence @ zw[:, -1], influence, float(np.sum((unexplained @ zw[:k, -1]) ** 2)))

    def efficient(self, theta: np.ndarray) -> tuple[Step, np.ndarray]:
        """The step weighted by S at theta, and that S."""
        s = self.covariance(theta)
        return self.weighted(s, pivot_tolerance(s.dtype) * self.sigma2(theta)), s

    def liml_excess(self) -> float:
        """LIML's kappa less 1."""
        if self.k == self.p:
            return 0.0
        whitened = np.linalg.solve(np.linalg.cholesky(self.ww), self.zw.T)
        root = np.linalg.svd(whitened, compute_uv=False)[-1] ** 2
        if root > 1 - EPS**0.8:
            raise EstimationError("LIML does not exist: the instruments fit y and every regressor exactly.")
        return float(root / (1 - root))

    def k_class(self, excess: float) -> tuple[Step, np.ndarray]:
        """The estimate for kappa = 1 + ``excess``, and (X'(I - kappa M)X / n)^-1."""
        if excess == 0:
            step = self.weighted(np.eye(self.z.shape[1]))
            return step, step.influence @ step.influence.T
        projected = self.zw.T @ self.zw
        form = projected - excess * (self.ww - projected)
        try:
            root = np.linalg.inv(cholesky(form[:-1, :-1], EPS**0.8 * np.diag(projected)[:-1]))
        except SingularCovarianceError:
            raise EstimationError(
                "LIML is infinite on these instruments. Use ", Option("estimator", "fuller"), "."
            ) from None
        bread = root.T @ root
        return Step(bread @ form[:-1, -1], bread @ self.zw[:, :-1].T), bread

    def iterated(self, theta: np.ndarray, max_steps: int) -> np.ndarray:
        for _ in range(max_steps - 1):
            step, s = self.efficient(theta)
            errors = np.sqrt(np.maximum(np.diag(step.variance(s)), 0) / self.nobs)
            moved, theta = np.abs(step.theta - theta), step.theta
            if (moved <= EPS**0.55 * errors + 16 * EPS).all():
                return theta
        raise EstimationError(
            f"Iterated GMM did not converge in {max_steps} steps, as can happen with weak or invalid "
            "instruments. Raise ",
            Option("max_steps", of="Iterated"),
            ", or use ",
            Option("estimator", "two_step"),
            ".",
        )


def cholesky(matrix: Array, floor: float | np.ndarray) -> np.ndarray:
    """The lower factor, provided that every pivot is above ``floor``."""
    try:
        factor = np.linalg.cholesky(matrix)
        if (np.diag(factor) ** 2 > floor).all():
            return factor
    except np.linalg.LinAlgError:
        roots = np.linalg.eigvalsh(np.nan_to_num(matrix))
        if roots[0] < -max(np.max(floor), EPS**0.5 * roots[-1]):
            raise IndefiniteCovarianceError(NO_TWO_WAY_WEIGHT) from None
    raise SingularCovarianceError(
        "The covariance of the moments is singular, so there is no efficient weight. An instrument that is "
        "non-zero in one row or one cluster alone is a common cause. Remove it, or use ",
        Option("estimator", "2sls"),
        ".",
    )
