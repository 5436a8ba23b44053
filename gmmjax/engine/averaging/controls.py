"""The coefficients of an average over sets, with those of controls that the sets' fits partialled out.

A control's coefficient is that of OLS on the residual, less ``S_wz S_zz^-1 g`` after an efficient step.
``S_wz`` is quadratic in the first step's residual weights v, so the sum over sets needs only the weighted
sum of ``v v' (x) S_zz^-1 g``, whose size does not depend on the number of controls.
"""

import numpy as np

from gmmjax.choices.estimators import TwoStep
from gmmjax.engine.algebra import linalg
from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.covariance.base import LongRun
from gmmjax.engine.linear.members import Members
from gmmjax.engine.linear.standardize import Standardized
from gmmjax.engine.linear.weighted import LinearProblem
from gmmjax.engine.records import SetFit


def moves_controls(problem: LinearProblem) -> bool:
    """Whether the controls' coefficients differ from those of OLS on the residual."""
    return isinstance(problem.method.estimator, TwoStep) and not problem.method.is_k_class


def with_control_terms(problem: LinearProblem, width: int, fits: SetFit) -> Array:
    """``params``, and below them the terms whose averages ``all_averaged`` needs."""
    xp, members, k = namespace(fits), Members.of(fits.included, width, 0), problem.n_moments
    first = linalg.regress(members.project(problem.zz, problem.zw, 0.0)).coef
    solved = members.solve(problem.covariance(first), problem.zw, 0.0)
    multipliers = (solved * linalg.residual_weights(_own_units(problem, fits.params.T).T)).sum(1)
    if members.positions is not None:
        multipliers = xp.where(members.positions == xp.arange(k)[:, None, None], multipliers, 0).sum(1)
    v = linalg.residual_weights(first)
    return xp.concatenate(
        [fits.params, (v[:, None, None] * v[:, None] * multipliers).reshape(-1, v.shape[1])]
    )


def all_averaged(
    problem: LinearProblem, rows: Standardized, long_run: LongRun, means: np.ndarray
) -> np.ndarray:
    """The controls' coefficients and then the others, from the averages of ``params`` and of any terms."""
    params, terms = np.split(means, [problem.n_params])
    w, basis, controls = np.asarray(rows.w), np.asarray(rows.controls), np.zeros(rows.controls.shape[1])
    for column, products in zip(w.T, terms.reshape(-1, w.shape[1], problem.n_moments), strict=False):
        partner = (w * np.asarray(rows.z @ products.T)).sum(1)
        controls -= long_run(np.column_stack([basis * column[:, None], partner]))[-1, :-1]
    return rows.to_coefficients @ np.r_[_own_units(problem, params), controls, 1]


def _own_units(problem: LinearProblem, params: Array) -> Array:
    return (params - problem.to_coefficients[-problem.n_params :, -1]) * problem.x_scale / problem.y_scale
