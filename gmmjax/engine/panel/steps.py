"""The steps of GMM on one set of a panel's instruments. NumPy on the host, and JAX under ``vmap``.

A panel's sets are wide, with up to hundreds of moments, so each gets a Cholesky factorisation of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from gmmjax.engine.algebra.linalg import pivot_tolerance
from gmmjax.engine.arrays import Array, Numeric, namespace
from gmmjax.engine.panel.unit_covariance import UnitCovariance
from gmmjax.engine.records import Status, first_failure


class Step(NamedTuple):
    """An estimate, and the weight (``factor factor'``)^-1 that goes with it."""

    theta: Array
    factor: Array
    #: ``factor^-1 zw``.
    whitened: Array
    #: (G'WG)^-1.
    bread: Array
    status: Array

    @property
    def v(self) -> Array:
        return residual_weights(self.theta)

    @property
    def distance(self) -> Array:
        """g'Wg at the estimate."""
        return ((self.whitened @ self.v) ** 2).sum()

    @property
    def influence(self) -> Array:
        """The estimate's error is this (P, w) times the mean moments."""
        return self.bread @ _solve(self.factor, self.whitened[:, :-1], transposed=True).T


@dataclass(frozen=True)
class PanelSteps:
    """The set has the moments ``index`` where ``active`` is true; the other places are padding."""

    #: The inverse of the first step's weight, Z'[X y] / n, and the form in v of the errors' variance.
    first: Array
    zw: Array
    ww: Array
    s: UnitCovariance
    nobs: Numeric
    #: S has no usable inverse for this many moments or more.
    rank_limit: Numeric
    index: Array
    active: Array
    #: CUE from a two-step estimate and its variance, with its status.
    optimize: Callable[[Array, Array], tuple[Array, Array]]

    @cached_property
    def first_step(self) -> Step:
        return self.weighted(self.first[self.index[:, None], self.index], 0.0)

    @cached_property
    def second_step(self) -> Step:
        return self.after(self.first_step)

    def two_steps(self) -> tuple[Step, Step]:
        return self.first_step, self.second_step

    def weighted(self, covariance: Array, least_variance: Numeric) -> Step:
        """Minimise g' covariance^-1 g. A moment whose variance is far below ``least_variance`` has none."""
        xp = namespace(covariance, self.active)
        identity = xp.eye(len(self.index), dtype=covariance.dtype)
        covariance = xp.where(self.active[:, None] & self.active, covariance, identity)
        floor = xp.maximum(xp.diag(covariance), least_variance * self.active)
        factor, regular = _cholesky(covariance, pivot_tolerance(covariance.dtype) * floor)
        whitened = _solve(factor, self.zw[self.index] * self.active[:, None])
        information = whitened[:, :-1].T @ whitened[:, :-1]
        # Weak instruments give small pivots that are not rounding error, so this floor is low.
        eps = float(xp.finfo(covariance.dtype).eps)
        root, identified = _cholesky(information, eps**0.8 * xp.diag(information) + eps**1.5)
        inverse_root = _solve(root, xp.eye(len(root), dtype=root.dtype))
        bread = inverse_root.T @ inverse_root
        status = first_failure(
            (self.active.sum() >= len(root), Status.UNDERIDENTIFIED),
            (regular, Status.SINGULAR),
            (identified, Status.UNDERIDENTIFIED),
        )
        return Step(bread @ (whitened[:, -1] @ whitened[:, :-1]), factor, whitened, bread, status)

    def after(self, step: Step) -> Step:
        """The efficient step whose S is taken at this one's estimate. It inherits a failure."""
        xp, v = namespace(step), step.v
        found = self.weighted(self.s(v, self.index), v @ self.ww @ v)
        status = xp.where(self.active.sum() < self.rank_limit, found.status, np.int32(Status.SINGULAR))
        return found._replace(status=xp.where(step.status == Status.OK, status, step.status))

    def reweighted(self, step: Step) -> Step:
        return self.after(step)._replace(theta=step.theta)

    def iterated(self, max_steps: int) -> Step:
        xp = namespace(self.second_step)
        tolerance = float(xp.finfo(self.zw.dtype).eps) ** 0.55

        def moving(state: tuple[Array, Step, Numeric]) -> Array:
            before, step, _ = state
            errors = xp.sqrt(xp.diag(step.bread) / self.nobs)
            return (step.status == Status.OK) & (xp.abs(step.theta - before) > tolerance * errors).any()

        def unfinished(state: tuple[Array, Step, Numeric]) -> Array:
            return moving(state) & (state[2] < max_steps)

        def update(state: tuple[Array, Step, Numeric]) -> tuple[Array, Step, Numeric]:
            return state[1].theta, self.after(state[1]), state[2] + 1

        state: tuple[Array, Step, Numeric] = (self.first_step.theta, self.second_step, 1)
        if xp is np:
            while unfinished(state):
                state = update(state)
        else:
            state = lax.while_loop(unfinished, update, state)
        return state[1]._replace(status=xp.where(moving(state), np.int32(Status.MAX_STEPS), state[1].status))

    def continuously_updated(self) -> Step:
        xp, second = namespace(self.second_step), self.second_step
        theta, status = self.optimize(second.theta, second.bread)
        status = xp.where(second.status == Status.OK, status, second.status)
        return self.reweighted(second._replace(theta=theta, status=status))

    def efficient_variance(self, step: Step) -> Array:
        return step.bread

    def sandwich(self, step: Step, center: bool | None = None) -> Array:
        influence = step.influence
        return influence @ self.s(step.v, self.index) @ influence.T

    def feedback(self, first: Step, second: Step) -> Array:
        """The derivative of the second step's estimate by the first's, which Windmeijer's variance needs."""
        multipliers = _solve(second.factor, (second.whitened @ second.v)[:, None], transposed=True)[:, 0]
        # Padding repeats a moment, but its multiplier is 0.
        spread = multipliers @ (self.index[:, None] == np.arange(len(self.zw)))
        return second.influence @ self.s.slope(first.v, spread)[:-1, self.index].T


def residual_weights(theta: Array) -> Array:
    xp = namespace(theta)
    return xp.concatenate([-theta, xp.ones(1, theta.dtype)])


def _cholesky(matrix: Array, floor: Array) -> tuple[Array, Array]:
    """The lower factor, and whether every pivot is above its floor. If not, the factor means nothing."""
    if isinstance(matrix, jax.Array):
        factor: Array = lax.linalg.cholesky(matrix, symmetrize_input=False)
    else:
        try:
            factor = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return np.eye(len(matrix)), np.array(False)
    return factor, (namespace(factor).diag(factor) ** 2 > floor).all()


def _solve(factor: Array, b: Array, transposed: bool = False) -> Array:
    if namespace(factor, b) is not np:
        return lax.linalg.triangular_solve(factor, b, left_side=True, lower=True, transpose_a=transposed)
    from scipy.linalg import solve_triangular

    return solve_triangular(factor, b, lower=True, trans=int(transposed), check_finite=False)
