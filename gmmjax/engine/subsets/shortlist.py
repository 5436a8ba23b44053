"""One pass over all the sets, which keeps only the tiles that hold each criterion's best ones."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import SetFit, Status
from gmmjax.engine.subsets.plan import Plan, SetBlock, Share
from gmmjax.engine.subsets.space import Space

#: A rank is ``size * _TILES + tile``, or just the tile; of two equal keys the lower rank wins.
_TILES = 2**32
_NO_RANK = 2**62
#: Up to this many leaders are picked one by one. Sorting pays only where most blocks can skip it, and in a
#: study, which batches data sets, none can.
_MOST_UNSORTED = 4


class Scorer(NamedTuple):
    """A criterion bound to one data set: ``fit_term + size_term``; lower is better.

    With ``log_weight`` the score is ``log_weight * log(fit_term) + size_term``. The screen then compares
    products, and takes no logarithm for a set.
    """

    fit_term: Callable[[SetFit], Array]
    size_term: Callable[[Array], Array] = lambda size: 0 * size
    log_weight: Array | float | None = None
    #: A constant added to every score.
    offset: Callable[[SetFit], Array | float] = lambda fits: 0.0
    #: Whether sets of different sizes may tie exactly, or a good fit may score NaN.
    irregular: bool = False

    def scores(self, fits: SetFit) -> Array:
        """Infinite for a failed set, so that it can neither win nor take weight."""
        term = self.fit_term(fits)
        xp = namespace(term)
        if self.log_weight is not None:
            term = self.log_weight * xp.log(xp.maximum(term, jnp.finfo(term.dtype).tiny))
        score = term + self.size_term(fits.size.astype(fits.j_stat.dtype)) + self.offset(fits)
        return xp.where(fits.status == Status.OK, score, jnp.inf)


class Leaders(NamedTuple):
    """The best tiles so far: overall, or one for each size."""

    keys: Array
    ranks: Array

    @classmethod
    def empty(cls, count: int, dtype: np.dtype) -> "Leaders":
        return cls(jnp.full(count, jnp.inf, dtype), jnp.full(count, _NO_RANK))

    @property
    def tiles(self) -> Array:
        return self.ranks % _TILES


class Wanted(NamedTuple):
    """What to keep for one criterion."""

    top: int
    by_size: bool


class Shortlist(NamedTuple):
    top: list[Leaders | None]
    by_size: list[Leaders | None]
    #: Sets by ``Status``; the count for ``OK`` is left at 0.
    failures: Array


def shortlist(
    plan: Plan,
    problem: Problem,
    scorers: Sequence[Scorer],
    wanted: Sequence[Wanted],
    share: Share,
    allowed: Array | None = None,
) -> Shortlist:
    """Score a share of the plan's sets by every scorer."""
    dtype = jnp.result_type(problem.nobs)
    space = plan.space
    tables = [_size_table(scorer, space, dtype) for scorer in scorers]

    def step(state: Shortlist, block: SetBlock) -> Shortlist:
        top, by_size, undefined = list(state.top), list(state.by_size), None
        for i, (scorer, table) in enumerate(zip(scorers, tables, strict=True)):
            keys = _keys(scorer, table, block)
            least = _least_by_size(keys, block)
            if (leaders := by_size[i]) is not None:
                # Without the barrier XLA would fit every set a second time, for the overall leaders.
                least = lax.optimization_barrier(least)
                by_size[i] = _merge_by_size(leaders, least, block)
            if (leaders := top[i]) is not None:
                top[i] = _merge(leaders, *_best_in_tile(least, block, scorer.irregular))
            if scorer.irregular:
                nans = [jnp.isnan(key) for key in keys]
                undefined = (
                    nans if undefined is None else [a | b for a, b in zip(undefined, nans, strict=True)]
                )
        return Shortlist(top, by_size, state.failures + _count_failures(block, space, undefined))

    start = Shortlist(
        [Leaders.empty(want.top, dtype) if want.top else None for want in wanted],
        [Leaders.empty(space.n_moments + 1, dtype) if want.by_size else None for want in wanted],
        jnp.zeros(len(Status), int),
    )
    return plan.fold(problem, step, start, share, allowed)


def leading_tiles(shares: Sequence[Shortlist]) -> np.ndarray:
    """Merge the shares of one search on the host. Repeats stay, so that any data give the same shape."""
    tiles = []
    for field, by_size in (("top", False), ("by_size", True)):
        for parts in zip(*(getattr(share, field) for share in shares), strict=True):
            if parts[0] is not None:
                keys, ranks = (np.stack(values) for values in zip(*parts, strict=True))
                if by_size:
                    best = np.take_along_axis(ranks, np.lexsort((ranks, keys), axis=0)[:1], axis=0)[0]
                else:
                    best = ranks.ravel()[np.lexsort((ranks.ravel(), keys.ravel()))[: keys.shape[1]]]
                tiles.append(best % _TILES)
    return np.concatenate(tiles)


def _size_table(scorer: Scorer, space: Space, dtype: np.dtype) -> Array:
    """Each size's penalty, as a term or a factor of the key. NaN outside the space, so as never to win."""
    sizes = np.arange(space.n_moments + 1)
    term = scorer.size_term(jnp.asarray(np.maximum(sizes, 1), dtype))
    if scorer.log_weight is not None:
        term = jnp.exp(term / scorer.log_weight)
    return jnp.where(space.holds_size(sizes), term, jnp.nan).astype(dtype)


