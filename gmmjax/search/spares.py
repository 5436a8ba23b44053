"""A linear search laid out so that its kernel serves models with a few more or fewer candidates too."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from gmmjax.choices.compute import Compute
from gmmjax.criteria.base import Context
from gmmjax.engine.linear.statistics import LinearStatistics
from gmmjax.engine.padding import SPARE, Padding, most_spares, round_count
from gmmjax.engine.subsets.space import Space
from gmmjax.models.base import Names
from gmmjax.search.fitting import shares_kernels
from gmmjax.search.scoring import Scoring

#: Among fewer units, the spares would reach those that a kernel writes out.
_FEWEST_UNITS = 9


class Spared(NamedTuple):
    """The moments stand in this order: those that every set keeps, the spares, and the units."""

    context: Context
    padding: Padding
    #: How many of the first units are spares.
    skipped: int = 0

    @classmethod
    def none(cls, context: Context) -> "Spared":
        return cls(context, Padding.none(context.space.n_moments))

    @classmethod
    def of(cls, scorings: Sequence[Scoring], compute: Compute, most_units: float = np.inf) -> "Spared":
        """For criteria that share one context. It is left as it is where a kernel could not be shared."""
        context = scorings[0].context
        problem, space, names = context.problem, context.space, context.names
        if not (
            shares_kernels(compute)
            and isinstance(problem, LinearStatistics)
            and problem.takes_spares
            and space.listed is None
            and len(space.units) >= _FEWEST_UNITS
            and not any(scoring.tells_moments_apart for scoring in scorings)
        ):
            return cls.none(context)
        count = int(space.union.sum())
        skipped = int(min(round_count(count) - count, most_units - len(space.units)))
        sources = [*space.keep, *[SPARE] * skipped, *(i for unit in space.units for i in unit)]
        padding, unnamed = (
            Padding(np.array(sources), space.n_moments),
            Names((), names.params, names.controls),
        )
        return cls(
            Context(problem.with_spares(padding), unnamed, _in_order(space, skipped)), padding, skipped
        )


def _in_order(space: Space, skipped: int) -> Space:
    count, n_kept = int(space.union.sum()), len(space.keep)
    ends = accumulate([1] * skipped + space.lengths.tolist(), initial=n_kept)
    return replace(
        space,
        n_moments=count + skipped,
        keep=tuple(range(n_kept)),
        units=tuple(tuple(range(start, end)) for start, end in pairwise(ends)),
        max_size=count + skipped if space.max_size >= count else space.max_size,
        skippable=most_spares(count),
    )
