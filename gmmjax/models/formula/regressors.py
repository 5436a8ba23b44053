"""A fitted formula's regressors on new data, with the levels, means and knots of the model's own rows."""

import copy
import importlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from gmmjax.errors import InputError
from gmmjax.models.formula.encoding import Encoder, factors_of
from gmmjax.models.formula.factors import Scope
from gmmjax.models.inputs.columns import NamedColumns, as_frame, column
from gmmjax.models.inputs.roles import named_column


class _Module(NamedTuple):
    """A module by its name, since pickle cannot store one."""

    name: str


@dataclass(frozen=True, eq=False)
class Regressors:
    """``parts`` has the controls and then the endogenous terms, each with the terms that come before it."""

    parts: Sequence[tuple[Sequence[Term], Sequence[Term]]]
    names: tuple[str, ...]
    levels: Mapping[str, pd.Index]
    learned: Mapping[str, dict[Any, Any]]
    context: Mapping[str, Any]
    #: The names of the unit and the time, by role, and the length of a period; if the terms have a lag.
    calendar: Mapping[str, str]
    step: str

    @classmethod
    def of(
        cls,
        parts: Sequence[tuple[Sequence[Term], Sequence[Term]]],
        names: tuple[str, ...],
        scope: Scope,
        levels: Mapping[str, pd.Index],
    ) -> "Regressors":
        factors = factors_of((term for _, terms in parts for term in terms), scope)
        parts = [([t for t in after if _within(t, factors)], terms) for after, terms in parts]
        context = {
            name: _Module(value.__name__) if isinstance(value, ModuleType) else value
            for factor in factors.values()
            for name, value in factor.borrowed.items()
        }
        has_lags = any(lag for factor in factors.values() for _, lag in factor.reads)
        given = {"unit": scope.calendar.unit, "time": scope.calendar.time} if has_lags else {}
        calendar = {role: str(series.name) for role, series in given.items() if series is not None}
        learned = {name: scope.learned[name] for name in factors}
        levels = {name: levels[name] for name in factors if name in levels}
        return cls(parts, names, levels, learned, context, calendar, scope.calendar.step if has_lags else "")

    def __call__(self, data: Any) -> NamedColumns:
        """The controls and then the endogenous regressors. A row that lacks one is NaN."""
        frame = as_frame(data)
        values = np.full((len(frame), len(self.names)), np.nan)
        if not len(frame):
            return NamedColumns(values, self.names)
        context = {
            name: importlib.import_module(value.name) if isinstance(value, _Module) else value
            for name, value in self.context.items()
        }
        calendar = {
            role: named_column(lambda name: column(frame, name), frame.columns, name, role)
            for role, name in self.calendar.items()
        }
        scope = Scope(frame, context, **calendar)
        scope.learned = copy.deepcopy(dict(self.learned))
        if self.step and scope.calendar.step not in ("", self.step):
            raise InputError(
                f"A period is {scope.calendar.step} in the new data, but {self.step} in the model's. Include "
                "the periods between, which the lags need."
            )
        factors = factors_of((term for _, terms in self.parts for term in terms), scope)
        for name, factor in factors.items():
            if factor.categorical != (name in self.levels):
                raise InputError(
                    f"{name!r} is categorical in one of the model and the new data, but not both."
                )
        keep = ~np.any([np.zeros(len(frame), bool), *(factor.missing for factor in factors.values())], axis=0)
        if keep.any():
            encoder, places = Encoder(factors, keep, self.levels), {n: j for j, n in enumerate(self.names)}
            for after, terms in self.parts:
                block = encoder(terms, after, keep_empty=True).of_terms()
                for name, cells in zip(block.names, block.values.T, strict=True):
                    if name in places:
                        values[keep, places[name]] = cells
                    elif cells.any():
                        raise InputError(f"The new data have rows in {name!r}, where the model has none.")
        return NamedColumns(values, self.names)


def _within(term: Term, factors: Mapping[str, Any]) -> bool:
    """Only a term made of these factors can span any of their columns."""
    return all(factor.expr in factors or factor.expr == "1" for factor in term.factors)


@dataclass(frozen=True, eq=False)
class Instruments:
    """A formula's instruments on new data, for a fit that keeps some of them as controls."""

    every: Regressors
    #: Which term each column comes from.
    places: Mapping[str, int]

    def __call__(self, data: Any, names: Sequence[str]) -> NamedColumns:
        """The columns of the terms that hold these names. The data need not have what other terms read."""
        ((after, terms),) = self.every.parts
        places = sorted({self.places[name] for name in names})
        factors = dict.fromkeys(factor.expr for i in places for factor in terms[i].factors)
        parts = [([t for t in (*after, *terms[:i]) if _within(t, factors)], [terms[i]]) for i in places]
        columns = tuple(name for name, i in self.places.items() if i in places)
        return replace(self.every, parts=parts, names=columns)(data)
