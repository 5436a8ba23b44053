"""From the restrictions that a user writes to R and r of R theta = r."""

import ast
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gmmjax.errors import InputError, counted, quoted, unknown_name

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SYMBOLS = {"=": "==", "==": "==", "^": "**", "**": "**", "\u2212": "-"} | {s: s for s in "+-*/(),"}
_SHAPE = "Write linear equations such as 'a = 0', 'a = b = 0' or 'a + 2 * b = 1', with commas between them."


def read_restrictions(given: Any, value: Any, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """``given`` is names or equations, a dict from names to values, or the matrix R."""
    if isinstance(given, pd.Series) and all(isinstance(label, str) for label in given.index):
        raise InputError("A Series could hold values or weights. Pass .to_dict() or .to_frame().T instead.")
    if isinstance(given, Mapping):
        if value is not None:
            raise InputError("A dict of restrictions holds its own values. Leave value out.")
        given, value = list(given), list(given.values())
    given = [given] if isinstance(given, str) else given
    target = np.ravel(_numbers(0 if value is None else value, "value must hold numbers."))
    if isinstance(given, list | tuple | np.ndarray | pd.Index | pd.Series) and _all_text(given):
        read = [_Equations(text, names) for item in given for text in _columns_of(item, names)]
        if target.any() and any(equations.has_right_side for equations in read):
            raise InputError("An equation holds its own value. Leave out either its = or value.")
        rows = np.concatenate([equations.rows for equations in read])
        matrix, offset = rows[:, :-1], -rows[:, -1]
    else:
        if isinstance(given, pd.DataFrame):
            for name in given.columns.difference(list(names), sort=False):
                raise unknown_name("parameter", name, names)
            given = given.reindex(columns=list(names), fill_value=0)
        matrix = np.atleast_2d(_numbers(given, "Restrictions must be all text, or a matrix of numbers."))
        offset = np.zeros(len(matrix))
    if matrix.shape[1:] != (len(names),) or not matrix.size or not np.isfinite(matrix).all():
        raise InputError(
            f"A restriction matrix needs a finite column for each of {quoted(names)}; its shape is "
            f"{matrix.shape}."
        )
    if len(target) not in (1, len(matrix)) or not np.isfinite(target).all():
        raise InputError(
            f"value must hold one finite number, or one for each of {counted(len(matrix), 'restriction')}."
        )
    return matrix, offset + target


def _columns_of(text: str, names: Sequence[str]) -> list[str]:
    """The columns of the term that ``text`` names, as ``C(g)`` does ``C(g)[T.1]``; else ``text`` itself."""
    term = "".join(text.split())
    columns = [name for name in names if "".join(re.sub(r"\[[^\[]*\](?=:|$)", "", name).split()) == term]
    return columns if columns and not any("".join(name.split()) == term for name in names) else [text]


def _all_text(items: Any) -> bool:
    return bool(getattr(items, "ndim", 1) == 1 and len(items) and all(isinstance(i, str) for i in items))


def _numbers(value: Any, complaint: str) -> np.ndarray:
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(complaint) from None


class _Equations:
    """``rows`` has, for each equation, the weights and the constant of an expression that it sets to 0.

    Names and numbers become placeholders, so that Python's parser can read the rest. Nothing is run.
    """

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self._text, self._names = text, list(names)
        self._operands: list[int | float] = []
        code = self._operand(self._names.index(text)) if text in names else self._as_python()
        self.has_right_side = "==" in code
        try:
            tree = ast.parse(code, mode="eval").body
            with np.errstate(all="ignore"):
                parts = tree.elts if isinstance(tree, ast.Tuple) and tree.elts else [tree]
                self.rows = np.array([row for part in parts for row in self._rows(part)])
        except SyntaxError:
            raise self._unreadable("a sign, a comma or a term is missing or out of place") from None
        except (RecursionError, MemoryError):
            raise self._unreadable("it is too long or nested too deeply; pass a matrix") from None
        if not np.isfinite(self.rows).all():
            raise self._unreadable("it divides by 0, or has a number that is not finite")
        if not self.rows[:, :-1].any(axis=1).all():
            raise self._unreadable("one of its equations restricts no parameter")

    def _unreadable(self, cause: str) -> InputError:
        return InputError(f"Cannot read the restriction {self._text!r}: {cause}. {_SHAPE}")

    def _operand(self, operand: int | float) -> str:
        """The placeholder of a parameter's position, which is an int, or of a number, which is a float."""
        self._operands.append(operand)
        return f"_{len(self._operands) - 1}"

    def _as_python(self) -> str:
        if re.search(r"=[^,=]*[0-9],[0-9][^,=]*(,|$)", self._text) and "[" not in self._text:
            raise self._unreadable("a number takes a decimal point, and no comma")
        pieces, rest, packed = [], self._text.strip(), "".join(self._text.split())
        patterns = {
            j: re.compile(r"\s*".join(map(re.escape, re.findall(r"[\w.]+|\S", name))) + r"(?![\w.\[(:])")
            for j, name in enumerate(self._names)
            if "".join(name.split()) in packed and _can_stand_bare(name)
        }
        while rest:
            found = [
                (m.end(), m[0] == self._names[j], j) for j, p in patterns.items() if (m := p.match(rest))
            ]
            if found:
                end, _, place = max(found)
                pieces.append(self._operand(place))
            elif quote := re.match(r"`([^`]*)`", rest):
                if quote[1] not in self._names:
                    raise unknown_name("parameter", quote[1], self._names)
                end = quote.end()
                pieces.append(self._operand(self._names.index(quote[1])))
            elif number := re.match(rf"{_NUMBER}(?![\w.])", rest):
                end = number.end()
                pieces.append(self._operand(float(number[0])))
            elif symbol := next((s for s in (rest[:2], rest[0]) if s in _SYMBOLS), ""):
                end = len(symbol)
                pieces.append(_SYMBOLS[symbol])
            else:
                raise self._unknown(rest)
            rest = rest[end:].lstrip()
        return " ".join(pieces)

    def _unknown(self, rest: str) -> InputError:
        word = re.match(r"[\w.](?:[\w.:]|\([^()]*\)|\[[^\]]*\])*", rest)
        if rest[0] in "<>!≤≥≠":
            return self._unreadable(f"{rest[0]!r} makes an inequality, and a Wald test is of equations")
        if word is None:
            return self._unreadable(f"{rest[0]!r} has no meaning there")
        if rest[0] in "0123456789.":
            return self._unreadable(f"{word[0]!r} is no number, and a product needs its *")
        if longer := [name for name in self._names if rest.startswith(name) and len(name) > word.end()]:
            return self._unreadable(f"write `{longer[0]}`, in backticks")
        return unknown_name("parameter", word[0], self._names)

    def _rows(self, node: ast.expr) -> list[np.ndarray]:
        if not isinstance(node, ast.Compare):
            return [self._linear(node)]
        return [left - right for left, right in pairwise(map(self._linear, [node.left, *node.comparators]))]

    def _linear(self, node: ast.expr) -> np.ndarray:
        """Each parameter's weight, and then the constant."""
        total = np.zeros(len(self._names) + 1)
        # A loop, because a sum may be too long for recursion.
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            total += self._linear(node.right) * (1 if isinstance(node.op, ast.Add) else -1)
            node = node.left
        match node:
            case ast.Name(id=placeholder):
                operand = self._operands[int(placeholder[1:])]
                place, weight = (operand, 1.0) if isinstance(operand, int) else (-1, operand)
                total[place] += weight
                return total
            case ast.UnaryOp(op=sign, operand=inner):
                return total + self._linear(inner) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left=left, op=symbol, right=right):
                return total + self._product(self._linear(left), symbol, self._linear(right))
        raise self._unreadable("a * or a comma is missing, or parentheses enclose no single term")

    def _product(self, left: np.ndarray, symbol: ast.operator, right: np.ndarray) -> np.ndarray:
        left_is_number, right_is_number = not left[:-1].any(), not right[:-1].any()
        if not (np.isfinite(left).all() and np.isfinite(right).all()):
            return left * np.nan
        if isinstance(symbol, ast.Mult) and (left_is_number or right_is_number):
            return left[-1] * right if left_is_number else left * right[-1]
        if isinstance(symbol, ast.Div) and right_is_number:
            return left / right[-1]
        if isinstance(symbol, ast.Pow) and left_is_number and right_is_number:
            return np.append(left[:-1], left[-1] ** right[-1])
        raise self._unreadable("it is not linear in the parameters; delta_method takes any function of them")


def _can_stand_bare(name: str) -> bool:
    """Unless it reads as a number or as arithmetic. Signs inside a call or a level do not count."""
    outside, count = name, 1
    while count:
        outside, count = re.subn(r"(?<=\w)\([^()]*\)|\[[^\[\]]*\]", "_", outside)
    return (
        bool(name.strip()) and not re.search(r"[-+*/^=,`]|^\(", outside) and not re.fullmatch(_NUMBER, name)
    )
