"""The factors of a formula, evaluated on every row of a frame."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor
from formulaic.utils.cast import as_columns

from gmmjax.errors import InputError, Message, Option
from gmmjax.models.formula import habits
from gmmjax.models.formula.expression import Expression
from gmmjax.models.formula.rows import Rows, kind_of, unwrapped
from gmmjax.models.inputs.calendar import Calendar
from gmmjax.models.inputs.columns import column, is_missing, is_text, looks_numeric, numbers
from gmmjax.models.inputs.labels import label_notes
from gmmjax.models.inputs.precision import rounded_again, share_moved


class Evaluated(NamedTuple):
    """A factor on every row of the frame: one column, or several for the likes of ``poly(x, 2)``."""

    values: pd.Series | pd.DataFrame
    missing: np.ndarray
    metadata: Any
    notes: tuple[str, ...]
    #: The columns that it reads, each with how many periods back.
    reads: frozenset[tuple[str, int]]
    #: The caller's variables and functions that it uses.
    borrowed: Mapping[str, Any]

    @property
    def categorical(self) -> bool:
        return bool(self.metadata.kind is Factor.Kind.CATEGORICAL)


def caller_names(caller: FrameType) -> dict[str, Any]:
    """The variables and functions that a formula may use; none if gmmjax itself is the caller."""
    ours = caller.f_globals.get("__name__", "").startswith("gmmjax.")
    return {} if ours else {**caller.f_globals, **caller.f_locals}


class Scope:
    """What the names in a formula stand for: columns first, then built-in names, then ``context``.

    ``grouped`` says that the rows fall into clusters or absorbed groups, which a lag may cross.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        context: Mapping[str, Any],
        unit: pd.Series | None = None,
        time: pd.Series | None = None,
        grouped: bool = False,
    ) -> None:
        self.frame, self.context, self.grouped = frame, context, grouped
        self.rows, self.calendar = Rows(frame.index), Calendar(len(frame), unit, time)
        self.names = [*dict.fromkeys([*map(str, frame.columns), *filter(None, frame.index.names)])]
        #: By factor, what it has taken from the sample. Fill it first to evaluate new data in the same way.
        self.learned: dict[str, dict[Any, Any]] = {}
        self._evaluated: dict[tuple[str, Any], Evaluated] = {}

    def evaluate(self, factor: Factor) -> Evaluated:
        key = (factor.expr, factor.eval_method)
        if key not in self._evaluated:
            expression = Expression(factor.expr, self, self.learned.setdefault(factor.expr, {}))
            if factor.eval_method is Factor.EvalMethod.LOOKUP:
                value, reads = self.column(factor.expr, False, expression.notes), {(factor.expr, 0)}
            else:
                value, reads = expression.run(), expression.reads
            values, metadata = self._as_factor(factor.expr, value)
            missing = is_missing(values) if values.ndim == 1 else values.isna().any(axis=1).to_numpy()
            missing = missing if missing.any() else np.broadcast_to(False, len(missing))  # takes no memory
            notes = tuple(dict.fromkeys(expression.notes))
            if metadata.kind is Factor.Kind.CATEGORICAL:
                notes += label_notes(values.rename(factor.expr))
            self._evaluated[key] = Evaluated(
                values, missing, metadata, notes, frozenset(reads), expression.borrowed
            )
        return self._evaluated[key]

    def rounding_errors(self) -> dict[str, float]:
        """The relative error that each expression so far inherits from columns in single precision."""
        expressions = {
            text: factor
            for (text, method), factor in self._evaluated.items()
            if method is not Factor.EvalMethod.LOOKUP and not factor.categorical and factor.values.ndim == 1
        }
        read = {name for factor in expressions.values() for name, _ in factor.reads}
        found = {name: rounded_again(column(self.frame, name)) for name in read & set(self.frame.columns)}
        rounded = {name: series for name, series in found.items() if series is not None}
        if not rounded:
            return {}
        twin, shares = copy.copy(self), {}
        twin.frame = self.frame.copy(deep=False)
        for name, series in rounded.items():
            twin.frame[name] = series.to_numpy()
        for text, factor in expressions.items():
            if any(name in rounded for name, _ in factor.reads):
                # A function may refuse the moved values, as a table of codes does. It passes no error on.
                with suppress(InputError):
                    again = twin._as_factor(text, Expression(text, twin, dict(self.learned[text])).run())[0]
                    if kind_of(again) == "f":
                        shares[text] = share_moved(factor.values.to_numpy(), again.to_numpy())
        return shares

    def column(self, name: str, as_labels: bool, notes: list[str]) -> pd.Series:
        if name not in self.names:
            raise habits.unknown_column(name, self.names)
        series = column(self.frame, name).rename(name)
        if not is_text(series):
            is_decimal = pd.api.types.is_numeric_dtype(series) and series.dtype.kind == "O"
            return series.astype(float) if is_decimal and not as_labels else series
        series = series.mask(is_missing(series))
        stored = pd.api.types.infer_dtype(series)
        if stored == "boolean":
            return series.astype("boolean")
        if stored == "integer" and series.dropna().abs().max() < 2**63:
            return series.astype("Int64")
        if as_labels or not looks_numeric(series):
            return series
        if stored == "string":
            notes.append(f"{name!r} is stored as text and was read as numbers; C() would make dummies.")
        return pd.Series(numbers(series), series.index, name=name)

    def earlier(self, count: int, notes: list[str]) -> np.ndarray:
        calendar = self.calendar
        if calendar.unit is None and self.grouped:
            crossing = "A lag may cross from one cluster or absorbed group into the next. For a panel, give "
            notes.append(Message(crossing, Option("unit"), " and ", Option("time"), "."))
        elif calendar.unit is None and calendar.time is None and self.frame.index.nlevels > 1:
            by_row = "A lag goes by the order of the rows, not by the data's index. For a panel, give "
            notes.append(Message(by_row, Option("unit"), " and ", Option("time"), "."))
        if calendar.unit is not None and calendar.time is None:
            by_order = "A lag goes by the order of each unit's rows, and sees no gaps. Give "
            notes.append(Message(by_order, Option("time"), " to follow the calendar."))
        if calendar.step.endswith(" units"):
            notes.append(f"A lag of one period goes back {calendar.step} of {calendar.time.name!r}.")  # type: ignore[union-attr]
        return calendar.earlier(count)

    def note_row_order(self, name: str, notes: list[str]) -> None:
        if self.grouped or self.calendar.unit is not None or self.calendar.time is not None:
            notes.append(
                f"{name}() from pandas or NumPy goes by the order of the rows, across any units and gaps. "
                "lag(x) and diff(x) go by unit and time."
            )

    def _as_factor(self, text: str, value: Any) -> tuple[pd.Series | pd.DataFrame, Any]:
        """Numbers in float64 or else categories, by position, and how formulaic is to encode them."""
        plain, metadata, n = unwrapped(value), FactorValues(value).__formulaic_metadata__, len(self.frame)
        if isinstance(plain, pd.Series | pd.DataFrame) and not self.rows.has(plain):
            raise InputError(f"{text!r} does not have the data's pandas index. Make it a column of the data.")
        try:
            if isinstance(plain, dict) or np.ndim(plain) == 2:
                parts = as_columns(value).items()
                values = pd.DataFrame({key: numbers(pd.Series(part, name=text)) for key, part in parts})
            else:
                values = pd.Series(plain if np.ndim(plain) else [plain]).reset_index(drop=True)
        except (ValueError, TypeError, AttributeError, NotImplementedError):
            raise InputError(f"{text!r} must give a column, or a table of numbers.") from None
        if len(values) != n:
            raise InputError(f"{text!r} must give a value for each of {n:,} rows, not {len(values):,}.")
        if isinstance(values, pd.DataFrame):
            if metadata.kind is Factor.Kind.CATEGORICAL:
                raise InputError(f"{text!r} must take one column. For the cells of two, write C(a):C(b).")
            return values, metadata
        labelled = is_text(values) or isinstance(values.dtype, pd.CategoricalDtype)
        if metadata.kind is Factor.Kind.UNKNOWN and labelled and not _holds_booleans(values):
            metadata = metadata.replace(kind=Factor.Kind.CATEGORICAL, spans_intercept=True)
        elif metadata.kind is not Factor.Kind.CATEGORICAL:
            values = pd.Series(numbers(values.rename(text)), copy=False)
        return values, metadata


def _holds_booleans(values: pd.Series) -> bool:
    return bool(pd.api.types.infer_dtype(values) == "boolean")
