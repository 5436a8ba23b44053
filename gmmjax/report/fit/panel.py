"""The fit of a dynamic panel, with the tests that xtabond2 prints."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gmmjax.choices.validation import name_tuple, probability, whole_number
from gmmjax.engine.subsets.space import mask_of
from gmmjax.errors import InputError, quoted
from gmmjax.inference.diagnostics import panel
from gmmjax.inference.hypothesis import HypothesisTest
from gmmjax.models.panel.fit import SetOfPanel
from gmmjax.models.panel.model import DynamicPanel
from gmmjax.models.panel.names import groups_of
from gmmjax.models.panel.specification import Options
from gmmjax.report.fit.result import Fit
from gmmjax.report.summary import Summary, Table

_LEVEL = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class PanelFit(Fit):
    """The :class:`Fit` of a :class:`DynamicPanel`. ``j_stat`` is Hansen's test, also after one step."""

    _model: DynamicPanel

    @property
    def nobs(self) -> int:
        """The rows in levels in system GMM, and otherwise the transformed rows."""
        return int(self._model._sample.observations.sum())

    @property
    def n_units(self) -> int:
        """The number of units."""
        return int(self._model.nobs)

    @property
    def n_instruments(self) -> int:
        """The number of instruments, with those of the intercept and the time effects."""
        return len(self.moments) + len(self._model._names.controls)

    @property
    def specification(self) -> Options | None:
        """The arguments of :class:`DynamicPanel` that give this fit; ``None`` if no arguments do."""
        return self._model.specification_of(self.moments)

    @property
    def sargan(self) -> HypothesisTest:
        """Sargan's test, from the first step. It assumes homoskedastic errors."""
        return panel.sargan(self._one_set)

    def ar_test(self, order: int = 2) -> HypothesisTest:
        """Arellano and Bond's test for autocorrelation of this order in the differenced errors.

        Differencing makes order 1 negative. Order 2 means that the errors themselves are correlated, and so
        that the second lag is no valid instrument.
        """
        return panel.serial_correlation(self._one_set, whole_number("order", order))

    def c_stat(self, variables: str | Iterable[str] | None = None) -> HypothesisTest:
        """The difference-in-Hansen test of some moments, given the others and under the S of them all.

        Parameters
        ----------
        variables
            Moments of this fit, or groups such as ``"gmm(w)"``, ``"levels(w)"`` and ``"iv(k)"``. By default
            ``"levels"``, which is all the moments that system GMM adds.
        """
        given, names = name_tuple("levels" if variables is None else variables), self._model._names
        groups, tested = groups_of(names.instruments), np.zeros_like(self._mask)
        for name in given:
            members = groups[name] if name in groups else mask_of(names.positions([name]), len(tested))
            if not (members & self._mask).any():
                raise InputError(f"This fit does not use {name!r}. Its groups are {quoted(self._groups)}.")
            tested |= members
        return panel.excluding_and_difference(self._one_set, tested, ", ".join(given))[1]

    @property
    def difference_in_hansen(self) -> pd.DataFrame:
        """A row for each group of instruments: J without it, and the difference that it makes.

        The columns are ``excluding`` and ``difference``, each followed by its ``_df`` and ``_pval``. They are
        NaN where the other instruments do not identify the model.
        """
        rows = {}
        for name, members in self._groups.items():
            tests = panel.excluding_and_difference(self._one_set, members, name)
            rows[name] = [value for test in tests for value in (test.stat, test.df, test.pval)]
        columns = [f"{test}{part}" for test in ("excluding", "difference") for part in ("", "_df", "_pval")]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("group")

    def summary(self, level: float = 0.95) -> Summary:
        """The specification, the estimates with their intervals, and the tests of the specification."""
        tables = [self._table(level), *self._test_tables()]
        return Summary._of(
            self._title, self._setting() | self._width(level), tables, [*self.notes, *self._verdicts()]
        )

    def diagnostics(self, level: float = 0.95) -> Summary:
        """The tests of the specification."""
        probability("level", level)
        title = f"Diagnostics for {self._model._names.dependent}"
        return Summary._of(title, self._setting(), self._test_tables(), [*self._verdicts(), *self.notes])

    @cached_property
    def _one_set(self) -> SetOfPanel:
        return self._model._one_set(self._mask, self._method)

    @cached_property
    def _groups(self) -> dict[str, np.ndarray]:
        """The groups that this fit uses. One that repeats an earlier one is left out."""
        distinct: dict[bytes, tuple[str, np.ndarray]] = {}
        for name, members in groups_of(self._model._names.instruments).items():
            if (used := members & self._mask).any():
                distinct.setdefault(used.tobytes(), (name, used))
        return dict(distinct.values())

    @cached_property
    def _tests(self) -> list[HypothesisTest]:
        hansen = [] if self._method.homoskedastic else [self.j_stat]
        return [self.ar_test(1), self.ar_test(2), self.sargan, *hansen]

    @property
    def _title(self) -> str:
        names = self._model._names
        kind = "System" if names.specification.system else "Difference"
        return f"{kind} GMM estimates for {names.dependent}"

    @property
    def _moments_label(self) -> str:
        return "Instruments"

    def _setting(self) -> dict[str, object]:
        corrected = ", with Windmeijer's errors" * (
            self._method.cov_form == "windmeijer" and not self._method.homoskedastic
        )
        facts = self._model._setting(self._method.cov) | {"Covariance": self._cov_label}
        return {
            "Estimator": self._method.estimator.label + corrected,
            **{name: value for name, value in facts.items() if name != "Dependent variable"},
            "Instruments": self.n_instruments,
            "Specification": self._described,
        }

    @property
    def _described(self) -> str | tuple[str, ...]:
        return self.moments if (found := self.specification) is None else repr(found)

    def _table(self, level: float = 0.95) -> Table:
        """With the regressors above the time effects."""
        names = self._model._names
        return Table(super()._table(level).frame.loc[[*names.params, *names.controls]])

    def _test_tables(self) -> list[Table]:
        rows = [(test.stat, test.distribution, test.pval) for test in self._tests]
        tests = pd.DataFrame(rows, [test.name for test in self._tests], ["statistic", "law", "p-value"])
        groups = self.difference_in_hansen.dropna(subset="difference").rename_axis(None)
        groups = groups.set_axis(["J without", "df", "p-value", "difference", "df", "p-value"], axis=1)
        kind = "Sargan" if self._method.homoskedastic else "Hansen"
        return [Table(tests, "Tests"), *[Table(groups, f"Difference-in-{kind} tests")] * bool(len(groups))]

    def _verdicts(self) -> list[str]:
        notes = [f"{test.name}: undefined ({test.reason})." for test in self._tests if test.reason]
        names = self._model._names
        second_lag = 2 in names.lags_of(names.dependent, self._mask)
        if second_lag and self._tests[1].pval < _LEVEL:
            notes.append(
                "The AR(2) test finds the errors serially correlated, which makes the second lag of "
                f"{names.dependent} invalid. Start its instruments at lag 3, or add a lag to the model."
            )
        return notes
