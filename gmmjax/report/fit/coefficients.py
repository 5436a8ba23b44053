"""A fit's estimates, with the Wald and J tests."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gmmjax.choices.method import Method
from gmmjax.inference import wald
from gmmjax.inference.hypothesis import HypothesisTest, judged_test, undefined_test
from gmmjax.models.base import Estimates, Model
from gmmjax.models.linear.model import LinearIV


@dataclass(frozen=True, repr=False, eq=False)
class Coefficients:
    """The first part of ``Fit``, on which the others build."""

    notes: tuple[str, ...]
    _model: Model
    _mask: np.ndarray
    _method: Method
    _estimates: Estimates

    @property
    def params(self) -> pd.Series:
        """The estimates by name, controls first."""
        return pd.Series(self._estimates.params, list(self._model.param_names), name="estimate", copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors by name."""
        return self.to_frame()["std_error"]

    @property
    def tstats(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self.to_frame()["tstat"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for 0, from the normal law, or t with ``small_sample`` or ``finite_sample``."""
        return self.to_frame()["pvalue"]

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        names = list(self._model.param_names)
        return pd.DataFrame(self._estimates.cov, names, names, copy=True)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return int(self._model.nobs)

    @property
    def moments(self) -> tuple[str, ...]:
        """The instruments or moments used, in the model's order and without controls."""
        return self._model._names.of_mask(self._mask)

    @property
    def df_resid(self) -> int | None:
        """The degrees of freedom of Student's t with ``small_sample``, else ``None``."""
        return self._estimates.df_resid

    @property
    def bandwidth(self) -> float | None:
        """The HAC bandwidth used, else ``None``."""
        return self._estimates.bandwidth

    @property
    def kappa(self) -> float | None:
        """The k-class constant of LIML or Fuller's estimator, else ``None``."""
        return self._estimates.kappa

    @property
    def j_stat(self) -> HypothesisTest:
        """The test of the over-identifying restrictions; its ``name`` says which J it is."""
        name, stat = self._estimates.j_name, self._estimates.j_stat
        df, null = len(self.moments) - len(self._model._names.params), "every moment is valid"
        if df == 0:
            return undefined_test(name, "exactly identified", df, null)
        if self._estimates.perfect_fit:
            return undefined_test(name, "the model fits perfectly", df, null)
        if np.isnan(stat):
            return undefined_test(name, self._model._covariance(self._method.cov).why_no_inverse, df, null)
        return judged_test(name, stat, df, null, self._estimates.j_law)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Wald intervals, as the columns ``lower`` and ``upper``."""
        return self.to_frame(level)[["lower", "upper"]]

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row a parameter: ``estimate``, ``std_error``, ``tstat``, ``pvalue``, ``lower`` and ``upper``."""
        found = self._estimates
        return wald.coefficient_table(self._model.param_names, found.params, found.cov, found.wald_law, level)

    def wald_test(self, restrictions: Any, value: Any = None) -> HypothesisTest:
        """Test linear restrictions R theta = r jointly, on the F scale with ``small_sample``.

        Parameters
        ----------
        restrictions
            Names to test against 0, as in ``["exper", "expersq"]``; equations, as in
            ``"educ = 0.1, exper + 20 * expersq = 0"``; a dict from names to values; or the matrix R, with a
            column for each parameter. A term's name, such as ``"C(region)"``, stands for all its columns.
        value
            r, for names or a matrix; 0 by default.
        """
        return wald.wald_test(self._estimates, self._model.param_names, restrictions, value)

    def delta_method(self, function: Callable[[Any], Any], *, level: float = 0.95) -> pd.DataFrame:
        """Estimate a function of the parameters, with the variance D cov D' for its Jacobian D.

        Parameters
        ----------
        function
            Written with ``jax.numpy``. It gets a dict by name from a linear model, and the structure of
            ``start`` from a nonlinear one. It returns a number, an array or a dict of them.
        level
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            A row for each value, with the columns of :meth:`to_frame`.
        """
        return wald.delta_method(self._estimates, partial(self._model._names.apply, function), level)

    @property
    def _cov_label(self) -> str:
        parts = [self._model._covariance(self._method.cov).label]
        if self.bandwidth is not None:
            parts.append(f"bandwidth {self.bandwidth:.4g}")
        if self.df_resid is not None:
            parts.append("small-sample")
        return ", ".join(parts)

    @property
    def _errors_label(self) -> str:
        """How the standard errors were made. The diagnostics take no correction."""
        corrected = self._method.cov_form == "windmeijer" and not self._method.homoskedastic
        return self._cov_label + ", Windmeijer-corrected" * corrected

    @property
    def _moments_label(self) -> str:
        return "Instruments" if isinstance(self._model, LinearIV) else "Moments"

    def _setting(self) -> dict[str, object]:
        facts: dict[str, object] = {"Observations": self.nobs, "Covariance": self._cov_label}
        if isinstance(self._model, LinearIV):
            facts["Endogenous"] = ", ".join(self._model._names.params)
        facts[self._moments_label] = ", ".join(self.moments)
        return facts | dict(self._model._facts)
