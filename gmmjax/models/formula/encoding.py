"""From evaluated factors to the columns of terms: dummies, contrasts and products, by formulaic."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor, Term

from gmmjax.errors import InputError, Option, counted, quoted
from gmmjax.models.formula.factors import Evaluated, Scope
from gmmjax.models.formula.rows import without_mask
from gmmjax.models.formula.terms import INTERCEPT, label, parse_sum, variables
from gmmjax.models.inputs.columns import LARGEST_EXACT, NamedColumns, require_distinct

#: The most dummy columns in a formula, and the most cells in them (2.4 GB).
MOST_DUMMIES = 5_000
MOST_DUMMY_CELLS = 300_000_000
#: formulaic holds a few copies of what it makes, so it gets the rows in pieces of about this many cells.
_CELLS_AT_ONCE = 4_000_000


class Encoded(NamedTuple):
    """The columns of several terms side by side, and each term's names."""

    values: np.ndarray
    names: list[list[str]]
    #: The dummy columns that were left out because no row has them.
    empty: list[str]

    def of_terms(self, start: int = 0, stop: int | None = None) -> NamedColumns:
        """The columns of these terms, without a copy."""
        first, names = sum(map(len, self.names[:start])), [n for part in self.names[start:stop] for n in part]
        return NamedColumns(self.values[:, first : first + len(names)], tuple(names))


