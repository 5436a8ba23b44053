"""The search itself: best bound first, in batches, until no node is open or the work runs out."""

from collections.abc import Callable, Iterator

import numpy as np

from gmmjax.engine.subsets.space import Space, mask_of
from gmmjax.search.pruned.bounds.base import Bound
from gmmjax.search.pruned.branching import Units, branch
from gmmjax.search.pruned.leaders import Leaders
from gmmjax.search.pruned.nodes import Nodes, Pool, joined

#: Nodes are taken from the pool this many at a time, and bounded in batches that fit the processor's cache.
_NODES_IN_STEP = 1024
_ENTRIES_IN_BATCH = 2**15
_FEWEST_IN_BATCH = 8
#: With hundreds of moments both are cut down, so that a step keeps to the budget and a batch to the memory.
_WORK_IN_STEP = 4.2e6
_MOST_ENTRIES_IN_BATCH = 2**19
#: Later nodes are narrower and cheaper, so the open ones may seem to cost a few budgets and yet be closed.
_MOST_DEBT = 3


class Tree:
    """Searches of one space with one bound. ``work`` counts what they cost, in rough microseconds."""

    def __init__(
        self,
        bound: Bound,
        space: Space,
        n_retained: int,
        scores: Callable[[np.ndarray], np.ndarray],
        most_work: float,
        gives_up: bool,
        extra_work: int = 0,
        patience: float = np.inf,
    ) -> None:
        self._bound, self._space, self._scores, self._n_retained = bound, space, scores, n_retained
        self._units = Units.of(space, n_retained)
        self.most_work, self._gives_up = most_work, gives_up
        #: A search ends after this much work that did not raise its bound.
        self._patience = patience
        self.work, self.n_nodes, self._per_fit = 0.0, 0, 2 + extra_work / 10_000

    @property
    def is_spent(self) -> bool:
        return self.work >= self.most_work

    def scores(self, masks: np.ndarray) -> np.ndarray:
        """The exact scores of ``masks`` (N, k)."""
        if not len(masks):
            return np.zeros(0)
        self.work += self.work_of_scores(masks)
        return self._scores(masks.T)

    def work_of_scores(self, masks: np.ndarray) -> float:
        sides = masks.sum(1) + self._n_retained
        return float(500 + np.sum(self._per_fit + sides**2 / 40 + sides**3 / 20_000))

    def search(self, leaders: Leaders) -> Iterator[float]:
        """Fill ``leaders``. Before each step and after the last, yield the least bound of any open node."""
        pool, reached = Pool(self._root(leaders)), np.inf
        side = self._space.n_moments + self._n_retained
        per_node = self._bound.n_factors * _work_of(side, side)
        highest, last_rise = pool.bound, self.work
        yield pool.bound
        while pool.count and not self.is_spent and not self._is_hopeless(pool):
            if pool.bound > highest:
                highest, last_rise = pool.bound, self.work
            elif self.work - last_rise > self._patience:
                return
            affordable = min(_WORK_IN_STEP, self.most_work - self.work) / per_node
            nodes = pool.pop(int(np.clip(affordable, 1, _NODES_IN_STEP)))
            found = [nodes.take(nodes.most == 0)]
            for batch in self._batches(nodes.take(nodes.most > 0)):
                found += branch(batch, self._bound, self._units, leaders)
            nodes = joined(found)
            single = nodes.base[nodes.most == 0]
            scores = self.scores(single)
            leaders.add(single, scores)
            pool.add([nodes.take(nodes.most > 0)], leaders.threshold)
            self.work += pool.count * 0.05
            reached = scores.min(initial=reached)
            if min(reached, pool.bound) > leaders.with_ties(leaders.best):
                # A bound has closed the node of a set that is known to be good, so none can be trusted.
                yield -np.inf
                return
            yield pool.bound

    def _is_hopeless(self, pool: Pool) -> bool:
        """Unless a better set turns up, every open node has to be bounded."""
        needed = pool.count * self.work / max(self.n_nodes, 1)
        return self._gives_up and self.n_nodes > _NODES_IN_STEP and needed > _MOST_DEBT * self.most_work

    def _root(self, leaders: Leaders) -> Nodes:
        space = self._space
        smallest = mask_of(space.keep, space.n_moments)
        movable = space.union & ~smallest
        base = smallest if self._bound.adds else space.union
        sizes = np.flatnonzero(leaders.limits > -np.inf)
        moves = np.abs(sizes - base.sum())
        fewest, most = np.array([[moves.min(initial=movable.sum())], [moves.max(initial=0)]])
        root = Nodes(
            base[None], movable[None], fewest, most, np.array([-np.inf]), np.array([[-1, 1]]) * np.pi / 2
        )
        return root.take(np.array([len(sizes) > 0]))

    def _batches(self, nodes: Nodes) -> Iterator[Nodes]:
        """Nodes of like width go together, since each is padded to the widest."""
        widths = nodes.movable.sum(1)
        held = (nodes.base & ~nodes.movable).sum(1) + self._n_retained
        order = np.argsort(-widths, kind="stable")
        while len(order):
            side = widths[order[0]] + held[order[0]]
            fewest = np.clip(_MOST_ENTRIES_IN_BATCH // side**2, 1, _FEWEST_IN_BATCH)
            batch, order = np.split(order, [max(_ENTRIES_IN_BATCH // side**2, fewest)])
            width, side = widths[batch[0]], widths[batch[0]] + held[batch].max()
            self.work += self._bound.n_factors * (500 + len(batch) * _work_of(side, width))
            self.n_nodes += len(batch)
            yield nodes.take(batch)


def _work_of(side: int, width: int) -> float:
    """One factor of a node with ``side`` moments, of which ``width`` are movable."""
    # Matrices wider than about 200 no longer fit the processor's cache.
    return 10 + side**2 / 60 + width**3 / (4000 if width <= 200 else 2000)
