"""The weighted engine: linear GMM on a block of sets, each with its own first step and weight."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from gmmjax.choices.method import Method
from gmmjax.engine.algebra import linalg
from gmmjax.engine.algebra.streamed import Tall
from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.covariance.base import LongRun
from gmmjax.engine.estimators import Backend, run_estimator
from gmmjax.engine.linear.dual.steps import DualSteps
from gmmjax.engine.linear.members import Members
from gmmjax.engine.linear.moment_covariance import MomentCovariance, moment_covariance
from gmmjax.engine.linear.standardize import Standardized, with_controls
from gmmjax.engine.linear.statistics import LinearStatistics
from gmmjax.engine.linear.steps import BlockSteps
from gmmjax.engine.records import SetFit, Status, first_failure

#: Wider sets take too long to compile unrolled.
_MOST_UNROLLED = 24


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinearProblem(LinearStatistics):
    """The ``Problem`` of a linear model."""

    @classmethod
    def of(cls, rows: Standardized, method: Method, long_run: LongRun, first: Array | None) -> Self:
        """``first`` is the inverse of the first-step weight, or ``None`` for that of 2SLS."""
        nobs = long_run.nobs
        xp = namespace(rows, nobs)
        p, m = rows.w.shape[1] - 1, rows.controls.shape[1]
        n_retained = 0 if method.partials_controls else m
        z, w = with_controls(rows) if n_retained else (rows.z, rows.w)
        s = other = None
        if not method.homoskedastic:
            s = cls._covariance_of(z, w, long_run, p)
            if method.keep_controls or method.is_liml:
                other = cls._covariance_of(z, w, long_run.centred(not method.center), p)
        return cls(
            zz=z.T @ z / nobs,
            zw=z.T @ w / nobs,
            ww=w.T @ w / nobs,
            first=first,
            s=s,
            s_other_centring=other,
            to_coefficients=rows.to_coefficients[:, np.r_[: p + n_retained, p + m]],
            to_instruments=rows.to_instruments[: z.shape[1], m:],
            x_scale=rows.x_scale,
            y_scale=rows.y_scale,
            nobs=xp.asarray(nobs, dtype=float),
            rank_limit=xp.asarray(long_run.rank_limit, dtype=float),
            bandwidth=xp.asarray(long_run.bandwidth, dtype=float),
            s_scale=xp.asarray(long_run.scale, dtype=float),
            law=long_run.law.tabulated(rows.z.shape[1]),
            method=method,
            n_params=p,
            n_retained=n_retained,
            n_exogenous=m + long_run.n_absorbed,
        )

    @staticmethod
    def _covariance_of(z: Tall, w: Tall, long_run: LongRun, n_params: int) -> MomentCovariance:
        return moment_covariance(z, w, long_run)

    @property
    def iterative(self) -> bool:
        return self.method.iterates

    @property
    def runs_in_numpy(self) -> bool:
        """Whether ``fit`` on NumPy masks needs nothing of JAX."""
        return namespace(self.zz) is np and not (self.iterative and self.method.updates_continuously)

    def second_try(self) -> None:
        return None

    def bytes_per_set(self, width: int) -> int:
        side = width + self.n_retained + self.ww.shape[0]
        return 8 * (
            side * side // 2 + (self.s.floats_per_set if self.s and not self.unrollable(width) else 0)
        )

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        return self.zw @ linalg.residual_weights(theta), -self.zw[:, :-1]

    def minimize(self, covariance: Array, mask: Array, start: Array | None = None) -> tuple[Array, Array]:
        x, regular, _ = linalg.solve(covariance, self.zw, mask)
        estimate = linalg.regress(self.zw.T @ x)
        return estimate.coef, first_failure(
            (regular, Status.SINGULAR), (estimate.identified, Status.UNDERIDENTIFIED)
        )

    def fit(self, masks: Array, width: int, unroll: bool = False) -> SetFit:
        masks = namespace(self.zz, masks).asarray(masks)
        members = Members.of(masks, width, self.n_retained)
        tiles = members.as_tiles() if unroll and self.unrollable(width) else None
        return self._fit(BlockSteps(self, masks, masks.sum(0, dtype=np.int32), members, tiles))

    def fit_tiled(self, common: Array, width: int, choices: np.ndarray) -> SetFit:
        """Each of the ``choices`` (k, L) joined to each of the sets in ``common`` (k, G), in that order.

        ``width`` bounds the sets in ``common``.
        """
        few = tuple(np.flatnonzero(choices.any(1)).tolist())
        tiles = Members.of(common, width, self.n_retained).as_tiles(few, choices[list(few)])
        masks = (choices[..., None] | common[:, None]).reshape(len(common), -1)
        size = (choices.sum(0, dtype=np.int32)[:, None] + common.sum(0, dtype=np.int32)).ravel()
        members = Members.of(masks, width + len(few), self.n_retained)
        return self._fit(BlockSteps(self, masks, size, members, tiles))

    def _fit(self, steps: BlockSteps | DualSteps) -> SetFit:
        projected, size, masks = steps.projected, steps.size, steps.masks
        xp = namespace(projected)
        if self.method.is_k_class:
            return self.homoskedastic_fits(projected, size, masks)
        backend: Backend[Any] = steps
        estimate, variance, efficient = run_estimator(self.method.estimator, backend)
        status = first_failure(
            (~xp.isnan(projected[0, 0]), Status.SINGULAR),
            (steps.first.fit.identified & (size >= self.n_params), Status.UNDERIDENTIFIED),
            (~xp.isnan(efficient.form[0, 0]) & (size + self.n_retained < self.rank_limit), Status.SINGULAR),
            (efficient.fit.identified, Status.UNDERIDENTIFIED),
            (xp.isfinite(variance[0, 0]), Status.NONFINITE),
        )
        status = xp.where(status == Status.OK, efficient.convergence, status)
        theta, j_stat = estimate.fit.coef, self.nobs * efficient.fit.remainder
        objective = self.nobs * linalg.residual_form(efficient.form, theta)
        return self.record(theta, variance, j_stat, objective, projected, size, masks, status)

    def unrollable(self, width: int) -> bool:
        """Whether sets of this width can be compiled unrolled in a bearable time."""
        return width + self.n_retained <= _MOST_UNROLLED and self.ww.shape[0] <= 3
