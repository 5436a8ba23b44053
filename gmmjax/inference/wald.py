"""Inference from an estimate and its covariance: intervals, Wald tests and the delta method."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from gmmjax.choices.user_code import explained
from gmmjax.choices.validation import probability
from gmmjax.engine.arrays import Array, in_float64
from gmmjax.engine.covariance.law import Law
from gmmjax.errors import InputError, quoted
from gmmjax.inference.hypothesis import HypothesisTest, judged_test, undefined_test
from gmmjax.inference.restrictions import read_restrictions
from gmmjax.models.base import Estimates


def coefficient_table(
    names: Sequence[str], values: np.ndarray, cov: np.ndarray, law: Law, level: float = 0.95
) -> pd.DataFrame:
    """Estimates with their errors, tests of 0 and intervals. ``law`` is that of a Wald statistic."""
    errors = np.sqrt(np.maximum(np.diag(cov), 0))
    ratio = values / np.where(errors > 0, errors, np.nan)
    pvalues, reach = law.pvalue(ratio**2, 1), np.sqrt(law.critical(probability("level", level), 1)) * errors
    columns = {"estimate": values, "std_error": errors, "tstat": ratio, "pvalue": pvalues}
    return pd.DataFrame(columns | {"lower": values - reach, "upper": values + reach}, index=list(names))


def wald_test(estimates: Estimates, names: Sequence[str], restrictions: Any, value: Any) -> HypothesisTest:
    matrix, target = read_restrictions(restrictions, value, names)
    count = len(matrix)
    null = ", ".join(_in_words(row, goal, names) for row, goal in zip(matrix, target, strict=True))
    if matrix[:, np.isnan(np.diag(estimates.cov))].any():
        return undefined_test("Wald", "a variance is negative", count, null)
    estimates = estimates._replace(cov=np.nan_to_num(estimates.cov))
    errors = np.sqrt(np.maximum(np.diag(estimates.cov), 0))
    unit = matrix * np.where(errors > 0, errors, 1)
    lengths = np.linalg.norm(unit, axis=1)
    if not lengths.all() or np.linalg.matrix_rank(unit / lengths[:, None]) < count:
        raise InputError(f"The restrictions repeat or contradict one another: {null}. Leave one out.")
    cov = matrix @ estimates.cov @ matrix.T / np.outer(lengths, lengths)
    if not np.linalg.eigvalsh(cov)[0] > 1e-13:
        return undefined_test("Wald", "the covariance of the restrictions is singular", count, null)
    gap = (matrix @ estimates.params - target) / lengths
    stat = gap @ np.linalg.solve(cov, gap)
    # Stata's small-sample F test is kept as it is, unless a finite-sample law is asked for too.
    law = estimates.wald_law if estimates.j_law.is_finite else estimates.j_law
    return judged_test("Wald", stat, count, null, law, estimates.df_resid)


@in_float64
def delta_method(estimates: Estimates, function: Callable[[Array], Any], level: float) -> pd.DataFrame:
    """``function`` maps the parameter vector to a number, an array or a dict of them."""
    labels: list[str] = []

    def flat(vector: Array) -> tuple[Array, Array]:
        output = function(vector)
        parts = output if isinstance(output, Mapping) else {"value": output}
        arrays = {str(name): jnp.asarray(part, dtype=float) for name, part in parts.items()}
        for name, array in arrays.items():
            labels.extend([f"{name}[{i}]" for i in range(array.size)] if array.ndim else [name])
        values = jnp.concatenate([array.ravel() for array in arrays.values()])
        return values, values

    with explained("The function"):
        jacobian, values = jax.device_get(jax.jacfwd(flat, has_aux=True)(jnp.array(estimates.params)))
    if not (finite := np.isfinite(values) & np.isfinite(jacobian).all(1)).all():
        raise InputError(
            f"{quoted(np.array(labels)[~finite])} or its derivative is not finite at the estimate."
        )
    return coefficient_table(labels, values, jacobian @ estimates.cov @ jacobian.T, estimates.wald_law, level)


def _in_words(row: np.ndarray, target: float, names: Sequence[str]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} * '}{name}"
        for weight, name in zip(row, names, strict=True)
        if weight
    ]
    return f"{' '.join(terms).removeprefix('+ ') or 0} = {target + 0:g}"
