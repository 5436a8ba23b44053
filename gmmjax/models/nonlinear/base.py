"""What the two nonlinear models share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, cast

import jax.numpy as jnp
import numpy as np

from gmmjax.choices.estimators import first_weight_of
from gmmjax.choices.method import Method
from gmmjax.choices.validation import name_tuple
from gmmjax.engine.arrays import Array, is_traced, namespace
from gmmjax.engine.covariance.layout import Layout
from gmmjax.engine.nonlinear.moments import Moments
from gmmjax.engine.nonlinear.pilot import FindPilot, pilot_on_host
from gmmjax.engine.nonlinear.problem import NonlinearProblem
from gmmjax.engine.nonlinear.steps import Steps
from gmmjax.engine.runtime.devices import run_once
from gmmjax.engine.solvers.levenberg import Bounds
from gmmjax.errors import InputError, Option, counted, quoted
from gmmjax.models.base import Estimates, Model, Names
from gmmjax.models.nonlinear.fit import fit_one_set, require_enough_moments
from gmmjax.models.nonlinear.function_data import UserData
from gmmjax.models.nonlinear.parameters import Structure, bounds_of, starting_values
from gmmjax.models.nonlinear.rows import FunctionRows, read_rows
from gmmjax.models.nonlinear.user_function import UserFunction
from gmmjax.models.source import Source


@dataclass(frozen=True)
class _Rows:
    fast_compile = True

    def __call__(self, moments: Moments, theta: Array) -> Array:
        return moments.rows(theta)


def _rows_on_host(moments: Moments, theta: Array) -> np.ndarray:
    padded, padding = moments.padded()
    return padding.removed(run_once(_Rows(), padded, theta), 1)


class NonlinearModel(Model):
    """A user's function of parameters and data, with or without instruments."""

    _arrays = ("_data", "_instruments", "_starts", "_bounds", "_layout")
    _function: UserFunction
    _data: tuple[Array, ...]
    _instruments: Array | None
    #: A column for each start.
    _starts: Array
    _bounds: Bounds | None
    #: The shape of what the function returns.
    _shape: tuple[int, int]
    _row_wise: bool
    _closes_over_tracers: bool

    def _read(
        self,
        function: Callable[[Any, Any], Any],
        data: Any,
        start: Any,
        starts: Any,
        bounds: Any,
        names: Any,
        **extras: Any,
    ) -> None:
        role = "residual" if "instruments" in extras else "moment"
        if not callable(function):
            raise InputError(f"{role}s must be a function of (theta, data), not {type(function).__name__}.")
        structure, source = Structure.of(start), UserData(data)
        self._starts = starting_values(structure, start, starts)
        self._bounds = bounds_of(structure, bounds, self._starts)
        unread = UserFunction(function, role, structure, (), source.packing)
        sample = read_rows(unread, source, self._starts[:, 0], extras)

        self._function, self._data, self._layout = sample.function, sample.data, sample.layout
        self._instruments = sample.instruments and sample.instruments.values
        self._shape = (*sample.trace.shape, 1)[:2]  # type: ignore[assignment]
        self._row_wise, self._closes_over_tracers = sample.row_wise, sample.trace.closes_over_tracers
        self._closed_gaps = sample.closed_gaps
        self._source = None if sample.labels is None else Source(sample.labels)
        self._names, self.notes = _names_of(sample, names, self._shape[1]), sample.notes
        require_enough_moments(len(self.moment_names), self.param_names)
        if self._shape[0] <= len(self.moment_names):
            raise InputError(
                f"There are {counted(self._shape[0], 'row')} for "
                f"{counted(len(self.moment_names), 'moment')}. GMM needs more rows than moments."
            )

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        present = self._layout.present
        return self._shape[0] if present is None else cast(int, present.sum())

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {counted(self._shape[0], 'row')}; parameters "
            f"{quoted(self.param_names)}; moments {quoted(self.moment_names)}>"
        )

    def _problem(self, method: Method) -> NonlinearProblem:
        long_run = self._covariance(method.cov)
        self._require_method(method)
        traced = self._closes_over_tracers or is_traced(self)
        xp, dtype = namespace(self), self._starts.dtype
        nobs = xp.asarray(self.nobs, dtype)
        moments = Moments(
            self._data, self._instruments, self._layout.present, nobs, self._function, *self._shape
        )
        if traced:
            pilot = FindPilot()((moments, self._bounds, self._starts))
            long_run = long_run.tuned(lambda: moments.rows(pilot.point.theta))
        else:
            pilot = pilot_on_host(moments, self._bounds, self._starts)
            long_run = long_run.tuned(lambda: _rows_on_host(moments, pilot.point.theta))
        moments = moments if method.homoskedastic or long_run.dependence else moments.with_products()
        first = self._first_covariance(moments, first_weight_of(method.estimator))
        return NonlinearProblem(
            Steps(moments, self._bounds, pilot, long_run, first, persistent=False),
            long_run.law.tabulated(moments.count),
            method,
        )

    def _require_method(self, method: Method) -> None:
        if method.is_liml:
            raise InputError(
                f"{method.estimator.label} is for linear models only. Its counterpart for a nonlinear model "
                "is ",
                Option("estimator", "cue"),
                ".",
            )
        if method.homoskedastic and self._instruments is None:
            raise InputError(
                Option("cov", "homoskedastic"),
                " needs residuals and instruments, and a MomentModel has only their products. Use ",
                Option("cov", "robust"),
                ", or write the model as a NonlinearIV.",
            )

    def _first_covariance(self, moments: Moments, weight: Any) -> Array:
        if weight == "2sls":
            return moments.default_first_covariance()
        k = moments.count
        if weight != "identity" and len(weight) != k:
            raise InputError(
                f"first_weight is {len(weight)} x {len(weight)}, but the model has {counted(k, 'moment')}. "
                "Give a row and a column for each, in the order of moment_names."
            )
        return (np.eye(k) if weight == "identity" else np.linalg.inv(weight)).astype(self._starts.dtype)

    def _fit_one_set(self, mask: np.ndarray, method: Method) -> Estimates:
        return fit_one_set(self._problem(method), self._names, mask)

    def _function_calls(self) -> list[tuple[Callable[..., Any], tuple[Any, ...]]]:
        return [(self._function, (jnp.asarray(self._starts)[:, 0], self._data))]

    def _resampled(self, rows: Array, layout: Layout) -> Self:
        if not self._row_wise:
            raise InputError(
                f"{self._function.title} cannot be used on resampled rows: it mixes rows, or reads a column "
                "from outside. Pass every column in data, and make lags there too."
            )
        xp = namespace(rows, self)
        data = tuple(xp.asarray(part)[rows] if part.ndim else part for part in self._data)
        instruments = self._instruments
        if instruments is not None:
            present = 1 if layout.present is None else layout.present[:, None]
            instruments = xp.asarray(instruments)[rows] * present
        shape = (len(rows), self._shape[1])
        model = self._replaced(_data=data, _instruments=instruments, _layout=layout, _shape=shape)
        model._source = self._source_on(rows, layout)
        return model


