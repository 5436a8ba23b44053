"""The weighted engine: linear GMM on a block of sets, each with its own first step and weight."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gmmjax.choices.estimators import CUE, LIML, Iterated, TwoStep, first_weight_of
from gmmjax.choices.method import Method
from gmmjax.engine.algebra import linalg
from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.covariance import LongRun
from gmmjax.engine.linear.cue import continuously_updated
from gmmjax.engine.linear.members import Members, Tiles
from gmmjax.engine.linear.moment_covariance import MomentCovariance, TensorCovariance, moment_covariance
from gmmjax.engine.linear.standardize import Standardized, first_step_covariance, with_controls
from gmmjax.engine.linear.statistics import LinearStatistics
from gmmjax.engine.records import SetFit, Status, first_failure

#: Wider sets take too long to compile unrolled.
_MOST_UNROLLED = 24
#: The matrices of S's tensor with two regressors. With more, one product is cheaper than their gathers.
_MOST_GATHERED = 6


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinearProblem(LinearStatistics):
    """The ``Problem`` of a linear model."""

    @classmethod
    def of(
        cls, rows: Standardized, nobs: Array, method: Method, long_run: LongRun, n_absorbed: int = 0
    ) -> "LinearProblem":
        xp = namespace(rows, nobs)
        p, m = rows.w.shape[1] - 1, rows.controls.shape[1]
        n_retained = 0 if method.partials_controls else m
        z, w = with_controls(rows) if n_retained else (rows.z, rows.w)
        s = other = None
        if not method.homoskedastic:
            s = moment_covariance(z, w, long_run)
            if method.keep_controls or isinstance(method.estimator, LIML):
                other = moment_covariance(z, w, long_run.centred(not getattr(method.cov, "center", False)))
        weight = first_weight_of(method.estimator)
        return cls(
            zz=z.T @ z / nobs,
            zw=z.T @ w / nobs,
            ww=w.T @ w / nobs,
            first=None if method.starts_from_2sls else first_step_covariance(rows, weight),
            s=s,
            s_other_centring=other,
            to_coefficients=rows.to_coefficients[:, np.r_[: p + n_retained, p + m]],
            to_instruments=rows.to_instruments[: z.shape[1], m:],
            x_scale=rows.x_scale,
            y_scale=rows.y_scale,
            nobs=xp.asarray(nobs, dtype=float),
            n_clusters=xp.asarray(long_run.n_clusters(), dtype=float),
            bandwidth=xp.asarray(long_run.bandwidth, dtype=float),
            method=method,
            n_params=p,
            n_retained=n_retained,
            n_exogenous=m + n_absorbed,
        )

    @property
    def iterative(self) -> bool:
        return self.method.iterates

    def second_try(self) -> None:
        return None

    def bytes_per_set(self, width: int) -> int:
        side = width + self.n_retained + self.ww.shape[0]
        return 8 * (
            side * side // 2 + (self.s.floats_per_set if self.s and not self.unrollable(width) else 0)
        )

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        return self.zw @ linalg.residual_weights(theta), -self.zw[:, :-1]

    def covariance(self, theta: Array, center: bool | None = None) -> Array:
        if self.s is None:
            return jnp.multiply.outer(self.zz, linalg.residual_form(self.ww, theta))
        s = self.long_run(center)
        assert s is not None, "only a method that keeps its controls carries both centrings"
        return s(linalg.residual_weights(theta))

    def long_run(self, center: bool | None) -> MomentCovariance | None:
        return self.s if center in (None, getattr(self.method.cov, "center", None)) else self.s_other_centring

    def first_covariance(self) -> Array:
        return self.zz if self.first is None else self.first

    def minimize(self, covariance: Array, mask: Array, start: Array = None) -> tuple[Array, Array]:
        x, regular, _ = linalg.solve(covariance, self.zw, mask)
        estimate = linalg.regress(self.zw.T @ x)
        return estimate.coef, first_failure(
            (regular, Status.SINGULAR), (estimate.identified, Status.UNDERIDENTIFIED)
        )

    def fit(self, masks: Array, width: int, unroll: bool = False) -> SetFit:
        members = Members.of(masks, width, self.n_retained)
        tiles = members.as_tiles() if unroll and self.unrollable(width) else None
        return self._fit(_Block(self, members, tiles), masks, masks.sum(0, dtype=jnp.int32))

    def fit_tiled(self, common: Array, width: int, choices: np.ndarray) -> SetFit:
        """Each of the ``choices`` (k, L) joined to each of the sets in ``common`` (k, G), in that order.

        ``width`` bounds the sets in ``common``.
        """
        few = tuple(np.flatnonzero(choices.any(1)).tolist())
        tiles = Members.of(common, width, self.n_retained).as_tiles(few, choices[list(few)])
        masks = (choices[..., None] | common[:, None]).reshape(len(common), -1)
        size = (choices.sum(0, dtype=np.int32)[:, None] + common.sum(0, dtype=jnp.int32)).ravel()
        return self._fit(
            _Block(self, Members.of(masks, width + len(few), self.n_retained), tiles), masks, size
        )

    def _fit(self, block: "_Block", masks: Array, size: Array) -> SetFit:
        projected = block.two_sls_form()
        if self.method.is_k_class:
            return self.homoskedastic_fits(projected, size, masks)

        first = self.k_class(projected, size) if self.first is None else linalg.regress(block.first_form())
        estimator = self.method.estimator
        theta, convergence = first.coef, jnp.int32(Status.OK)
        if isinstance(estimator, Iterated):
            theta, convergence = block.iterate(theta, estimator.max_steps)
        elif isinstance(estimator, CUE):
            theta, convergence = block.update_continuously(theta, projected, masks)

        form = block.efficient_form(theta)
        efficient = linalg.regress(form)
        distance, variance = efficient.remainder, efficient.inverse
        if isinstance(estimator, TwoStep | Iterated):
            if self.method.cov_form == "final":
                variance = linalg.regress(block.efficient_form(efficient.coef)).inverse
            elif self.method.cov_form == "sandwich":
                variance = block.sandwich(self.covariance(theta), efficient, center=None)
            theta = efficient.coef
        elif isinstance(estimator, CUE):
            distance = linalg.residual_form(form, theta)
        else:
            center = False if isinstance(estimator, LIML) else None
            variance = block.sandwich(self.first_covariance(), first, center)

        status = first_failure(
            (~jnp.isnan(projected[0, 0]), Status.SINGULAR),
            (first.identified & (size >= self.n_params), Status.UNDERIDENTIFIED),
            (~jnp.isnan(form[0, 0]) & (size + self.n_retained < self.n_clusters), Status.SINGULAR),
            (efficient.identified, Status.UNDERIDENTIFIED),
            (jnp.isfinite(variance[0, 0]), Status.NONFINITE),
        )
        status = jnp.where(status == Status.OK, convergence, status)
        objective = self.nobs * linalg.residual_form(form, theta)
        return self.record(theta, variance, self.nobs * distance, objective, projected, size, masks, status)

    def unrollable(self, width: int) -> bool:
        """Whether sets of this width can be compiled unrolled in a bearable time."""
        return width + self.n_retained <= _MOST_UNROLLED and self.ww.shape[0] <= 3


@dataclass(frozen=True)
class _Block:
    """The steps of GMM on one block of sets. A form is W'Z S^-1 Z'W / n^2, or NaN if S is singular."""

    problem: LinearProblem
    members: Members
    #: The same sets, if their elimination is to be unrolled.
    tiles: Tiles | None

    @property
    def tolerance(self) -> float:
        return linalg.pivot_tolerance(self.problem.zz.dtype)

    def two_sls_form(self) -> Array:
        zz, zw = self.problem.zz, self.problem.zw
        if self.tiles:
            return self.tiles.project(zz[None], [], zw, self.tolerance)
        return self.members.project(zz, zw, self.tolerance)

    def first_form(self) -> Array:
        return self.members.project(self.problem.first, self.problem.zw, 0.0)

    def efficient_form(self, theta: Array) -> Array:
        problem = self.problem
        # Against the residual variance, not S's own diagonal, which is itself rounding error for a
        # moment that one row fits exactly.
        floor = self.tolerance * linalg.residual_form(problem.ww, theta)
        if self.tiles and isinstance(problem.s, TensorCovariance):
            v = [*(-theta), 1]
            products = [v[a] * v[b] for a, b in zip(*np.triu_indices(len(v)), strict=True)]
            return self.tiles.project(problem.s.tensor, products[:-1], problem.zw, floor)
        return self.members.project_square(self.covariance(theta), problem.zw, floor)

    def covariance(self, theta: Array, center: bool | None = None) -> Array:
        """Each set's block of S, (w, w, N). Narrow sets of many moments never form the whole of it."""
        s = self.problem.long_run(center)
        if (
            self.members.index is None
            or not isinstance(s, TensorCovariance)
            or len(s.tensor) > _MOST_GATHERED
        ):
            return self.members.square(self.problem.covariance(theta, center))
        products = s.products(linalg.residual_weights(theta))
        return sum(
            self.members.square(term) * product for term, product in zip(s.tensor, products, strict=True)
        )

    def sandwich(self, weight_inverse: Array, estimate: linalg.Regression, center: bool | None) -> Array:
        loadings = self.members.solve(weight_inverse, self.problem.zw[:, :-1], 0.0)
        influence = linalg.inner(loadings.swapaxes(0, 1), estimate.inverse)
        s = self.covariance(estimate.coef, center)
        return linalg.inner(influence, linalg.inner(s, influence))

    def iterate(self, theta: Array, max_steps: int) -> tuple[Array, Array]:
        tolerance = float(jnp.finfo(theta.dtype).eps) ** 0.55

        def update(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            theta, moving, steps = carry
            estimate = linalg.regress(self.efficient_form(theta))
            errors = jnp.sqrt(linalg.diagonal(estimate.inverse) / self.problem.nobs)
            moved = (jnp.abs(estimate.coef - theta) / errors).max(0) > tolerance
            return jnp.where(moving, estimate.coef, theta), moving & moved, steps + 1

        start = (theta, jnp.ones(theta.shape[1], bool), 1)
        theta, moving, _ = lax.while_loop(
            lambda carry: carry[1].any() & (carry[2] < max_steps), update, start
        )
        return theta, first_failure((~moving, Status.MAX_STEPS))

    def update_continuously(self, theta: Array, projected: Array, masks: Array) -> tuple[Array, Array]:
        problem = self.problem
        assert problem.s is not None, "homoskedastic CUE is a k-class estimator"
        two_step = linalg.regress(self.efficient_form(theta))
        liml = linalg.regress(projected - linalg.smallest_root(projected, problem.ww) * problem.ww[..., None])
        masks = jnp.pad(masks, ((0, problem.n_retained), (0, 0)), constant_values=True)
        solver = jax.vmap(continuously_updated, in_axes=(None, None, None, None, -1, -1, -1), out_axes=-1)
        starts = jnp.stack([two_step.coef, liml.coef])
        found, status = solver(
            problem.zw, problem.ww, problem.s, problem.nobs, masks, starts, two_step.inverse
        )
        # A failed search must not hide a singular S or a lack of identification behind its NaN.
        return jnp.where(status == Status.OK, found, theta), status
