"""Exact scores of any sets on the host, for a search that decides as it goes which sets to try."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmmjax.choices.compute import Compute
from gmmjax.criteria.base import Context, Criterion, Rule
from gmmjax.engine.arrays import Array
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import SetFit, map_sets, take_sets
from gmmjax.engine.runtime.devices import run_once
from gmmjax.engine.subsets.space import Space
from gmmjax.models.base import Names
from gmmjax.search.base import Finalists
from gmmjax.search.fitting import fit_masks, fits_in_numpy

#: Compiled kernels take a power of two of sets, at least this many, and widths that are multiples of this.
_FEWEST_SETS = 64
_WIDTH_STEP = 16
#: If the smallest sets are more than this, only the one that wins a tie is a finalist.
_MOST_SMALLEST = 256


@dataclass(frozen=True)
class Scoring:
    """One criterion on one data set."""

    criterion: Criterion
    context: Context
    compute: Compute

    @classmethod
    def of(cls, criterion: Criterion, context: Context, compute: Compute) -> "Scoring":
        """For the criterion that ranks this stage's sets, on the sets that an earlier stage left."""
        return cls(criterion._ranking(context), context.narrowed, compute)

    @cached_property
    def rule(self) -> Rule:
        return self.criterion._bind(self.context)

    @property
    def in_numpy(self) -> bool:
        """Whether sets are fitted and scored with nothing compiled."""
        return self.criterion._scores_in_numpy and fits_in_numpy(self.context.problem)

    def fits(self, masks: Array) -> SetFit:
        """The fits of ``masks`` (k, N)."""
        problem, masks, count = self.context.problem, np.asarray(masks), masks.shape[1]
        width = min(-(-max(int(masks.sum(0).max()), 1) // _WIDTH_STEP) * _WIDTH_STEP, problem.n_moments)
        if fits_in_numpy(problem):
            return fit_masks(problem, masks, width, self.compute)
        return take_sets(fit_masks(problem, _padded(masks), width, self.compute), np.arange(count))

    def scores(self, masks: Array) -> np.ndarray:
        """Infinite for a set that fails, or whose size the space does not hold."""
        return np.where(self.context.space.holds_size(masks.sum(0)), self.scores_at_any_size(masks), np.inf)

    def scores_at_any_size(self, masks: Array) -> np.ndarray:
        context, fits = self.context, self.fits(masks)
        if self.criterion._scores_in_numpy:
            with np.errstate(all="ignore"):
                scores = self.rule.scorer.scores(fits)
        else:
            kernel = _Scores(self.criterion, context.names, context.space)
            scores = run_once(kernel, context.problem, map_sets(_padded, fits))[: masks.shape[1]]
        return np.where(scores < np.inf, scores, np.inf)

    def finalists(
        self, masks: list[np.ndarray], search: str, proven: bool = False, bound: float = -np.inf
    ) -> Finalists:
        """These sets; the smallest, which chains seldom visit; and the largest, whose J a summary reports."""
        space = self.context.space
        smallest = space.minimal(_MOST_SMALLEST)
        sets = np.column_stack([*masks, space.earliest if smallest is None else smallest, space.union])
        sets = sets[:, space.holds_size(sets.sum(0))]
        return Finalists(self.fits(sets[:, space.distinct(sets)]), search, proven=proven, bound=bound)


def _padded(values: Array) -> np.ndarray:
    """Repeat the last set, so that few shapes are compiled."""
    count = values.shape[-1]
    return np.asarray(values)[
        ..., np.minimum(np.arange(max(1 << (count - 1).bit_length(), _FEWEST_SETS)), count - 1)
    ]


@dataclass(frozen=True)
class _Scores:
    criterion: Criterion
    names: Names
    space: Space

    def __call__(self, problem: Problem, fits: SetFit) -> Array:
        return self.criterion._bind(Context(problem, self.names, self.space)).scorer.scores(fits)
