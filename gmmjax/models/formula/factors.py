"""Evaluate the factors of a formula on a frame.

Only the formula's own text is run. Columns reach it under made-up names, so neither their names nor their
cells are ever read as code, and a column called ``C`` or ``I`` does not hide the function.
"""

import ast
import builtins
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns
from formulaic.utils.stateful_transforms import stateful_eval

from gmmjax.errors import InputError, unknown_name
from gmmjax.models.inputs.columns import column, is_missing, is_text, looks_numeric, numbers

#: A string literal, or a name in backticks.
QUOTED = re.compile(r"`([^`]*)`|'(?:\\.|[^'\\])*'|\"(?:\\.|[^\"\\])*\"")
#: What pandas offers for testing a column.
_TESTS = ("isin", "between", "eq", "ne", "lt", "le", "gt", "ge", "str")
#: Functions of Stata and R, and their names here.
_ELSEWHERE = {"ln": "log", "sqrt": "np.sqrt", "factor": "C", "i": "C"}


class Evaluated(NamedTuple):
    """A factor on every row of the frame: one column, or several for the likes of ``poly(x, 2)``."""

    values: pd.Series | pd.DataFrame
    missing: np.ndarray
    metadata: Any
    notes: tuple[str, ...]

    @property
    def categorical(self) -> bool:
        return bool(self.metadata.kind is Factor.Kind.CATEGORICAL)

    def on_rows(self, keep: np.ndarray) -> tuple[Any, int]:
        """The factor as formulaic encodes it, without the levels that these rows lack, and its width."""
        values = (self.values if keep.all() else self.values[keep]).reset_index(drop=True)
        if isinstance(values, pd.DataFrame):
            return FactorValues(dict(values.items()), metadata=self.metadata), values.shape[1]
        if not self.categorical:
            return FactorValues(values, metadata=self.metadata), 1
        values = values.astype("category").cat.remove_unused_categories()
        levels = values.cat.categories
        if levels.dtype.kind == "f" and (levels == np.round(levels)).all() and abs(levels).max() < 2**53:
            values = values.cat.rename_categories(levels.astype(np.int64))
        for level in levels:
            if isinstance(level, str) and level.startswith("__"):
                raise InputError(
                    f"Rename the category {level!r}: formulas reserve names that start with '__'."
                )
        return FactorValues(values, metadata=self.metadata), len(levels)


def evaluate(factor: Factor, frame: pd.DataFrame, context: Mapping[str, Any]) -> Evaluated:
    """``context`` has the caller's variables and functions, which the data and the built-in names hide."""
    expression = _Expression(factor, frame, context)
    result = expression.run(np.ones(len(frame), bool))
    known = ~np.any([np.zeros(len(frame), bool), *map(is_missing, expression.columns.values())], axis=0)
    # One missing value spoils all of center(x) or scale(x).
    return expression.run(known) if result.missing.all() and known.any() else result


