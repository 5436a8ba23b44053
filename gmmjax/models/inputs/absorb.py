"""Take fixed effects out of columns without making their dummies."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations, product
from operator import or_
from typing import Any

import jax.numpy as jnp
import numpy as np

from gmmjax.engine.arrays import Array, Flag, is_traced
from gmmjax.errors import EstimationError

#: With three effects or more, redundant levels are counted exactly up to this many beside the largest effect.
MOST_LEVELS_RANKED = 2_000
_TOLERANCE = 1e-13


def absorb_in_place(blocks: Sequence[np.ndarray], effects: Sequence[np.ndarray], scale: np.ndarray) -> None:
    """Replace each column by its residual on all the effects.

    The largest effect is removed by demeaning. The others' coefficients then solve their normal equations by
    conjugate gradients, which needs far fewer iterations than demeaning by each effect in turn.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    first, others = _dummies(effects, scale)
    if others is not None:
        own, shared = (others.T @ others).tocsr(), (first.T @ others).tocsr()
        normal = LinearOperator(own.shape, lambda v: own @ v - shared.T @ (shared @ v), dtype=float)
    for values in (column for block in blocks for column in block.T):
        values -= first @ (first.T @ values)
        if others is None:
            continue
        target = others.T @ values - shared.T @ (first.T @ values)
        floor = _TOLERANCE * np.linalg.norm(values)
        levels, failed = cg(normal, target, rtol=0, atol=max(floor, 1e-300), maxiter=1_000 + 10 * len(target))
        if failed:
            raise EstimationError(
                "Absorbing the fixed effects did not converge: too few rows link their levels. Absorb fewer."
            )
        fitted = others @ levels
        values -= fitted - first @ (first.T @ fitted)


def degrees_of_freedom(effects: Sequence[np.ndarray]) -> tuple[int, bool]:
    """The rank of the effects' dummies, and whether it is exact and not an upper bound."""
    sizes = [int(codes.max()) + 1 for codes in effects]
    if len(effects) > 2 and sum(sizes) - max(sizes) <= MOST_LEVELS_RANKED:
        first, others = _dummies(effects, np.ones(len(effects[0])))
        shared = first.T @ others
        roots = np.linalg.eigvalsh((others.T @ others - shared.T @ shared).toarray())
        return max(sizes) + int((roots > 1e-10).sum()), True
    # Rows link the levels of two effects into a graph, and each connected component makes one redundant.
    redundant = [0] * len(effects)
    for i, j in combinations(range(len(effects)), 2):
        redundant[j] = max(redundant[j], _linked_groups(effects[i], effects[j]))
    return sum(sizes) - sum(redundant), len(effects) <= 2


def without_singletons(effects: Sequence[np.ndarray]) -> np.ndarray:
    """The rows that share each of their levels with another row. Dropping one may leave another alone."""
    rows = np.arange(len(effects[0]))
    while True:
        shared = np.all([np.bincount(codes[rows])[codes[rows]] > 1 for codes in effects], axis=0)
        if shared.all():
            return rows
        rows = rows[shared]


def nested_degrees(
    effects: Sequence[np.ndarray], clusters: Array | None, total: int, second_way: Array | None = None
) -> Any:
    """The part of ``total``, less the intercept, that belongs to effects nested in either way's clusters.

    It is an integer, unless the clusters are traced.
    """
    ways = [way for way in (clusters, second_way) if way is not None]
    nested = [reduce(or_, (_is_nested(codes, way) for way in ways), np.False_) for codes in effects]

    def count(flags: Sequence[Flag]) -> int:
        crossing = [codes for codes, flag in zip(effects, flags, strict=True) if not flag]
        return total - (degrees_of_freedom(crossing)[0] if crossing else 1) if any(flags) else 0

    if not is_traced(nested):
        return count(nested)
    cases = np.reshape(
        [count(flags) for flags in product((False, True), repeat=len(effects))], [2] * len(effects)
    )
    return jnp.asarray(cases)[tuple(flag.astype(int) for flag in nested)]


def _is_nested(codes: np.ndarray, clusters: Array) -> Flag:
    """Whether each level lies within one cluster."""
    some_row = np.empty(codes.max() + 1, int)
    some_row[codes] = np.arange(len(codes))
    return (clusters[some_row[codes]] == clusters).all()


def _dummies(effects: Sequence[np.ndarray], scale: np.ndarray) -> tuple[Any, Any]:
    """Sparse dummies of length 1: the largest effect's, and the others' side by side."""
    from scipy import sparse

    first, *others = (
        sparse.csr_array(
            (scale / np.sqrt(np.bincount(codes, scale**2))[codes], codes, np.arange(len(codes) + 1))
        )
        for codes in sorted(effects, key=lambda codes: -codes.max())
    )
    return first, sparse.hstack(others, format="csr") if others else None


def _linked_groups(one: np.ndarray, other: np.ndarray) -> int:
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    offset = one.max() + 1
    size = offset + other.max() + 1
    links = sparse.coo_array((np.ones(len(one)), (one, offset + other)), shape=(size, size))
    return int(connected_components(links, directed=False, return_labels=False))
