"""The first stage of a linear fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gmmjax.engine.covariance.law import Law
from gmmjax.inference import wald
from gmmjax.inference.diagnostics import strength
from gmmjax.inference.diagnostics.reduced_form import ReducedForm
from gmmjax.report.summary import Result, Summary, Table

_HEADINGS = {
    "partial_r2": "partial R2",
    "f_stat": "F",
    "f_pval": "p-value",
    "shea_r2": "Shea R2",
    "sw_f_stat": "SW F",
    "sw_f_pval": "SW p-value",
}


@dataclass(frozen=True, repr=False, eq=False)
class FirstStage(Result):
    """Each endogenous regressor's OLS regression on the instruments and controls, under the fit's covariance.

    Attributes
    ----------
    params, std_errors
        A row for each instrument and a column for each regressor.
    diagnostics
        A row for each regressor. ``partial_r2``, ``f_stat`` and ``f_pval`` judge its own first stage. Shea's
        ``shea_r2`` and Sanderson and Windmeijer's ``sw_f_stat`` and ``sw_f_pval`` allow for the other
        regressors, and are the same if there is none.
    df_resid
        The degrees of freedom of the t tests, and the denominator's of the F tests.
    notes
        Why a statistic is NaN.
    """

    params: pd.DataFrame
    std_errors: pd.DataFrame
    diagnostics: pd.DataFrame
    df_resid: int
    notes: tuple[str, ...]
    _cov_label: str
    _law: Law

    @classmethod
    def _of(cls, form: ReducedForm, cov_label: str) -> "FirstStage":
        slopes, back, span = form.zw[:, :-1], form.to_instruments, range(form.p)
        variances = [((back @ form.covariance(form.residuals[:, [j]])[0, :, 0]) * back).sum(1) for j in span]
        errors = np.sqrt(np.maximum(np.column_stack(variances), 0) / form.corrected_nobs(form.k))
        own = [strength.first_stage_f(form, j) for j in span]
        conditional = [strength.conditional_f(form, j) for j in span] if form.p > 1 else own
        explained, xx = slopes.T @ slopes, form.ww[:-1, :-1]
        diagnostics = {
            "partial_r2": np.diag(explained) / np.diag(xx),
            "f_stat": [test.stat for test in own],
            "f_pval": [test.pval for test in own],
            "shea_r2": np.diag(np.linalg.inv(xx)) / np.diag(np.linalg.inv(explained)),
            "sw_f_stat": [test.stat for test in conditional],
            "sw_f_pval": [test.pval for test in conditional],
        }
        notes = dict.fromkeys(
            f"The {test.name.replace('First', 'first')} of {name} is undefined: {test.reason}."
            for name, test in zip(2 * form.regressors, own + conditional, strict=True)
            if test.reason
        )
        rows, columns, law = list(form.instruments), list(form.regressors), form.corrected_law(form.k)
        return cls(
            params=pd.DataFrame(back @ slopes * form.x_scale, rows, columns),
            std_errors=pd.DataFrame(errors * form.x_scale, rows, columns),
            diagnostics=pd.DataFrame(diagnostics, columns),
            df_resid=form.df(form.k),
            notes=tuple(notes),
            _cov_label=cov_label,
            _law=law if law.is_finite else Law.student(form.df(form.k)),
        )

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each regressor and instrument, with the columns of :meth:`Fit.to_frame`."""
        tables = {
            name: wald.coefficient_table(
                list(slopes.index),
                slopes.to_numpy(),
                np.diag(self.std_errors[name] ** 2),
                self._law,
                level,
            )
            for name, slopes in self.params.items()
        }
        return pd.concat(tables, names=["regressor", "instrument"])

    def summary(self) -> Summary:
        """The strength of each first stage, and its coefficients."""
        frame = self.to_frame().iloc[:, :4].set_axis(["estimate", "std. error", "t", "p-value"], axis=1)
        tables = [
            self._strength(""),
            *(Table(frame.loc[name].rename_axis(None), name) for name in self.params),
        ]
        return Summary._of("First stage", {"Covariance": self._cov_label}, tables, self._footnotes)

    def _strength(self, title: str) -> Table:
        shown = self.diagnostics if len(self.diagnostics) > 1 else self.diagnostics.iloc[:, :3]
        return Table(shown.rename(columns=_HEADINGS), title)

    @property
    def _footnotes(self) -> tuple[str, ...]:
        given = "Shea's R2 and Sanderson and Windmeijer's (SW) F allow for the other endogenous regressors."
        return (given,) * (len(self.diagnostics) > 1) + self.notes
