"""A fit's tests and confidence sets that hold however weak the instruments are."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from gmmjax.choices.validation import probability
from gmmjax.errors import InputError
from gmmjax.inference.confidence_set import ConfidenceSet
from gmmjax.inference.hypothesis import HypothesisTest, UndefinedError
from gmmjax.inference.weak_iv import anderson_rubin, conditional, stock_wright
from gmmjax.inference.weak_iv.inversion import Intervals
from gmmjax.inference.weak_iv.null_values import null_values, param_name
from gmmjax.models.linear.model import LinearIV
from gmmjax.report.fit.diagnostics import Diagnostics


class WeakInstrumentInference(Diagnostics):
    """Part of ``Fit``. These tests use no estimate, so they are the same for every estimator."""

    def anderson_rubin_test(self, value: Any = 0.0) -> HypothesisTest:
        """Test the endogenous coefficients by whether the instruments explain ``y - X value``.

        The statistic is chi-square, or F with ``small_sample``. Under ``finite_sample`` it is that of
        :meth:`stock_wright_test`. It also rejects if an instrument is invalid.

        Parameters
        ----------
        value
            One number for every endogenous regressor, one for each, or a dict by name. When homoskedastic, a
            dict may leave some out; they are then unrestricted.
        """
        form = self._linear("anderson_rubin_test")
        return anderson_rubin.anderson_rubin_test(form, null_values(value, self._model._names, partial=True))

    def anderson_rubin_set(self, level: float = 0.95, *, param: str | None = None) -> ConfidenceSet:
        """The values that :meth:`anderson_rubin_test` accepts, found exactly.

        With several endogenous regressors it needs ``param``, to say which, and ``cov="homoskedastic"``.
        """
        form, name = self._linear("anderson_rubin_set"), param_name(param, self._model._names)
        j = form.regressors.index(name)
        return self._set(
            anderson_rubin.ANDERSON_RUBIN,
            lambda: anderson_rubin.anderson_rubin_intervals(form, j, level),
            level,
            j,
        )

    def lm_test(self, value: Any = 0.0) -> HypothesisTest:
        """Kleibergen's LM (K) test of all the endogenous coefficients. It needs ``cov="homoskedastic"``."""
        return conditional.lm_test(self._linear("lm_test"), null_values(value, self._model._names))

    def lm_set(self, level: float = 0.95) -> ConfidenceSet:
        """The values that :meth:`lm_test` accepts, for one regressor. It often has a second, far-off part."""
        form = self._linear("lm_set")
        return self._set(conditional.LM, lambda: conditional.lm_intervals(form, level), level)

    def clr_test(self, value: Any = 0.0) -> HypothesisTest:
        """Moreira's conditional likelihood ratio test, for one regressor and ``cov="homoskedastic"``."""
        return conditional.clr_test(self._linear("clr_test"), null_values(value, self._model._names))

    def clr_set(self, level: float = 0.95) -> ConfidenceSet:
        """The values that :meth:`clr_test` accepts. It always holds the LIML estimate."""
        form = self._linear("clr_set")
        return self._set(conditional.CLR, lambda: conditional.clr_intervals(form, level), level)

    def stock_wright_test(self, value: Any = 0.0) -> HypothesisTest:
        """Stock and Wright's S test of all the parameters but the controls, for any model.

        ``value`` is one number for every parameter, one for each, or a dict by name. For a nonlinear model
        it may also have the structure of ``start``.
        """
        if isinstance(self._model, LinearIV):
            return anderson_rubin.stock_wright_test(self._form, null_values(value, self._model._names))
        return stock_wright.stock_wright_test(self._model, self._mask, self._method, value)

    def stock_wright_set(
        self, level: float = 0.95, *, param: str | None = None, grid: Any = None
    ) -> ConfidenceSet:
        """The values of one parameter that :meth:`stock_wright_test` accepts, for some value of the others.

        Parameters
        ----------
        level
            The coverage; with several parameters, a lower bound on it.
        param
            The parameter, if there are several.
        grid
            As for :meth:`stock_wright_grid`. The set's ends are then the outermost accepted points. A linear
            model with one endogenous regressor needs no grid, and gets the exact set.
        """
        name = param_name(param, self._model._names)
        if grid is not None:
            points = stock_wright.stock_wright_grid(self._model, self._mask, self._method, grid, level)
            intervals = stock_wright.projection(points, name)
            return ConfidenceSet(intervals, level=level, param=name, test=stock_wright.STOCK_WRIGHT)
        if not isinstance(self._model, LinearIV) or self._form.p > 1:
            raise InputError(
                f"This model's S set needs values to try for each parameter, as in grid={{{name!r}: "
                "np.linspace(0, 1, 101), ...}."
            )
        return self._set(
            stock_wright.STOCK_WRIGHT, lambda: anderson_rubin.stock_wright_intervals(self._form, level), level
        )

    def stock_wright_grid(self, grid: Any, *, level: float = 0.95) -> pd.DataFrame:
        """The joint S set: a row for each point, with the parameters, ``stat``, ``pval`` and ``inside``.

        ``grid`` is a dict of values by parameter, whose product is taken, or a frame or array of points. A
        warning says if the set reaches the grid's edge.
        """
        return stock_wright.stock_wright_grid(self._model, self._mask, self._method, grid, level)

    def _set(self, test: str, invert: Callable[[], Intervals], level: float, j: int = 0) -> ConfidenceSet:
        probability("level", level)
        try:
            found = invert()
        except UndefinedError as reason:
            raise InputError(f"The {test} set is undefined: ", reason, ".") from None
        origin, unit = self._form.origin[j], self._form.unit[j]
        intervals = [(origin + unit * lower, origin + unit * upper) for lower, upper in found]
        return ConfidenceSet(intervals, level=level, param=self._form.regressors[j], test=test)