class Encoder:
    """Factors on the rows in ``keep``. Their levels are those of these rows, unless ``levels`` has others."""

    def __init__(
        self, factors: Mapping[str, Evaluated], keep: np.ndarray, levels: Mapping[str, pd.Index] | None = None
    ) -> None:
        self.factors, self.n = factors, int(keep.sum())
        self._rows = None if keep.all() else np.flatnonzero(keep)
        #: Categories on the kept rows, and numbers on all the rows, which spares a copy of them.
        self._values = {name: factor.values for name, factor in factors.items()}
        self.levels = {}
        for name, factor in factors.items():
            if factor.categorical:
                self._values[name] = _categories(name, factor.values[keep], (levels or {}).get(name))
                self.levels[name] = self._values[name].cat.categories

    def has_dummies(self, term: Term) -> bool:
        return any(factor.expr in self.levels for factor in variables(term))

    def width(self, term: Term) -> int:
        """The most columns that the term can have."""
        return math.prod(
            len(self.levels[f.expr]) if f.expr in self.levels else math.prod(self._values[f.expr].shape[1:])
            for f in variables(term)
        )

    def check_size(self, terms: Iterable[Term]) -> None:
        counts = {label(term): self.width(term) for term in terms if self.has_dummies(term)}
        total = sum(counts.values())
        if total > MOST_DUMMIES or total * self.n > MOST_DUMMY_CELLS:
            largest = max(counts, key=lambda name: counts[name])
            raise InputError(
                f"The formula makes {total:,} dummy columns of {counted(self.n, 'row')}, {counts[largest]:,} "
                f"of them from {largest!r}. The limit is {MOST_DUMMIES:,} columns and {MOST_DUMMY_CELLS:,} "
                "cells. Pass fixed effects as ",
                Option("absorb"),
                ", which makes no dummies.",
            )

    def __call__(
        self, terms: Sequence[Term], after: Sequence[Term] = (), keep_empty: bool = False
    ) -> Encoded:
        """A categorical term leaves out the levels that ``after`` and the terms before it span."""
        if not terms:
            return Encoded(np.empty((self.n, 0)), [], [])
        every = [*after, *terms] if any(map(self.has_dummies, terms)) else list(terms)
        self.check_size(every)
        stride, values = max(_CELLS_AT_ONCE // max(sum(map(self.width, every)), 1), 1_000), np.empty(0)
        for start in range(0, self.n, stride):
            matrix = self._piece(every, slice(start, start + stride))
            names = [list(row.columns) for row in matrix.model_spec.structure[-len(terms) :]]
            width = sum(map(len, names))
            if not start:
                require_distinct(name for part in names for name in part)
                values = np.empty((self.n, width), order="F")
            values[start : start + stride] = np.asarray(matrix)[:, matrix.shape[1] - width :]
        of_dummies = np.repeat([self.has_dummies(term) for term in terms], [len(part) for part in names])
        idle = of_dummies & ~values.any(axis=0) & (not keep_empty)
        for place, j in enumerate(np.flatnonzero(~idle) if idle.any() else ()):
            values[:, place] = values[:, j]
        empty = dict.fromkeys(name for name, gone in zip(chain(*names), idle, strict=True) if gone)
        names = [[name for name in part if name not in empty] for part in names]
        return Encoded(values[:, : width - len(empty)], names, list(empty))

    def _piece(self, terms: Sequence[Term], rows: slice) -> Any:
        looked_up = [
            Term(Factor(f.expr, eval_method="lookup") if term != INTERCEPT else f for f in term.factors)
            for term in terms
        ]
        context = {}
        for name in {factor.expr for term in terms for factor in variables(term)}:
            kept = rows if self._rows is None or name in self.levels else self._rows[rows]
            part = self._values[name].iloc[kept].reset_index(drop=True)
            part = dict(part.items()) if part.ndim == 2 else part
            context[name] = FactorValues(part, metadata=self.factors[name].metadata)
        maker = PandasMaterializer(pd.DataFrame(index=range(len(range(self.n)[rows]))), context=context)
        try:
            with (
                warnings.catch_warnings(action="error", category=DataMismatchWarning),
                np.errstate(all="ignore"),
            ):
                formula = SimpleFormula(looked_up, _ordering="none")
                return maker.get_model_matrix(formula, na_action="ignore", output="numpy")
        except DataMismatchWarning:
            raise InputError(
                "C(..., levels=...) must list every level in the data. Drop the other rows first."
            ) from None
        except (FormulaicError, ValueError, TypeError, LookupError, AttributeError) as error:
            culprits = quoted(name for name in context if name in self.levels)
            raise InputError(f"Cannot make the columns of {culprits or 'the formula'}: {error}") from error
        finally:
            # formulaic's objects refer to one another, so their copies would wait for the garbage collector.
            for copies in (context, maker.factor_cache, maker.encoded_cache):
                copies.clear()


def _categories(name: str, values: pd.Series, known: pd.Index | None) -> pd.Series:
    try:
        values = without_mask(values).astype("category").cat.remove_unused_categories()
    except (TypeError, NotImplementedError):
        raise InputError(f"The cells of {name!r} cannot be categories. Use numbers or text.") from None
    levels = values.cat.categories
    if levels.dtype.kind == "f" and (levels == np.round(levels)).all() and abs(levels).max() < LARGEST_EXACT:
        values = values.cat.rename_categories(levels.astype(np.int64))
    for level in values.cat.categories:
        if isinstance(level, str) and level.startswith("__"):
            raise InputError(f"Rename the category {level!r}: formulas reserve names that start with '__'.")
        if known is not None and level not in known:
            raise InputError(f"{name!r} has the level {level!r}, which the model's rows do not have.")
    return values if known is None else values.cat.set_categories(known)


def factors_of(terms: Iterable[Term], scope: Scope) -> dict[str, Evaluated]:
    found: dict[str, Evaluated] = {}
    for factor in (factor for term in terms for factor in variables(term)):
        if found.setdefault(factor.expr, scope.evaluate(factor)) is not scope.evaluate(factor):
            raise InputError(f"{factor.expr!r} is both a column and an expression. Rename the column.")
    return found


def encode(terms: Sequence[Term], factors: Mapping[str, Evaluated], keep: np.ndarray) -> list[NamedColumns]:
    """Each term's columns on the rows in ``keep``."""
    used = {factor.expr: factors[factor.expr] for term in terms for factor in variables(term)}
    encoded = Encoder(used, keep)(terms)
    return [encoded.of_terms(i, i + 1) for i in range(len(terms))]


def columns_of(text: str, scope: Scope, has_intercept: bool = False) -> tuple[NamedColumns, tuple[str, ...]]:
    """The columns of ``a + b`` on every row, with NaN where a value is missing; and notes."""
    terms = parse_sum(text, scope)
    factors = factors_of(terms, scope)
    keep = ~np.any([np.zeros(len(scope.frame), bool), *(f.missing for f in factors.values())], axis=0)
    if not (terms and keep.any()):
        raise InputError(f"{text!r} has no value in any row.")
    block = Encoder(factors, keep)(terms, after=[INTERCEPT] * has_intercept).of_terms()
    values = np.full((len(keep), len(block.names)), np.nan)
    values[keep] = block.values
    return NamedColumns(values, block.names), tuple(note for f in factors.values() for note in f.notes)
