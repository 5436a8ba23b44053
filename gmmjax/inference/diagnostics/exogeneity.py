"""Tests that some moments are valid, or that regressors are exogenous: C, Durbin and Wu-Hausman."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gmmjax.choices.method import Method
from gmmjax.engine.algebra import linalg
from gmmjax.engine.algebra.streamed import side_by_side
from gmmjax.engine.arrays import Array, in_float64
from gmmjax.engine.covariance.law import Law
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import Status
from gmmjax.engine.runtime.devices import run_once
from gmmjax.inference.diagnostics.reduced_form import TOLERANCE, ReducedForm, least_distance, two_sls_weights
from gmmjax.inference.hypothesis import (
    HypothesisTest,
    UndefinedError,
    attempted_test,
    judged_test,
    undefined_test,
)
from gmmjax.models.base import Model

_SPANNED = "the instruments fit these regressors exactly"
_UNIDENTIFIED = "the other moments do not identify the model"


class _Comparison(NamedTuple):
    """J with and without the tested moments, under one S."""

    larger: float
    smaller: float
    #: Those of the smaller set.
    restrictions: int
    law: Law


def durbin(form: ReducedForm) -> HypothesisTest:
    """The score test of the first stage's residuals in the OLS regression."""
    form = form.for_exogeneity
    added = _control_function(form)

    def score() -> float:
        errors = _ols_residuals(form, added)
        return form.score_nobs * form.distance(added.T @ errors / form.nobs, errors, added)

    name = "Durbin" if form.method.homoskedastic else "Durbin (robust score)"
    return attempted_test(name, score, added.shape[1], _null((), form.regressors), form.score_law)


def wu_hausman(form: ReducedForm) -> HypothesisTest:
    """The F test of the same residuals."""
    form = form.for_exogeneity
    added = _control_function(form)
    df = added.shape[1]

    def wald() -> float:
        errors = _ols_residuals(form, added)
        slopes = added.T @ errors / form.nobs
        return form.corrected_nobs(form.p + df) * form.distance(slopes, errors - added @ slopes, added)

    name = "Wu-Hausman" if form.method.homoskedastic else "Wu-Hausman (robust)"
    law, df_denom = form.corrected_law(form.p + df), form.df(form.p + df)
    return attempted_test(name, wald, df, _null((), form.regressors), law, df_denom)


def _control_function(form: ReducedForm) -> np.ndarray:
    """A basis of what the first stage's residuals add to X.

    A combination of regressors that the instruments fit exactly, as age fits schooling plus experience, is
    exogenous already and takes no degree of freedom.
    """
    x, residuals = form.w[:, :-1], form.span(form.residuals[:, :-1])
    added = residuals - x @ np.linalg.solve(form.ww[:-1, :-1], x.T @ residuals / form.nobs)
    return np.linalg.qr(added)[0] * np.sqrt(form.nobs)


def _ols_residuals(form: ReducedForm, added: np.ndarray) -> np.ndarray:
    form.require_errors()
    if not added.size:
        raise UndefinedError(_SPANNED)
    return form.w[:, -1]


def linear_c_test(
    form: ReducedForm, instruments: tuple[str, ...], regressors: tuple[str, ...]
) -> HypothesisTest:
    """J with the tested instruments and regressors as moments, less J without them, under the former's S."""
    form = form.for_exogeneity if regressors else form
    kept = ~np.isin(form.instruments, instruments)
    added = form.span(form.residuals[:, [form.regressors.index(name) for name in regressors]])
    df = len(instruments) + added.shape[1]

    def compare() -> _Comparison:
        form.require_errors()
        if not df:
            raise UndefinedError(_SPANNED)
        z = side_by_side([form.z, added])
        # Turn the basis so that its first columns span the instruments that stay.
        turn = np.eye(z.shape[1])
        turn[: form.k, : form.k] = np.linalg.qr(np.linalg.inv(form.to_instruments)[:, kept], "complete")[0]
        z, size = z @ turn, kept.sum()
        table = z.T @ form.w / form.nobs
        if size < form.p or np.linalg.svd(table[:size, :-1], compute_uv=False)[-1] <= TOLERANCE:
            raise UndefinedError(_UNIDENTIFIED)
        errors = form.w @ two_sls_weights(table)
        # The whitener is lower triangular, so its first rows are those of the smaller set.
        whitened = form.whitener(errors, z, form.method.center) @ table
        larger, smaller = (form.score_nobs * least_distance(rows) for rows in (whitened, whitened[:size]))
        return _Comparison(larger, smaller, size - form.p, form.long_run.law)

    return _c_test(form.method, compare, df, _null(instruments, regressors))


@dataclass(frozen=True)
class _Step:
    """Minimise under one weight. Gives the least n g'Wg, S at the minimum, and the status."""

    fast_compile = True

    def __call__(self, problem: Problem, task: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        covariance, mask, start = task
        theta, status = problem.minimize(covariance, mask, start)
        g = jnp.where(mask, problem.linearize(theta)[0], 0)
        solution = linalg.solve(jnp.where(mask[:, None] & mask, covariance, 0), g[:, None], mask)
        status = jnp.where(solution.regular, status, Status.SINGULAR)
        return problem.nobs * g @ solution.x[:, 0], problem.covariance(theta), status


@in_float64
def nonlinear_c_test(
    model: Model, mask: np.ndarray, method: Method, estimate: np.ndarray, tested: tuple[str, ...]
) -> HypothesisTest:
    """As :func:`linear_c_test`. Every search starts from the fit's ``estimate``."""
    kept, long_run = mask & ~np.isin(model.moment_names, tested), model._covariance(method.cov)

    def compare() -> _Comparison:
        if kept.sum() < len(estimate):
            raise UndefinedError(_UNIDENTIFIED)
        if reason := long_run.why_singular(mask.sum()):
            raise UndefinedError(reason)
        problem = model._problem(method)

        def step(covariance: Array, used: np.ndarray) -> tuple[float, np.ndarray]:
            task = (np.asarray(covariance), used, estimate)
            value, s, status = run_once(_Step(), problem, task)
            if status != Status.OK:
                value, s, status = run_once(_Step(), problem.second_try(), task)
            if status != Status.OK:
                which = "with" if used is mask else "without"
                raise UndefinedError(f"the fit {which} these moments failed: {Status(status).label}")
            return float(value), s

        s = step(problem.first_covariance(), mask)[1]
        return _Comparison(step(s, mask)[0], step(s, kept)[0], kept.sum() - len(estimate), problem.law)

    return _c_test(method, compare, len(tested), _null(tested, ()))


def _c_test(method: Method, compare: Callable[[], _Comparison], df: int, null: str) -> HypothesisTest:
    name = "C" if method.homoskedastic else f"C ({'centred' if method.center else 'uncentred'})"
    try:
        larger, smaller, restrictions, law = compare()
    except UndefinedError as reason:
        return undefined_test(name, str(reason), df, null)
    return judged_test(name, max(larger - smaller, 0), df, null, law.given(smaller, restrictions))


def _null(moments: tuple[str, ...], regressors: tuple[str, ...]) -> str:
    claims = [(moments, "valid"), (regressors, "exogenous")]
    return " and ".join(
        f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} {what}" for names, what in claims if names
    )
