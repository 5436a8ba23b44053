"""A fit on the user's own rows: residuals, fitted values, predictions and R-squared."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gmmjax.errors import InputError, Option, counted, quoted
from gmmjax.models.inputs import columns as read
from gmmjax.models.linear.model import LinearIV, on_host
from gmmjax.models.nonlinear.models import NonlinearIV
from gmmjax.models.source import Source
from gmmjax.report.fit.coefficients import Coefficients


class Residuals(Coefficients):
    """Part of ``Fit``. Figures are in the units of y, and absorbed effects count as their dummies would."""

    @property
    def rows_used(self) -> pd.Index:
        """The data's index for the rows in use; their positions if the data had no index."""
        return self._source("rows_used").labels.copy()

    @property
    def resids(self) -> pd.Series | pd.DataFrame:
        """y less :attr:`fitted_values`, or a :class:`NonlinearIV`'s residuals, in a frame if several."""
        if isinstance(self._model, NonlinearIV):
            values = self._model._residuals(self._estimates.params)
            if values.shape[1] == 1:
                return pd.Series(values[:, 0], self.rows_used, name="residual")
            equations = [name for kind, name, _ in self._model._names.groups if kind == "equation"]
            return pd.DataFrame(values, self.rows_used, equations)
        model, source = self._linear_rows("resids")
        return pd.Series(self._weighted_residuals(model) / source.scale, source.labels, name="residual")

    @property
    def fitted_values(self) -> pd.Series:
        """The regressors times their coefficients, plus any absorbed effects."""
        return (self._linear_rows("fitted_values")[1].y - self.resids).rename("fitted")

    @property
    def rsquared(self) -> float:
        """1 - RSS / TSS, both weighted. TSS is about the mean if the model spans a constant, else about 0.

        With instruments it may be negative, and says nothing of the model's validity.
        """
        model, source = self._linear_rows("rsquared")
        constant = np.asarray(source.scale)
        y = source.y * constant
        if model._n_absorbed or _spans(np.column_stack([model.exog, model.endog]), constant):
            y = y - constant * (constant @ y) / (constant @ constant)
        residuals = self._weighted_residuals(model)
        return float(1 - residuals @ residuals / (y @ y)) if np.ptp(np.asarray(source.y)) else np.nan

    def predict(self, data: Any = None) -> pd.Series:
        """The regressors times their coefficients, for each row of ``data``; NaN where one is missing.

        Parameters
        ----------
        data
            For a model from a formula, a frame with the columns that its regressors read. For one from
            arrays, a frame with a column for each of ``params``, or an array in that order. By default the
            model's own rows, which gives :attr:`fitted_values`. ``C()``, ``center`` and splines keep the
            model's levels, means and knots; any other function that mixes rows is worked out afresh.
        """
        model, source = self._linear_rows("predict")
        if data is None:
            return self.fitted_values
        if model._n_absorbed:
            raise InputError(
                "predict needs every coefficient, and ",
                Option("absorb"),
                " estimates none for its effects. Write them as C(...) in the formula, or use fitted_values "
                "for the model's own rows.",
            )
        names = model.param_names
        if isinstance(data, Mapping | str) or hasattr(data, "columns") or source.regressors:
            frame = read.as_frame(data)
            values, index = _by_name(frame, names, source, model._direct or ()), frame.index
        else:
            values, index = np.asarray(read.as_block(data, "data", "").values), None
            if values.shape[1] != len(names):
                raise InputError(
                    f"data has {counted(values.shape[1], 'column')}, but needs one for each of "
                    f"{quoted(names)}."
                )
        return pd.Series(values @ self._estimates.params, index, name="fitted")

    def _weighted_residuals(self, model: LinearIV) -> np.ndarray:
        controls, slopes = np.split(self._estimates.params, [len(model._names.controls)])
        return np.asarray(model.y - model.exog @ controls - model.endog @ slopes)

    def _source(self, name: str) -> Source:
        if (source := self._model._user_rows()) is None:
            raise InputError(
                f"{name} needs the rows of the data, which this {type(self._model).__name__} does not keep. "
                "It is for a LinearIV or a nonlinear model built from real data."
            )
        return source

    def _linear_rows(self, name: str) -> tuple[LinearIV, Source]:
        if not isinstance(self._model, LinearIV):
            also = " or a NonlinearIV" * (name == "resids")
            raise InputError(f"{name} is for a LinearIV{also}, not a {type(self._model).__name__}.")
        return on_host(self._model), self._source(name)


def _spans(columns: np.ndarray, constant: np.ndarray) -> bool:
    unit = columns / np.linalg.norm(columns, axis=0)
    left = constant - unit @ np.linalg.lstsq(unit, constant)[0]
    return bool(left @ left <= 1e-14 * (constant @ constant))


def _by_name(
    frame: pd.DataFrame, names: tuple[str, ...], source: Source, direct: tuple[str, ...]
) -> np.ndarray:
    """The formula's columns, and the frame's own for any other name."""
    made = {}
    if source.regressors is not None:
        block = source.regressors(frame)
        made = dict(zip(block.names, block.values.T, strict=True))
    if source.instruments is not None and direct:
        block = source.instruments(frame, direct)
        made |= dict(zip(block.names, block.values.T, strict=True))
    if lacking := [name for name in names if name not in made and name not in map(str, frame.columns)]:
        raise InputError(
            f"predict needs a column for each regressor, and data lacks {quoted(lacking)}. Add it."
        )
    return np.column_stack([made[n] if n in made else read.numbers(read.column(frame, n)) for n in names])
