"""The nonlinear engine: GMM by autodiff on a block of sets, each with its own first step and weight."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gmmjax.choices.covariances import Homoskedastic, Robust
from gmmjax.choices.estimators import CUE, Iterated, OneStep, TwoSLS
from gmmjax.choices.method import Method
from gmmjax.engine.algebra import linalg
from gmmjax.engine.algebra.whitening import LeastSquares, inner, least_squares, squared_norm, times
from gmmjax.engine.arrays import Array
from gmmjax.engine.nonlinear.pilot import is_minimum
from gmmjax.engine.nonlinear.steps import Round, Steps
from gmmjax.engine.records import SetFit, Status
from gmmjax.engine.runtime.lanes import PARTS, select, spread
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
    method: Method = field(metadata={"static": True})

    n_retained = 0
    iterative = True

    @property
    def nobs(self) -> Array:
        return self.steps.moments.nobs

    @property
    def bandwidth(self) -> Array:
        return jnp.asarray(self.steps.long_run.bandwidth, self.nobs.dtype)

    @property
    def n_params(self) -> int:
        return self.steps.pilot.unit.shape[0]

    @property
    def n_moments(self) -> int:
        return self.steps.moments.count

    def second_try(self) -> "NonlinearProblem | None":
        return None if self.steps.persistent else replace(self, steps=replace(self.steps, persistent=True))

    def bytes_per_set(self, width: int) -> int:
        moments, k, columns = self.steps.moments, self.n_moments, self.n_params + 1
        floats = moments.n_outputs * columns
        if isinstance(self.method.estimator, CUE) or not isinstance(self.method.cov, Robust | Homoskedastic):
            floats = max(floats, 2 * k)
        return 8 * (moments.n_rows * floats // PARTS + k * (k + columns))

    def linearize(self, theta: Array) -> tuple[Array, Array]:
        table = self.steps.moments.table(theta)
        return table[:, -1], table[:, :-1]

    def violation_effects(self) -> Array:
        return jnp.eye(self.n_moments, dtype=self.nobs.dtype)

    def covariance(self, theta: Array, center: bool | None = None) -> Array:
        if theta.ndim > 1:
            return jax.vmap(lambda theta: self.covariance(theta, center), -1, -1)(theta)
        long_run = self.steps.long_run
        return self.steps.moments.covariance(theta, long_run if center is None else long_run.centred(center))

    def first_covariance(self) -> Array:
        return self.steps.first

    def coefficients(self, theta: Array) -> Array:
        return theta

    def minimize(self, covariance: Array, mask: Array, start: Array = None) -> tuple[Array, Array]:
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
        return SetFit(
            params=solved.theta,
            variance=variance,
            j_stat=jnp.where(size > self.n_params, solved.j_stat, 0),
            objective=jnp.where(size > self.n_params, solved.objective, 0),
            size=size,
            included=masks,
            status=_first_of(solved.status, solved.j_status),
            nobs=self.nobs,
            bandwidth=self.bandwidth,
            n_params=self.n_params,
            _det=linalg.determinant(variance / jnp.outer(unit, unit)[..., None]),
            _log_det_unit=2 * jnp.log(unit).sum(),
        )

    def solve(self, masks: Array) -> Solved:
        estimator = self.method.estimator
        iterated = isinstance(estimator, Iterated)
        first, last = self.steps.reweighted(masks, getattr(estimator, "max_steps", 1), iterated)
        if isinstance(estimator, TwoSLS | OneStep):
            return self._one_step(masks, first, last)
        if isinstance(estimator, CUE):
            last = self._continuously_updated(masks, first, last)
        found = last.found
        factors, status = _factorise(last, masks), found.status
        # The weights of the other estimators are taken at the estimate, so their three forms agree.
        form = "weight" if iterated or isinstance(estimator, CUE) else self.method.cov_form
        if form == "final":
            weight, regular = self.steps.weight(self._covariances(found), masks)
            factors, status = _factorise(Round(found, weight), masks), _first_of(status, regular)
        cov = self._sandwich(last, factors, masks) if form == "sandwich" else _outer(factors.spread)
        status = _checked(status, factors, cov)
        return Solved(found.point.theta, cov, found.value, found.value, status, status)

    def _one_step(self, masks: Array, first: Round, last: Round) -> Solved:
        """J is the efficient step's, as in the linear model: only that J is chi-square."""
        at_first = Round(first.found, last.weight)
        # Rank is judged under the efficient weight, since an arbitrary one may be badly scaled.
        precise = float(jnp.finfo(self.nobs.dtype).eps) ** 0.75
        factors = least_squares(_whitened(first, masks), precise)
        cov = self._sandwich(first, factors, masks)
        efficient = is_minimum(last.found.status)
        ranked = select(efficient, _factorise(at_first, masks), factors)
        return Solved(
            theta=first.found.point.theta,
            cov=cov,
            j_stat=last.found.value,
            objective=squared_norm(_whitened(at_first, masks)[:, -1]),
            status=_checked(first.found.status, ranked, cov),
            j_status=jnp.where(efficient, jnp.int32(Status.OK), last.found.status),
        )

    def _continuously_updated(self, masks: Array, first: Round, two_step: Round) -> Round:
        factors = _factorise(two_step, masks)
        usable = is_minimum(two_step.found.status) & factors.independent.all(0)
        found = self.steps.update_continuously(masks, two_step.found.point, factors.spread, usable)
        weight, regular = self.steps.weight(self._covariances(found), masks)
        found = found._replace(status=_first_of(found.status, regular))
        return select(usable, Round(found, weight), two_step)

    def _covariances(self, found: Minimum) -> Array:
        return self.steps.covariances(found.point.theta, is_minimum(found.status))

    def _sandwich(self, fitted: Round, factors: LeastSquares, masks: Array) -> Array:
        influence = times(factors.spread, inner(factors.basis, fitted.weight))
        s = jnp.where(masks[:, None] & masks, self._covariances(fitted.found), 0)
        return times(times(influence, s), influence.swapaxes(0, 1)) / self.nobs


def _whitened(fitted: Round, masks: Array) -> Array:
    return times(fitted.weight, jnp.where(masks[:, None], fitted.found.point.table, 0))


def _factorise(fitted: Round, masks: Array) -> LeastSquares:
    # The linear engine's test of identification, on lengths in place of their squares.
    return least_squares(_whitened(fitted, masks), float(jnp.finfo(fitted.weight.dtype).eps) ** 0.4)


def _outer(root: Array) -> Array:
    return times(root, root.swapaxes(0, 1))


def _first_of(status: Array, later: Array) -> Array:
    return jnp.where(status == Status.OK, later, status).astype(jnp.int32)


def _checked(status: Array, factors: LeastSquares, cov: Array) -> Array:
    status = _first_of(status, jnp.where(factors.independent.all(0), Status.OK, Status.UNDERIDENTIFIED))
    return _first_of(status, jnp.where(jnp.isfinite(cov.sum((0, 1))), Status.OK, Status.NONFINITE))
