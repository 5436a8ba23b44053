"""The steps of linear GMM on one block of sets, which run along the last axis."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gmmjax.engine.algebra import linalg
from gmmjax.engine.arrays import Array, Numeric, namespace
from gmmjax.engine.linear.cue import continuously_updated
from gmmjax.engine.linear.iterating import settled
from gmmjax.engine.linear.members import Members, Tiles
from gmmjax.engine.linear.moment_covariance import TensorCovariance
from gmmjax.engine.linear.statistics import LinearStatistics
from gmmjax.engine.records import Status, first_failure

#: The matrices of S's tensor with two regressors. With more, one product is cheaper than their gathers.
_MOST_GATHERED = 6


class BlockStep(NamedTuple):
    """Each set's estimate under one weight."""

    #: The estimate, the inverse of G'WG, and g'Wg at the estimate.
    fit: linalg.Regression
    #: ``[G g]' W [G g]`` up to signs, or NaN where the weight does not exist.
    form: Array
    #: Gives each set's block of the weight's inverse, which only some variances need.
    weight_inverse: Callable[[], Array]
    convergence: Numeric = np.int32(Status.OK)


@dataclass(frozen=True)
class BlockSteps:
    """The ``Backend`` of the weighted engine."""

    problem: LinearStatistics
    masks: Array
    size: Array
    members: Members
    #: The same sets, if their elimination is to be unrolled.
    tiles: Tiles | None

    @cached_property
    def projected(self) -> Array:
        """W'PW / n for W = [X y], or NaN where the instruments are collinear."""
        zz, zw = self.problem.zz, self.problem.zw
        if self.tiles:
            return self.tiles.project(zz[None], [], zw, self._tolerance)
        return self.members.project(zz, zw, self._tolerance)

    @cached_property
    def first(self) -> BlockStep:
        problem = self.problem
        if problem.first is None:
            form, fit = self.projected, problem.k_class(self.projected, self.size)
        else:
            form = self.members.project(problem.first, problem.zw, 0.0)
            fit = linalg.regress(form)
        return BlockStep(fit, form, lambda: self.members.square(problem.first_covariance()))

    def two_steps(self) -> tuple[BlockStep, BlockStep]:
        return self.first, self._efficient(self.first.fit.coef)

    def iterated(self, max_steps: int) -> BlockStep:
        theta = self.first.fit.coef
        xp, tolerance = namespace(theta), float(jnp.finfo(theta.dtype).eps) ** 0.55

        def update(steps: BlockSteps, theta: Array) -> tuple[Array, Array]:
            estimate = steps._efficient(theta).fit
            errors = xp.sqrt(linalg.diagonal(estimate.inverse) / self.problem.nobs)
            return estimate.coef, (xp.abs(estimate.coef - theta) / errors).max(0) > tolerance

        theta, moving = settled(self, update, theta, max_steps)
        return self._efficient(theta)._replace(convergence=first_failure((~moving, Status.MAX_STEPS)))

    def continuously_updated(self) -> BlockStep:
        problem, projected = self.problem, self.projected
        assert problem.s is not None, "homoskedastic CUE is a k-class estimator"
        first, two_step = (step.fit for step in self.two_steps())
        ww = problem.products(projected)
        liml = linalg.regress(projected - linalg.smallest_root(projected, ww) * ww)
        masks = jnp.pad(self.masks, ((0, problem.n_retained), (0, 0)), constant_values=True)
        solver = jax.vmap(continuously_updated, in_axes=(None, None, None, None, -1, -1, -1), out_axes=-1)
        starts = jnp.stack([two_step.coef, liml.coef])
        found, status = solver(
            problem.zw, problem.ww, problem.s, problem.nobs, masks, starts, two_step.inverse
        )
        # A failed search must not hide a singular S or a lack of identification behind its NaN.
        return self._weighted_at(jnp.where(status == Status.OK, found, first.coef))._replace(
            convergence=status
        )

    def reweighted(self, step: BlockStep) -> BlockStep:
        return self._weighted_at(step.fit.coef)

    def efficient_variance(self, step: BlockStep) -> Array:
        return step.fit.inverse

    def sandwich(self, step: BlockStep, center: bool | None = None) -> Array:
        influence = self._influence(step)
        return linalg.inner(influence, linalg.inner(self._covariance(step.fit.coef, center), influence))

    def feedback(self, first: BlockStep, second: BlockStep) -> Array:
        theta, influence = first.fit.coef, self._influence(second)
        solved = self.members.solve_square(second.weight_inverse(), self.problem.zw, 0.0)
        multipliers = (solved * linalg.residual_weights(second.fit.coef)).sum(1)

        def column(step: Array) -> Array:
            # S is quadratic in theta, so a central difference is its exact slope.
            slope = (self._covariance(theta + step) - self._covariance(theta - step)) / 2
            return -(influence * (slope * multipliers).sum(1)[:, None]).sum(0)

        steps = np.eye(len(theta), dtype=theta.dtype)[..., None]
        columns = np.stack(list(map(column, steps))) if namespace(theta) is np else lax.map(column, steps)
        return columns.swapaxes(0, 1)

    def _influence(self, step: BlockStep) -> Array:
        """K' (w, P, N), where the estimate's error is K times the mean moments."""
        loadings = self.members.solve_square(step.weight_inverse(), self.problem.zw[:, :-1], 0.0)
        return linalg.inner(loadings.swapaxes(0, 1), step.fit.inverse)

    def _weighted_at(self, theta: Array) -> BlockStep:
        step = self._efficient(theta)
        return step._replace(
            fit=step.fit._replace(coef=theta, remainder=linalg.residual_form(step.form, theta))
        )

    def _efficient(self, theta: Array) -> BlockStep:
        """The step whose weight is the inverse of S at theta."""
        problem = self.problem
        # Pivots are judged against the residual variance. S's own diagonal will not do: it is itself
        # rounding error for a moment that one row fits exactly.
        floor = self._tolerance * linalg.residual_form(problem.ww, theta)
        if self.tiles and isinstance(problem.s, TensorCovariance):
            v: list = [*(-theta), 1]
            products = [v[a] * v[b] for a, b in zip(*np.triu_indices(len(v)), strict=True)]
            form = self.tiles.project(problem.s.tensor, products[:-1], problem.zw, floor)
        else:
            form = self.members.project_square(self._covariance(theta), problem.zw, floor)
        return BlockStep(linalg.regress(form), form, lambda: self._covariance(theta))

    def _covariance(self, theta: Array, center: bool | None = None) -> Array:
        """Each set's block of S, (w, w, N). Narrow sets of many moments never form the whole of it."""
        s = self.problem.moment_covariance(center)
        if (
            self.members.positions is None
            or not isinstance(s, TensorCovariance)
            or len(s.tensor) > _MOST_GATHERED
        ):
            return self.members.square(self.problem.covariance(theta, center))
        products = s.products(linalg.residual_weights(theta))
        terms = [
            self.members.square(term) * product for term, product in zip(s.tensor, products, strict=True)
        ]
        return sum(terms[1:], terms[0])

    @property
    def _tolerance(self) -> float:
        return linalg.pivot_tolerance(self.problem.zz.dtype)
