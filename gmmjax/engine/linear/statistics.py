"""A linear model's statistics, and the per-set record that the sweep and the weighted engine share."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import jax
import numpy as np

from gmmjax.choices.method import Method
from gmmjax.engine.algebra import linalg
from gmmjax.engine.arrays import Array, Numeric, namespace
from gmmjax.engine.covariance.law import Law
from gmmjax.engine.linear.moment_covariance import MomentCovariance
from gmmjax.engine.padding import Padding
from gmmjax.engine.records import SetFit, Status, first_failure


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinearStatistics:
    """Mean cross-products in the coordinates of ``Standardized``, with w = [X, retained controls, y]."""

    zz: Array
    zw: Array
    ww: Array
    #: The inverse of the first-step weight; ``None`` for 2SLS's, which is ``zz``.
    first: Array | None
    #: ``None`` under homoskedasticity.
    s: MomentCovariance | None
    #: S with the other centring, where something asks for it.
    s_other_centring: MomentCovariance | None
    to_coefficients: Array
    #: The user's instruments as combinations of these moments' instruments, (k + n_retained, k).
    to_instruments: Array
    x_scale: Array
    y_scale: Array
    nobs: Array
    #: As in ``LongRun``.
    rank_limit: Array
    bandwidth: Array
    s_scale: Array
    law: Law
    method: Method = field(metadata={"static": True})
    n_params: int = field(metadata={"static": True})
    #: How many controls stay in the problem as parameters, instead of being partialled out.
    n_retained: int = field(metadata={"static": True})
    #: Controls and absorbed effects, retained or not: what they cost in degrees of freedom.
    n_exogenous: int = field(metadata={"static": True})

    @property
    def n_moments(self) -> int:
        return self.zz.shape[0] - self.n_retained

    def coefficients(self, theta: Array) -> Array:
        return self.to_coefficients[:, :-1] @ theta + self.to_coefficients[:, -1]

    def coefficient_slopes(self) -> Array:
        return self.to_coefficients[:, :-1]

    @cached_property
    def padded(self) -> tuple[Self, Padding]:
        padding = Padding.rounding(self.n_moments) if self.takes_spares else Padding.none(self.n_moments)
        return self.with_spares(padding) if self.takes_spares else self, padding

    @property
    def takes_spares(self) -> bool:
        return True

    def with_spares(self, padding: Padding) -> Self:
        """On the host: the same statistics, with the moments as ``padding`` has them."""
        whole = padding.followed_by(self.n_retained)
        return replace(
            self,
            zz=whole.added(self.zz, 0, 1),
            zw=whole.added(self.zw, 0),
            first=None if self.first is None else whole.added(self.first, 0, 1),
            s=self.s and self.s.padded(whole),
            s_other_centring=self.s_other_centring and self.s_other_centring.padded(whole),
            to_instruments=padding.added(whole.added(self.to_instruments, 0), 1),
            law=self.law.tabulated(len(padding)),
        )

    def violation_effects(self) -> Array:
        return self.zz @ self.to_instruments / self.y_scale

    def covariance(self, theta: Array, center: bool | None = None) -> Array:
        if self.s is None:
            sigma2 = self.s_scale * linalg.residual_form(self.ww, theta)
            return namespace(self.zz, theta).multiply.outer(self.zz, sigma2)
        s = self.moment_covariance(center)
        assert s is not None, "only a method that keeps its controls carries both centrings"
        return s(linalg.residual_weights(theta))

    def moment_covariance(self, center: bool | None) -> MomentCovariance | None:
        return self.s if center in (None, self.method.center) else self.s_other_centring

    def first_covariance(self) -> Array:
        return self.zz if self.first is None else self.first

    def relative_covariance(self, theta: Array) -> Array:
        """S over the residual variance, which varies little from set to set."""
        return self.covariance(theta) / linalg.residual_form(self.ww, theta)

    def products(self, projected: Array) -> Array:
        """W'W / n given each set's controls, for the leading columns that its W'PW / n covers."""
        return self.ww[: len(projected), : len(projected), None]

    def residual_variance(self, theta: Array, distance: Array) -> Array:
        """The mean squared residual, of which the set's instruments explain ``distance``."""
        return linalg.residual_form(self.ww, theta)

    def n_columns(self, size: Array) -> Numeric:
        """The degrees of freedom that a set's first stage takes."""
        return size + self.n_exogenous

    @property
    def extra_work(self) -> int:
        """The multiplications that a set's fit takes besides its eliminations, where they matter."""
        return 0

    def without_controls(self) -> Self:
        """The cross-products without the retained controls, which are orthogonal to the other columns."""
        k, w = self.n_moments, np.r_[: self.n_params, -1]
        return replace(
            self,
            zz=self.zz[:k, :k],
            zw=self.zw[:k, w],
            ww=self.ww[w][:, w],
            to_coefficients=self.to_coefficients[:, w],
            n_retained=0,
        )

    def k_class(self, projected: Array, size: Array) -> linalg.Regression:
        """2SLS, LIML or Fuller from ``projected`` = W'PW / n. ``inverse`` is (X'(I - kappa M)X / n)^-1."""
        if not self.method.uses_liml_root:
            return linalg.regress(projected)
        ww = self.products(projected)
        root = namespace(projected).where(size > self.n_params, linalg.smallest_root(projected, ww), 0)
        excess = root / (1 - root) - self.method.fuller / (self.nobs - self.n_columns(size))
        return linalg.regress(projected - excess * (ww - projected))

    def homoskedastic_fits(self, projected: linalg.Entries, size: Array, included: Array) -> SetFit:
        """The whole record from ``projected`` alone, which is NaN for a singular set."""
        two_sls = linalg.regress(projected)
        estimate, distance = two_sls, two_sls.remainder
        if self.method.uses_liml_root:
            estimate = self.k_class(linalg.stacked(projected), size)
            distance = linalg.residual_form(projected, estimate.coef)
        sigma2 = self.s_scale * self.residual_variance(estimate.coef, distance)
        # Homoskedastic CUE is LIML with GMM's variance.
        bread = estimate if self.method.is_liml else two_sls
        sargan = self.nobs * distance / sigma2
        status = first_failure(
            (~namespace(sigma2).isnan(projected[0][0]), Status.SINGULAR),
            (two_sls.identified & estimate.identified & (size >= self.n_params), Status.UNDERIDENTIFIED),
            (sigma2 < np.inf, Status.NONFINITE),
        )
        variance = sigma2 * bread.inverse
        fits = self.record(estimate.coef, variance, sargan, sargan, projected, size, included, status)
        # The same determinant without the matrix, which would stop the sweep's last levels from fusing.
        return fits if self.n_retained else replace(fits, _det=sigma2**self.n_params * bread.det)

    def record(
        self,
        theta: Array,
        variance: Array,
        j_stat: Array,
        objective: Array,
        projected: linalg.Entries,
        size: Array,
        included: Array,
        status: Array,
    ) -> SetFit:
        """Put a block of fits in the user's units. XLA drops whatever no criterion reads."""
        xp, p = namespace(theta, self.y_scale), self.n_params
        unit = self.y_scale / self.x_scale
        explained = linalg.stacked(projected, p)
        xx = self.products(explained)
        canonical = linalg.smallest_root(explained, xx)
        controls = self.to_coefficients[:-p]
        overidentified = size > p
        j_stat = xp.where(overidentified, xp.maximum(j_stat, 0), 0)
        return SetFit(
            params=theta[:p] * unit[:, None] + self.to_coefficients[-p:, -1:],
            variance=variance[:p, :p] * (unit[:, None] * unit)[..., None],
            j_stat=j_stat,
            objective=xp.where(overidentified, xp.maximum(objective, 0), 0),
            size=size,
            included=included,
            status=status,
            nobs=self.nobs,
            bandwidth=self.bandwidth,
            n_params=p,
            _det=linalg.determinant(variance[:p, :p]),
            _log_det_unit=2 * xp.log(unit).sum(),
            _controls=controls[:, :-1] @ theta + controls[:, -1:] if self.n_retained else None,
            _unexplained=linalg.determinant(xx - explained) / linalg.determinant(xx),
            sigma2=self.residual_variance(theta, linalg.residual_form(projected, theta)) * self.y_scale**2,
            explained=explained * (self.x_scale[:, None] * self.x_scale)[..., None],
            cragg_donald=canonical / (1 - canonical) * (self.nobs - self.n_columns(size)) / size,
            _j_chi2=self.law.chi2_scale(j_stat, size - p) if self.law.is_finite else None,
        )


def extra_work(problem: object) -> int:
    """``LinearStatistics.extra_work``, for any problem."""
    return problem.extra_work if isinstance(problem, LinearStatistics) else 0
