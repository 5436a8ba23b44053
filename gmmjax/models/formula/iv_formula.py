"""From ``y ~ controls + [endogenous ~ instruments]`` and a frame to named columns."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from gmmjax.engine.subsets.space import Positions
from gmmjax.errors import InputError, Option, counted, quoted
from gmmjax.models.formula.factors import evaluate
from gmmjax.models.formula.terms import INTERCEPT, label, parse, variables
from gmmjax.models.inputs.columns import NamedColumns, require_distinct

#: The most dummy columns in a formula, and the most cells in them (2.4 GB).
MOST_DUMMIES = 5_000
MOST_DUMMY_CELLS = 300_000_000
_Block = dict[str, np.ndarray]


class Design(NamedTuple):
    """y, the endogenous regressors, the instruments and the controls, and how they came about."""

    blocks: tuple[NamedColumns, ...]
    groups: tuple[tuple[str, str, Positions], ...]
    notes: tuple[str, ...]


class IVFormula:
    """A formula evaluated on every row of a frame. ``design`` encodes it once the rows are chosen."""

    def __init__(self, text: str, frame: pd.DataFrame, context: Mapping[str, Any]) -> None:
        self.terms = parse(text, map(str, frame.columns))
        factors = {f.expr: f for part in self.terms for term in part for f in variables(term)}
        self.factors = {name: evaluate(factor, frame, context) for name, factor in factors.items()}

    def missing(self) -> list[tuple[str, np.ndarray]]:
        return [(name, factor.missing) for name, factor in self.factors.items()]

    def design(self, keep: np.ndarray, absorbed: Sequence[str]) -> Design:
        terms, n = self.terms, int(keep.sum())
        values, widths = {}, {}
        for name, factor in self.factors.items():
            values[name], widths[name] = factor.on_rows(keep)
        if self._has_dummies(terms.y[0]) or any(widths[f.expr] > 1 for f in variables(terms.y[0])):
            raise InputError(f"The dependent variable {label(terms.y[0])!r} must be one column of numbers.")
        self._check_size(widths, n)

        # Absorbed effects span the intercept and their own dummies, which other terms must then leave out.
        spanned = [INTERCEPT] * bool(absorbed) + [
            Term([Factor(name)])
            for name, factor in self.factors.items()
            if factor.categorical
            and any(name in (effect, f"C({effect})", f"C(`{effect}`)") for effect in absorbed)
        ]
        controls = [term for term in terms.controls if term not in spanned]
        exogenous = _encode([*spanned, *controls, *terms.instruments], values, n)[len(spanned) :]
        before = [*spanned, *controls] if any(map(self._has_dummies, terms.endog)) else []
        endog = _encode([*before, *terms.endog], values, n)[len(before) :]
        encoded = (_encode(terms.y, values, n), endog, exogenous[len(controls) :], exogenous[: len(controls)])

        empty: list[str] = []
        for part, blocks in zip(terms._replace(controls=controls), encoded, strict=True):
            for i, term in enumerate(part):
                if self._has_dummies(term):
                    blocks[i] = _without_empty_columns(blocks[i], empty)
                if not blocks[i] and part is not controls:
                    raise InputError(f"The term {label(term)!r} adds no column to the model. Remove it.")
        notes = [note for factor in self.factors.values() for note in factor.notes]
        notes += [f"Left out {counted(len(empty), 'empty dummy column')}: {quoted(empty)}."] * bool(empty)
        ends = np.cumsum([len(block) for block in encoded[2]]).tolist()
        groups = tuple(
            ("term", label(term), tuple(range(end - len(block), end)))
            for term, block, end in zip(terms.instruments, encoded[2], ends, strict=True)
        )
        return Design(tuple(_joined(blocks, n) for blocks in encoded), groups, tuple(dict.fromkeys(notes)))

    def _has_dummies(self, term: Term) -> bool:
        return any(self.factors[factor.expr].categorical for factor in variables(term))

    def _check_size(self, widths: Mapping[str, int], n: int) -> None:
        counts = {
            label(term): math.prod(widths[factor.expr] for factor in variables(term))
            for part in self.terms
            for term in filter(self._has_dummies, part)
        }
        total = sum(counts.values())
        if total > MOST_DUMMIES or total * n > MOST_DUMMY_CELLS:
            largest = max(counts, key=lambda name: counts[name])
            raise InputError(
                f"The formula makes {total:,} dummy columns of {counted(n, 'row')}, {counts[largest]:,} of "
                f"them from {largest!r}. The limit is {MOST_DUMMIES:,} columns and {MOST_DUMMY_CELLS:,} "
                "cells. Pass fixed effects as ",
                Option("absorb"),
                ", which makes no dummies.",
            )


def _encode(terms: Sequence[Term], values: Mapping[str, Any], n: int) -> list[_Block]:
    """Each term's columns. A categorical term leaves out the levels that the terms before it span."""
    if not terms:
        return []
    looked_up = [
        Term(Factor(f.expr, eval_method="lookup") if f in variables(term) else f for f in term.factors)
        for term in terms
    ]
    try:
        with warnings.catch_warnings(action="error", category=DataMismatchWarning):
            matrix = SimpleFormula(looked_up, _ordering="none").get_model_matrix(
                pd.DataFrame(index=range(n)), context=values, na_action="ignore", output="pandas"
            )
    except DataMismatchWarning:
        raise InputError(
            "C(..., levels=...) must list every level in the data. Drop the other rows first."
        ) from None
    except (FormulaicError, ValueError, TypeError) as error:
        raise InputError(f"Cannot make the formula's columns: {error}") from error
    names = [row.columns for row in matrix.model_spec.structure]
    require_distinct(name for part in names for name in part)
    return [{name: np.asarray(matrix[name]) for name in part} for part in names]


def _without_empty_columns(block: _Block, empty: list[str]) -> _Block:
    empty.extend(name for name, values in block.items() if not values.any())
    return {name: values for name, values in block.items() if values.any()}


def _joined(blocks: Iterable[_Block], n: int) -> NamedColumns:
    columns = [pair for block in blocks for pair in block.items()]
    matrix = np.empty((n, len(columns)), order="F")
    for j, (_, values) in enumerate(columns):
        matrix[:, j] = values
    return NamedColumns(matrix, tuple(name for name, _ in columns))
