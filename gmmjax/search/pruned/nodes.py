"""The nodes of the search tree, each a family of sets, and the pool of those still open."""

from typing import NamedTuple

import numpy as np

#: The pool forgets its least promising nodes beyond this many. No default budget could reach them.
_MOST_OPEN = 2**20


class Nodes(NamedTuple):
    """N families of sets. Each holds ``base`` and whatever comes of moving some ``movable`` moments.

    A tree moves moments one way: into the base under a relevance criterion, out of it under a validity one.
    """

    #: Masks, shape (N, k).
    base: np.ndarray
    movable: np.ndarray
    #: Only sets that move between ``fewest`` and ``most`` moments can still be among the best.
    fewest: np.ndarray
    most: np.ndarray
    #: No set of the family scores below this.
    bound: np.ndarray
    #: Shape (N, 2): the family keeps only the sets whose first-step estimate has its arctangent in here.
    angles: np.ndarray

    def take(self, index: np.ndarray) -> "Nodes":
        return Nodes(*(values[index] for values in self))


def joined(parts: list[Nodes]) -> Nodes:
    return Nodes(*map(np.concatenate, zip(*parts, strict=True)))


class Pool:
    """The open nodes, with their masks packed into bits."""

    def __init__(self, root: Nodes) -> None:
        self._n_moments = root.base.shape[1]
        self._open = _packed(root)
        self._forgotten = np.inf

    @property
    def count(self) -> int:
        return len(self._open.bound)

    @property
    def bound(self) -> float:
        """No set of any node that was left unexplored scores below this."""
        return float(self._open.bound.min(initial=self._forgotten))

    def add(self, parts: list[Nodes], threshold: float) -> None:
        """Add nodes, and close every one whose bound exceeds ``threshold``."""
        # Newest first, so that among equal bounds the search goes deep and the pool stays small.
        nodes = joined([*map(_packed, parts), self._open])
        kept = nodes.bound <= threshold
        if kept.sum() > _MOST_OPEN:
            kept = _least(nodes.bound, _MOST_OPEN // 2)
            self._forgotten = float(nodes.bound[~kept].min(initial=self._forgotten))
        self._open = nodes if kept.all() else nodes.take(kept)

    def pop(self, count: int) -> Nodes:
        """Take out the nodes with the lowest bounds."""
        chosen = _least(self._open.bound, count)
        nodes, self._open = self._open.take(chosen), self._open.take(~chosen)
        base, movable = (np.unpackbits(bits, axis=1, count=self._n_moments).view(bool) for bits in nodes[:2])
        return nodes._replace(base=base, movable=movable)


def _packed(nodes: Nodes) -> Nodes:
    return nodes._replace(base=np.packbits(nodes.base, axis=1), movable=np.packbits(nodes.movable, axis=1))


def _least(values: np.ndarray, count: int) -> np.ndarray:
    """A mask of the ``count`` least values; of equal ones, the first."""
    if len(values) <= count:
        return np.ones(len(values), bool)
    last = np.partition(values, count - 1)[count - 1]
    chosen = values < last
    chosen[np.flatnonzero(values == last)[: count - chosen.sum()]] = True
    return chosen
