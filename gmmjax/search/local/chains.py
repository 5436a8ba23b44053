"""A whole local search: where its chains start, how far they go, and which sets it hands on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gmmjax.criteria.base import Context, Criterion, Rule
from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.linear.statistics import extra_work
from gmmjax.engine.linear.weighted import LinearProblem
from gmmjax.engine.subsets.space import Space
from gmmjax.progress import tracked
from gmmjax.search.local.swept import Sweeper
from gmmjax.search.local.tabu import Moves, Trail, scan, tenures, walk

#: Swept matrices are built afresh after this many moves for each unit, which clears their rounding error.
_ROUND_PER_UNIT = 3
_SHORTEST_ROUND = 32
#: By default the swept chains update this many entries at most, which takes some ten seconds.
_SWEPT_WORK = 4e9
#: A fit of w moments counts as w^3, and as this much more if it needs an optimiser.
_OPTIMISER_WORK = 3e5
#: By default, ordinary fits do this much work after swept chains, and this much on their own.
_POLISHING_WORK = 1e9
_FITTED_WORK = 5e10
#: So many chains go on with ordinary fits from the best sets that approximate scores proposed.
_POLISHED = 4

#: From masks (k, N) to their exact scores.
Score = Callable[[Array], Array]


@dataclass(frozen=True)
class Schedule:
    """How much a search does. It depends on the problem's shape alone."""

    chains: int
    seed: int
    #: The moves of each chain on swept matrices, as rounds and the moves in a round.
    rounds: int
    round_length: int
    #: Whether those moves are scored exactly.
    exact: bool
    #: The most moves of each chain that are scored by ordinary fits, and the work that they may take.
    fitted_moves: int
    fitted_work: float

    @classmethod
    def of(
        cls, criterion: Criterion, context: Context, chains: int, moves: int | None, seed: int
    ) -> "Schedule":
        problem, n_units = context.problem, len(context.space.units)
        enough = max(8 * n_units, n_units**2 // 4)
        if not (isinstance(problem, LinearProblem) and criterion._scores_cheaply):
            return cls(chains, seed, 0, 0, False, moves or 4 * n_units, np.inf if moves else _FITTED_WORK)
        moves = moves or max(2 * n_units, min(enough, int(_SWEPT_WORK / (chains * problem.n_moments**2))))
        length = min(moves, longest_round(n_units))
        exact, polishing = problem.method.is_k_class, min(moves // 2, 64)
        return cls(chains, seed, -(-moves // length), length, exact, polishing, _POLISHING_WORK)

    def n_fitted(self, context: Context, chains: int, width: int) -> int:
        """How many moves by ordinary fits the work allows, on sets of about this width."""
        problem, n_units = context.problem, len(context.space.units)
        each = (width + problem.n_retained) ** 3 + _OPTIMISER_WORK * problem.iterative + extra_work(problem)
        affordable = self.fitted_work / (chains * n_units * each)
        # On their own, chains must at least be able to cross the space.
        return int(min(self.fitted_moves, affordable if self.rounds else max(affordable, n_units)))


class _Fitted(NamedTuple):
    """A position whose moves are scored by ordinary fits."""

    taken: Array

    def moved(self, unit: Array, moving: Array) -> "_Fitted":
        return _Fitted(self.taken ^ (moving[:, None] & (unit[:, None] == np.arange(self.taken.shape[1]))))


def moves_of(context: Context) -> Moves:
    space, xp = context.space, namespace(context.problem)
    firsts = np.array([unit[0] for unit in space.units])
    return Moves(space, xp.ones(len(firsts), bool) if context.allowed is None else context.allowed[firsts])


def starts(space: Space, chains: int, seed: int) -> np.ndarray:
    """Random sets (C, U): one of the smallest size, one of the largest, and the rest mostly small."""
    rng, lengths = np.random.default_rng(seed), space.lengths
    shares = np.r_[0, 1, np.linspace(0, 0.7, max(chains - 2, 0)) ** 2][:chains]
    smallest, taken = min(space.counts), np.zeros((chains, len(lengths)), bool)
    for own, share in zip(taken, shares, strict=True):
        size = len(space.keep)
        for unit in rng.permutation(len(lengths)):
            own[unit] = (
                size < smallest + share * (space.width - smallest) and size + lengths[unit] <= space.width
            )
            size += lengths[unit] * own[unit]
    return taken


def swept_plan(context: Context, schedule: Schedule) -> tuple[Array, np.ndarray]:
    """Where the swept chains start (C, U), and for how long each move is forbidden (rounds, moves, C)."""
    shape = (schedule.rounds, schedule.round_length, schedule.chains)
    forbidden_for = tenures(np.random.default_rng([schedule.seed, 1]), len(context.space.units), shape)
    return moves_of(context).open & starts(context.space, schedule.chains, schedule.seed), forbidden_for


def sweeper_of(rule: Rule, context: Context) -> Sweeper:
    assert isinstance(context.problem, LinearProblem), "only a linear model has swept rounds"
    return Sweeper(context.problem, rule.scorer, moves_of(context))


def swept_trail(rule: Rule, context: Context, schedule: Schedule) -> Trail:
    """The sets that the chains visit on swept matrices."""
    trail = scan(sweeper_of(rule, context).round, *swept_plan(context, schedule))[1]
    return Trail(trail.taken.reshape(-1, len(context.space.units)), trail.scores.ravel())


def longest_round(n_units: int) -> int:
    return max(_ROUND_PER_UNIT * n_units, _SHORTEST_ROUND)


def fitted_trail(
    moves: Moves, score: Score, first: Array, n_moves: int, seed: int, progress: bool | None = False
) -> Trail:
    """The sets that chains visit from ``first`` (C, U) when every move is fitted."""

    def scores_around(position: _Fitted) -> Array:
        return score(moves.neighbours(position.taken)).reshape(first.shape)

    forbidden_for = tenures(np.random.default_rng([seed, 2]), first.shape[1], (n_moves, len(first)))
    watched = partial(tracked, total=n_moves, label="Searching locally", show=progress)
    return walk(moves, _Fitted(first), scores_around, forbidden_for, watched)[1]


def polishing_starts(space: Space, score: Score, proposed: Array) -> Array:
    """The few of the ``proposed`` sets (N, U) whose exact scores are best."""
    return leading(Trail(proposed, score(space.unit_masks(proposed.T))), _POLISHED)


def leading(trail: Trail, count: int) -> Array:
    """The best distinct sets (count, U), best first. If too few are distinct, some repeat."""
    xp = namespace(trail)
    code = (trail.taken * np.random.default_rng(0).integers(2**52, size=trail.taken.shape[1])).sum(1)
    order = xp.lexsort((trail.scores, code))
    repeated = xp.concatenate([np.zeros(1, bool), code[order][1:] == code[order][:-1]])
    return trail.taken[order[xp.argsort(xp.where(repeated, np.inf, trail.scores[order]))[:count]]]


def best_of_each_size(trail: Trail, moves: Moves) -> Array:
    """A set for each size of the space (sizes, U); the best of all stands in for a size never visited."""
    xp = namespace(trail)
    of_size = moves.sizes(trail.taken)[0][:, 0] == np.array(list(moves.space.counts))[:, None]
    scores = xp.where(of_size, trail.scores, np.inf)
    return trail.taken[xp.where(scores.min(1) < np.inf, scores.argmin(1), trail.scores.argmin())]
