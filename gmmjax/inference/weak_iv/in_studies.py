"""The Anderson-Rubin set inside a study: whether it covers the truth, its shape and its width."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from gmmjax.engine.algebra import linalg
from gmmjax.engine.algebra.streamed import in_memory
from gmmjax.engine.arrays import Array, chi2_quantile
from gmmjax.engine.linear.dual.rows import dual_rows, given_the_others
from gmmjax.engine.linear.statistics import LinearStatistics
from gmmjax.engine.problem import Problem
from gmmjax.engine.runtime.platforms import on_cpu
from gmmjax.inference.interval import Chosen, Interval
from gmmjax.inference.weak_iv.inversion import boundary
from gmmjax.inference.weak_iv.stock_wright import s_statistic
from gmmjax.models.base import Model
from gmmjax.models.linear.model import LinearIV


@dataclass(frozen=True)
class AndersonRubin(Interval):
    """The values that the Anderson-Rubin test accepts; for a nonlinear model, Stock and Wright's S test."""

    def _measures(self, chosen: Chosen) -> dict[str, Array]:
        problem = chosen.context.problem
        return ar_measures(chosen.model, problem, chosen.fit.included, chosen.truth, chosen.level)


def ar_measures(
    model: Model,
    problem: Problem,
    mask: Array,
    truth: Array | None,
    level: float,
    *,
    restricted: bool = False,
) -> dict[str, Array]:
    """The measures of the set on the moments in ``mask`` (k,). ``problem`` is the model's; all may be traced.

    ``ar_coverage`` needs ``truth`` (p,). A linear model with one endogenous regressor also gets ``ar_width``
    (0 if empty, infinite if unbounded), ``ar_empty`` and ``ar_unbounded``. Each has shape (1,) if p is 1, and
    otherwise shape (). With ``restricted``, a linear model's robust S is taken from the residuals under the
    null, as Stock and Wright's is, which holds its size better in a small sample.
    """
    mask = jnp.asarray(mask)
    if isinstance(model, LinearIV) and isinstance(problem, LinearStatistics):
        measures = _linear(model, problem, mask, truth, level, restricted)
    elif truth is None:
        measures = {}
    else:
        measures = {
            "ar_coverage": s_statistic(problem, mask, truth) <= _critical(model, problem, mask, level)
        }
    return {name: value[None] if problem.n_params == 1 else value for name, value in measures.items()}


def _linear(
    model: LinearIV,
    problem: LinearStatistics,
    mask: Array,
    truth: Array | None,
    level: float,
    restricted: bool,
) -> dict[str, Array]:
    p, k = problem.n_params, problem.n_moments
    # Kept controls are orthogonal to the other columns, so to leave them out is to partial them out.
    columns = np.r_[:p, p + problem.n_retained]
    zw = jnp.where(mask[:, None], problem.zw[:k, columns], 0)
    slopes = linalg.solve(jnp.asarray(problem.zz[:k, :k]), zw, mask).x
    bound, unit = _bound(model, problem, mask, level), problem.y_scale / problem.x_scale
    v = None if truth is None else linalg.residual_weights((truth - problem.to_coefficients[-p:, -1]) / unit)

    if problem.method.homoskedastic:
        projected = zw.T @ slopes
        products = problem.without_controls().products(projected[..., None])[..., 0]
        form = projected - bound * (products - projected)
        measures = {} if v is None else {"ar_coverage": v @ form @ v <= 0}
        if p > 1:
            return measures
        discriminant, unbounded = form[0, 1] ** 2 - form[0, 0] * form[1, 1], form[0, 0] <= 0
        empty, width = discriminant < 0, 2 * jnp.sqrt(jnp.maximum(discriminant, 0)) / form[0, 0]
    else:
        rows = model._standardized(problem.method)
        long_run = model._long_run(problem.method, rows)
        if model._left_out == "controls":
            rows = given_the_others(dual_rows(rows, problem.nobs), slopes, problem.nobs)
        # A finite-sample law is that of the restricted form.
        restricted |= long_run.law.is_finite
        z, w = in_memory(rows.z), in_memory(rows.w)
        errors = w if restricted else w - z @ slopes
        if restricted:
            nobs = long_run.held_out_nobs(len(model._names.controls) + model._n_direct(mask.sum()))
            bound = (_critical(model, problem, mask, level) / nobs).astype(zw.dtype)
        scores = errors[:, :, None] * (z * mask)[:, None]
        covariance = long_run(scores.reshape(len(scores), -1)).reshape(p + 1, k, p + 1, k) / long_run.scale

        def accepts(weights: Array) -> Array:
            g = zw @ weights
            x, regular, _ = linalg.solve(
                jnp.einsum("a,aibj,b->ij", weights, covariance, weights), g[:, None], mask
            )
            return regular & (g @ x[:, 0] <= bound)

        measures = {} if v is None else {"ar_coverage": accepts(v)}
        if p > 1:
            return measures
        # A batched LAPACK call waits on the CPU's thread pool, and deadlocks if other tasks fill the pool.
        ends = (sequential_vmap(boundary) if on_cpu() else boundary)(zw, covariance, bound, mask)
        unbounded = jnp.asarray(accepts(jnp.eye(2, dtype=zw.dtype)[0]))
        empty, width = jnp.isinf(ends[0]), jnp.where(jnp.isinf(ends[1::2]), 0, ends[1::2] - ends[::2]).sum()
    return measures | {
        "ar_width": jnp.where(unbounded, jnp.inf, width * unit[0]),
        "ar_empty": empty & ~unbounded,
        "ar_unbounded": unbounded,
    }


def _bound(model: LinearIV, problem: LinearStatistics, mask: Array, level: float) -> Array:
    """The largest g'S^-1 g that the test accepts, with S from the reduced form's residuals over n."""
    sizes = np.arange(1, len(mask) + 1)
    critical, long_run = chi2_quantile(level, sizes), model._covariance(problem.method.cov)
    columns = len(model._names.controls) + model._n_direct(sizes) + sizes
    if model._small_sample(problem.method)[1] is not None and not long_run.law.is_finite:
        from scipy.special import fdtri

        critical = sizes * fdtri(sizes, [long_run.residual_df(count) for count in columns.tolist()], level)
    nobs = long_run.corrected_nobs(_by_size(columns, mask))
    return (_by_size(critical, mask) / nobs).astype(problem.zw.dtype)


def _critical(model: Model, problem: Problem | LinearStatistics, mask: Array, level: float) -> Array:
    # Unlike the problem's own law, this one is not traced unless it must be.
    law = model._covariance(problem.method.cov).at_bandwidth(problem.bandwidth).law
    return _by_size(law.critical(level, np.arange(1, len(mask) + 1)), mask)


def _by_size(table: Array, mask: Array) -> Array:
    return jnp.asarray(table)[mask.sum() - 1]
