"""Python's operators on columns without gaps, with one meaning whatever type stores the numbers."""

import ast
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gmmjax.models.formula.rows import as_float, kind_of
from gmmjax.models.inputs.columns import is_text

#: Whole numbers below this cannot overflow int64, even if float64 has rounded their size.
_SAFE = 2.0**62


def _arithmetic(function: Callable[..., Any], *operands: Any) -> Any:
    """In float64, but whole numbers stay exact while they fit: they may be identifiers."""
    if any(kind_of(operand) not in "bif" for operand in operands):
        return function(*operands)
    if function is operator.mul and all(kind_of(operand) == "b" for operand in operands):
        return _logic(operator.and_, *operands)
    result = function(*map(as_float, operands))
    if function is operator.truediv or any(kind_of(operand) == "f" for operand in operands):
        return result
    if function is operator.pow and np.any(operands[1] < 0):
        return result
    if not all(np.all(np.abs(as_float(part)) < 2 * _SAFE) for part in operands):
        return function(*operands) if function in (operator.floordiv, operator.mod) else result
    if not np.all(np.abs(result) < _SAFE):
        return result
    return function(*(part.astype(np.int64) if np.ndim(part) else int(part) for part in operands))


def _logic(function: Callable[..., Any], *operands: Any) -> Any:
    """A column of 0 and 1 is a column of truth values."""
    if all(kind_of(part) == "b" or np.isin(part, (0, 1)).all() for part in operands):
        return function(*(part.astype(bool) if np.ndim(part) else np.bool_(part) for part in operands))
    raise ValueError(
        "&, |, ^ and ~ take truth values. Put each comparison in parentheses, and write a power with **."
    )


def _comparison(function: Callable[..., Any], left: Any, right: Any) -> Any:
    for one, other in ((left, right), (right, left)):
        words = isinstance(other, str) or (isinstance(other, pd.Series) and _holds_words(other))
        if words and kind_of(one) in "bif":
            raise ValueError("it compares numbers with text. Quote a word, and do not quote a number.")
    return function(as_stored(left, right), as_stored(right, left))


def _holds_words(series: pd.Series) -> bool:
    return is_text(series) and pd.api.types.infer_dtype(series) == "string"


def as_stored(value: Any, column: Any) -> Any:
    """A constant as ``column`` would store it: in single precision, 0.1 is not quite 0.1."""
    if getattr(column, "dtype", None) not in (np.float32, np.float16):
        return value
    if isinstance(value, list | tuple):
        return [as_stored(part, column) for part in value]
    return column.dtype.type(value) if isinstance(value, float) else value


def _family(rule: Callable[..., Any], **functions: Callable[..., Any]) -> dict[type, Callable[..., Any]]:
    return {getattr(ast, node): partial(rule, function) for node, function in functions.items()}


OPERATORS = {
    **_family(_arithmetic, Add=operator.add, Sub=operator.sub, UAdd=operator.pos, USub=operator.neg),
    **_family(_arithmetic, Mult=operator.mul, Div=operator.truediv, Pow=operator.pow),
    **_family(_arithmetic, FloorDiv=operator.floordiv, Mod=operator.mod, MatMult=operator.matmul),
    **_family(_logic, BitAnd=operator.and_, BitOr=operator.or_, BitXor=operator.xor, Invert=operator.invert),
    **_family(_comparison, Eq=operator.eq, NotEq=operator.ne, Lt=operator.lt, LtE=operator.le),
    **_family(_comparison, Gt=operator.gt, GtE=operator.ge),
}
