"""The linear instrumental-variables model."""

from typing import Any, Self

import numpy as np

from gmmjax.choices.covariances import HAC
from gmmjax.choices.method import Method
from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.covariance import Layout, LongRun
from gmmjax.engine.standardize import Columns, Standardized, pilot_moments, standardize
from gmmjax.engine.weighted import LinearProblem
from gmmjax.models.base import Model, Names


class LinearIV(Model):
    """``y = exog @ gamma + endog @ theta + u``, with ``instruments`` as the candidate moments."""

    _arrays = ("_columns", "_layout")
    #: Already weighted, and with absorbed effects taken out.
    _columns: Columns
    #: The degrees of freedom that absorbed effects cost.
    _n_absorbed: int = 0

    def __init__(self, y: Any, endog: Any, instruments: Any, exog: Any = None) -> None:
        xp = namespace(y, endog, instruments, exog)
        y = xp.asarray(y, dtype=float).ravel()
        parts = (endog, instruments, np.zeros((len(y), 0)) if exog is None else exog)
        x, z, controls = (xp.column_stack([xp.asarray(part, dtype=float)]) for part in parts)
        self._columns, self._layout = Columns(y, x, z, controls), Layout()
        labels = (
            tuple(f"{s}{i + 1}" for i in range(a.shape[1]))
            for s, a in zip("zxw", (z, x, controls), strict=True)
        )
        self._names = Names(*labels, dependent="y")

    @classmethod
    def from_formula(cls, formula: str, data: Any) -> Self:
        from formulaic import Formula, SimpleFormula
        from formulaic.parser import DefaultFormulaParser

        flags = DefaultFormulaParser.FeatureFlags.ALL
        parsed = Formula(formula, _parser=DefaultFormulaParser(feature_flags=flags), _ordering="none")
        controls = [term for term in parsed.rhs.root if term.origin is None]
        stage = parsed.rhs.deps[0]
        excluded = [term for term in stage.rhs if term != "1"]
        terms = [*controls, *excluded, *stage.lhs, *parsed.lhs]
        matrix = SimpleFormula(terms, _ordering="none").get_model_matrix(data, context={})
        found = {row.term: row.columns for row in matrix.model_spec.structure}
        y, x, z, w = (
            [c for t in part for c in found[t]] for part in (parsed.lhs, stage.lhs, excluded, controls)
        )
        model = cls(*(matrix[part].to_numpy(float) for part in (y, x, z, w)))
        model._names = Names(tuple(z), tuple(x), tuple(w), y[0])
        return model

    @property
    def nobs(self) -> int:
        present = self._layout.present
        return len(self._columns.y) if present is None else present.sum()

    def _standardized(self, method: Method) -> Standardized:
        return standardize(self._columns, self.nobs)

    def _long_run(self, method: Method, rows: Standardized) -> LongRun:
        """The one S operator that every set shares; an automatic bandwidth comes from all the instruments."""
        self._require_layout(method)
        automatic = isinstance(method.cov, HAC) and method.cov.bandwidth is None
        return LongRun.of(method.cov, self._layout, pilot_moments(rows) if automatic else None)

    def _problem(self, method: Method) -> LinearProblem:
        rows = self._standardized(method)
        return LinearProblem.of(rows, self.nobs, method, self._long_run(method, rows), self._n_absorbed)

    def _resampled(self, rows: Array, layout: Layout) -> Self:
        xp = namespace(rows, self._columns)
        present = xp.ones(len(rows)) if layout.present is None else layout.present
        columns = Columns(*((xp.asarray(part)[rows].T * present).T for part in self._columns))
        return self._replaced(_columns=columns, _layout=layout)

    def _estimates(self, mask: np.ndarray, method: Method) -> Any:
        from gmmjax.models.linear_fit import Sample, fit_one_set

        rows = self._standardized(method)
        sample = Sample(rows, self._long_run(method, rows), self._names, self.nobs, 1.0, 0, 0)
        return fit_one_set(sample, mask, method)
