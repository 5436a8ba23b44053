"""Exact scores of any sets on the host, for a search that decides as it goes which sets to try."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmmjax.choices.compute import Compute
from gmmjax.criteria.base import Context, Criterion, Rule
from gmmjax.engine.arrays import Array
from gmmjax.engine.records import SetFit, take_sets
from gmmjax.search.base import Finalists
from gmmjax.search.costs import Load, fits_in_numpy
from gmmjax.search.fitting import blocks_in_numpy, fit_masks

#: A compiled kernel takes widths that are multiples of this.
_WIDTH_STEP = 16
#: About so many sets are fitted by a search that does not fit them all.
_TYPICAL_TOTAL = 2**13
#: Sets this large are slow to fit, and the parts of a search meet many of them again.
_REMEMBERED_FROM = 100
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

    @cached_property
    def tells_moments_apart(self) -> bool:
        return self.criterion._tells_moments_apart(lambda: self.fits(self.context.space.earliest[:, None]))

    def fits(self, masks: Array) -> SetFit:
        """The fits of ``masks`` (k, N)."""
        problem, space = self.context.problem, self.context.space
        width = min(-(-max(int(masks.sum(0).max()), 1) // _WIDTH_STEP) * _WIDTH_STEP, problem.n_moments)
        load = Load.of_masks(masks, width)
        if not fits_in_numpy(problem):
            # All the calls of one search then share a kernel.
            load = Load(min(space.n_sets, _TYPICAL_TOTAL), width, width)
        return fit_masks(problem, masks, width, self.compute, load)

    def scores(self, masks: Array) -> np.ndarray:
        """Infinite for a set that fails, or whose size the space does not hold."""
        return np.where(self.context.space.holds_size(masks.sum(0)), self.scores_at_any_size(masks), np.inf)

    def scores_at_any_size(self, masks: Array) -> np.ndarray:
        keys = {
            i: np.packbits(masks[:, i]).tobytes() for i in np.flatnonzero(masks.sum(0) >= _REMEMBERED_FROM)
        }
        scores = np.full(masks.shape[1], np.nan)
        scores[list(keys)] = [self._remembered.get(key, np.nan) for key in keys.values()]
        if (unknown := np.isnan(scores)).any():
            found = self.scores_of(self.fits(masks[:, unknown]))
            scores[unknown] = np.where(found < np.inf, found, np.inf)
        self._remembered.update(zip(keys.values(), scores[list(keys)].tolist(), strict=True))
        return scores

    @cached_property
    def _remembered(self) -> dict[bytes, float]:
        return {}

    def scores_of(self, fits: SetFit) -> np.ndarray:
        count = len(fits.size)
        blocks = (
            [slice(count)] if self.criterion._scores_cheaply else blocks_in_numpy(self.context.problem, count)
        )
        with np.errstate(all="ignore"):
            return np.concatenate([self.rule.scorer.scores(take_sets(fits, block)) for block in blocks])

    def finalists(
        self, masks: list[np.ndarray], search: str, proven: bool = False, bound: float = -np.inf
    ) -> Finalists:
        """These sets; the smallest, which chains seldom visit; and the largest, whose J a summary reports."""
        space = self.context.space
        smallest = space.minimal(_MOST_SMALLEST)
        sets = np.column_stack([*masks, space.earliest if smallest is None else smallest, space.union])
        sets = sets[:, space.holds_size(sets.sum(0))]
        return Finalists(self.fits(sets[:, space.distinct(sets)]), search, proven=proven, bound=bound)
