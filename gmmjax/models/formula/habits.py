"""Refusals of what people write out of habit from Stata or R, with the spelling that works here."""

import ast
import re
from collections.abc import Collection, Iterable

from gmmjax.errors import InputError, Option, unknown_name

SHAPE = "Write it as 'y ~ controls + [endogenous ~ instruments]'."
LOGIC = (
    "on columns, write (a > 0) & (b > 0) for and, | for or, ~ for not, x.between(a, b) for a range, "
    "x.isin([...]) for in, and np.where(...) for if."
)
_FUNCTIONS = {
    "ln": "log(...)",
    "L": "lag(...)",
    "l": "lag(...)",
    "D": "diff(...)",
    "d": "diff(...)",
    "lead": "lag(..., -1)",
    "c": "C(...) for dummies, or the bare name for a number",
    "ifelse": "np.where(...)",
    "cond": "np.where(...)",
    "pmax": "np.maximum(...)",
    "pmin": "np.minimum(...)",
    "asinh": "np.arcsinh(...)",
    "missing": "x.isna()",
    "ns": "cr(x, df=...)",
    "relevel": "C(x, Treatment(base))",
    "interaction": "C(a):C(b)",
    "offset": "I(y - x) as the dependent variable, to fix the coefficient of x at 1",
    **dict.fromkeys(("factor", "i", "as.factor"), "C(...)"),
    **{name: f"np.{name}(...)" for name in ("sqrt", "log1p", "floor", "ceil", "sin", "cos", "mean", "sign")},
}
_PREFIX = re.compile(r"(?P<kind>i|c|ibn|ib|b|l|f|d|s)(?P<count>\d*)\.(?P<rest>.+)", re.IGNORECASE)


def unknown_column(name: str, columns: Collection[str]) -> InputError:
    if name in ("TRUE", "FALSE"):
        return InputError(f"Unknown column {name!r}. Write {name.title()}.")
    if name in ("_cons", "Intercept"):
        return InputError(f"Unknown column {name!r}. The intercept is there by default, and is written 1.")
    if (spelling := _without_prefixes(name, columns)) is not None:
        return InputError(f"Unknown column {name!r}. For Stata's prefix, a formula takes {spelling}.")
    return unknown_name("column", name, columns)


def _without_prefixes(name: str, columns: Collection[str]) -> str | None:
    """``lag(x, 2)`` for ``L2.x``, and the like."""
    if name in columns:
        return name
    found = _PREFIX.fullmatch(name)
    if not found or (inner := _without_prefixes(found["rest"], columns)) is None:
        return None
    kind, count = found["kind"].lower(), found["count"]
    periods = f", {count}" if count else ""
    return {
        "c": inner,
        "l": f"lag({inner}{periods})",
        "f": f"lag({inner}, -{count or 1})",
        "s": f"diff({inner}{periods})",
        "d": f"diff(diff({inner}))" if count == "2" else f"diff({inner})",
    }.get(kind, f"C({inner}, Treatment({count}))" if count and kind != "i" else f"C({inner})")


def unknown_function(name: str, known: Iterable[str]) -> InputError:
    if name in _FUNCTIONS:
        return InputError(f"Unknown function {name!r}. Write {_FUNCTIONS[name]}.")
    return unknown_name("function", name, known)


def unknown_operator(symbol: str, formula: str) -> InputError:
    start = f"Cannot read {symbol!r} in the formula {formula!r}. "
    if "#" in symbol:
        return InputError(
            start, "Write a:b for a#b, a*b for a##b, C(g) for i.g, and I(x**2) for c.x#c.x. "
            "A formula has no comments.",
        )  # fmt: skip
    if symbol == "=":
        return InputError(start, f"The formula marks no endogenous regressor that way. {SHAPE}")
    if symbol == "|":
        return InputError(start, f"{SHAPE} Pass fixed effects as ", Option("absorb"), ".")
    if symbol == ",":
        return InputError(start, "Join terms with +, and give options outside the formula.")
    if set(symbol) & set("<>=!&"):
        return InputError(start, "A comparison goes inside I(), as in I(age > 30).")
    return InputError(
        start, "Join terms with +, put arithmetic inside I(), and a name with punctuation in backticks."
    )


def refuse_misread_logic(node: ast.expr, text: str) -> None:
    """To Python, ``x^2`` is no power, and ``a == 1 & b`` is ``a == (1 & b)``."""
    if not isinstance(node, ast.BinOp):
        return
    numbers = [part for part in (node.left, node.right) if type(getattr(part, "value", None)) in (int, float)]
    if numbers and isinstance(node.op, ast.BitXor):
        raise InputError(f"In {text!r}, write the power with ** in place of ^.")
    if numbers and isinstance(node.op, ast.BitAnd | ast.BitOr):
        raise InputError(f"In {text!r}, put each comparison in parentheses, as in (a == 1) & (b > 0).")


def python_hint(code: str) -> str:
    """Advice for an expression that Python cannot parse."""
    if code.startswith("."):
        return "A chain of methods goes inside I()."
    if "as.factor" in code:
        return "Write C(...) for dummies."
    if re.search(r"\d\s*[:/]\s*\d\s*\)", code):
        return "Write each lag as a term: lag(x, 1) + lag(x, 2)."
    if "~" in code:
        return f"A + is missing before a bracket. {SHAPE}"
    return "Inside a function, write Python: ==, !=, &, | and ~ for logic, and ** for a power."
