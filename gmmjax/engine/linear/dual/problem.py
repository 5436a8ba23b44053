"""The ``Problem`` of a linear model with ``left_out="controls"``."""

from dataclasses import dataclass, replace
from typing import NoReturn, Self

import jax
import numpy as np

from gmmjax.choices.method import Method
from gmmjax.engine.algebra import linalg
from gmmjax.engine.algebra.streamed import Tall, in_memory
from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.covariance.base import LongRun
from gmmjax.engine.linear.dual.rows import residual_basis, whitener, wide_covariance
from gmmjax.engine.linear.dual.statistics import DualStatistics, refuse_shared_residual
from gmmjax.engine.linear.dual.steps import DualSteps
from gmmjax.engine.linear.members import Members
from gmmjax.engine.linear.moment_covariance import MomentCovariance
from gmmjax.engine.linear.standardize import Standardized
from gmmjax.engine.linear.weighted import LinearProblem
from gmmjax.engine.records import SetFit


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DualProblem(DualStatistics, LinearProblem):
    """Each set's record is that of its long regression, but for the controls' coefficients."""

    @classmethod
    def of(cls, rows: Standardized, method: Method, long_run: LongRun, first: Array | None) -> Self:
        """``rows`` are the ``dual_rows``."""
        if method.keep_controls:
            refuse_shared_residual()
        problem = super().of(rows, method, long_run, first)
        whiten = whitener(problem.zz)
        explained = whiten @ problem.zw
        if method.small_sample:
            n_columns = problem.n_params + rows.controls.shape[1]
            left, one_fewer = (long_run.corrected_nobs(n_columns + more) for more in (0, 1))
            problem = replace(problem, df_left=namespace(whiten).divide(left, left - one_fewer))
        return replace(
            problem,
            unexplained=problem.ww - explained.T @ explained,
            whiten=whiten,
        )

    @staticmethod
    def _covariance_of(z: Tall, w: Tall, long_run: LongRun, n_params: int) -> MomentCovariance:
        z, w = in_memory(z), in_memory(w[:, np.r_[:n_params, -1]])
        return wide_covariance(z, residual_basis(z, w, long_run.nobs), long_run)

    def fit(self, masks: Array, width: int, unroll: bool = False) -> SetFit:
        if self.method.is_k_class:
            return super().fit(masks, width, unroll)
        masks = namespace(self.zz, masks).asarray(masks)
        members = Members.of(masks, width, self.n_retained)
        return self._fit(DualSteps(self, masks, masks.sum(0, dtype=np.int32), members))

    def record(self, *parts: linalg.Entries) -> SetFit:
        fits, left = super().record(*parts), self.df_left
        factor = None if left is None else left / (left - self.n_candidates + fits.size)
        return replace(fits, _controls=None, _df_factor=factor)

    def unrollable(self, width: int) -> bool:
        return self.method.is_k_class and super().unrollable(width)

    def linearize(self, theta: Array) -> NoReturn:
        refuse_shared_residual()

    def minimize(self, covariance: Array, mask: Array, start: Array | None = None) -> NoReturn:
        refuse_shared_residual()
