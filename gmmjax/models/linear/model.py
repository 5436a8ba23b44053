"""The linear instrumental-variables model."""

import sys
from dataclasses import replace
from typing import Any, Self, cast

import jax
import numpy as np
import pandas as pd

from gmmjax.choices.covariances import HAC, Covariance
from gmmjax.choices.estimators import first_weight_of
from gmmjax.choices.method import Method
from gmmjax.choices.validation import one_of
from gmmjax.engine.algebra.streamed import is_large
from gmmjax.engine.arrays import Array, is_traced, namespace
from gmmjax.engine.averaging.controls import all_averaged
from gmmjax.engine.covariance.base import LongRun
from gmmjax.engine.covariance.layout import Layout
from gmmjax.engine.covariance.repeated import Repeated
from gmmjax.engine.linear.dual.problem import DualProblem
from gmmjax.engine.linear.dual.rows import dual_rows
from gmmjax.engine.linear.standardize import (
    Columns,
    Standardized,
    blocks_of,
    first_step_covariance,
    pilot_moments,
    standardize,
    standardize_streamed,
)
from gmmjax.engine.linear.weighted import LinearProblem
from gmmjax.engine.problem import Problem
from gmmjax.errors import InputError, counted
from gmmjax.models.base import Estimates, Model
from gmmjax.models.inputs.absorb import degrees_of_freedom, nested_degrees
from gmmjax.models.inputs.collinearity import triangle_of
from gmmjax.models.inputs.effects import Effects
from gmmjax.models.linear import data as linear_data
from gmmjax.models.linear.cells import cells_of, condensed
from gmmjax.models.linear.checks import check_rank, require_enough_instruments
from gmmjax.models.linear.fit import FitInputs, fit_one_set, is_perfect_fit
from gmmjax.models.linear.long_regression import (
    LEFT_OUT,
    long_columns,
    long_method,
    long_names,
    require_independent,
    require_room,
)
from gmmjax.models.source import Source

_AS_CONTROLS = ("Left out", "kept as controls")


