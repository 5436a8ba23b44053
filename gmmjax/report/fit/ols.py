"""The least-squares fit of a linear model, which has no instruments to describe or to test."""

from dataclasses import dataclass
from typing import Any, NoReturn

import pandas as pd

from gmmjax.errors import InputError, Option
from gmmjax.inference.confidence_set import ConfidenceSet
from gmmjax.inference.hypothesis import HypothesisTest, undefined_test
from gmmjax.report.fit.result import Fit
from gmmjax.report.summary import Summary


@dataclass(frozen=True, repr=False, eq=False)
class OLSFit(Fit):
    """The :class:`Fit` of ``estimator="ols"``. In its model the regressors are their own instruments."""

    @property
    def moments(self) -> tuple[str, ...]:
        """Empty, since OLS uses no instrument."""
        return ()

    @property
    def j_stat(self) -> HypothesisTest:
        """Undefined, since OLS uses no instrument."""
        return undefined_test(self._estimates.j_name, "OLS uses no instruments", 0, "every moment is valid")

    def summary(self, level: float = 0.95) -> Summary:
        """The covariance, R-squared, and the estimates with their intervals."""
        setting = {k: v for k, v in self._setting().items() if k not in ("Endogenous", self._moments_label)}
        facts = setting | self._width(level) | {"R-squared": f"{self.rsquared:.4f}"}
        return Summary._of(self._title, facts, [self._table(level)], self.notes)

    def diagnostics(self, level: float = 0.95) -> Summary:
        """Refused, like every test of the instruments."""
        self._refuse()

    def stock_wright_grid(self, grid: Any, *, level: float = 0.95) -> pd.DataFrame:
        """Refused, like every test of the instruments."""
        self._refuse()

    def stock_wright_set(
        self, level: float = 0.95, *, param: str | None = None, grid: Any = None
    ) -> ConfidenceSet:
        """Refused, like every test of the instruments."""
        self._refuse()

    @property
    def _form(self) -> NoReturn:
        self._refuse()

    def _refuse(self) -> NoReturn:
        raise InputError(
            "OLS uses no instruments, so it has no diagnostics or weak-instrument tests. Those of ",
            Option("estimator", "2sls"),
            " include the tests of whether OLS is consistent.",
        )
