"""One pass over all the sets, which keeps only the tiles that hold each criterion's best ones."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gmmjax.engine.arrays import Array, Numeric, namespace
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import SetFit, Status
from gmmjax.engine.runtime.platforms import on_cpu
from gmmjax.engine.subsets.leaders import TILES, Leaders, merge, merge_by_size
from gmmjax.engine.subsets.plan import Plan, SetBlock, Share
from gmmjax.engine.subsets.space import Space

#: How many contending tiles are looked at together.
_CONTENDERS = 32
#: In fewer blocks than this, the leaders have no time to settle and most tiles contend.
_SPARING_FROM = 16
_NO_SIZE = 2**20


class Scorer(NamedTuple):
    """A criterion bound to one data set: ``fit_term + size_term``; lower is better.

    With ``log_weight`` the score is ``log_weight * log(fit_term) + size_term``. The screen then compares
    products, and takes no logarithm for a set.
    """

    fit_term: Callable[[SetFit], Array]
    size_term: Callable[[Array], Array] = lambda size: 0 * size
    log_weight: Numeric | None = None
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
                by_size[i] = merge_by_size(leaders, *_with_sizes(least, block))
            if (leaders := top[i]) is not None:
                top[i] = merge(leaders, *_best_in_tile(least, block, scorer.irregular))
            if scorer.irregular:
                nans = [jnp.isnan(key) for key in keys]
                undefined = (
                    nans if undefined is None else [a | b for a, b in zip(undefined, nans, strict=True)]
                )
        return Shortlist(top, by_size, state.failures + _count_failures(block, space, undefined))

    def sparing_step(state: Shortlist, block: SetBlock) -> Shortlist:
        """On a CPU each result of ``step`` is a pass of its own over the sets, and few tiles need any."""
        if block.part is None or len(block.tiles) <= _CONTENDERS:
            return step(state, block)
        return _in_parts(step, state, block, _contenders(state, scorers, tables, block, space))

    start = Shortlist(
        [Leaders.empty(want.top, dtype) if want.top else None for want in wanted],
        [Leaders.empty(space.n_moments + 1, dtype) if want.by_size else None for want in wanted],
        jnp.zeros(len(Status), int),
    )
    spares = on_cpu() and plan.n_blocks >= _SPARING_FROM and any(want.by_size for want in wanted)
    return plan.fold(problem, sparing_step if spares else step, start, share, allowed)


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
                tiles.append(best % TILES)
    return np.concatenate(tiles)


def _size_table(scorer: Scorer, space: Space, dtype: np.dtype) -> Array:
    """Each size's penalty, as a term or a factor of the key. NaN outside the space, so as never to win."""
    # XLA reads the last entry for any larger size.
    sizes = np.arange(space.n_moments + 2)
    term = scorer.size_term(jnp.asarray(np.clip(sizes, 1, space.n_moments), dtype))
    if scorer.log_weight is not None:
        term = jnp.exp(term / scorer.log_weight)
    return jnp.where(space.holds_size(sizes), term, jnp.nan).astype(dtype)


def _by_added(table: Array, block: SetBlock) -> dict[int, Array]:
    """Each tile's entry in a table of sizes, for each size that its leaves add."""
    added_sizes = sorted({added for added, _ in block.leaves})
    return lax.optimization_barrier({added: table[block.base_size + added] for added in added_sizes})


def _keys(scorer: Scorer, table: Array, block: SetBlock) -> list[Array]:
    """For each leaf, a number that is ordered like the score."""
    terms = _by_added(table, block)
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


def _with_sizes(keys: dict[int, Array], block: SetBlock) -> tuple[Array, Array, Array]:
    """The keys in one row, with their tiles and their sizes."""
    sizes = jnp.concatenate([block.base_size + added for added in keys])
    return jnp.concatenate(list(keys.values())), jnp.tile(block.tiles, len(keys)), sizes


def _best_in_tile(keys: dict[int, Array], block: SetBlock, rank_by_size: bool) -> tuple[Array, Array]:
    least, ranks = _least(list(keys.values())), block.tiles
    if rank_by_size:
        added: Array | int = 0
        for size in sorted(keys, reverse=True):
            added = jnp.where(keys[size] == least, size, added)
        ranks = ranks + (block.base_size + added).astype(int) * TILES
    # Without the barrier XLA would fit the sets inside the loop for the minimum, which is not vectorised.
    return lax.optimization_barrier((least, ranks))


def _contenders(
    state: Shortlist, scorers: Sequence[Scorer], tables: Sequence[Array], block: SetBlock, space: Space
) -> Array:
    """Which tiles hold a set that failed, or that may displace a leader."""
    found = jnp.zeros(len(block.tiles), bool)
    for scorer, table, top, by_size in zip(scorers, tables, state.top, state.by_size, strict=True):
        to_beat = jnp.append(by_size.keys, -jnp.inf) if by_size else -jnp.inf
        to_beat = jnp.maximum(to_beat, top.keys[-1]) if top else to_beat
        # The largest fit term that would do at each size, with room for rounding.
        limit = to_beat - table if scorer.log_weight is None else to_beat / table
        scale = jnp.abs(limit) + (jnp.abs(table) if scorer.log_weight is None else 0)
        limit += 8 * jnp.finfo(table.dtype).eps * scale
        limit = jnp.where(jnp.isnan(limit), jnp.inf, limit)
        limits = _by_added(jnp.where(space.holds_size(np.arange(len(table))), limit, jnp.nan), block)
        for added, fits in block.leaves:
            term = scorer.fit_term(fits).astype(table.dtype)
            found |= jnp.where((fits.status == Status.OK) & ~jnp.isnan(term), term, -jnp.inf) <= limits[added]
    return lax.optimization_barrier(found)


def _in_parts(
    step: Callable[[Shortlist, SetBlock], Shortlist], state: Shortlist, block: SetBlock, wanted: Array
) -> Shortlist:
    """``step`` on the ``wanted`` tiles, a few at a time: the first one left in each column of a table."""
    columns = np.arange(_CONTENDERS)

    def advance(carry: tuple[Shortlist, Array]) -> tuple[Shortlist, Array]:
        state, left = carry
        assert block.part is not None
        rows = left.argmax(0)
        part = block.part(rows * _CONTENDERS + columns)
        # A column with none left gets a size outside every space.
        part = part._replace(base_size=jnp.where(left.any(0), part.base_size, _NO_SIZE))
        return step(state, part), left & (np.arange(len(left))[:, None] != rows)

    return lax.while_loop(lambda carry: carry[1].any(), advance, (state, wanted.reshape(-1, _CONTENDERS)))[0]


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
