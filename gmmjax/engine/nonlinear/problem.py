"""The nonlinear engine: GMM by autodiff on a block of sets, each with its own first step and weight."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gmmjax.choices.method import Method
from gmmjax.engine.algebra import linalg
from gmmjax.engine.algebra.whitening import LeastSquares, inner, least_squares, squared_norm, times
from gmmjax.engine.arrays import Array, is_traced, namespace
from gmmjax.engine.covariance.law import Law
from gmmjax.engine.estimators import run_estimator
from gmmjax.engine.nonlinear.pilot import is_minimum
from gmmjax.engine.nonlinear.steps import Round, Steps
from gmmjax.engine.padding import Padding
from gmmjax.engine.records import SetFit, Status
from gmmjax.engine.runtime.devices import run_once
from gmmjax.engine.runtime.lanes import lane, map_active, n_parts, select, spread
from gmmjax.engine.solvers.levenberg import Iterate, Minimum, Objective


class Solved(NamedTuple):
    """A block of fits, lanes last. ``cov`` is the estimate's covariance."""

    theta: Array
    cov: Array
    j_stat: Array
    objective: Array
    #: The status of the estimate and its covariance.
    status: Array
    #: The status of the efficient step, which a one-step fit needs only for its J.
    j_status: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NonlinearProblem:
    """The ``Problem`` of a nonlinear model. Theta and the moments are in the user's units."""

    steps: Steps
    law: Law
    method: Method = field(metadata={"static": True})

    n_retained = 0
    iterative = True

    @property
    def nobs(self) -> Array:
        return self.steps.moments.nobs

    @property
    def bandwidth(self) -> Array:
        return namespace(self).asarray(self.steps.long_run.bandwidth, self.nobs.dtype)

    @property
    def n_params(self) -> int:
        return self.steps.pilot.unit.shape[0]

    @property
    def n_moments(self) -> int:
        return self.steps.moments.count

    @cached_property
    def padded(self) -> tuple["NonlinearProblem", Padding]:
        moments, padding = self.steps.moments.padded()
        pilot, first = self.steps.pilot.along_moments(padding.added), padding.added(self.steps.first, 0, 1)
        steps = replace(self.steps, moments=moments, pilot=pilot, first=first)
        return replace(self, steps=steps, law=self.law.tabulated(len(padding))), padding

    def second_try(self) -> "NonlinearProblem | None":
        return None if self.steps.persistent else replace(self, steps=replace(self.steps, persistent=True))

    def bytes_per_set(self, width: int) -> int:
        moments, k, columns = self.steps.moments, self.n_moments, self.n_params + 1
        floats = moments.n_outputs * columns
        if self.method.updates_continuously or self.steps.long_run.dependence:
            floats = max(floats, 2 * k)
        return 8 * (moments.n_rows * floats // n_parts() + k * (k + columns))

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        if not is_traced(self, theta):
            mean, jacobian = (self.padded[1].removed(part, 0) for part in self._compiled("linearize", theta))
            return mean, jacobian
        table = self.steps.moments.table(theta)
        return table[:, -1], table[:, :-1]

    def violation_effects(self) -> Array:
        return namespace(self).eye(self.n_moments, dtype=self.nobs.dtype)

    def covariance(self, theta: Array, center: bool | None = None) -> Array:
        if not is_traced(self, theta):
            return self.padded[1].removed(self._compiled("covariance", theta, center=center), 0, 1)
        if theta.ndim > 1:
            return jax.vmap(lambda theta: self.covariance(theta, center), -1, -1)(theta)
        long_run = self.steps.long_run
        return self.steps.moments.covariance(theta, long_run if center is None else long_run.centred(center))

    def first_covariance(self) -> Array:
        return self.steps.first

    def coefficients(self, theta: Array) -> Array:
        return theta

    def coefficient_slopes(self) -> Array:
        return namespace(self).eye(self.n_params, dtype=self.nobs.dtype)

    def minimize(self, covariance: Array, mask: Array, start: Array | None = None) -> tuple[Array, Array]:
        if not is_traced(self, covariance, mask, start):
            padding = self.padded[1]
            start = self.steps.pilot.point.theta if start is None else start
            return self._compiled("minimize", padding.added(covariance, 0, 1), padding.added(mask, 0), start)
        steps, masks = self.steps, jnp.asarray(mask)[:, None]
        warm = steps.pilot.point if start is None else Iterate(start, steps.moments.table(start))
        weight, status = steps.weight(jnp.asarray(covariance)[..., None], masks, efficient=False)
        status = _first_of(status, jnp.where(masks.sum(0) < self.n_params, Status.UNDERIDENTIFIED, Status.OK))
        objective = Objective(steps.moments, steps.bounds, masks, weight, steps.pilot.yardstick[..., None])
        found = steps.minimize(objective, spread(warm, 1), status == Status.OK)
        return found.point.theta[:, 0], _first_of(status, found.status)[0]

    def fit(self, masks: Array, width: int, unroll: bool = False) -> SetFit:
        masks = jnp.asarray(masks)
        solved, unit = self.solve(masks), self.steps.pilot.unit
        size, variance = masks.sum(0, dtype=jnp.int32), self.nobs * solved.cov
        j_stat = jnp.where(size > self.n_params, solved.j_stat, 0)
        return SetFit(
            params=solved.theta,
            variance=variance,
            j_stat=j_stat,
            objective=jnp.where(size > self.n_params, solved.objective, 0),
            size=size,
            included=masks,
            status=_first_of(solved.status, solved.j_status),
            nobs=self.nobs,
            bandwidth=self.bandwidth,
            n_params=self.n_params,
            _det=linalg.determinant(variance / (unit[:, None] * unit)[..., None]),
            _log_det_unit=2 * jnp.log(unit).sum(),
            _j_chi2=self.law.chi2_scale(j_stat, size - self.n_params) if self.law.is_finite else None,
        )

    def solve_one(self, mask: Array) -> Solved:
        """The fit of one set (k,), with no axis for lanes."""
        if not is_traced(self, mask):
            return self._compiled("solve_one", self.padded[1].added(mask, 0))
        return lane(self.solve(mask[:, None]), 0)

    def _compiled(self, method: str, *arrays: Array, **options: bool | None) -> Any:
        """Call a method of the padded problem as a kernel. Step by step, JAX would be far slower."""
        problem = self.padded[0]
        return run_once(
            _Call(method, tuple(options.items()), problem.steps.moments.is_small), problem, arrays
        )

    def solve(self, masks: Array) -> Solved:
        estimate, variance, efficient = run_estimator(self.method.estimator, _Backend(self.steps, masks))
        found, cov = estimate.found, variance / self.nobs
        if self.method.efficient:
            status = _checked(found.status, _factorise(estimate, masks), cov)
            return Solved(found.point.theta, cov, found.value, found.value, status, status)
        # Rank is judged under the efficient weight, since an arbitrary one may be badly scaled.
        reweighted, has_j = Round(found, efficient.weight), is_minimum(efficient.found.status)
        ranked = select(has_j, _factorise(reweighted, masks), _factorise_finely(estimate, masks))
        return Solved(
            theta=found.point.theta,
            cov=cov,
            j_stat=efficient.found.value,
            objective=squared_norm(_whitened(reweighted, masks)[:, -1]),
            status=_checked(found.status, ranked, cov),
            j_status=jnp.where(has_j, jnp.int32(Status.OK), efficient.found.status),
        )


@dataclass(frozen=True)
class _Call:
    method: str
    options: tuple[tuple[str, bool | None], ...]
    fast_compile: bool

    def __call__(self, problem: NonlinearProblem, arrays: tuple[Array, ...]) -> Any:
        return getattr(problem, self.method)(*arrays, **dict(self.options))


@dataclass(frozen=True)
class _Backend:
    """The ``Backend`` of the nonlinear engine, on one block of sets."""

    steps: Steps
    masks: Array

    def two_steps(self) -> tuple[Round, Round]:
        return self.steps.reweighted(self.masks, 1, settle=False)

    def iterated(self, max_steps: int) -> Round:
        return self.steps.reweighted(self.masks, max_steps, settle=True)[1]

    def continuously_updated(self) -> Round:
        two_step = self.two_steps()[1]
        factors = _factorise(two_step, self.masks)
        usable = is_minimum(two_step.found.status) & factors.independent.all(0)
        found = self.steps.update_continuously(self.masks, two_step.found.point, factors.spread, usable)
        return select(usable, self.reweighted(Round(found, two_step.weight)), two_step)

    def reweighted(self, step: Round) -> Round:
        weight, regular = self.steps.weight(self._covariances(step.found), self.masks)
        return Round(step.found._replace(status=_first_of(step.found.status, regular)), weight)

    def efficient_variance(self, step: Round) -> Array:
        root = _factorise(step, self.masks).spread
        return self.steps.moments.nobs * times(root, root.swapaxes(0, 1))

    def sandwich(self, step: Round, center: bool | None = None) -> Array:
        assert center is None, "only LIML, which is linear, changes the centring"
        factors = _factorise_finely(step, self.masks)
        influence = times(factors.spread, inner(factors.basis, step.weight))
        s = jnp.where(self.masks[:, None] & self.masks, self._covariances(step.found), 0)
        return times(times(influence, s), influence.swapaxes(0, 1))

    def feedback(self, first: Round, second: Round) -> Array:
        moments, long_run = self.steps.moments, self.steps.long_run

        def one(before: Array, after: Iterate, weight: Array, mask: Array) -> Array:
            """The second step solves G'Wg = 0. Its derivative follows by the implicit function theorem."""
            weighted = jnp.where(
                mask[:, None], weight.T @ weight @ jnp.where(mask[:, None], after.table, 0), 0
            )
            loadings, multipliers = weighted[:, :-1], weighted[:, -1]

            def masked(values: Array) -> Array:
                return jnp.where(mask.reshape(-1, *(1,) * (values.ndim - 1)), values, 0)

            slope = masked(
                jax.jacfwd(lambda theta: masked(moments.covariance(theta, long_run)).T @ multipliers)(before)
            )
            curvature = jax.jacfwd(jax.jacfwd(lambda theta: masked(moments.mean(theta)) @ multipliers))(
                after.theta
            )
            hessian = masked(after.table[:, :-1]).T @ loadings + curvature
            # The weight holds a factor n, which would otherwise count twice.
            x, regular, _ = linalg.solve(hessian, loadings.T @ slope / moments.nobs, floor=jnp.zeros(()))
            return jnp.where(regular, x, jnp.nan)

        inputs = (first.found.point.theta, second.found.point, second.weight, self.masks)
        return map_active(one, is_minimum(second.found.status), *inputs)

    def _covariances(self, found: Minimum) -> Array:
        return self.steps.covariances(found.point.theta, is_minimum(found.status))


def _whitened(fitted: Round, masks: Array) -> Array:
    return times(fitted.weight, jnp.where(masks[:, None], fitted.found.point.table, 0))


def _factorise(fitted: Round, masks: Array) -> LeastSquares:
    # The linear engine's test of identification, on lengths in place of their squares.
    return least_squares(_whitened(fitted, masks), float(jnp.finfo(fitted.weight.dtype).eps) ** 0.4)


def _factorise_finely(fitted: Round, masks: Array) -> LeastSquares:
    """For a weight that may be badly scaled, under which a short column need not be a dependent one."""
    return least_squares(_whitened(fitted, masks), float(jnp.finfo(fitted.weight.dtype).eps) ** 0.75)


def _first_of(status: Array, later: Array) -> Array:
    return jnp.where(status == Status.OK, later, status).astype(jnp.int32)


def _checked(status: Array, factors: LeastSquares, cov: Array) -> Array:
    status = _first_of(status, jnp.where(factors.independent.all(0), Status.OK, Status.UNDERIDENTIFIED))
    return _first_of(status, jnp.where(jnp.isfinite(cov.sum((0, 1))), Status.OK, Status.NONFINITE))
