"""Prove which sets are best, or say how far from the best the sets found can be."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from gmmjax.criteria.validity import Upward
from gmmjax.engine.linear.weighted import LinearProblem
from gmmjax.engine.runtime.tuning import one_blas_thread
from gmmjax.engine.subsets.space import Space, mask_of
from gmmjax.progress import tracked
from gmmjax.search.pruned.coverage import bound_for, obstacle
from gmmjax.search.pruned.leaders import Leaders
from gmmjax.search.pruned.tree import Tree
from gmmjax.search.scoring import Scoring

#: The work of a budget of 1, which is about a minute of one core.
_MINUTE = 60e6
#: Once the winner is proven, the runners-up get as much work again, and this much more.
_FOR_RUNNERS_UP = 2e6
#: A node with more moments than the rows or clusters can hold has no useful bound, and such nodes may be
#: past counting. A search that may give up then spends at most this share of its budget without progress.
_PATIENCE = 0.05
_FEW_TOO_MANY = 3
_PROGRESS_STEPS = 200
#: Eigenvalues of the instruments' correlations: 0 but for rounding, and the least in a set that fits.
_EXACTLY_COLLINEAR, _LEAST_REGULAR = 1e-13, 1e-11


class Effort(NamedTuple):
    """How hard to try."""

    #: In minutes' worth of work.
    budget: float
    #: Stop once more nodes are open than the budget could close. The rest would only raise the bound.
    gives_up: bool = False
    #: Whether the runners-up matter as much as the winner. Otherwise they get little work once it is proven.
    ranks_all: bool = False


class Proof(NamedTuple):
    #: The best sets that were met, shape (k, N), with any that tie with them.
    masks: np.ndarray
    #: No other set scores below this. Under upward testing, no other eligible set does.
    bound: float
    #: Whether the winner is among the sets.
    proven: bool
    #: Whether all the sets that were asked for are.
    complete: bool
    n_nodes: int


#: A search that yields its gap after every step.
_Steps = Generator[float, None, Proof]


def prove(
    scoring: Scoring, start: np.ndarray, *, n_best: int, effort: Effort, progress: bool | None
) -> Proof:
    """Search for the ``n_best`` best sets, from the good sets ``start`` (k, M), best first."""
    assert obstacle(scoring.criterion, scoring.context) is None, "a bound that does not hold proves nothing"
    # Threads would only slow such small matrices down.
    with one_blas_thread(with_scipy=True), np.errstate(all="ignore"):
        prover = _Prover(scoring, start, effort)
        search = prover.upward if isinstance(scoring.criterion, Upward) else prover.ranking
        return _followed(search(n_best), prover.tree, progress)


class _Prover:
    def __init__(self, scoring: Scoring, start: np.ndarray, effort: Effort) -> None:
        problem, space = scoring.context.problem, scoring.context.space
        assert isinstance(problem, LinearProblem)
        k, start = space.n_moments, np.column_stack([start, space.union])
        self._first = start[:, 0]
        self._units = np.array([mask_of(unit, k) for unit in space.units], bool).reshape(-1, k)
        bound, self._score_of = bound_for(
            scoring.criterion, problem, scoring.rule, scoring.fits(start[:, :1])
        )
        self.tree = Tree(
            bound,
            space,
            problem.n_retained,
            scoring.scores,
            effort.budget * _MINUTE,
            effort.gives_up,
            problem.extra_work,
            _PATIENCE * effort.budget * _MINUTE if effort.gives_up and _is_wide(problem, space) else np.inf,
        )
        self._ranks_all = effort.ranks_all
        #: After a relevance criterion, the summary reports J of the best set of the largest size.
        self._tests_largest = bound.adds and space.counts[space.width] > 1
        self._unit = float(scoring.rule.scorer.log_weight or 0)
        self._every, self._rounding = np.arange(k + 1), _rounding_of(problem)
        self._sizes = np.isin(self._every, list(space.counts))
        self._sizes &= self._every + problem.n_retained < problem.rank_limit
        #: Every set that was scored outside the tree (N, k), and its score.
        self._met = np.zeros((0, k), bool), np.zeros(0)
        self._meet(np.concatenate([start.T, self._neighbours(self._first)]))

    def ranking(self, n_best: int, sizes: np.ndarray | bool = True) -> _Steps:
        """The winner first, since a search for it alone closes nodes much sooner."""
        if self._ranks_all:
            return (yield from self._as_enumeration(n_best, sizes))
        winner = yield from self.lowest(1, sizes)
        if not winner.proven or n_best == 1:
            return winner
        self._meet(np.concatenate([winner.masks.T, self._neighbours(winner.masks[:, 0])]))
        self.tree.most_work = min(self.tree.most_work, 2 * self.tree.work + _FOR_RUNNERS_UP)
        others = yield from self.lowest(n_best, sizes)
        masks = np.column_stack([winner.masks, others.masks])
        return others._replace(masks=masks, bound=max(winner.bound, others.bound), proven=True)

    def _as_enumeration(self, n_best: int, sizes: np.ndarray | bool) -> _Steps:
        proof = yield from self.lowest(n_best, sizes)
        if not (proof.complete and self._tests_largest):
            return proof
        largest = yield from self.lowest(1, self._every == self._every[self._sizes].max())
        return proof._replace(masks=np.column_stack([proof.masks, largest.masks]), complete=largest.complete)

    def lowest(self, n_best: int, sizes: np.ndarray | bool = True) -> _Steps:
        leaders, unexplored = self._leaders(self._sizes & sizes, n_best), -np.inf
        for unexplored in self.tree.search(leaders):
            yield max(leaders.best - unexplored, 0)
        proven = unexplored == np.inf or unexplored > leaders.with_ties(leaders.best)
        masks = leaders.masks.T if len(leaders.masks) else self._first[:, None]
        return Proof(masks, min(unexplored, leaders.last), proven, unexplored == np.inf, self.tree.n_nodes)

    def upward(self, n_best: int) -> _Steps:
        """Find a passing set of each size in turn, until a size is shown to have none."""
        self._descend()
        witnesses: list[np.ndarray] = []
        eligible, settled = self._sizes, True
        for size in np.flatnonzero(self._sizes).tolist():
            settled = yield from self._any_passing(size)
            found = self._leaders(self._every == size, 1)
            witnesses += list(found.masks[:1])
            if not settled or 0 <= found.best < np.inf:
                eligible = self._every < size if len(witnesses) > 1 else self._every <= size
                break
            self._meet(found.masks[:1] | self._units if len(found.masks) else found.masks)
        proof = yield from self.ranking(n_best, eligible)
        complete = proof.complete and settled
        if complete and len(np.unique(proof.masks, axis=1).T) < n_best:
            # The ranking goes on with the best of the sets that are not eligible.
            others = yield from self.lowest(n_best, ~eligible)
            witnesses, complete = [*witnesses, *others.masks.T], others.complete
        masks = np.column_stack([proof.masks, *witnesses])
        bound = proof.bound if settled else -np.inf
        return Proof(masks, bound, proof.proven and settled, complete, self.tree.n_nodes)

    def _any_passing(self, size: int) -> Generator[float, None, bool]:
        """Meet a set of this size that passes, which scores below 0. Returns whether that is settled."""
        leaders = self._leaders(self._every == size, 1)
        # A size with no usable set is passed over, so until one is met any set is of interest.
        if leaders.best < np.inf:
            leaders = self._leaders(self._every == size, 1, ceiling=0)
        unexplored = -np.inf
        for unexplored in self.tree.search(leaders):  # noqa: B007
            if leaders.best < 0:
                break
            yield np.inf
        self._meet(leaders.masks[:1])
        return leaders.best < 0 or unexplored == np.inf or (unexplored > 0 and leaders.last < np.inf)

    def _descend(self) -> None:
        """Meet good sets of the smaller sizes, by dropping one unit at a time from the best set."""
        mask = self._first
        while len(smaller := mask & ~self._units[(self._units & mask).any(1)]) and not self.tree.is_spent:
            mask = smaller[self.tree.scores(smaller).argmin()]
            self._meet(mask[None])

    def _neighbours(self, mask: np.ndarray) -> np.ndarray:
        """They are most of a good set's runners-up. With hundreds of moments they may cost a small budget."""
        masks = mask ^ self._units
        affordable = self.tree.work_of_scores(masks) <= max(self.tree.most_work / 2, _FOR_RUNNERS_UP)
        return masks if affordable else masks[:0]

    def _meet(self, masks: np.ndarray) -> None:
        masks = masks[self._sizes[masks.sum(1)]]
        self._met = np.concatenate([self._met[0], masks]), np.append(self._met[1], self.tree.scores(masks))

    def _leaders(self, sizes: np.ndarray, n_best: int, ceiling: float = np.inf) -> Leaders:
        leaders = Leaders(self._score_of, self._unit, sizes, n_best, ceiling, self._rounding)
        leaders.add(*self._met)
        return leaders


