"""The fit of one set of moments."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gmmjax.choices.method import Method
from gmmjax.choices.validation import probability
from gmmjax.engine.arrays import in_float64
from gmmjax.errors import InputError, Option
from gmmjax.models.base import Model
from gmmjax.report.fit.diagnostic_summary import diagnostic_summary, strength_in_brief
from gmmjax.report.fit.residuals import Residuals
from gmmjax.report.fit.weak_instruments import WeakInstrumentInference
from gmmjax.report.summary import Result, Summary, Table


@dataclass(frozen=True, repr=False, eq=False)
class Fit(WeakInstrumentInference, Residuals, Result):
    """Estimates from one set of moments, as :func:`fit` returns them.

    Attributes
    ----------
    notes
        What to know before using the numbers, such as the rows that were dropped.
    """

    @classmethod
    @in_float64
    def _of(cls, model: Model, mask: np.ndarray, method: Method, notes: Iterable[str] = ()) -> "Fit":
        model, mask, method = model._on_set(np.array(mask, dtype=bool), method)
        estimates = model._estimates(mask, method)
        every_note = tuple(dict.fromkeys((*model._notes(method.cov), *estimates.notes, *notes)))
        return cls(every_note, model, mask, method, estimates)

    def summary(self, level: float = 0.95) -> Summary:
        """The method, the J test, the strength of the instruments, and the estimates with their intervals."""
        strength, warnings = strength_in_brief(self)
        return Summary._of(
            self._title,
            self._facts() | self._width(level) | strength,
            [self._table(level), *self._direct_tables(level)],
            [*self.notes, *warnings],
        )

    def direct_effects(self, level: float = 0.95) -> pd.DataFrame:
        """With ``left_out="controls"``: the rows of :meth:`to_frame` for the instruments outside the set."""
        if self._model._direct is None:
            raise InputError("direct_effects needs a linear model with ", Option("left_out", "controls"), ".")
        return self.to_frame(level).loc[list(self._model._direct)]

    def diagnostics(self, level: float = 0.95) -> Summary:
        """Every diagnostic that applies to this fit, with weak-instrument sets of coverage ``level``."""
        return diagnostic_summary(self, probability("level", level))

    @property
    def _title(self) -> str:
        label, dependent = self._method.estimator.label, self._model._names.dependent
        return f"{label[0].upper()}{label[1:]} estimates" + (f" for {dependent}" if dependent else "")

    def _facts(self) -> dict[str, object]:
        facts = self._setting() | {"Covariance": self._errors_label}
        if self.kappa is not None:
            facts["Kappa"] = f"{self.kappa:.6f}"
        return facts | {self.j_stat.name: self.j_stat._outcome}

    def _width(self, level: float) -> dict[str, object]:
        """Under a finite-sample law, a reader cannot guess the intervals from the standard errors."""
        if not self._estimates.j_law.is_finite:
            return {}
        reach = np.sqrt(self._estimates.wald_law.critical(probability("level", level), 1))
        return {"Intervals": f"finite-sample, {reach:.3g} standard errors each way"}

    def _table(self, level: float = 0.95) -> Table:
        return Table(self._headed(self.to_frame(level).drop(list(self._model._direct or ())), level))

    def _direct_tables(self, level: float) -> list[Table]:
        if not self._model._direct:
            return []
        title = "Direct effects of the instruments kept as controls"
        return [Table(self._headed(self.direct_effects(level), level), title)]

    def _headed(self, frame: pd.DataFrame, level: float) -> pd.DataFrame:
        ratio = "t" if self._estimates.wald_law.is_finite else "z"
        ends = (f"{100 * level:g}% {end}" for end in ("lower", "upper"))
        return frame.set_axis(["estimate", "std. error", ratio, "p-value", *ends], axis=1)
