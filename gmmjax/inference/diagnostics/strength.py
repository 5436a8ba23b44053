"""How strong the instruments are: first-stage F statistics and tests of rank."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from gmmjax.criteria.stock_yogo import critical_value
from gmmjax.engine.covariance.law import Law
from gmmjax.inference.diagnostics.reduced_form import (
    NOTHING_LEFT,
    ReducedForm,
    least_distance,
    two_sls_weights,
)
from gmmjax.inference.hypothesis import HypothesisTest, UndefinedError, attempted_test

SIZES, BIASES = (0.10, 0.15, 0.20, 0.25), (0.05, 0.10, 0.20, 0.30)
_UNDERIDENTIFIED = "the model is under-identified"


@dataclass(frozen=True, repr=False)
class StrengthTest:
    """An F statistic to compare with critical values for weak instruments. ``float(test)`` is ``stat``.

    Attributes
    ----------
    name
        Which statistic this is.
    stat
        Its value; NaN if it is undefined.
    critical_values
        5% critical values by what "weak" means, such as ``"2SLS bias 10%"``. A ``stat`` above one rejects
        that the instruments are that weak. Empty where none is known.
    reason
        Why the statistic is undefined, or ``None``.
    """

    name: str
    stat: float
    critical_values: dict[str, float] = field(default_factory=dict, hash=False)
    reason: str | None = None

    @classmethod
    def _attempted(cls, name: str, compute: Callable[[], tuple[float, dict[str, float]]]) -> "StrengthTest":
        try:
            stat, critical_values = compute()
        except UndefinedError as reason:
            return cls(name, math.nan, reason=str(reason))
        return cls(name, float(stat), critical_values)

    def __float__(self) -> float:
        return self.stat

    @property
    def _outcome(self) -> str:
        if self.reason is not None:
            return f"undefined ({self.reason})"
        return f"{self.stat:,.3f}" if self.stat < 1e9 else f"{self.stat:.3e}"

    def __repr__(self) -> str:
        values = ", ".join(f"{value:.2f} ({meaning})" for meaning, value in self.critical_values.items())
        return f"{self.name}: {self._outcome}" + (f"\n5% critical values: {values}" if values else "")


def judged_estimator(form: ReducedForm) -> str:
    """Critical values are known for LIML and 2SLS alone, and every other estimator gets those of 2SLS."""
    return "LIML" if form.method.is_liml and not form.method.fuller else "2SLS"


def first_stage_f(form: ReducedForm, j: int) -> HypothesisTest:
    def distance(errors: np.ndarray) -> float:
        return form.distance(form.zw[:, j], errors[:, j])

    return _f_test(
        form, "First-stage F", distance, form.k, f"the instruments say nothing of {form.regressors[j]}"
    )


def conditional_f(form: ReducedForm, j: int) -> HypothesisTest:
    """Sanderson and Windmeijer's (2016) F: the instruments' hold on regressor j, given the others."""
    order = [*(i for i in range(form.p) if i != j), j]

    def distance(errors: np.ndarray) -> float:
        table = form.zw[:, order]
        # Minimising again under the efficient weight keeps the law chi-square for every covariance.
        return least_distance(form.whitener(errors[:, order] @ two_sls_weights(table)) @ table)

    null = f"the coefficient of {form.regressors[j]} is not identified"
    return _f_test(form, "Sanderson-Windmeijer F", distance, form.k - form.p + 1, null)


def _f_test(
    form: ReducedForm, name: str, distance: Callable[[np.ndarray], float], df: int, null: str
) -> HypothesisTest:
    """``distance`` is g'S^-1 g with S from the given errors of ``[X y]``.

    Fitted residuals understate S in few clusters, by more than any law allows for. So a finite-sample p-value
    is that of the score form, which takes S under the null.
    """
    wald = attempted_test(
        name,
        lambda: form.corrected_nobs(form.k) * distance(form.residuals),
        df,
        null,
        Law(form.nobs),
        form.df(form.k),
    )
    if wald.reason or not form.score_law.is_finite:
        return wald
    score = attempted_test(name, lambda: form.score_nobs * distance(form.w), df, null, form.score_law)
    return score if score.reason else replace(wald, pval=score.pval, distribution="")


def cragg_donald(form: ReducedForm) -> HypothesisTest:
    df, asymptotic = form.k - form.p + 1, Law(form.nobs)
    return attempted_test("Cragg-Donald", lambda: _cragg_donald(form), df, _UNDERIDENTIFIED, asymptotic)


def cragg_donald_f(form: ReducedForm) -> StrengthTest:
    return StrengthTest._attempted(
        "Cragg-Donald F", lambda: (_cragg_donald(form) / form.k, _stock_yogo(form))
    )


def kleibergen_paap(form: ReducedForm) -> HypothesisTest:
    def score() -> float:
        return form.score_nobs * _rank_distance(form, form.w)

    name = "Anderson LM" if form.method.homoskedastic else "Kleibergen-Paap LM"
    return attempted_test(name, score, form.k - form.p + 1, _UNDERIDENTIFIED, form.score_law)


def kleibergen_paap_f(form: ReducedForm) -> StrengthTest:
    def compute() -> tuple[float, dict[str, float]]:
        stat = form.corrected_nobs(form.k) * _rank_distance(form, form.residuals) / form.k
        return stat, _stock_yogo(form) if form.method.homoskedastic else {}

    return StrengthTest._attempted("Kleibergen-Paap F", compute)


def _weakest(form: ReducedForm) -> tuple[np.ndarray, np.ndarray]:
    """The combination of regressors that the instruments explain least, as weights on ``w``.

    With it comes a basis (k, k - p + 1) of the instruments that the other combinations do not use.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(form.ww[:-1, :-1])).T
    left, _, right = np.linalg.svd(form.zw[:, :-1] @ whiten)
    return np.append(whiten @ right[-1], 0), left[:, form.p - 1 :]


def _cragg_donald(form: ReducedForm) -> float:
    weights = _weakest(form)[0]
    unexplained = np.sum((form.residuals @ weights) ** 2) / form.nobs
    if unexplained <= NOTHING_LEFT:
        raise UndefinedError("the instruments leave no residual")
    return form.classical_df(form.k) * np.sum((form.zw @ weights) ** 2) / unexplained


def _rank_distance(form: ReducedForm, errors: np.ndarray) -> float:
    """Kleibergen and Paap's (2006) rk over n, with the covariance taken from ``errors``."""
    weights, spare = _weakest(form)
    return form.distance(spare.T @ form.zw @ weights, errors @ weights, form.z @ spare)


def _stock_yogo(form: ReducedForm) -> dict[str, float]:
    estimator = judged_estimator(form)
    tables = [("size", "size", SIZES), ("bias", "bias", BIASES)]
    values = {
        f"{estimator} {meaning} {tolerance:.0%}": critical_value(form.k, form.p, test, tolerance)
        for test, meaning, tolerances in (tables if estimator == "2SLS" else [("liml_size", "size", SIZES)])
        for tolerance in tolerances
    }
    return {meaning: value for meaning, value in values.items() if not math.isnan(value)}
