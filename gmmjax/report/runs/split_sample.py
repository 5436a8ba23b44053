"""A selection on one part of the sample, with inference from the other."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gmmjax.choices.validation import probability
from gmmjax.engine.arrays import chi2_quantile, chi2_sf
from gmmjax.errors import InputError, counted
from gmmjax.inference.confidence_set import ConfidenceSet
from gmmjax.inference.hypothesis import HypothesisTest, chi2_test
from gmmjax.inference.resampling.bootstrap import dependence_note
from gmmjax.inference.resampling.splitting import Split, held_out_method
from gmmjax.inference.weak_iv.anderson_rubin import ANDERSON_RUBIN
from gmmjax.inference.weak_iv.stock_wright import STOCK_WRIGHT
from gmmjax.models.base import Model
from gmmjax.models.linear.model import LinearIV
from gmmjax.report.fit.result import Fit
from gmmjax.report.selection.brief import Brief
from gmmjax.report.selection.result import Selection
from gmmjax.report.selection.verdicts import IGNORES_SELECTION
from gmmjax.report.summary import Result, Summary, Table

_HOLDS = (
    "The test and its set allow for the selection and for weak instruments, if the selected moments are "
    "valid. The ordinary intervals allow for the selection alone."
)
_ONE_SPLIT = "Another seed gives another answer. Fix it in advance: choosing among splits is a selection too."
_NEEDS_GRID = "For confidence sets, give values to try: summary(grid=...) or conf_set(grid=...) in Python."
_OR_HOMOSKEDASTIC = " Under a homoskedastic covariance they are exact, and need none."
_EMPTY = "An empty set rejects every value, which suggests that a selected moment is invalid."


@dataclass(frozen=True, repr=False, eq=False)
class SplitSampleFit(Result):
    """What :func:`split_sample` returns.

    Attributes
    ----------
    selected
        The chosen moments.
    selection
        The :class:`Selection` on the selection part.
    fit
        Their :class:`Fit` on the held-out part.
    selection_rows, held_out_rows
        Each part's positions among the model's rows in use, from 0.
    by, seed
        How the sample was split.
    notes
        The warnings that the summary prints.
    """

    selected: tuple[str, ...]
    selection: Selection
    fit: Fit
    selection_rows: np.ndarray
    held_out_rows: np.ndarray
    by: str
    seed: int
    notes: tuple[str, ...]
    #: The held-out fit under the test's method. The test reads no estimate, so these are not made again.
    _tested: Fit
    _left_out: int

    @classmethod
    def _of(cls, model: Model, split: Split, seed: int, selection: Selection, fit: Fit) -> "SplitSampleFit":
        cov = fit._method.cov
        notes = (
            *model.notes,
            *(note for note in selection.notes if note != IGNORES_SELECTION),
            *fit.notes,
            dependence_note(split.by, cov),
            _HOLDS,
            _ONE_SPLIT * (split.by != "time"),
        )
        first, second = split.rows
        return cls(
            selected=selection.selected,
            selection=selection,
            fit=fit,
            selection_rows=first,
            held_out_rows=second,
            by=split.by,
            seed=seed,
            notes=tuple(dict.fromkeys(filter(None, notes))),
            _tested=replace(fit, _method=held_out_method(cov)),
            _left_out=model.nobs - len(first) - len(second),
        )

    def test(self, value: Any = 0.0) -> HypothesisTest:
        """Test a value of the parameters, without controls, on the held-out part.

        ``value`` is one number for every parameter, one for each, or a dict by name.
        """
        if self._is_classical:
            return self._tested.anderson_rubin_test(value)
        test = self._tested.stock_wright_test(value)
        if np.isnan(test.stat) or self._shrinkage == 1:
            return replace(test, name=self._test_name)
        return chi2_test(self._test_name, test.stat * self._shrinkage, test.df, test.null)

    def conf_set(self, level: float = 0.95, *, param: str | None = None, grid: Any = None) -> ConfidenceSet:
        """The values of one parameter that :meth:`test` accepts.

        Parameters
        ----------
        level
            The coverage; with several parameters, a lower bound on it.
        param
            The parameter, if there are several.
        grid
            The values to try, as for :meth:`Fit.stock_wright_set`. A nonlinear model needs them, and so does
            a linear one with several endogenous regressors unless it is homoskedastic.
        """
        if grid is not None and self._is_exact:
            raise InputError("This model's set is found exactly. Leave grid out.")
        if self._is_classical:
            return self._tested.anderson_rubin_set(level, param=param)
        df = len(self.selected)
        unshrunk = 1 - chi2_sf(chi2_quantile(probability("level", level), df) / self._shrinkage, df)
        found = self._tested.stock_wright_set(float(unshrunk), param=param, grid=grid)
        return replace(found, level=level, test=self._test_name)

    def to_frame(self, level: float = 0.95, *, grid: Any = None) -> pd.DataFrame:
        """A row for each parameter but the controls: the held-out ``estimate``, ``std_error`` and set.

        ``lower`` and ``upper`` are the set's outermost ends, and ``set`` is its text; a set need not be an
        interval. These columns are absent where the sets need a ``grid`` and have none.
        """
        frame = self.fit.to_frame().loc[list(self.fit._model._names.params), ["estimate", "std_error"]]
        if not (sets := self._sets(level, grid)):
            return frame
        columns = {"lower": "lower", "upper": "upper", "shape": "shape", "set": "_outcome"}
        return frame.assign(**{name: [getattr(s, field) for s in sets] for name, field in columns.items()})

    def summary(self, level: float = 0.95, *, grid: Any = None) -> Summary:
        """The split, the chosen set, and the held-out test, confidence sets and estimates."""
        sets, test, method = self._sets(level, grid), self.test(), self.fit._method
        facts = {
            "Selected": Brief.of(self.selection._model._names).of_set(self.selected),
            "Proven best": self.selection._proof,
            "Estimator": method.estimator.label,
            "Covariance": method.cov.label,
            "Split": f"by {self.by}"
            + f", leaving out {counted(self._left_out, 'row')}" * bool(self._left_out),
            "Seed": None if self.by == "time" else self.seed,
            "Selected on": self._size(self.selection.fit),
            "Held out": self._size(self.fit),
            f"{test.name} test of 0": test._outcome,
        }
        facts |= {f"{100 * level:g}% set for {found.param}": found._outcome for found in sets}
        tables: list[Table] = [
            replace(self.fit._table(level), title="Ordinary estimates on the held-out part"),
            *self.fit._direct_tables(level),
        ]
        advice = "" if sets else _NEEDS_GRID + _OR_HOMOSKEDASTIC * self._is_linear
        notes = [_EMPTY * any(found.is_empty for found in sets), advice, *self.notes]
        return Summary._of(
            f"Split-sample inference after {self.selection._criterion.label}", facts, tables, notes
        )

    @property
    def _is_linear(self) -> bool:
        return isinstance(self.fit._model, LinearIV)

    @property
    def _is_classical(self) -> bool:
        return self._is_linear and self.fit._method.homoskedastic

    @property
    def _test_name(self) -> str:
        return ANDERSON_RUBIN if self._is_linear else STOCK_WRIGHT

    @property
    def _shrinkage(self) -> float:
        """The share of the degrees of freedom that the controls leave, for an asymptotic test."""
        model = self.fit._model
        long_run = model._covariance(self.fit._method.cov)
        return (
            float(long_run.held_out_nobs(len(model._names.controls)) / long_run.divisor)
            if self._is_linear
            else 1
        )

    @property
    def _is_exact(self) -> bool:
        """Whether the sets can be found without a grid."""
        return self._is_classical or (self._is_linear and len(self.fit._model._names.params) == 1)

    def _sets(self, level: float, grid: Any) -> list[ConfidenceSet]:
        names = self.fit._model._names.params if self._is_exact or grid is not None else ()
        return [self.conf_set(level, param=name, grid=grid) for name in names]

    def _size(self, fit: Fit) -> str:
        clusters = f" in {counted(fit._model._layout.n_clusters, fit._model._cluster_noun)}"
        return counted(fit.nobs, "row") + clusters * (self.by == "clusters")
