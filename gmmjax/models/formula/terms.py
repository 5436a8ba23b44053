"""From the text of ``y ~ controls + [endogenous ~ instruments]`` to its terms."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from gmmjax.errors import InputError, quoted
from gmmjax.models.formula.factors import QUOTED

_SHAPE = "Write it as 'y ~ controls + [endogenous ~ instruments]'."
_BRACKET = "[endogenous ~ instruments]"
INTERCEPT = Term([Factor("1", eval_method="literal")])


class Terms(NamedTuple):
    y: list[Term]
    endog: list[Term]
    instruments: list[Term]
    controls: list[Term]


def parse(text: str, columns: Iterable[str]) -> Terms:
    if not isinstance(text, str):
        raise InputError(
            f"The formula must be a string, not {type(text).__name__}. It comes before the data."
        )
    text = _with_backticks(text, columns)
    _refuse_bare_power(text)
    # formulaic would take a column named 1 for the intercept.
    text = QUOTED.sub(lambda found: "Q('1')" if found[1] == "1" else found[0], text)
    start, end = _bracket(text)
    y, right = _sides(f"{text[:start]}`{_BRACKET}`{text[end + 1 :]}", text)
    endog, instruments = _sides(text[start + 1 : end], text)
    with_bracket = [term for term in (*y, *right) if any(f.expr == _BRACKET for f in term.factors)]
    if len(with_bracket) != 1 or len(with_bracket[0].factors) != 1 or with_bracket[0] in y:
        raise InputError(f"The bracket must be added on its own; put interactions inside it. {_SHAPE}")
    if len(y) != 1 or not variables(y[0]):
        raise InputError(f"The formula needs one dependent variable, not {quoted(map(label, y)) or 'none'}.")
    controls = sorted((term for term in right if term not in with_bracket), key=lambda t: t != INTERCEPT)
    endog, instruments = ([term for term in part if term != INTERCEPT] for part in (endog, instruments))
    terms = Terms(y, endog, instruments, controls)
    roles = ("the dependent variable", "an endogenous regressor", "an instrument", "a control")
    seen: dict[Term, str] = {}
    for role, part in zip(roles, terms, strict=True):
        for term in part:
            if seen.setdefault(term, role) != role:
                hint = " Controls are their own instruments." if seen[term] == roles[2] else ""
                raise InputError(f"{label(term)!r} is both {seen[term]} and {role}. Name it once.{hint}")
    return terms


def _with_backticks(text: str, columns: Iterable[str]) -> str:
    """Put backticks round the names with spaces or apostrophes that cannot be read as formulas themselves."""
    names = [
        name
        for name in columns
        if name in text and re.search(r"\w[ ']+[\w(]", name) and not re.search(r"[~+*:`]| [-/|] ", name)
    ]
    if not names:
        return text
    bare = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.sub(
        rf"{QUOTED.pattern}|(?<!\w)({bare})(?!\w)",
        lambda found: f"`{found[2]}`" if found[2] else found[0],
        text,
    )


def _refuse_bare_power(text: str) -> None:
    """To a formula x**2 is x:x, which is x, so the square would vanish without a word."""
    masked = QUOTED.sub(lambda found: "_" * len(found[0]), text)
    letters, in_code = list(masked), [False]
    for i, letter in enumerate(masked):  # a function's arguments are Python, where powers are powers
        if letter in "({":
            in_code.append(in_code[-1] or letter == "{" or bool(re.match(r"\w", masked[i - 1 : i])))
        if in_code[-1]:
            letters[i] = "_"
        if letter in ")}" and in_code[1:]:
            in_code.pop()
    if found := re.search(r"([\w.]+)\s*(?:\^|\*\*)\s*([\d.]+)", "".join(letters)):
        name = text[found.start(1) : found.end(1)]
        raise InputError(f"In a formula, a power of {name!r} must be written I({name}**{found[2]}).")


def _bracket(text: str) -> tuple[int, int]:
    """Where ``[endogenous ~ instruments]`` opens and closes."""
    bare = QUOTED.sub(lambda found: "_" * len(found[0]), text)
    found, depth, start = [], 0, 0
    for i, character in enumerate(bare):
        start = i if depth == 0 else start
        depth += (character in "([{") - (character in ")]}")
        if depth == 0 and character == "]" and "~" in bare[start:i]:
            found.append((start, i))
    if depth:
        raise InputError(f"The brackets in the formula {text!r} do not pair up. {_SHAPE}")
    if not found:
        raise InputError(f"The formula {text!r} marks no endogenous regressor. {_SHAPE}")
    if len(found) > 1:
        raise InputError("The formula has several brackets. Use one, as in '[x1 + x2 ~ z1 + z2]'.")
    return found[0]


def _sides(text: str, whole: str) -> tuple[list[Term], list[Term]]:
    try:
        parsed = Formula(text, _ordering="none")
    except (FormulaicError, SyntaxError) as error:
        cause = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
        raise InputError(
            f"Cannot read the formula {whole!r}: {cause}. {_SHAPE} "
            "Check each name; one with punctuation goes in backticks."
        ) from None
    left, right = (getattr(parsed, side, None) for side in ("lhs", "rhs"))
    if not isinstance(left, SimpleFormula) or not isinstance(right, SimpleFormula):
        raise InputError(f"Cannot read the formula {whole!r}. {_SHAPE}")
    return list(left), list(right)


def variables(term: Term) -> list[Factor]:
    return [factor for factor in term.factors if factor.eval_method is not Factor.EvalMethod.LITERAL]


def label(term: Term) -> str:
    return ":".join(factor.expr for factor in term.factors)
