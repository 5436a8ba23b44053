"""Exact scores of any sets on the host, for a search that decides as it goes which sets to try."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmmjax.choices.compute import Compute
from gmmjax.criteria.base import Context, Criterion, Rule
from gmmjax.engine.records import SetFit, take_sets
from gmmjax.search.fitting import fit_masks

_FEWEST_SETS = 64


@dataclass(frozen=True)
class Scoring:
    """One criterion on one data set."""

    criterion: Criterion
    context: Context
    compute: Compute

    @cached_property
    def rule(self) -> Rule:
        return self.criterion._bind(self.context)

    def fits(self, masks: np.ndarray) -> SetFit:
        """The fits of ``masks`` (k, N), which are padded so that few shapes are compiled."""
        count = masks.shape[1]
        padded = np.pad(
            masks, ((0, 0), (0, max(1 << (count - 1).bit_length(), _FEWEST_SETS) - count)), "edge"
        )
        fits = fit_masks(self.context.problem, padded, self.context.space.width, self.compute)
        return take_sets(fits, np.arange(count))

    def scores(self, masks: np.ndarray) -> np.ndarray:
        """Infinite for a set that fails, or whose size the space does not hold."""
        scores = np.asarray(self.rule.scorer.scores(self.fits(masks)))
        return np.where(self.context.space.holds_size(masks.sum(0)) & (scores < np.inf), scores, np.inf)
