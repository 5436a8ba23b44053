"""The local search, on one data set and in a study."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.choices.validation import seed_number, whole_number
from gmmjax.criteria.base import Context, Criterion
from gmmjax.engine.arrays import Array
from gmmjax.engine.records import SetFit
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.engine.subsets.plan import fit_in_blocks
from gmmjax.search.base import Finalists, Job, Search
from gmmjax.search.exhaustive.search import Exhaustive
from gmmjax.search.local import chains
from gmmjax.search.local.chains import Schedule
from gmmjax.search.local.on_host import swept_on_host
from gmmjax.search.local.tabu import Trail
from gmmjax.search.scoring import Scoring

#: So many of the best sets by approximate scores are fitted exactly; a study takes fewer.
_PROPOSED = 256
_PROPOSED_IN_STUDY = 32
#: A study's chains do this share of the default work by ordinary fits, since it repeats them many times.
_STUDY_SHARE = 0.01


@dataclass(frozen=True)
class Local(Search):
    """Tabu search (``"local"``): it serves every model and criterion, and proves nothing.

    Each chain adds or drops the moment, or block, that gives the best score, even if that is worse than the
    last. It may not undo the move for a few turns, and so climbs out of a local minimum. A list of sets, or
    :class:`Nested`, is searched exhaustively.

    Parameters
    ----------
    chains
        How many chains run side by side, from random sets of various sizes.
    moves
        How many moves each makes. By default that grows with the number of candidates.
    seed
        The seed of the starting sets, and of how long each move stays forbidden.
    """

    chains: int = 8
    moves: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        whole_number("chains", self.chains)
        seed_number(self.seed)
        if self.moves is not None:
            whole_number("moves", self.moves)

    def _on_host(self, criteria: Sequence[Criterion], context: Context, job: Job) -> list[Finalists]:
        if context.narrowed.space.is_fixed:
            return Exhaustive()._on_host(criteria, context, job)
        scorings = [Scoring.of(criterion, context, job.compute) for criterion in criteria]
        return [scoring.finalists([self._best_sets(scoring, job)], "local") for scoring in scorings]

    def _best_sets(self, scoring: Scoring, job: Job) -> np.ndarray:
        """The masks of the best sets found, overall and of each size."""
        return self._polished(scoring, job, self._proposed(scoring, job.top, _PROPOSED))

    def _proposed(self, scoring: Scoring, top: int, spare: int = 0) -> np.ndarray:
        """Good sets that cost no ordinary fit, best first. If their scores are rough, at least ``spare``."""
        context, space = scoring.context, scoring.context.space
        schedule = Schedule.of(scoring.criterion, context, self.chains, self.moves, self.seed)
        if not schedule.rounds:
            return np.asarray(space.unit_masks(chains.starts(space, self.chains, self.seed).T))
        trail = swept_on_host(scoring, schedule)
        best = chains.leading(trail, top if schedule.exact else max(top, spare))
        by_size = chains.best_of_each_size(trail, chains.moves_of(context))
        return np.asarray(space.unit_masks(np.concatenate([best, by_size]).T))

    def _polished(self, scoring: Scoring, job: Job, proposed: np.ndarray) -> np.ndarray:
        """The ``proposed`` sets (k, N), and those that chains reach from them with ordinary fits."""
        context, space = scoring.context, scoring.context.space
        schedule = Schedule.of(scoring.criterion, context, self.chains, self.moves, self.seed)
        if schedule.exact:
            return proposed
        moves, first = chains.moves_of(context), proposed[[unit[0] for unit in space.units]].T
        if schedule.rounds:
            first = np.asarray(chains.polishing_starts(space, scoring.scores, first))
        if not (n_moves := schedule.n_fitted(context, len(first), int(moves.sizes(first)[0].mean()) + 1)):
            return proposed
        trail = chains.fitted_trail(
            moves, scoring.scores_at_any_size, first, n_moves, self.seed, job.progress
        )
        found = np.concatenate([chains.leading(trail, job.top), chains.best_of_each_size(trail, moves)])
        return np.column_stack([proposed, space.unit_masks(found.T)])

    def _in_study(self, criteria: Sequence[Criterion], context: Context, tuning: Tuning) -> list[Finalists]:
        if context.space.is_fixed:
            return Exhaustive()._in_study(criteria, context, tuning)
        return [self._traced(criterion, context, tuning) for criterion in criteria]

    def _traced(self, criterion: Criterion, context: Context, tuning: Tuning) -> Finalists:
        context = replace(context, problem=jax.tree.map(jnp.asarray, context.problem))
        criterion = criterion._ranking(context)
        problem, space, rule = context.problem, context.space, criterion._bind(context)
        schedule = Schedule.of(criterion, context, self.chains, self.moves, self.seed)
        schedule = replace(schedule, fitted_work=schedule.fitted_work * _STUDY_SHARE)
        moves, width = chains.moves_of(context), min(space.width + int(space.lengths.max()), space.n_moments)

        def fit(masks: Array) -> SetFit:
            lanes = tuning.lanes(problem.bytes_per_set(width), masks.shape[1])
            return fit_in_blocks(problem, masks, width, lanes)

        def score(masks: Array) -> Array:
            scores = rule.scorer.scores(fit(masks))
            return jnp.where((scores < jnp.inf) & (masks.sum(0) <= width), scores, jnp.inf)

        def kept(trail: Trail, count: int) -> list[Array]:
            by_size = [] if rule.eligible is None else [chains.best_of_each_size(trail, moves)]
            return [chains.leading(trail, count), *by_size]

        first, found = moves.open & chains.starts(space, self.chains, self.seed), []
        if schedule.rounds:
            trail = chains.swept_trail(rule, context, schedule)
            found = kept(trail, 2 if schedule.exact else _PROPOSED_IN_STUDY)
        if not schedule.exact and (n_moves := schedule.n_fitted(context, len(first), width)):
            first = chains.polishing_starts(space, score, found[0]) if found else first
            found += kept(chains.fitted_trail(moves, score, first, n_moves, self.seed), 2)
        masks = jnp.column_stack([space.unit_masks(jnp.concatenate([first, *found]).T), space.earliest])
        return Finalists(fit(masks), "local", proven=False, bound=-np.inf)