def _rounding_of(problem: LinearProblem) -> float:
    """The relative error of a score. It is large for a set whose instruments are nearly collinear."""
    values = np.linalg.eigvalsh(problem.zz)
    least = values[values > _EXACTLY_COLLINEAR].min(initial=1.0)
    return float(np.finfo(float).eps / max(least, _LEAST_REGULAR))


def _is_wide(problem: LinearProblem, space: Space) -> bool:
    """Whether the candidates are several more than any one set can hold."""
    inside = np.append(space.union, np.ones(problem.n_retained, bool))
    rank = np.linalg.matrix_rank(problem.zz[np.ix_(inside, inside)], rtol=1e-12, hermitian=True)
    return bool(inside.sum() > min(rank, problem.rank_limit - 1) + _FEW_TOO_MANY)


def _followed(steps: _Steps, tree: Tree, progress: bool | None) -> Proof:
    """Run a search under a progress bar, which shows the gap and the share of the budget spent."""
    gap = np.inf
    proofs: list[Proof] = []

    def ticks() -> Generator[None, None, None]:
        nonlocal gap
        done = 0
        while not proofs:
            try:
                gap = next(steps)
            except StopIteration as end:
                proofs.append(end.value)
            # An endless budget fills the bar ever more slowly.
            whole = tree.most_work if tree.most_work < np.inf else tree.work + _MINUTE
            reached = (
                _PROGRESS_STEPS if proofs else int((_PROGRESS_STEPS - 1) * min(tree.work / (whole + 1), 1))
            )
            yield from [None] * (reached - done)
            done = max(done, reached)

    def label() -> str:
        return f"Proving the best set, gap {gap:.3g}" if gap < np.inf else "Proving the best set"

    for _ in tracked(ticks(), _PROGRESS_STEPS, label, progress):
        pass
    return proofs[0]