def _keys(scorer: Scorer, table: Array, block: SetBlock) -> list[Array]:
    """For each leaf, a number that is ordered like the score."""
    added_sizes = sorted({added for added, _ in block.leaves})
    terms = lax.optimization_barrier({added: table[block.base_size + added] for added in added_sizes})
    keys: list[Array] = []
    for added, fits in block.leaves:
        term = scorer.fit_term(fits).astype(table.dtype)
        key = term + terms[added] if scorer.log_weight is None else term * terms[added]
        keys.append(jnp.where(fits.status == Status.OK, key, jnp.inf))
    return keys


def _least(keys: Sequence[Array]) -> Array:
    """The elementwise minimum, passing over NaN."""
    least = jnp.full_like(keys[0], jnp.inf)
    for key in keys:
        least = jnp.where(key < least, key, least)
    return least


def _least_by_size(keys: list[Array], block: SetBlock) -> dict[int, Array]:
    """Each tile's least key, for each size that its leaves add."""
    groups: dict[int, list[Array]] = {}
    for key, (added, _) in zip(keys, block.leaves, strict=True):
        groups.setdefault(added, []).append(key)
    return {added: _least(group) for added, group in groups.items()}


def _best_in_tile(keys: dict[int, Array], block: SetBlock, rank_by_size: bool) -> tuple[Array, Array]:
    least, ranks = _least(list(keys.values())), block.tiles
    if rank_by_size:
        added: Array | int = 0
        for size in sorted(keys, reverse=True):
            added = jnp.where(keys[size] == least, size, added)
        ranks = ranks + (block.base_size + added).astype(int) * _TILES
    # Without the barrier XLA would fit the sets inside the loop for the minimum, which is not vectorised.
    return lax.optimization_barrier((least, ranks))


def _merge(leaders: Leaders, keys: Array, ranks: Array) -> Leaders:
    least = keys.min()
    if len(leaders.keys) == 1:
        return _better(leaders, least, jnp.where(keys == least, ranks, _NO_RANK).min())
    if len(leaders.keys) <= _MOST_UNSORTED:
        return _least_few(jnp.append(leaders.keys, keys), jnp.append(leaders.ranks, ranks), len(leaders.keys))

    def insert() -> Leaders:
        merged = lax.sort((jnp.append(leaders.keys, keys), jnp.append(leaders.ranks, ranks)), num_keys=2)
        return Leaders(*(values[: len(leaders.keys)] for values in merged))

    return lax.cond((least <= leaders.keys[-1]) & (least < jnp.inf), insert, lambda: leaders)


def _least_few(keys: Array, ranks: Array, count: int) -> Leaders:
    found = []
    for _ in range(count):
        least = keys.min()
        rank = jnp.where(keys == least, ranks, _NO_RANK).min()
        found.append((least, rank))
        keys, ranks = jnp.where(ranks == rank, jnp.inf, keys), jnp.where(ranks == rank, _NO_RANK, ranks)
    return Leaders(*map(jnp.stack, zip(*found, strict=True)))


def _merge_by_size(leaders: Leaders, keys: dict[int, Array], block: SetBlock) -> Leaders:
    least = jnp.concatenate(list(keys.values()))
    sizes = jnp.concatenate([block.base_size + added for added in keys])

    def insert() -> Leaders:
        best = jax.ops.segment_min(least, sizes, len(leaders.keys))
        ranks = jnp.where(least == best[sizes], jnp.tile(block.tiles, len(keys)), _NO_RANK)
        return _better(leaders, best, jax.ops.segment_min(ranks, sizes, len(leaders.keys)))

    return lax.cond(((least <= leaders.keys[sizes]) & (least < jnp.inf)).any(), insert, lambda: leaders)


def _better(leaders: Leaders, keys: Array, ranks: Array) -> Leaders:
    wins = (keys < leaders.keys) | ((keys == leaders.keys) & (ranks < leaders.ranks))
    return Leaders(jnp.where(wins, keys, leaders.keys), jnp.where(wins, ranks, leaders.ranks))


def _count_failures(block: SetBlock, space: Space, undefined: Sequence[Array] | None) -> Array:
    """The failed sets by status. A tile's counts are packed into integers, so that counting is one loop."""
    bits, n_failing = len(block.leaves).bit_length(), len(Status) - 1
    per_word = 31 // bits
    words = [jnp.zeros(len(block.tiles), jnp.int32)] * -(-n_failing // per_word)
    for leaf, (added, fits) in enumerate(block.leaves):
        status = (
            fits.status if undefined is None else jnp.where(undefined[leaf], Status.NONFINITE, fits.status)
        )
        for i in range(len(words)):
            place = status - 1 - i * per_word
            counted = (place >= 0) & (place < per_word) & space.holds_size(block.base_size + added)
            words[i] += counted.astype(jnp.int32) << (bits * jnp.maximum(place, 0)).astype(jnp.int32)
    shifts = bits * np.arange(min(per_word, n_failing), dtype=np.int32)[:, None]
    counts = [
        ((word >> shifts) & (2**bits - 1)).sum(1, dtype=int) for word in lax.optimization_barrier(words)
    ]
    return jnp.pad(jnp.concatenate(counts)[:n_failing], (1, 0))