class LinearIV(Model):
    """``y = exog @ gamma + endog @ theta + u``, with ``instruments`` as the candidate moments.

    Inputs may be NumPy or JAX arrays, or pandas or Polars objects, and are copied. Rows with a missing value
    are dropped once, so that every set uses the same rows; ``notes`` says how many.

    Parameters
    ----------
    y
        The dependent variable, shape (n,).
    endog
        The endogenous regressors, shape (n,) or (n, p). Without names of their own they are x1, x2, ...
    instruments
        The candidate instruments, shape (n,) or (n, k), without the controls; z1, z2, ...
    exog
        The controls, shape (n, m), which every set holds; w1, w2, ... No intercept is added.
    weights
        Observation weights w, shape (n,). Each row is multiplied by sqrt(w / mean w).
    absorb
        The labels of fixed effects to take out without dummies: shape (n,) or (n, q), or a list of columns.
        Singletons, the rows that are alone in a level, are dropped.
    clusters
        Each row's cluster, for ``cov="cluster"``; two columns for two-way clustering.
    unit
        Each row's unit in a panel. A period of ``time`` may then have a row for each unit.
    time
        Each row's period or date, for ``cov="hac"``. Rows may be in any order, and gaps count as lags.
    left_out
        What becomes of an instrument outside the set. ``"dropped"`` takes it out of the model. ``"controls"``
        makes it a control, which allows it a direct effect on y.

    Attributes
    ----------
    y, endog, instruments, exog
        Read-only arrays of the rows in use, already weighted and with absorbed effects taken out.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> z = rng.normal(size=(100, 3))
    >>> x = z.sum(axis=1) + rng.normal(size=100)
    >>> LinearIV(2 * x + rng.normal(size=100), x, z)
    LinearIV(y ~ 0 + [x1 ~ z1 + z2 + z3], 100 rows)
    """

    # In slots, so that neither a copy with other columns nor a pytree carries them.
    __slots__ = ("_cells", "_streamed")
    _cells: np.ndarray | None
    #: The standardised columns of large data, which cost a pass over the rows.
    _streamed: Standardized
    _arrays = ("_columns", "_layout", "_effects")
    #: Already weighted, and with absorbed effects taken out.
    _columns: Columns
    _effects: Effects | None = None
    #: Whether a row stands for ``layout.present`` observations, as ``cells.condensed`` makes them.
    _is_condensed: bool = False

    def __init__(
        self,
        y: Any,
        endog: Any,
        instruments: Any,
        exog: Any = None,
        *,
        weights: Any = None,
        absorb: Any = None,
        clusters: Any = None,
        unit: Any = None,
        time: Any = None,
        left_out: str = "dropped",
    ) -> None:
        arrays = {"y": y, "endog": endog, "instruments": instruments, "exog": exog}
        options = {"weights": weights, "absorb": absorb, "clusters": clusters, "unit": unit, "time": time}
        self._hold(linear_data.from_arrays(arrays, options))
        self._leave_out(left_out)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        absorb: Any = None,
        clusters: Any = None,
        unit: Any = None,
        time: Any = None,
        left_out: str = "dropped",
    ) -> Self:
        """Build the model from ``"y ~ controls + [endogenous ~ instruments]"``.

        Parameters
        ----------
        formula
            There is an ``Intercept`` unless it says ``0 +`` or ``- 1``, or effects are absorbed. Terms take
            ``np.log(x)``, ``I(x**2)``, ``C(group)``, ``a:b``, ``lag(x)``, ``diff(x)`` and your own functions;
            any name can go in backticks. The formula runs as Python code, and the data never do.
        data
            A pandas or Polars frame, or a dict of columns.
        weights, absorb, clusters, unit, time
            As for the class, or column names; ``absorb`` and ``clusters`` also take a list of names. For
            those two and ``unit``, ``"state:year"`` stands for each combination of the two.
        left_out
            As for the class.

        Examples
        --------
        >>> import gmmjax as gj
        >>> LinearIV.from_formula("lwage ~ exper + [educ ~ nearc4 + fatheduc]", gj.load_data("card"))
        LinearIV(lwage ~ Intercept + exper + [educ ~ nearc4 + fatheduc], 2,320 rows)
        Dropped 690 of 3,010 rows with missing values (fatheduc: 690).
        """
        from gmmjax.models.formula.factors import caller_names

        context = caller_names(sys._getframe(1))
        options = {"weights": weights, "absorb": absorb, "clusters": clusters, "unit": unit, "time": time}
        model = object.__new__(cls)
        model._hold(linear_data.from_formula(formula, data, options, context))
        model._leave_out(left_out)
        return model

    def _hold(self, data: linear_data.LinearData) -> None:
        self._columns, self._layout, self._effects = data.columns, data.layout, data.effects
        self._names, self.notes = data.names, data.notes
        self._n_absorbed, self._n_nested, self._facts = data.n_absorbed, data.n_nested, data.facts
        self._closed_gaps, self._source = data.closed_gaps, data.source

    def _leave_out(self, left_out: str) -> None:
        one_of("value of left_out", left_out, LEFT_OUT)
        if left_out == "controls":
            self._left_out, self._facts = left_out, (*self._facts, _AS_CONTROLS)
            if not is_traced(self.nobs):
                require_room(self._names, int(self.nobs), self._n_absorbed)
            if namespace(self) is np:
                require_independent(self._columns, self._names)

    @property
    def y(self) -> Array:
        """The dependent variable, shape (n,)."""
        return _read_only(self._columns.y)

    @property
    def endog(self) -> Array:
        """The endogenous regressors, shape (n, p)."""
        return _read_only(self._columns.x)

    @property
    def instruments(self) -> Array:
        """The candidate instruments, shape (n, k), in the order of ``moment_names``."""
        return _read_only(self._columns.z)

    @property
    def exog(self) -> Array:
        """The controls, shape (n, m)."""
        return _read_only(self._columns.controls)

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        present = self._layout.present
        return len(self._columns.y) if present is None else cast(int, present.sum())

    def __repr__(self) -> str:
        names = self._names
        formula = (
            f"{names.dependent} ~ {_sum(names.controls)} + [{_sum(names.params)} ~ {_sum(names.moments)}]"
        )
        parts = [formula, *([] if is_traced(self.nobs) else [counted(int(self.nobs), "row")])]
        parts += [f"{name.lower()}: {value}" for name, value in self._facts]
        if self._layout.n_clusters and self._layout.counted:
            second = self._layout.second_way
            parts.append(counted(self._layout.n_clusters, "cluster"))
            parts[-1] += f" by {second[0].n_clusters:,}" if second else ""
        return "\n".join([f"LinearIV({', '.join(parts)})", *self.notes])

    def _user_rows(self) -> Source | None:
        source = super()._user_rows()
        is_plain = (
            self._effects is None and "Weights" not in dict(self._facts) and self._layout.present is None
        )
        if source is None and is_plain:
            return Source(pd.RangeIndex(int(self.nobs)), np.asarray(self.y, float), np.ones(int(self.nobs)))
        return source

    def _for_ols(self) -> "LinearIV":
        model = self._with_own_instruments()
        model._names = replace(self._names, moments=self._names.params, groups=())
        model._left_out, model._facts = "dropped", tuple(fact for fact in self._facts if fact != _AS_CONTROLS)
        return model

    def _with_own_instruments(self) -> "LinearIV":
        return self._replaced(_columns=self._columns._replace(z=self._columns.x))

    def _condensed(self, method: Method, by_regressors: bool = False) -> "LinearIV":
        """The model on fewer rows that give the same statistics under this method, if there are such."""
        if type(self) is not LinearIV or namespace(self) is not np or self._layout.present is not None:
            return self
        if not hasattr(self, "_cells"):
            self._cells = cells_of(self._columns)
        if self._cells is None:
            return self
        dependence = self._covariance(method.cov).dependence
        found = condensed(self._columns, self._layout, self._cells, dependence, by_regressors)
        if found is None:
            return self
        return self._replaced(_columns=found[0], _layout=found[1], _effects=None, _is_condensed=True)

    def _covariance(self, cov: Covariance) -> LongRun:
        long_run = super()._covariance(cov)
        return Repeated(**vars(long_run)) if self._is_condensed and type(long_run) is LongRun else long_run

    def _standardized(self, method: Method) -> Standardized:
        columns = self._columns
        width = 1 + sum(block.shape[1] for block in columns[1:])
        if namespace(self) is not np or not is_large(len(columns.y), width):
            return standardize(columns, self.nobs)
        if not hasattr(self, "_streamed"):
            self._streamed = standardize_streamed(columns, triangle_of(*blocks_of(columns)), self.nobs)
        return self._streamed

    def _long_run(self, method: Method, rows: Standardized) -> LongRun:
        """The S operator that every set shares; an automatic bandwidth comes from all the instruments."""
        return self._covariance(method.cov).tuned(lambda: pilot_moments(rows))

    def _first_covariance(self, method: Method, rows: Standardized) -> Array | None:
        """The inverse of the first-step weight, or ``None`` for 2SLS. A subclass may have one of its own."""
        weight, m, k = first_weight_of(method.estimator), len(self._names.controls), len(self.moment_names)
        if not isinstance(weight, str) and len(weight) != m + k:
            raise InputError(
                f"first_weight is {len(weight)} x {len(weight)}, but must be {m + k} x {m + k}: "
                f"{counted(m, 'control')} and then all {counted(k, 'instrument')}."
            )
        return None if method.starts_from_2sls else first_step_covariance(rows, weight)

    def _problem(self, method: Method) -> LinearProblem:
        model = self._condensed(method)
        rows, kind = model._standardized(method), LinearProblem
        long_run = model._long_run(method, rows)
        if self._left_out == "controls":
            rows, kind = dual_rows(rows, self.nobs), DualProblem
        return kind.of(rows, method, long_run, model._first_covariance(method, rows))

    def _with_controls(self, problem: Problem, means: np.ndarray) -> np.ndarray:
        if len(self._names.controls) == problem.n_retained:
            return means
        model = self._condensed(problem.method)
        rows = model._standardized(problem.method)
        return all_averaged(cast(LinearProblem, problem), rows, model._long_run(problem.method, rows), means)

    def _to_instruments(self, method: Method) -> Array:
        return self._standardized(method).to_instruments

    def _on_set(self, mask: np.ndarray, method: Method) -> tuple[Model, np.ndarray, Method]:
        if self._left_out == "dropped":
            return self, mask, method
        model, names = on_host(self), self._names
        require_enough_instruments(int(mask.sum()), names.params)
        if model._covariance(method.cov).needs_pilot:
            shared = float(model._long_run(method, model._standardized(method)).bandwidth)
            method = replace(method, cov=replace(cast(HAC, method.cov), bandwidth=shared))
        long = model._replaced(
            _columns=long_columns(model._columns, mask),
            _names=long_names(names, mask),
            _left_out="dropped",
            _direct=names.of_mask(~mask),
            _facts=tuple(fact for fact in self._facts if fact != _AS_CONTROLS),
        )
        check_rank(long._columns, long._names)
        return long, mask[mask], long_method(method, mask, len(names.controls))

    def _fit_inputs(self, method: Method, by_regressors: bool = False) -> FitInputs:
        """What the host's fit of any set starts from. ``by_regressors``: X may become an instrument."""
        model = self._condensed(method, by_regressors)
        rows = model._standardized(method)
        perfect_fit = is_perfect_fit(self._columns, rows, self.nobs)
        first = model._first_covariance(method, rows)
        return FitInputs(rows, model._long_run(method, rows), self._names, perfect_fit, first)

    def _fits_perfectly(self, method: Method) -> bool:
        return is_perfect_fit(self._columns, self._condensed(method)._standardized(method), self.nobs)

    def _fit_one_set(self, mask: np.ndarray, method: Method) -> Estimates:
        return fit_one_set(on_host(self)._fit_inputs(method), mask, method)

    def _resampled(self, rows: Array, layout: Layout) -> Self:
        xp = namespace(rows, layout.present, self._columns)
        present = np.ones(len(rows)) if layout.present is None else layout.present
        values = xp.column_stack(self._columns)[rows] * present[:, None]
        model = self._replaced(_layout=layout)
        model._source = self._source_on(rows, layout)
        if self._effects is not None:
            # Means taken over the whole sample would carry the other rows into these.
            model._effects = self._effects.on_rows(rows, present)
            values = model._effects.removed_from(values)
            if namespace(self._effects.codes, rows, layout) is np:
                codes = replace(self._effects, scale=np.ones(len(self.y))).on_rows(rows, present).in_use()
                clusters = None if layout.clusters is None else layout.clusters[present > 0]
                model._n_absorbed = degrees_of_freedom(codes)[0]
                model._n_nested = nested_degrees(codes, clusters, model._n_absorbed)
        model._columns = linear_data.split_columns(values, self._names)
        return model


def on_host(model: LinearIV) -> LinearIV:
    """A plain model of NumPy arrays, from one that JAX made, such as a draw of ``GaussianIV``."""
    if namespace(model) is np:
        return model
    plain = object.__new__(LinearIV)
    vars(plain).update({name: value for name, value in vars(model).items() if hasattr(LinearIV, name)})
    plain._columns = Columns(*(np.asarray(part, dtype=float) for part in model._columns))
    plain._source = getattr(model, "_source", None)
    plain._names, plain._layout = model._names, jax.device_get(model._layout)
    return plain


def _read_only(array: Array) -> Array:
    if isinstance(array, np.ndarray):
        array = array.view()
        array.flags.writeable = False
    return array


def _sum(names: tuple[str, ...]) -> str:
    shown = names if len(names) <= 8 else (*names[:6], f"... ({len(names) - 6:,} more)")
    return " + ".join(shown) or "0"
