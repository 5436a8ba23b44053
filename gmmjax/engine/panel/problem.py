"""The engine for panels: a block of sets, each with its own first step and weight."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.choices.method import Method
from gmmjax.engine.algebra import linalg
from gmmjax.engine.arrays import Array, Numeric, namespace
from gmmjax.engine.covariance.base import LongRun
from gmmjax.engine.covariance.law import Law
from gmmjax.engine.estimators import run_estimator
from gmmjax.engine.linear.cue import continuously_updated
from gmmjax.engine.padding import Padding
from gmmjax.engine.panel.sample import PanelSample
from gmmjax.engine.panel.steps import PanelSteps, residual_weights
from gmmjax.engine.panel.unit_covariance import (
    FromPairs,
    FromUnits,
    Spherical,
    for_many_sets,
    rank_limit,
)
from gmmjax.engine.records import SetFit, Status, first_failure
from gmmjax.errors import InputError


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PanelProblem:
    """The ``Problem`` of a dynamic panel. n counts units; the time effects are retained controls."""

    #: The first weight's inverse, Z'[X controls y] / n, and the form in v of the errors' variance.
    first: Array
    zw: Array
    ww: Array
    s: Spherical | FromUnits | FromPairs
    #: As in ``PanelSample``.
    to_coefficients: Array
    y_scale: Array
    nobs: Array
    #: S has no usable inverse for this many moments or more.
    rank_limit: Numeric
    law: Law
    method: Method = field(metadata={"static": True})
    n_params: int = field(metadata={"static": True})
    n_retained: int = field(metadata={"static": True})

    @classmethod
    def of(cls, sample: PanelSample, method: Method, long_run: LongRun) -> Self:
        xp, nobs = namespace(sample, long_run), long_run.nobs
        zz, ww, terms = sample.zhz() / nobs, sample.ww(), sample.rows.terms()
        return cls(
            first=sample.first_covariance(method, zz),
            zw=terms.sum(-1).T / nobs,
            ww=ww,
            s=Spherical(zz, ww) if method.homoskedastic else for_many_sets(terms, long_run),
            to_coefficients=sample.to_coefficients,
            y_scale=sample.y_scale,
            nobs=xp.asarray(nobs, dtype=float),
            rank_limit=xp.asarray(rank_limit(long_run), dtype=float),
            law=long_run.law.tabulated(len(zz)),
            method=method,
            n_params=len(ww) - 1 - sample.n_controls,
            n_retained=sample.n_controls,
        )

    @property
    def bandwidth(self) -> Array:
        return np.ones(())

    @property
    def n_moments(self) -> int:
        return len(self.zw) - self.n_retained

    @property
    def iterative(self) -> bool:
        return self.method.iterates

    @cached_property
    def padded(self) -> tuple[Self, Padding]:
        padding = Padding.rounding(self.n_moments)
        whole = padding.followed_by(self.n_retained)
        first, zw, s = whole.added(self.first, 0, 1), whole.added(self.zw, 0), self.s.padded(whole)
        return replace(self, first=first, zw=zw, s=s, law=self.law.tabulated(len(whole))), padding

    def second_try(self) -> None:
        return None

    def bytes_per_set(self, width: int) -> int:
        units = self.s.terms.shape[-1] if isinstance(self.s, FromUnits) else 0
        return 8 * len(self.zw) * max(len(self.zw), units)

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        return self.zw @ residual_weights(theta), -self.zw[:, :-1]

    def violation_effects(self) -> Array:
        raise InputError(
            "Bounds on direct effects have no meaning for a dynamic panel, whose instruments are lags of "
            "its own variables. To weigh bias against variance, use FMSC."
        )

    def covariance(self, theta: Array, center: bool | None = None) -> Array:
        if center not in (None, self.method.center) and not self.method.homoskedastic:
            raise NotImplementedError("A panel's S is centred, or not, when its problem is built.")
        return self.s(residual_weights(theta), np.arange(len(self.zw)))

    def first_covariance(self) -> Array:
        return self.first

    def minimize(self, covariance: Array, mask: Array, start: Array | None = None) -> tuple[Array, Array]:
        x, regular, _ = linalg.solve(covariance, self.zw, mask)
        estimate = linalg.regress(self.zw.T @ x)
        return estimate.coef, first_failure(
            (regular, Status.SINGULAR), (estimate.identified, Status.UNDERIDENTIFIED)
        )

    def coefficients(self, theta: Array) -> Array:
        to_user = self.to_coefficients
        return to_user[:, :-1] @ theta + to_user[:, -1]

    def coefficient_slopes(self) -> Array:
        return self.to_coefficients[:, :-1]

    def steps(self, index: Array, active: Array) -> PanelSteps:
        """The back end for one set: the moments ``index`` where ``active`` is true."""

        def optimize(theta: Array, variance: Array) -> tuple[Array, Array]:
            def covariance(v: Array) -> Array:
                return self.s(v, index)

            starts = theta[None]
            return continuously_updated(
                self.zw[index], jnp.eye(len(self.ww)), covariance, self.nobs, active, starts, variance
            )

        return PanelSteps(
            self.first, self.zw, self.ww, self.s, self.nobs, self.rank_limit, index, active, optimize
        )

    def fit(self, masks: Array, width: int, unroll: bool = False) -> SetFit:
        p, m = self.n_params, self.n_retained
        masks = jnp.asarray(masks)
        thetas, variance, distance, objective, status = jax.vmap(
            lambda mask: self._fit_one(mask, min(width, self.n_moments)), -1, -1
        )(masks)
        size = masks.sum(0, dtype=jnp.int32)
        to_user, j_stat = self.to_coefficients, jnp.where(size > p, self.nobs * distance, 0)
        unit = jnp.diag(to_user[m:, :p])
        coefficients = to_user[:, :-1] @ thetas + to_user[:, -1:]
        v = linalg.residual_weights(thetas)
        return SetFit(
            params=coefficients[m:],
            variance=variance * jnp.outer(unit, unit)[..., None],
            j_stat=j_stat,
            objective=jnp.where(size > p, self.nobs * objective, 0),
            size=size,
            included=masks,
            status=status,
            nobs=self.nobs,
            bandwidth=self.bandwidth,
            n_params=p,
            _det=linalg.determinant(variance),
            _log_det_unit=2 * jnp.log(unit).sum(),
            _controls=coefficients[:m] if m else None,
            _j_chi2=self.law.chi2_scale(j_stat, size - p) if self.law.is_finite else None,
            sigma2=(v * (self.ww @ v)).sum(0) * self.y_scale**2,
        )

    def _fit_one(self, mask: Array, width: int) -> tuple[Array, ...]:
        mask = jnp.append(mask, np.ones(self.n_retained, bool))
        index: Array = np.arange(len(mask))
        if width < self.n_moments:
            index = jnp.argsort(~mask, stable=True)[: width + self.n_retained]
        estimate, variance, efficient = run_estimator(self.method.estimator, self.steps(index, mask[index]))
        finite = first_failure((jnp.isfinite(variance).all(), Status.NONFINITE))
        status = jnp.where(efficient.status == Status.OK, finite, efficient.status)
        objective = efficient._replace(theta=estimate.theta).distance
        p = self.n_params
        return estimate.theta, variance[:p, :p], efficient.distance, objective, status
