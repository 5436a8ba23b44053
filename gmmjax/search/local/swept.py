"""Every move of a linear model's chains, scored at a constant cost from swept cross-products.

Sweeping the cross-products of [Z W], W = [X y], on a set's instruments leaves -W'PW in W's block. One more
sweep on a column adds that instrument, or drops it if the set holds it, and W's block alone gives the score.

That is exact for homoskedastic fits. For other weights a second matrix has S in place of Z'Z, taken where the
chain stood at the start of its round. The scores are then approximate, and only serve to propose sets.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gmmjax.engine.algebra import linalg
from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.linear.weighted import LinearProblem
from gmmjax.engine.records import SetFit, Status, first_failure
from gmmjax.engine.subsets.shortlist import Scorer
from gmmjax.search.local.tabu import Moves, Trail, scan, walk

#: The least pivot to sweep on. Dropping an instrument again magnifies rounding error by its inverse.
_FLOOR = 1e-7


class Swept(NamedTuple):
    """A position of the chains."""

    taken: Array
    #: One or two matrices for each chain, (1 or 2, C, K, K). The diagonal holds 2 more for each instrument
    #: of the set, which makes a whole sweep, its own row and column too, one rank-one update.
    matrices: Array
    #: The columns of each unit (U, B), padded with -1.
    columns: Array

    def moved(self, unit: Array, moving: Array) -> "Swept":
        xp, chains = namespace(self), np.arange(len(self.taken))
        held = self.taken[chains, unit]
        columns = xp.where(moving[:, None], self.columns[unit], -1).T
        matrices = scan(lambda matrices, j: (_sweep(matrices, j, held), None), self.matrices, columns)[0]
        flipped = moving[:, None] & (unit[:, None] == np.arange(len(self.columns)))
        return Swept(self.taken ^ flipped, matrices, self.columns)

    def forms(self, units: Array, order: int) -> Array:
        """W'PW after moving each of the ``units`` (N,), with shape (1 or 2, r, r, C, N); NaN if singular."""
        xp, columns, side = namespace(self), self.columns[units], self.matrices.shape[-1]
        index = xp.concatenate([columns.T, np.tile(np.arange(side - order, side)[:, None], len(columns))])
        small = xp.moveaxis(self.matrices[:, :, index[:, None], index], 1, 3)
        held = self.taken[:, units]
        for column in columns.T:
            pivot = small[:, 0, 0] - 2 * held
            inverse = xp.where(column < 0, 0, xp.where(held | (pivot > _FLOOR), 1 / pivot, np.nan))
            small = small[:, 1:, 1:] - small[:, 1:, :1] * (small[:, :1, 1:] * inverse[:, None, None])
        return -small


def _sweep(matrices: Array, column: Array, held: Array) -> Array:
    """Each chain sweeps on its own ``column`` (C,), or on none if that is -1."""
    xp, chains = namespace(matrices), np.arange(matrices.shape[1])
    row = matrices[:, chains, column]
    pivot = row[:, chains, column] - 2 * held
    row = row - (column[:, None] == np.arange(row.shape[-1]))
    inverse = xp.where(column < 0, 0, xp.where(held | (pivot > _FLOOR), 1 / pivot, np.nan))
    return matrices - row[..., None] * (row * inverse[..., None])[..., None, :]


@dataclass(frozen=True)
class Sweeper:
    """Chains on one data set, under one criterion."""

    problem: LinearProblem
    scorer: Scorer
    moves: Moves

    def round(self, taken: Array, forbidden_for: Array) -> tuple[Array, Trail]:
        """Walk from ``taken``, on matrices that are built afresh. Returns the last position too."""
        problem, xp = self.problem, namespace(self.problem)
        zz = xp.broadcast_to(self._partialled.zz, (1, len(taken), *self._partialled.zz.shape))
        start = self._swept_on(taken, zz)
        if not problem.method.is_k_class:
            order, k = problem.n_params + 1, problem.n_moments
            first = linalg.regress(xp.moveaxis(-start.matrices[0, :, -order:, -order:], 0, -1))
            theta = xp.where(first.identified, first.coef, 0)
            s = problem.relative_covariance(xp.pad(theta, ((0, problem.n_retained), (0, 0))))
            s = xp.moveaxis(s[:k, :k], -1, 0)
            start = self._swept_on(start.taken, xp.concatenate([zz, s[None]]))
        end, trail = walk(self.moves, start, self._scores_around, forbidden_for)
        return end.taken, trail

    @cached_property
    def _partialled(self) -> LinearProblem:
        return self.problem.without_controls()

    def _swept_on(self, wanted: Array, squares: Array) -> Swept:
        """Units that would make a chain's set singular are left out."""
        xp, space, zw = namespace(squares), self.moves.space, self._partialled.zw
        order, n_chains = zw.shape[1], len(wanted)
        border = xp.pad(zw, ((0, order), (len(zw), 0)))
        matrices = xp.pad(squares, ((0, 0), (0, 0), (0, order), (0, order))) + border + border.T
        if space.keep:
            kept, held = np.tile(np.array(space.keep)[:, None], n_chains), np.zeros(n_chains, bool)
            matrices = scan(lambda matrices, j: (_sweep(matrices, j, held), None), matrices, kept)[0]
        longest = int(space.lengths.max())
        columns = xp.asarray([unit + (-1,) * (longest - len(unit)) for unit in space.units])

        def add(position: Swept, unit: Array) -> tuple[Swept, None]:
            regular = ~xp.isnan(position.forms(unit[None], 1)[:, 0, 0, :, 0]).any(0)
            return position.moved(xp.full(n_chains, unit), xp.asarray(wanted)[:, unit] & regular), None

        return scan(add, Swept(xp.zeros(wanted.shape, bool), matrices, columns), np.arange(len(columns)))[0]

    def _scores_around(self, position: Swept) -> Array:
        problem, xp, shape = self._partialled, namespace(position), position.taken.shape
        order = problem.n_params + 1
        forms = position.forms(np.arange(shape[1]), order).reshape(-1, order, order, shape[0] * shape[1])
        size, masks = self.moves.sizes(position.taken)[1].ravel(), self.moves.neighbours(position.taken)
        if problem.method.is_k_class:
            fits = problem.homoskedastic_fits(forms[0], size, masks)
        else:
            fits = _two_step_fits(problem, forms[0], forms[1], size, masks)
        scores = self.scorer.scores(fits)
        scores = xp.where(scores < np.inf, scores, np.inf)
        return xp.where(xp.isnan(forms[:, 0, 0]).any(0), np.nan, scores).reshape(shape)


def _two_step_fits(
    problem: LinearProblem, projected: Array, weighted: Array, size: Array, masks: Array
) -> SetFit:
    """Two-step GMM, if S changes with the first step's estimate only as the residual variance does."""
    first = problem.k_class(projected, size)
    variance = problem.residual_variance(first.coef, linalg.residual_form(projected, first.coef))
    second = linalg.regress(weighted / variance)
    status = first_failure(
        (first.identified & second.identified & (size >= problem.n_params), Status.UNDERIDENTIFIED),
        (size < problem.rank_limit, Status.SINGULAR),
    )
    distance = problem.nobs * second.remainder
    return problem.record(second.coef, second.inverse, distance, distance, projected, size, masks, status)
