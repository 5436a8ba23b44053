"""Spare moments, which let models with nearly the same number of moments share a compiled kernel.

A kernel is compiled for one shape. So on the host a problem is filled up to a round number of moments, with
spares that are 0 in every row and belong to no set.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gmmjax.engine.arrays import Array

_FEWEST = 8
_SMALLEST_STEP = 4
#: Large counts grow by an eighth at most.
_STEPS_IN_DOUBLING = 8
SPARE = -1


def round_count(count: int) -> int:
    """The next of 8, 12, 16, ... 64, 72, 80, ... 128, 144, ..."""
    return max(_FEWEST, count + -count % (most_spares(count) + 1))


def most_spares(count: int) -> int:
    """The most that a model near this count needs, past the first 8."""
    return max(_SMALLEST_STEP, 2 ** (count - 1).bit_length() // (2 * _STEPS_IN_DOUBLING)) - 1


@dataclass(frozen=True)
class Padding:
    """Where a model's moments stand among the spares. It takes NumPy arrays."""

    #: For each moment of the padded problem, the model's moment that it is, or ``SPARE``.
    sources: np.ndarray
    #: How many moments the model has.
    n_moments: int

    @classmethod
    def none(cls, count: int) -> Self:
        return cls(np.arange(count), count)

    @classmethod
    def rounding(cls, count: int, copies: int = 1) -> Self:
        """Spares after the moments; or after each of several ``copies``, such as equations."""
        places = np.arange(round_count(count))
        sources = np.where(places < count, places + count * np.arange(copies)[:, None], SPARE)
        return cls(sources.ravel(), count * copies)

    def __len__(self) -> int:
        return len(self.sources)

    def followed_by(self, n_retained: int) -> Self:
        """For arrays that end in the moments of retained controls."""
        more = self.n_moments + np.arange(n_retained)
        return type(self)(np.append(self.sources, more), self.n_moments + n_retained)

    def added(self, values: Array, *axes: int) -> np.ndarray:
        """``values`` with zeros for the spares, along these axes."""
        return _taken(values, self.sources, axes)

    def removed(self, values: Array, *axes: int) -> np.ndarray:
        """Back in the model's order. A moment that the padded problem lacks gets zeros."""
        places, real = np.full(self.n_moments, SPARE), np.flatnonzero(self.sources != SPARE)
        places[self.sources[real]] = real
        return _taken(values, places, axes)


def _taken(values: Array, index: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    taken = np.asarray(values)
    for axis in axes:
        taken = taken.take(index, axis)
        taken.swapaxes(0, axis)[index == SPARE] = 0
    return taken
