"""Stock and Wright's (2000) S test and S set, which hold however weakly theta is identified.

S(theta) = n g(theta)' S(theta)^-1 g(theta) is chi-square at the true theta, with a degree of freedom for each
moment. A linear model's controls are partialled out first, and a panel's time effects are minimised out.
"""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

from gmmjax.choices.estimators import TwoSLS
from gmmjax.choices.method import Method
from gmmjax.choices.validation import probability
from gmmjax.engine.algebra import linalg
from gmmjax.engine.arrays import Array, in_float64
from gmmjax.engine.covariance.law import Law
from gmmjax.engine.problem import Problem
from gmmjax.engine.runtime.devices import run_once
from gmmjax.errors import InputError, quoted, unknown_name
from gmmjax.inference.hypothesis import HypothesisTest, judged_test, undefined_test
from gmmjax.inference.weak_iv.inversion import Intervals
from gmmjax.inference.weak_iv.null_values import in_words, null_values
from gmmjax.models.base import Model
from gmmjax.models.nonlinear.base import NonlinearModel

MOST_POINTS = 10**7
#: The floats that the rows of one block of points may take.
_BLOCK_FLOATS = 2**20
STOCK_WRIGHT = "Stock-Wright S"


@dataclass(frozen=True)
class _Statistics:
    block: int
    fast_compile: bool

    def __call__(self, shared: tuple[Problem, Array], points: Array) -> Array:
        return lax.map(lambda point: s_statistic(*shared, point), points, batch_size=self.block)


def s_statistic(problem: Problem, mask: Array, point: Array) -> Array:
    """S at ``point`` (p,), in the user's units; NaN where the covariance is singular. Traced."""
    p, m = problem.n_params, problem.n_retained
    # The problem's coordinates differ from the user's by a shift and a scale for each parameter.
    origin, slopes = jax.jvp(
        lambda theta: problem.coefficients(jnp.pad(theta, (0, m)))[-p:], (jnp.zeros(p),), (jnp.ones(p),)
    )
    theta, mask = jnp.pad((point - origin) / slopes, (0, m)), jnp.pad(mask, (0, m), constant_values=True)
    if m:
        # The controls' own moments identify them under the null, and give the S that weighs the rest.
        g, jacobian = problem.linearize(theta)
        theta = theta.at[p:].set(-jnp.linalg.solve(jacobian[-m:, p:], g[-m:]))
    g, jacobian = problem.linearize(theta)
    table = jnp.where(mask[:, None], jnp.column_stack([jacobian[:, p:], g]), 0)
    s = jnp.where(mask[:, None] & mask, problem.covariance(theta), 0)
    x, regular, _ = linalg.solve(s, table, mask)
    form = table.T @ x
    distance = form[m, m] - (form[m, :m] @ jnp.linalg.solve(form[:m, :m], form[:m, m]) if m else 0)
    return jnp.where(regular, problem.nobs * distance, jnp.nan)


def stock_wright_test(model: Model, mask: np.ndarray, method: Method, theta: Any) -> HypothesisTest:
    """Test a value of all the parameters but the controls."""
    names = model._names.params
    if isinstance(model, NonlinearModel) and isinstance(theta, Mapping) and theta.keys() != set(names):
        theta = np.asarray(model._function.structure.vector(theta, "value"))
    values = null_values(theta, model._names)
    point, null = np.array([values[name] for name in names]), in_words(values)
    ((stat,), law), df = _statistics(model, mask, method, point[None]), int(mask.sum())
    if not np.isfinite(stat):
        return undefined_test(
            STOCK_WRIGHT, "the moments are not finite there, or their covariance is singular", df, null
        )
    return judged_test(STOCK_WRIGHT, stat, df, null, law)


def stock_wright_grid(
    model: Model, mask: np.ndarray, method: Method, grid: Any, level: float = 0.95
) -> pd.DataFrame:
    """A row for each point of the grid: the parameters, ``stat``, ``pval`` and ``inside``.

    ``grid`` is a dict of values by parameter, whose product is taken, or a frame or array of points. Where
    the statistic is undefined it is NaN, and the point is not inside.
    """
    level, names = probability("level", level), model._names.params
    if clashes := {"stat", "pval", "inside"} & set(names):
        raise InputError(f"The result has a column {quoted(clashes)} of its own. Rename that parameter.")
    points = _points(grid, names)
    stat, law = _statistics(model, mask, method, points)
    pval = law.pvalue(stat, int(mask.sum()))
    inside = pval >= 1 - level
    edge = ((points == points.min(0)) | (points == points.max(0))) & (np.ptp(points, axis=0) > 0)
    if touched := [name for name, rows in zip(names, edge.T, strict=True) if rows[inside].any()]:
        warnings.warn(
            f"The S set reaches the edge of the grid in {quoted(touched)}, so it may go further or be "
            "unbounded.",
            stacklevel=3,
        )
    return pd.DataFrame(points, columns=list(names)).assign(stat=stat, pval=pval, inside=inside)


def projection(points: pd.DataFrame, name: str) -> Intervals:
    """The runs of one parameter's grid values at which some point is inside."""
    inside = points.groupby(name)["inside"].any()
    values, steps = inside.index.to_numpy(), np.diff(inside.to_numpy(int), prepend=0, append=0)
    return list(zip(values[steps[:-1] > 0], values[steps[1:] < 0], strict=True))


@in_float64
def _statistics(model: Model, mask: np.ndarray, method: Method, points: np.ndarray) -> tuple[np.ndarray, Law]:
    problem, size = model._problem(Method(TwoSLS(), method.cov)), int(mask.sum())
    long_run = model._covariance(method.cov).at_bandwidth(float(problem.bandwidth))
    if reason := long_run.why_singular(size):
        raise InputError(f"{reason.capitalize()}. The S statistic needs more {long_run.unit}s than moments.")
    floats = int(model.nobs) * len(mask)
    block = max(1, min(len(points), _BLOCK_FLOATS // floats))
    padded = np.pad(points, ((0, -len(points) % block), (0, 0)), mode="edge")
    kernel = _Statistics(block, fast_compile=len(points) * floats <= 16 * _BLOCK_FLOATS)
    return run_once(kernel, (problem, mask), padded)[: len(points)], jax.device_get(problem.law)


def _points(grid: Any, names: tuple[str, ...]) -> np.ndarray:
    """Shape (N, p)."""
    if isinstance(grid, Mapping | pd.DataFrame):
        axes = {str(name): values for name, values in grid.items()}
        for name in axes.keys() - set(names):
            raise unknown_name("parameter in grid", name, names)
        if missing := [name for name in names if name not in axes]:
            raise InputError(
                f"grid has no values for {quoted(missing)}. Give every parameter one value or more."
            )
        values = [_floats(axes[name]).ravel() for name in names]
        if isinstance(grid, Mapping):
            if (count := math.prod(map(len, values))) > MOST_POINTS:
                raise InputError(
                    f"grid has {count:,} points, and the limit is {MOST_POINTS:,}. Make it coarser."
                )
            values = [axis.ravel() for axis in np.meshgrid(*values, indexing="ij")]
        points = np.column_stack(values)
    else:
        points = _floats(grid)
        points = points[:, None] if points.ndim == 1 and len(names) == 1 else points
    if points.ndim != 2 or points.shape[1] != len(names) or not len(points) or not np.isfinite(points).all():
        raise InputError(
            f"grid must give finite values of {quoted(names)}: a dict of values by name, or a row for each "
            "point."
        )
    return points


def _floats(values: Any) -> np.ndarray:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            "grid must hold numbers: a dict of values by name, or a row for each point."
        ) from None
