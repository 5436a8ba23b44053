"""The steps of nonlinear GMM on one block of sets. Lanes are the last axis.

Rounds of weights and tries from several starts are loops, so that the optimiser is compiled once.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from gmmjax.engine.algebra import linalg
from gmmjax.engine.algebra.whitening import whitener
from gmmjax.engine.arrays import Array
from gmmjax.engine.covariance.base import LongRun
from gmmjax.engine.nonlinear.descent import continuously_updated, second_try
from gmmjax.engine.nonlinear.moments import Moments
from gmmjax.engine.nonlinear.pilot import PilotFit, is_minimum
from gmmjax.engine.records import Status
from gmmjax.engine.runtime.lanes import lane, map_active, select, spread
from gmmjax.engine.solvers.levenberg import (
    Bounds,
    Iterate,
    Minimum,
    Objective,
    levenberg_marquardt,
    step_tolerance,
)


class Round(NamedTuple):
    """A minimisation, and the weight that it used."""

    found: Minimum
    weight: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Steps:
    """What every nonlinear estimator is made of."""

    moments: Moments
    bounds: Bounds | None
    pilot: PilotFit
    long_run: LongRun
    #: The inverse of the first-step weight.
    first: Array
    #: Whether sets that fail get a second try by L-BFGS.
    persistent: bool = field(metadata={"static": True})

    def covariances(self, theta: Array, active: Array) -> Array:
        """S (k, k, N) at each active lane's theta."""
        one = partial(self.moments.covariance, long_run=self.long_run, shared=len(active) > 1)
        return map_active(one, active, theta)

    def weight(self, covariance: Array, masks: Array, efficient: Array | bool = True) -> tuple[Array, Array]:
        """``Objective.weight`` for the inverse of ``covariance``, and the status of that matrix."""
        diagonal = jnp.where(masks, jnp.diagonal(covariance).T, 0)
        # S's own diagonal is itself rounding error for a moment that one row fits exactly.
        size = jnp.maximum(diagonal, jnp.where(efficient, self.pilot.moment_scale, 0)[:, None])
        root, regular = whitener(covariance, masks, linalg.pivot_tolerance(size.dtype) * size)
        regular &= ~(efficient & (masks.sum(0) >= self.long_run.rank_limit))
        status = jnp.where(regular, Status.OK, Status.SINGULAR)
        status = jnp.where(jnp.isfinite(diagonal.sum(0)), status, Status.NONFINITE)
        return jnp.sqrt(self.moments.nobs) * root, status.astype(jnp.int32)

    def reweighted(self, masks: Array, updates: int, settle: bool) -> tuple[Round, Round]:
        """The first step, and the last of up to ``updates`` efficient steps.

        With ``settle``, a set stops once it no longer moves, and fails if it never does.
        """
        lanes = masks.shape[1]

        def advance(carry: tuple[int, Round, Round, Array]) -> tuple[int, Round, Round, Array]:
            number, first, last, going = carry
            efficient, origin = number > 0, last.found.point
            s = jnp.where(efficient, self.covariances(origin.theta, going & efficient), self.first[..., None])
            weight, status = self.weight(s, masks, efficient)
            yardstick = jnp.where(efficient, weight, self.pilot.yardstick[..., None])
            objective = Objective(self.moments, self.bounds, masks, weight, yardstick)
            found = self.minimize(objective, origin, going & (status == Status.OK))
            found = select(status == Status.OK, found, Minimum(origin, found.value, status))
            last = select(going, Round(found, weight), last)
            going &= is_minimum(found.status)
            if settle:
                moved = objective.standard_errors(origin.table, found.point.theta - origin.theta)
                going &= ~efficient | (moved > step_tolerance(moved.dtype) / 10)
            return number + 1, select(efficient, first, last), last, going

        k, dtype = masks.shape[0], self.first.dtype
        unfitted = jnp.full(lanes, Status.UNDERIDENTIFIED, jnp.int32)
        begin = Round(
            Minimum(spread(self.pilot.point, lanes), jnp.zeros(lanes, dtype), unfitted),
            jnp.zeros((k, k, lanes), dtype),
        )
        _, first, last, going = lax.while_loop(
            lambda carry: (carry[0] <= updates) & carry[3].any(),
            advance,
            (0, begin, begin, masks.sum(0) >= len(self.pilot.unit)),
        )
        status = jnp.where(going & settle, jnp.int32(Status.MAX_STEPS), last.found.status)
        return first, last._replace(found=last.found._replace(status=status))

    def minimize(self, objective: Objective, warm: Iterate, active: Array) -> Minimum:
        """Levenberg-Marquardt from ``warm``, then from the user's starts, then from where L-BFGS ends."""
        last_start = self.pilot.starts.theta.shape[1]

        def attempt(number: int, start: Iterate, wanted: Array) -> Minimum:
            if self.persistent:
                rescue = wanted & (number > last_start)
                errors = jnp.diag(self.pilot.unit / jnp.sqrt(self.moments.nobs))
                one = partial(second_try, self.moments, self.bounds, spread=errors)
                inputs = (objective.masks, objective.weight, start.theta)
                rescued = map_active(one, rescue, *inputs, parts=len(active), iterates=True)
                start = select(rescue, rescued, start)
            # Far from the pilot fit its curvature would mislead.
            return levenberg_marquardt(objective, start, wanted, self.pilot.curvature * (number == 0))

        return self._best_of(attempt, warm, active, last_start + self.persistent)

    def update_continuously(self, masks: Array, warm: Iterate, errors: Array, active: Array) -> Minimum:
        """The CUE from the two-step estimate, whose covariance is ``errors @ errors'``."""
        one = partial(continuously_updated, self.moments, self.long_run, self.bounds)

        def attempt(number: int, start: Iterate, wanted: Array) -> Minimum:
            return map_active(one, wanted, masks, start.theta, errors, iterates=True)

        return self._best_of(attempt, warm, active, self.pilot.starts.theta.shape[1])

    def _best_of(
        self, attempt: Callable[[int, Iterate, Array], Minimum], warm: Iterate, active: Array, retries: int
    ) -> Minimum:
        """The lowest minimum. A lone start is a fallback; several starts are all tried on every set."""
        lanes, n_starts = len(active), self.pilot.starts.theta.shape[1]

        def wanted(number: int, best: Minimum) -> Array:
            listed = (number <= n_starts) & ((n_starts > 1) | (best.status != Status.OK))
            return active & (number <= retries) & (listed | ~is_minimum(best.status))

        def advance(carry: tuple[int, Minimum]) -> tuple[int, Minimum]:
            number, best = carry
            given = spread(lane(self.pilot.starts, jnp.clip(number - 1, 0, n_starts - 1)), lanes)
            chosen = wanted(number, best)
            found = attempt(number, select((number == 0) | (number > n_starts), warm, given), chosen)
            # Within rounding, the earlier of two minima stands.
            lower = found.value < best.value * (1 - step_tolerance(best.value.dtype))
            better = is_minimum(found.status) & (lower | ~is_minimum(best.status))
            return number + 1, select(chosen & (better | (number == 0)), found, best)

        nothing = Minimum(
            warm, jnp.zeros(lanes, warm.theta.dtype), jnp.full(lanes, Status.MAX_STEPS, jnp.int32)
        )
        return lax.while_loop(lambda carry: wanted(*carry).any(), advance, (0, nothing))[1]
