"""What changes in a linear model's statistics when each set has controls of its own."""

from dataclasses import dataclass, field, replace
from typing import NoReturn, Self

import numpy as np

from gmmjax.engine.algebra import linalg
from gmmjax.engine.arrays import Array, Numeric, namespace
from gmmjax.engine.linear.moment_covariance import TensorCovariance
from gmmjax.engine.linear.statistics import LinearStatistics
from gmmjax.engine.padding import Padding
from gmmjax.errors import InputError, Option


def refuse_shared_residual() -> NoReturn:
    raise InputError(
        "FMSC, WorstCase, Donald-Newey, simulated intervals, averaging, and criteria that look at a "
        "control's coefficient give every set the same controls, so they are not available with ",
        Option("left_out", "controls"),
        ". Choose by a validity criterion, or make the doubtful instruments controls of a model without it.",
    )


@dataclass(frozen=True)
class DualStatistics(LinearStatistics):
    """``zz`` and ``zw`` are the duals', and ``s`` takes weights on the columns of ``residual_basis``."""

    #: The cross-products of the reduced form's residuals: ``ww`` less what all the instruments explain.
    unexplained: Array = field(kw_only=True, default_factory=lambda: np.zeros((0, 0)))
    #: From a residual's mean moments to its weights on the orthonormal instruments.
    whiten: Array = field(kw_only=True, default_factory=lambda: np.zeros((0, 0)))
    #: The degrees of freedom by which ``small_sample`` divides when no candidate is left out.
    df_left: Array | None = field(kw_only=True, default=None)
    #: How many of the moments are spares, less any candidates that made way for them.
    n_spare: Numeric = field(kw_only=True, default=0)

    @property
    def n_candidates(self) -> Numeric:
        return self.n_moments - self.n_spare

    @property
    def takes_spares(self) -> bool:
        """Other estimators work with every candidate's direct effect, and a spare's is not identified."""
        return self.method.is_k_class

    def with_spares(self, padding: Padding) -> Self:
        return replace(
            super().with_spares(padding),
            whiten=padding.followed_by(self.n_retained).added(self.whiten, 0, 1),
            n_spare=np.array(len(padding) - self.n_moments, self.zz.dtype),
        )

    def products(self, projected: Array) -> Array:
        return self.unexplained[: len(projected), : len(projected), None] + projected

    def residual_variance(self, theta: Array, distance: Array) -> Array:
        return linalg.residual_form(self.unexplained, theta) + distance

    def n_columns(self, size: Array) -> Numeric:
        return self.n_candidates + self.n_exogenous

    def without_controls(self) -> Self:
        w = np.r_[: self.n_params, -1]
        return replace(super().without_controls(), unexplained=self.unexplained[w][:, w])

    def relative_covariance(self, theta: Array) -> Array:
        """Taken at the reduced form's residual, which no direct effect enters."""
        moments = namespace(self.zz, theta).zeros((len(self.zz), *theta.shape[1:]), theta.dtype)
        s = self.covariance_at(linalg.residual_weights(theta), moments)
        return s / linalg.residual_form(self.unexplained, theta)

    def covariance_at(self, v: Array, moments: Array, center: bool | None = None) -> Array:
        """S of ``w @ v`` less the direct effects that leave it with these mean moments."""
        xp, explained = namespace(self.zz, v, moments), self.whiten @ moments
        if self.s is None:
            variance = (v * (self.unexplained @ v)).sum(0) + (explained**2).sum(0)
            return xp.multiply.outer(self.zz, self.s_scale * variance)
        s = self.moment_covariance(center)
        assert s is not None, "only LIML asks for the other centring"
        return s(xp.concatenate([v[: self.n_params], v[-1:], explained]))

    def first_stage_clears(self, threshold: float) -> Array:
        """Which instruments (k,) reach this |t| in some regressor's first stage on all of them."""
        k, none = self.n_moments, np.zeros(len(self.zz))
        regressors = np.eye(self.n_params, len(self.ww))
        xp = namespace(self.zz)
        variances = xp.stack([xp.diagonal(self.covariance_at(v, none))[:k] for v in regressors], axis=1)
        return (self.nobs * self.zw[:k, : self.n_params] ** 2 >= threshold**2 * variances).any(1)

    @property
    def extra_work(self) -> int:
        if self.s is None:
            return 0
        return self.s.tensor.size if isinstance(self.s, TensorCovariance) else self.s.z.size * len(self.zz)

    def covariance(self, theta: Array, center: bool | None = None) -> NoReturn:
        refuse_shared_residual()

    def coefficients(self, theta: Array) -> NoReturn:
        refuse_shared_residual()

    def violation_effects(self) -> NoReturn:
        refuse_shared_residual()
