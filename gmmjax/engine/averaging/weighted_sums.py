"""The running reduction for averaging: sums over sets, weighted by ``exp(-kappa * score / 2)``."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.records import SetFit
from gmmjax.engine.subsets.plan import SetBlock
from gmmjax.engine.subsets.shortlist import Scorer
from gmmjax.engine.subsets.space import Space


class WeightedSums(NamedTuple):
    """Weighted sums so far. Weights are relative to the best set's, so that none overflows."""

    #: The lowest score; infinite while no set has worked.
    best: Array
    total: Array
    squares: Array
    #: Of whatever is averaged.
    values: Array
    #: For each moment, the weight of the sets that hold it.
    inclusion: Array

    @classmethod
    def empty(cls, n_values: int, n_moments: int) -> "WeightedSums":
        zero = jnp.zeros(())
        return cls(zero + jnp.inf, zero, zero, jnp.zeros(n_values), jnp.zeros(n_moments))

    @classmethod
    def on_host(cls, scores: np.ndarray, values: Array, included: Array, kappa: float) -> "WeightedSums":
        """Of sets with these scores (N,), values (d, N) and masks (k, N)."""
        scores = np.where(np.isfinite(scores), scores, np.inf)
        weights = relative_weights(scores, scores.min(), kappa)
        weighted = np.where(weights > 0, values, 0) @ weights
        return cls(scores.min(), weights.sum(), weights @ weights, weighted, included @ weights)

    def against(self, best: Array, kappa: Array | float) -> "WeightedSums":
        """The same sums, relative to a score that is no higher."""
        factor = relative_weights(self.best, best, kappa)
        scaled = (self.total, self.squares * factor, self.values, self.inclusion)
        return WeightedSums(best, *(factor * values for values in scaled))

    def merged(self, other: "WeightedSums", kappa: Array | float) -> "WeightedSums":
        best = namespace(self, other).minimum(self.best, other.best)
        sums = zip(self.against(best, kappa)[1:], other.against(best, kappa)[1:], strict=True)
        return WeightedSums(best, *(ours + theirs for ours, theirs in sums))

    @property
    def effective_sets(self) -> Array:
        """The number of equally weighted sets that would be as spread out."""
        return self.total**2 / self.squares


def relative_weights(scores: Array, best: Array, kappa: Array | float) -> Array:
    """0 for an infinite score, whatever ``kappa`` and ``best`` are."""
    xp = namespace(scores, best, kappa)
    with np.errstate(invalid="ignore", over="ignore"):
        return xp.where(scores < xp.inf, xp.exp(kappa / 2 * (best - scores)), 0)


def sum_block(
    block: SetBlock, scorer: Scorer, space: Space, kappa: Array | float, values: Callable[[SetFit], Array]
) -> WeightedSums:
    """One block's sums of ``values`` (d, N). Padding and sets without a finite score take no weight."""
    scores = []
    for added, fits in block.leaves:
        score = scorer.scores(fits)
        usable = space.holds_size(block.base_size + added) & jnp.isfinite(score)
        scores.append(jnp.where(usable, score, jnp.inf))
    # The barriers keep the leaves out of the reductions' loops, which XLA does not vectorise.
    scores = lax.optimization_barrier(scores)
    best = lax.optimization_barrier(reduce(jnp.minimum, scores)).min()
    weights = lax.optimization_barrier([relative_weights(score, best, kappa) for score in scores])
    weighted = [
        jnp.where(weight > 0, weight * values(fits), 0)
        for weight, (_, fits) in zip(weights, block.leaves, strict=True)
    ]
    total, squares, sums = lax.optimization_barrier(
        (sum(weights), sum(weight**2 for weight in weights), sum(weighted))
    )
    return WeightedSums(best, total.sum(), squares.sum(), sums.sum(-1), _inclusion(block, weights, total))


def _inclusion(block: SetBlock, weights: Sequence[Array], total: Array) -> Array:
    """A leaf adds the same moments to every tile, so only the first leaf's masks are read in full."""
    base = block.leaves[0][1].included
    inclusion = jnp.where(base, total, 0).sum(1)
    for weight, (_, fits) in zip(weights[1:], block.leaves[1:], strict=True):
        inclusion += (fits.included[:, 0] & ~base[:, 0]) * weight.sum()
    return inclusion
