"""Draws from the limit law of an estimator that selects or averages sets, at any tau.

Tau is sqrt(n) times the moments' bias. Its confidence region is written ``span @ (1, z)`` for z in the unit
ball, and every z uses the same normal draws. Errors are in units of the valid estimator's standard deviation,
and in float32, whose rounding is far below the simulation error.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gmmjax.criteria.focus.fmsc import noise_and_variance
from gmmjax.criteria.focus.limit import LocalLimit
from gmmjax.engine.arrays import Array, Numeric, cast_floats
from gmmjax.engine.records import SetFit
from gmmjax.engine.subsets.shortlist import Scorer

#: The score of a set that cannot be fitted. It is finite, so that a kappa of 0 times it is no NaN.
_NEVER = 1e30
#: The loop over sets is unrolled this far, so that XLA compares them in one pass over the draws.
_FUSED_SETS = 8
#: Lets a covariance with collinear moments be factorised.
_JITTER = 1e-11


@dataclass(frozen=True)
class Draws:
    """M = ``root @ normals`` ~ Normal(0, Omega), with a column for each draw."""

    root: Array
    normals: Array

    def __call__(self, loadings: Array) -> Array:
        """a'M (..., draws) for ``loadings`` (K, ...)."""
        return (jnp.moveaxis(loadings, 0, -1) @ self.root).astype(jnp.float32) @ self.normals


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FocusScores:
    """FMSC is ``(noise + bias @ (1, z))**2 + constant``. The first axis runs over sets."""

    noise: Array
    bias: Array
    constant: Array

    @classmethod
    def of(cls, limit: LocalLimit, loadings: Array, span: Array, draws: Draws) -> "FocusScores":
        """``loadings`` is (K, sets)."""
        noise, variance = noise_and_variance(limit, loadings)
        return cls(draws(limit.psi.T @ loadings), loadings.T @ span, variance - noise)

    def at(self, point: Array, normals: Array) -> Array:
        return (self.noise + _scalar(self.bias @ point)) ** 2 + self.constant


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ValidityScores:
    """A criterion that is a function of each set's J, plus a penalty, ``constant``.

    J is quadratic in tau: ``noise + (1, z) @ cross @ normals + (1, z) @ bias @ (1, z)``.
    """

    noise: Array
    cross: Array
    bias: Array
    size: Array
    constant: Array
    fit_term: Callable[[SetFit], Array] = field(metadata={"static": True})

    @classmethod
    def of(
        cls, limit: LocalLimit, masks: np.ndarray, scorer: Scorer, span: Array, draws: Draws
    ) -> "ValidityScores":
        size = masks.sum(0, dtype=np.int32)
        overidentified = size + len(span) - len(masks) > len(limit.theta)
        forms = jnp.moveaxis(jnp.where(overidentified, limit.j_forms(masks), 0), -1, 0)
        first, second = np.triu_indices(len(span))
        whitened = (draws.root.T @ forms @ draws.root)[:, first, second] * np.where(first == second, 1, 2)
        noise = whitened.astype(jnp.float32) @ (draws.normals[first] * draws.normals[second])
        constant = scorer.size_term(jnp.asarray(size, span.dtype))
        return cls(
            noise, 2 * span.T @ forms @ draws.root, span.T @ forms @ span, size, constant, scorer.fit_term
        )

    def at(self, point: Array, normals: Array) -> Array:
        j_stat = self.noise + point @ self.cross @ normals + _scalar(point @ self.bias @ point)
        blank = SetFit(**dict.fromkeys(entry.name for entry in fields(SetFit)))  # type: ignore[arg-type]
        return self.fit_term(replace(blank, j_stat=j_stat, size=self.size)) + self.constant


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Law:
    """sqrt(n) times the error in a target after selection or averaging.

    With one set alone the error would be ``noise + bias @ (1, z)``.
    """

    noise: Array
    bias: Array
    usable: Array
    scores: FocusScores | ValidityScores
    normals: Array
    #: Averaging gives a set the weight exp(-kappa * score / 2). ``None`` for selection.
    kappa: Numeric | None

    @classmethod
    def of(
        cls,
        loadings: Array,
        scores: FocusScores | ValidityScores,
        span: Array,
        draws: Draws,
        kappa: Numeric | None,
    ) -> "Law":
        usable = jnp.isfinite(loadings).all(0)
        scores = jax.tree.map(jnp.nan_to_num, scores)
        scores = replace(scores, constant=jnp.where(usable, scores.constant, _NEVER))
        loadings = jnp.where(usable, loadings, 0)
        kappa = None if kappa is None else jnp.minimum(kappa, _NEVER)
        return cast_floats(
            cls(draws(loadings), loadings.T @ span, usable, scores, draws.normals, kappa), jnp.float32
        )

    def errors(self, z: Array) -> Array:
        """Shape (draws,). One pass over the sets keeps the best so far; of two that tie the earlier wins."""
        point = jnp.concatenate([jnp.ones(1, z.dtype), z])

        def take(state: tuple, one: tuple) -> tuple[tuple, None]:
            (least, total, weight), (noise, bias, usable, scores) = state, one
            score, error = scores.at(point, self.normals), noise + _scalar(bias @ point)
            better = score < least
            least, gap = jnp.where(better, score, least), jnp.abs(score - least)
            if self.kappa is None:
                return (least, jnp.where(better, error, total), None), None
            ratio = jnp.exp(-self.kappa / 2 * gap)
            old, new = jnp.where(better, ratio, 1), jnp.where(better, 1, ratio) * usable
            return (least, old * total + new * error, old * weight + new), None

        zeros = jnp.zeros_like(self.noise[0])
        start = (zeros + _NEVER, zeros, None if self.kappa is None else zeros)
        sets = (self.noise, self.bias, self.usable, self.scores)
        _, total, weight = lax.scan(take, start, sets, unroll=min(len(self.noise), _FUSED_SETS))[0]
        return total if weight is None else total / weight


def _scalar(value: Array) -> Array:
    """Make XLA compute a value once. It would otherwise do so for every draw, and not vectorise the loop."""
    return lax.optimization_barrier(value)


def square_root(covariance: Array) -> Array:
    """A Cholesky factor, taken of the correlations so that the jitter does not depend on the units."""
    scale = jnp.sqrt(jnp.maximum(jnp.diag(covariance), jnp.finfo(covariance.dtype).tiny))
    correlation = covariance / scale / scale[:, None]
    return scale[:, None] * jnp.linalg.cholesky(correlation + _JITTER * jnp.eye(len(scale)))