class _Expression(ast.NodeTransformer):
    """A factor's code, with its columns looked up."""

    def __init__(self, factor: Factor, frame: pd.DataFrame, context: Mapping[str, Any]) -> None:
        self.text, self.frame = factor.expr, frame
        self.functions = {**vars(builtins), **context, **TRANSFORMS}
        self.constants = {"int", "float", "str", "bool", *context, *TRANSFORMS}
        self.names = {*map(str, frame.columns), *frame.index.names}
        self.columns: dict[str, pd.Series] = {}
        self.notes: list[str] = []
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            self.code = self._column(self.text).id
            return
        source = QUOTED.sub(lambda found: found[0] if found[1] is None else f"Q({found[1]!r})", self.text)
        tree = ast.parse(source, mode="eval")
        #: Nodes whose columns are labels, and so stay as they are.
        self.labels: set[ast.AST] = set()
        self.code = ast.unparse(self.visit(tree))

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.names:
            return self._column(node.id, node in self.labels)
        if node.id not in self.constants:
            raise unknown_name("column", node.id, self.frame.columns)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value), node in self.labels)
        if not callable(self.functions.get(name)):
            if name in _ELSEWHERE:
                raise InputError(f"Unknown function {name!r}. Write {_ELSEWHERE[name]}(...).")
            raise unknown_name("function", name, TRANSFORMS)
        if name == "C":
            self.labels.update(node.args[:1])
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise InputError(f"In {self.text!r}, write the power with ** in place of ^.")
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if node.attr in ("str", "dt", "cat"):
            self.labels.add(node.value)
        if getattr(node.value, "id", "") not in ("np", "contr"):
            node.value = self._watched(node.value) if node.attr in _TESTS else self.visit(node.value)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [node.left, *node.comparators]
        if any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in sides):
            self.labels.update(sides)
        return ast.Compare(self._watched(node.left), node.ops, list(map(self._watched, node.comparators)))

    def _watched(self, node: ast.expr) -> ast.expr:
        """Record where a tested value is missing: NaN > 0 is False, which would pass for data."""
        return ast.Call(ast.Name("_watch"), [self.visit(node)], [])

    def _column(self, name: str, as_labels: bool = False) -> ast.Name:
        series = column(self.frame, name)
        text = is_text(series)
        # Small integer types, as in Stata files, would overflow in I(x**2).
        if not as_labels and (looks_numeric(series) if text else series.dtype.kind in "iuf"):
            if text and pd.api.types.infer_dtype(series) == "string":
                self.notes.append(
                    f"{name!r} is stored as text and was read as numbers; C() would make dummies."
                )
            series = pd.Series(numbers(series), series.index, name=name)
        alias = f"_column_{len(self.columns)}"
        self.columns[alias] = series
        return ast.Name(alias)

    def run(self, rows: np.ndarray) -> Evaluated:
        """The value on ``rows``; the others are missing."""
        index, missing = self.frame.index[rows], ~rows

        def watch(value: Any) -> Any:
            if np.shape(value) == index.shape:
                missing[rows] |= is_missing(pd.Series(value))
            return value

        columns = {alias: series[rows] for alias, series in self.columns.items()}
        try:
            with np.errstate(all="ignore"):
                value = stateful_eval(self.code, self.functions | columns | {"_watch": watch}, None, {}, None)
        except Exception as error:
            raise InputError(f"Cannot evaluate {self.text!r}: {type(error).__name__}: {error}") from error
        metadata = FactorValues(value).__formulaic_metadata__
        values = self._aligned(value, index).set_axis(np.flatnonzero(rows)).reindex(range(len(rows)))
        if isinstance(values, pd.DataFrame):
            values = values.astype(float)
            missing |= values.isna().any(axis=1).to_numpy()
        else:
            missing |= is_missing(values)
            labelled = is_text(values) or isinstance(values.dtype, pd.CategoricalDtype)
            if metadata.kind is Factor.Kind.UNKNOWN and labelled and not _holds_booleans(values):
                metadata = metadata.replace(kind=Factor.Kind.CATEGORICAL, spans_intercept=True)
            elif metadata.kind is not Factor.Kind.CATEGORICAL:
                values = pd.Series(numbers(values.rename(self.text)))
        return Evaluated(values, missing, metadata, tuple(self.notes))

    def _aligned(self, value: Any, index: pd.Index) -> pd.Series | pd.DataFrame:
        plain = getattr(value, "__wrapped__", value)
        if isinstance(plain, pd.Series | pd.DataFrame) and not plain.index.equals(index):
            raise InputError(
                f"{self.text!r} does not have the data's pandas index. Make it a column of the data."
            )
        if isinstance(plain, dict) or np.ndim(plain) == 2:
            table = pd.DataFrame({key: np.asarray(part) for key, part in as_columns(value).items()})
        else:
            table = pd.Series(plain)
        if len(table) != len(index):
            raise InputError(
                f"{self.text!r} must give a value for each of {len(index):,} rows, not {len(table):,}."
            )
        return table


def _holds_booleans(values: pd.Series) -> bool:
    return bool(pd.api.types.infer_dtype(values) == "boolean")
