"""The steps of GMM on a block of long regressions, whose controls include each set's left-out candidates.

A left-out candidate's direct effect moves its own dual moment and no other. So under any weight it leaves
theta to the set's moments, and puts its own moment at the best prediction from those.
"""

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
from gmmjax.engine.linear.dual.statistics import DualStatistics
from gmmjax.engine.linear.iterating import settled
from gmmjax.engine.linear.members import Members
from gmmjax.engine.records import Status, first_failure


class DualStep(NamedTuple):
    """Each set's estimate under one weight."""

    #: As in ``BlockStep``.
    fit: linalg.Regression
    form: Array
    #: The inverse of the weight on all the moments, (K, K, N) or (K, K, 1).
    s: Array
    #: ``zw`` (K, P + 1, N) times the inverse of the set's block of ``s``; 0 outside the set.
    solved: Array
    #: All the mean moments (K, N) at the estimate, which fix its direct effects.
    moments: Array
    convergence: Numeric = np.int32(Status.OK)


@dataclass(frozen=True)
class DualSteps:
    """The ``Backend`` of a model with ``left_out="controls"``."""

    problem: DualStatistics
    masks: Array
    size: Array
    members: Members

    @cached_property
    def _two_sls(self) -> DualStep:
        return self._weighted(self.problem.zz[..., None], self._tolerance)

    @property
    def projected(self) -> Array:
        return self._two_sls.form

    @cached_property
    def first(self) -> DualStep:
        problem = self.problem
        if problem.first is not None:
            return self._weighted(problem.first[..., None], 0.0)
        if not problem.method.uses_liml_root:
            return self._two_sls
        return self._at(self._two_sls, problem.k_class(self.projected, self.size))

    def two_steps(self) -> tuple[DualStep, DualStep]:
        return self.first, self._efficient(self.first.fit.coef, self.first.moments)

    def iterated(self, max_steps: int) -> DualStep:
        first, nobs = self.first, self.problem.nobs
        xp, tolerance = namespace(first.moments), float(jnp.finfo(first.moments.dtype).eps) ** 0.55

        def update(steps: DualSteps, state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            step = steps._efficient(*state)
            change = xp.concatenate([step.fit.coef - state[0], step.moments - state[1]])
            variances = xp.concatenate([linalg.diagonal(step.fit.inverse), linalg.diagonal(step.s)])
            return (step.fit.coef, step.moments), (change**2 > tolerance**2 * variances / nobs).any(0)

        (theta, moments), moving = settled(self, update, (first.fit.coef, first.moments), max_steps)
        return self._efficient(theta, moments)._replace(
            convergence=first_failure((~moving, Status.MAX_STEPS))
        )

    def continuously_updated(self) -> DualStep:
        """S moves with the direct effects too, so the optimiser runs over them and theta together."""
        problem, k, order = self.problem, len(self.masks), len(self.problem.ww) - 1
        first, second = self.two_steps()
        products = problem.products(self.projected)
        liml = linalg.regress(self.projected - linalg.smallest_root(self.projected, products) * products)
        starts = jnp.stack([self._with_effects(step) for step in (second, self._at(self._two_sls, liml))])
        free = jnp.pad(~self.masks, ((order, 0), (0, 0)), constant_values=True)
        variance = self._variance(self._whole_influence(second), second.s)
        variance = jnp.where(
            free[:, None] & free, variance, jnp.eye(len(free), dtype=variance.dtype)[..., None]
        )
        found, status = jax.vmap(self._one_cue, in_axes=-1, out_axes=-1)(free, starts, variance)
        # A failed search must not hide a singular S or a lack of identification behind its NaN.
        found = jnp.where(status == Status.OK, found * free, self._with_effects(first))
        theta, effects = found[:order], jnp.pad(found[order:], ((0, len(problem.zz) - k), (0, 0)))
        moments = problem.zw @ linalg.residual_weights(theta) - effects
        step = self._efficient(theta, moments)
        distance = (moments * linalg.solve(step.s, moments[:, None]).x[:, 0]).sum(0)
        return step._replace(
            fit=step.fit._replace(coef=theta, remainder=distance),
            form=jnp.asarray(step.form).at[-1, -1].add(distance - linalg.residual_form(step.form, theta)),
            moments=moments,
            convergence=status,
        )

    def reweighted(self, step: DualStep) -> DualStep:
        again = self._efficient(step.fit.coef, step.moments)
        return again._replace(fit=again.fit._replace(coef=step.fit.coef), moments=step.moments)

    def efficient_variance(self, step: DualStep) -> Array:
        return self._variance(self._whole_influence(step), step.s) if self._feeds_back else step.fit.inverse

    def sandwich(self, step: DualStep, center: bool | None = None) -> Array:
        s = self.problem.covariance_at(linalg.residual_weights(step.fit.coef), step.moments, center)
        return self._variance(self._whole_influence(step) if self._feeds_back else self._influence(step), s)

    def feedback(self, first: DualStep, second: DualStep) -> Array:
        problem, influence = self.problem, self._whole_influence(second)
        v = linalg.residual_weights(first.fit.coef)
        multipliers = (second.solved * linalg.residual_weights(second.fit.coef)).sum(1)

        def column(step: Array) -> Array:
            # S is quadratic in the parameters, so a central difference is its exact slope.
            dv, dg = step[: len(v), None], step[len(v) :, None]
            up, down = (problem.covariance_at(v - sign * dv, first.moments - sign * dg) for sign in (1, -1))
            return -(influence * ((up - down) / 2 * multipliers).sum(1)[:, None]).sum(0)

        steps = namespace(v).concatenate(self._columns(np.ones(influence.shape[1], bool))).T[:-1]
        columns = np.stack(list(map(column, steps))) if namespace(v) is np else lax.map(column, steps)
        return columns.swapaxes(0, 1)

    @property
    def _feeds_back(self) -> bool:
        """Whether variances must cover the direct effects, whose first estimates enter the weight too."""
        return self.problem.method.cov_form == "windmeijer"

    def _columns(self, free: Array) -> tuple[Array, Array]:
        """The regressors, the candidates and y: their weights on ``w``, and their mean moments.

        A candidate that is not ``free`` (P + k,) is a column of zeros.
        """
        zw, order = self.problem.zw, len(self.problem.ww)
        own = np.eye(len(free) + 1, dtype=zw.dtype)[np.r_[: order - 1, -1]]
        effects = np.eye(len(zw), len(free) + 1, order - 1, zw.dtype) * namespace(free).append(free, False)
        return own, zw @ own + effects

    def _one_cue(self, free: Array, starts: Array, variance: Array) -> tuple[Array, Array]:
        """One set's theta and direct effects."""
        problem, (own, zw) = self.problem, self._columns(free)
        ww = own.T @ problem.unexplained @ own + (problem.whiten @ zw).T @ (problem.whiten @ zw)
        every = jnp.ones(len(zw), bool)
        return continuously_updated(
            zw, ww, lambda v: problem.covariance_at(own @ v, zw @ v), problem.nobs, every, starts, variance
        )

    def _with_effects(self, step: DualStep) -> Array:
        """Theta, and then every candidate's direct effect on its dual moment: (P + k, N)."""
        effects = self.problem.zw @ linalg.residual_weights(step.fit.coef) - step.moments
        xp = namespace(effects)
        return xp.concatenate([step.fit.coef, xp.where(self.masks, 0, effects[: len(self.masks)])])

    def _influence(self, step: DualStep) -> Array:
        """K' (K, P, N), where theta's error is K times the mean moments."""
        return linalg.inner(step.solved[:, :-1].swapaxes(0, 1), step.fit.inverse)

    def _whole_influence(self, step: DualStep) -> Array:
        """The same for ``_with_effects``: (K, P + k, N)."""
        problem, k, on_theta = self.problem, len(self.masks), self._influence(step)
        xp, s = namespace(on_theta), step.s[:, :k]
        used = xp.pad(self.masks, ((0, problem.n_retained), (0, 0)), constant_values=True)
        predictors = linalg.solve(step.s, s, used, 0.0).x
        slopes = problem.zw[:k, :-1].T[..., None] - linalg.inner(problem.zw[:, :-1, None], predictors)
        own = xp.eye(len(s), k, dtype=s.dtype)[..., None] - predictors
        on_effects = own - linalg.inner(on_theta.swapaxes(0, 1), slopes)
        return xp.concatenate([on_theta, xp.where(self.masks, 0, on_effects)], axis=1)

    @staticmethod
    def _variance(influence: Array, s: Array) -> Array:
        return linalg.inner(influence, linalg.inner(s, influence))

    def _efficient(self, theta: Array, moments: Array) -> DualStep:
        """The step whose weight is the inverse of S at theta, and the direct effects behind these moments."""
        problem = self.problem
        variance = problem.residual_variance(theta, ((problem.whiten @ moments) ** 2).sum(0))
        s = problem.covariance_at(linalg.residual_weights(theta), moments)
        return self._weighted(s, self._tolerance * variance)

    def _weighted(self, s: Array, floor: Numeric) -> DualStep:
        members, zw = self.members, self.problem.zw
        solved = members.solve(s, zw, floor)
        form = linalg.inner(members.rows(zw), solved)
        if members.positions is not None:
            solved = linalg.inner(members.positions[:, None] == np.arange(len(zw))[:, None], solved)
        fit = linalg.regress(form)
        return self._at(DualStep(fit, form, s, solved, solved[:, 0]), fit)

    @staticmethod
    def _at(step: DualStep, fit: linalg.Regression) -> DualStep:
        """The step at this theta, with the direct effects that its weight then prefers."""
        multipliers = (step.solved * linalg.residual_weights(fit.coef)).sum(1)
        return step._replace(fit=fit, moments=(step.s * multipliers).sum(1))

    @property
    def _tolerance(self) -> float:
        return linalg.pivot_tolerance(self.problem.zz.dtype)