def _names_of(sample: FunctionRows, given: Any, count: int) -> Names:
    """With several equations, moment ``"e:z"`` is equation e's residual times instrument z."""
    prefix = "g" if sample.instruments is None else "eq"
    outputs = name_tuple(given) if given is not None else sample.trace.names
    outputs = outputs or tuple(f"{prefix}{i + 1}" for i in range(count))
    if len(outputs) != count:
        raise InputError(
            f"names has {counted(len(outputs), 'name')}, but the function returns "
            f"{counted(count, 'column')}. Give one name for each."
        )
    moments, groups = outputs, []
    if sample.instruments is not None:
        z = sample.instruments.names
        moments = z if count == 1 else tuple(f"{e}:{name}" for e in outputs for name in z)
        groups = [("instrument", name, tuple(range(j, len(moments), len(z)))) for j, name in enumerate(z)]
        groups += [("equation", e, tuple(range(i * len(z), (i + 1) * len(z)))) for i, e in enumerate(outputs)]
    params = sample.function.structure.names
    for labels in (outputs, moments, [name for _, name, _ in groups], params):
        if repeated := sorted({name for name in labels if labels.count(name) > 1}):
            raise InputError(
                f"Duplicate name: {quoted(repeated)}. Give each parameter, moment, equation and instrument "
                "its own."
            )
    return Names(moments, params, groups=tuple(groups), structure=sample.function.structure)
