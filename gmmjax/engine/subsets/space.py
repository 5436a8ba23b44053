"""Candidate sets as positions: counted, and made from their numbers without a table."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, islice
from math import comb

import jax.numpy as jnp
import numpy as np
from jax import lax

from gmmjax.engine.arrays import Array, namespace

Positions = tuple[int, ...]
#: So many moments of a set are compared at a time, as the bits of one integer.
_WORD = 62


@dataclass(frozen=True)
class Space:
    """``keep`` plus any choice of ``units``, between two sizes; or else the ``listed`` sets.

    A unit is a moment, or a block of moments that enter together. Subsets are numbered by size and then
    lexicographically. Of two sets of one size, the earlier is the one that comes first there, or in the list.
    """

    n_moments: int
    keep: Positions = ()
    units: tuple[Positions, ...] = ()
    min_size: int = 1
    max_size: int = 0
    listed: tuple[Positions, ...] | None = None
    #: Up to so many of the first units may be spares. A kernel is told how many are, and skips them.
    skippable: int = 0

    @cached_property
    def _ways(self) -> list[list[int]]:
        """``_ways[u][s]``: how many choices among units u, u + 1, ... hold s moments. Exact integers."""
        room = self.max_size - len(self.keep)
        table = [[1] + [0] * room]
        for unit in reversed(self.units):
            later = table[-1]
            table.append(
                [later[s] + (later[s - len(unit)] if s >= len(unit) else 0) for s in range(room + 1)]
            )
        return table[::-1]

    @cached_property
    def counts(self) -> dict[int, int]:
        """The number of sets of each size that occurs."""
        if self.listed is not None:
            sizes, counts = np.unique([len(members) for members in self.listed], return_counts=True)
            return dict(zip(sizes.tolist(), counts.tolist(), strict=True))
        by_size = enumerate(self._ways[0], start=len(self.keep))
        return {size: count for size, count in by_size if count and size >= self.min_size}

    @cached_property
    def counts_by_skipped(self) -> np.ndarray:
        """The values of ``counts``, in a row for each number of units skipped."""
        skipping = ([ways[size - len(self.keep)] for size in self.counts] for ways in self._ways[1:])
        return np.array([list(self.counts.values()), *islice(skipping, self.skippable)])

    def count_up_to(self, size: int, skipped: Array | int = 0) -> Array | int:
        """How many sets have at most this many moments, and take none of the first ``skipped`` units."""
        counts = self.counts_by_skipped[:, np.array(list(self.counts)) <= size].sum(1)
        return (
            int(counts[skipped]) if isinstance(skipped, int) else namespace(skipped).asarray(counts)[skipped]
        )

    @cached_property
    def n_sets(self) -> int:
        return sum(self.counts.values())

    @cached_property
    def width(self) -> int:
        return max(self.counts)

    @property
    def union(self) -> np.ndarray:
        """The mask of the moments that some set holds."""
        return mask_of(
            [i for members in self.listed or (self.keep, *self.units) for i in members], self.n_moments
        )

    @property
    def is_fixed(self) -> bool:
        """Whether there is nothing to do but try each set: they are listed, or there is only one."""
        return self.listed is not None or self.n_sets <= 1

    @cached_property
    def lengths(self) -> np.ndarray:
        """The number of moments in each unit."""
        return np.array([len(unit) for unit in self.units], np.int32)

    @cached_property
    def earliest(self) -> np.ndarray:
        """The mask of the subset that wins if all tie."""
        members, left = list(self.keep), min(self.counts) - len(self.keep)
        for unit, later in zip(self.units, self._ways[1:], strict=True):
            if len(unit) <= left and later[left - len(unit)]:
                members, left = [*members, *unit], left - len(unit)
        return mask_of(members, self.n_moments)

    def minimal(self, most: int) -> np.ndarray | None:
        """Masks (k, N) of subsets such that every other holds one of them; ``None`` if over ``most``."""
        n_units, counts = len(self.units), range(max(self.min_size - len(self.keep), 0) + 1)
        if sum(comb(n_units, count) for count in counts) > most:
            return None
        chosen = (units for count in counts for units in combinations(range(n_units), count))
        masks = self.unit_masks(np.column_stack([mask_of(units, n_units) for units in chosen]))
        return np.asarray(masks[:, self.holds_size(masks.sum(0))])

    def within(self, allowed: np.ndarray) -> "Space":
        """The subsets that hold only ``allowed`` moments."""
        return replace(self, units=tuple(unit for unit in self.units if allowed[list(unit)].all()))

    def last_units(self, columns: int) -> int:
        """How many of the last units fit in this many columns."""
        return int((np.cumsum([len(unit) for unit in self.units[::-1]]) <= columns).sum())

    def holds_size(self, size: Array) -> Array:
        """Whether a size lies in the space's range, which a search may step outside."""
        return (size >= min(self.counts)) & (size <= self.width)

    def first(self, masks: Array, sizes: Array, among: Array) -> Array:
        """Which of ``masks`` (k, N) wins a tie ``among`` them: the smallest, and then the earliest."""
        xp = namespace(masks, among)
        among = among & (sizes == xp.where(among, sizes, self.n_moments).min())
        for start in range(0, self.n_moments if self.listed is None else 0, _WORD):
            part = masks[start : start + _WORD]
            word = (part * 2 ** np.arange(len(part))[::-1, None]).sum(0)
            among = among & (word == xp.where(among, word, 0).max())
        return among.argmax()

    def distinct(self, masks: np.ndarray) -> np.ndarray:
        """The places in ``masks`` (k, N) of the distinct sets, earliest first."""
        places = np.unique(np.packbits(~masks, axis=0), axis=1, return_index=True)[1]
        return places if self.listed is None else np.sort(places)

    def masks(self, numbers: Array, skipped: Array | int = 0) -> Array:
        """The sets with these numbers (N,), as masks (k, N). NumPy or JAX arrays.

        Sets that take one of the first ``skipped`` units have no number.
        """
        xp = namespace(numbers)
        if self.listed is not None:
            return xp.asarray(self._listed_masks.copy())[:, numbers]
        if not self.units:
            return self.unit_masks(xp.zeros((0, len(numbers)), bool))
        counts = self.counts_by_skipped
        firsts = namespace(skipped).asarray(counts.cumsum(1) - counts)[skipped]
        group = (numbers[:, None] >= firsts[1:]).sum(1)
        left = xp.asarray(np.array(list(self.counts), np.int32) - len(self.keep))[group]
        rank = (numbers - xp.asarray(firsts)[group]).astype(np.int32)
        # Row u, column s: the sets that take unit u when s moments are still to be placed.
        taking = [
            ([0] * len(unit) + ways)[: len(ways)]
            for unit, ways in zip(self.units, self._ways[1:], strict=True)
        ]
        table = np.minimum(np.array(taking, dtype=object), 2**31 - 1).astype(np.int32)
        table = table * (np.arange(len(table))[:, None] >= skipped)

        def decide(
            state: tuple[Array, Array], unit: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], Array]:
            (rank, left), (ways, length) = state, unit
            count = ways[left]
            taken = rank < count
            return (xp.where(taken, rank, rank - count), xp.where(taken, left - length, left)), taken

        if xp is jnp:
            return self.unit_masks(lax.scan(decide, (rank, left), (table, self.lengths))[1])
        state, taken = (rank, left), []
        for unit in zip(table, self.lengths, strict=True):
            state, took = decide(state, unit)
            taken.append(took)
        return self.unit_masks(np.array(taken))

    def masks_of_bits(self, numbers: Array) -> Array:
        """The sets whose numbers (N,) have a 0 bit for each unit taken, from the highest bit down."""
        return self.unit_masks((numbers >> np.arange(len(self.units))[::-1, None]) & 1 == 0)

    def unit_masks(self, taken: Array) -> Array:
        """From which units are taken (units, N) to which moments are (k, N)."""
        xp = namespace(taken)
        if self.units == tuple((i,) for i in range(self.n_moments)):
            return taken
        owner = np.zeros(self.n_moments, int)
        for number, unit in enumerate(self.units):
            owner[list(unit)] = number + 2
        owner[list(self.keep)] = 1
        fixed = xp.broadcast_to(np.array([[False], [True]]), (2, taken.shape[1]))
        return xp.concatenate([fixed, taken])[owner]

    @cached_property
    def _listed_masks(self) -> np.ndarray:
        return np.stack([mask_of(members, self.n_moments) for members in self.listed or ()], axis=1)


def mask_of(positions: Iterable[int], n_moments: int) -> np.ndarray:
    mask = np.zeros(n_moments, bool)
    mask[list(positions)] = True
    return mask
