"""From the syntax tree of ``y ~ controls + [endogenous ~ instruments]`` to its terms.

A formula's operators work on sets of terms, so arithmetic written with them would vanish: ``x**2`` is ``x``,
and ``a - b`` is ``a``. Each operator is therefore refused wherever it would have no effect.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from formulaic.parser.types import Factor, Term, Token

from gmmjax.errors import InputError, quoted
from gmmjax.models.formula.factors import Scope
from gmmjax.models.formula.habits import SHAPE
from gmmjax.models.formula.syntax import Node, Syntax, as_arithmetic, summands, symbol_of

INTERCEPT = Term([Factor("1", eval_method="literal")])
#: The most terms that one product or power may expand to.
MOST_TERMS = 50_000
_ROLES = ("the dependent variable", "an endogenous regressor", "an instrument", "a control")


class Terms(NamedTuple):
    y: list[Term]
    endog: list[Term]
    instruments: list[Term]
    controls: list[Term]


class _Sum(NamedTuple):
    terms: list[Term]
    #: What the sum says of the intercept; ``None`` if nothing.
    intercept: bool | None
    #: Each ``[endogenous ~ instruments]`` in it.
    brackets: list[Node]


def parse(text: str, scope: Scope) -> tuple[Terms, tuple[str, ...]]:
    """The terms in their four roles, and notes on how they were read."""
    with _reading(text, scope) as reader:
        y, right = reader.sides()
        if not right.brackets:
            raise InputError(f"The formula {text!r} marks no endogenous regressor. {SHAPE}")
        if right.brackets[1:]:
            raise InputError("The formula has several brackets. Use one, as in '[x1 + x2 ~ z1 + z2]'.")
        endog, instruments = map(reader.sum, right.brackets[0].args[0].args)
    if endog.brackets or instruments.brackets:
        raise InputError("The formula has a bracket inside a bracket. Use one, as in '[x1 + x2 ~ z1 + z2]'.")
    intercept = [INTERCEPT] * _has_intercept(right.intercept, endog.intercept, instruments.intercept)
    terms = Terms(y, endog.terms, instruments.terms, intercept + right.terms)
    seen: dict[Term, str] = {}
    for role, part in zip(_ROLES, terms, strict=True):
        for term in part:
            if seen.setdefault(term, role) != role:
                hint = " Controls are their own instruments." if seen[term] == _ROLES[2] else ""
                raise InputError(f"{label(term)!r} is both {seen[term]} and {role}. Name it once.{hint}")
    return terms, tuple(reader.notes)


def parse_plain(text: str, scope: Scope) -> tuple[list[Term], list[Term], tuple[str, ...]]:
    """The two sides of ``y ~ regressors``, and notes."""
    with _reading(text, scope) as reader:
        y, right = reader.sides()
    if right.brackets:
        raise InputError(f"The formula {text!r} takes no bracket. Write it as 'y ~ regressors'.")
    return y, [INTERCEPT] * (right.intercept is not False) + right.terms, tuple(reader.notes)


def parse_sum(text: str, scope: Scope) -> list[Term]:
    """The terms of ``a + b``, which has no intercept."""
    with _reading(text, scope) as reader:
        return reader.terms(reader.syntax.tree, reader.syntax.tree)


def _has_intercept(outside: bool | None, regressor: bool | None, instrument: bool | None) -> bool:
    """An intercept on both sides of the bracket is its own instrument, and so a control."""
    present = outside is not False or bool(regressor and instrument)
    if (regressor and not instrument) or (instrument and not present):
        raise InputError(
            "The 1 in the bracket makes the intercept a regressor or an instrument, but not both. Take it "
            "out: the intercept is a control unless '0 +' stands outside the bracket."
        )
    if present and False in (regressor, instrument):
        raise InputError(
            "A 0 or a - 1 in the bracket does not remove the intercept. Write '0 +' outside the bracket; to "
            "subtract 1, write I(z - 1)."
        )
    return present


@contextmanager
def _reading(text: str, scope: Scope) -> Iterator["_Reader"]:
    try:
        yield _Reader(Syntax(text, scope.names), scope)
    except RecursionError:
        raise InputError("The formula is nested too deeply. Use fewer parentheses and operators.") from None


class _Reader:
    def __init__(self, syntax: Syntax, scope: Scope) -> None:
        self.syntax, self.scope = syntax, scope
        self.notes = [
            f"Read {short} as {len(names):,} columns: {quoted(names, most=8)}."
            for short, names in syntax.families.items()
        ]

    def sides(self) -> tuple[list[Term], _Sum]:
        tree = self.syntax.tree
        if symbol_of(tree) != "~":
            raise self.syntax.unreadable("it has no ~ after the dependent variable")
        left, right = tree.args
        y = self.terms(left, left)
        if len(y) != 1:
            raise InputError(
                f"The formula needs one dependent variable, not {quoted(map(label, y)) or 'none'}. "
                f"Arithmetic goes inside I(), as in I({as_arithmetic(left)})."
            )
        return y, self.sum(right)

    def sum(self, node: Node, whole: Node | None = None) -> _Sum:
        """``whole`` is the term that this sum is part of, if any; advice on arithmetic quotes it."""
        found: dict[Term, None] = {}
        intercept, brackets, single, before = None, [], set[Term](), ""
        for sign, part in _flattened(node):
            shown = as_arithmetic(part)
            if whole is None and not symbol_of(part) and part == Token(shown, kind="value") and shown in "01":
                said = (sign == "+") == (shown == "1")
                if intercept not in (None, said) and (sign, shown) != ("-", "1"):
                    raise InputError(
                        "The formula both removes the intercept and adds it. Keep the 0 or the 1."
                    )
                intercept = said
            elif whole is None and sign == "+" and _is_bracket(part):
                brackets.append(part)
            elif sign == "+":
                terms = self.terms(part, whole or part)
                if len(terms) == 1 and terms[0] in single and terms[0] in found:
                    self.notes.append(f"The formula names {label(terms[0])!r} twice; it is used once.")
                single.update(terms if len(terms) == 1 else ())
                found |= dict.fromkeys(terms)
            else:
                meant = as_arithmetic(whole) if whole else f"{before} - {shown}".strip()
                is_number = not symbol_of(part) and shown.replace(".", "").isdigit()
                for term in [INTERCEPT] if is_number else self.terms(part, whole or part):
                    if found.pop(term, True):
                        raise self._idle_minus(shown if is_number else label(term), meant)
            before = shown
        return _Sum(list(found), intercept, brackets)

    def terms(self, node: Node, whole: Node) -> list[Term]:
        symbol = symbol_of(node)
        if not symbol:
            return self._token(node, whole)
        if _is_bracket(node):
            raise InputError(f"The bracket must be added on its own; put interactions inside it. {SHAPE}")
        if symbol == "~":
            raise self.syntax.unreadable("a ~ is out of place, and square brackets go round the second one")
        if symbol in ("+", "-"):
            return self.sum(node, whole).terms
        left = self._operand(node.args[0], symbol, whole)
        if symbol in ("()", "[]"):
            return left
        if symbol in ("**", "^"):
            return self._power(left, node.args[1], whole)
        right = self._operand(node.args[1], symbol, whole)
        left, right = (right, left) if symbol == "in" else (left, right)
        if not (left and right):
            raise InputError(f"One side of {symbol!r} in {as_arithmetic(node)!r} has no term left.")
        if twice := [f for f in _factors(left) if f in _factors(right) and not self._marks_groups(f)]:
            raise InputError(
                f"In a formula, {twice[0].expr!r} times itself is no square. Write I({twice[0].expr}**2) as "
                "a term of its own."
            )
        if symbol == "/" and not (
            self._has_levels(_factors(right)) or any(map(self._marks_groups, _factors(left)))
        ):
            raise InputError(
                f"In a formula, / does not divide. Write I({as_arithmetic(whole)}) for a ratio, or a + a:b "
                "for nesting."
            )
        if symbol in ("/", "in"):
            return _distinct(left, _products([Term(_factors(left))], right))
        if Term([]) in left and Term([]) in right:
            raise InputError(f"Only one side of ':' may hold a 1, in {as_arithmetic(node)!r}. Use * instead.")
        return _distinct(*([left, right] if symbol == "*" else []), _products(left, right))

    def _operand(self, node: Node, symbol: str, whole: Node) -> list[Term]:
        """In ``(1 + a):b``, which is ``b + a:b``, the 1 is a term without factors."""
        parts = summands(node.args[0]) if symbol == ":" and symbol_of(node) == "()" else []
        others = [part for _, part in parts if symbol_of(part) or part != Token("1", kind="value")]
        if len(others) in (0, len(parts)) or any(sign == "-" for sign, _ in parts):
            return self.terms(node, whole)
        return _distinct(*(self.terms(part, whole) if part in others else [Term([])] for _, part in parts))

    def _token(self, token: Token, whole: Node) -> list[Term]:
        if token in self.syntax.families:
            names = self.syntax.families[token]
            return [Term([Factor(name, eval_method="lookup")]) for name in names]
        if token.kind is not Token.Kind.VALUE and token.token != "1":
            return [Term([token.to_factor()])]
        if token.token == ".":
            raise InputError(
                "A formula takes no '.' for the other columns. List them, or use a wildcard: z*."
            )
        if token.token.strip("'\"") in self.scope.names:
            name = token.token.strip("'\"")
            raise InputError(f"{token} is not a term. Write `{name}`, in backticks, for that column.")
        hint = "Remove it" if whole is token else f"Write I({as_arithmetic(whole)}) for arithmetic"
        raise InputError(f"{token} is not a term: outside a function, a formula takes only 0 and 1. {hint}.")

    def _power(self, base: list[Term], exponent: Node, whole: Node) -> list[Term]:
        """``(a + b + c)**2`` is the terms and their interactions, two at a time."""
        order = as_arithmetic(exponent).strip("()")
        if len(base) < 2 or not (order.isascii() and order.isdigit() and 0 < float(order) < 100):
            raise InputError(f"In a formula, a power must be written I({as_arithmetic(whole)}).")
        found = base
        for _ in range(min(int(order), len(base)) - 1):
            found = _distinct(_products(found, base))
        if not all(self._has_levels([factor]) for factor in _factors(base)):
            shown = as_arithmetic(whole)
            self.notes.append(f"{shown} gives interactions and no powers. I({shown}) is the arithmetic.")
        return found

    def _has_levels(self, factors: Iterable[Factor]) -> bool:
        return any(self.scope.evaluate(factor).categorical for factor in factors)

    def _marks_groups(self, factor: Factor) -> bool:
        """Categories and dummies are their own squares, and other terms can be nested in them."""
        found = self.scope.evaluate(factor)
        return found.categorical or bool(found.values[~found.missing].isin((0, 1)).all(axis=None))

    def _idle_minus(self, name: str, meant: str) -> InputError:
        joined = meant.replace(" - ", "-")
        advice = (
            f"Write `{joined}`, in backticks, for that column."
            if joined in self.scope.names or meant in self.scope.names
            else f"To subtract, write I({meant}). A range of three or more numbered columns is written z1-z9."
        )
        return InputError(f"The minus before {name!r} removes no term of the formula. {advice}")


def _flattened(node: Node) -> Iterator[tuple[str, Node]]:
    """The parts of a sum, without the parentheses that only group additions."""
    for sign, part in summands(node):
        inner = summands(part.args[0]) if symbol_of(part) == "()" and sign == "+" else []
        if inner and all(sign == "+" for sign, _ in inner):
            yield from _flattened(part.args[0])
        else:
            yield sign, part


def _is_bracket(node: Node) -> bool:
    return symbol_of(node) == "[]" and symbol_of(node.args[0]) == "~"


def _factors(terms: Iterable[Term]) -> dict[Factor, None]:
    return dict.fromkeys(factor for term in terms for factor in term.factors)


def _products(left: list[Term], right: list[Term]) -> list[Term]:
    if len(left) * len(right) > MOST_TERMS:
        raise InputError(f"The formula expands to more than {MOST_TERMS:,} terms. Use fewer interactions.")
    return [one * other for one in left for other in right]


def _distinct(*parts: list[Term]) -> list[Term]:
    return list(dict.fromkeys(term for part in parts for term in part))


def variables(term: Term) -> list[Factor]:
    return [factor for factor in term.factors if factor.eval_method is not Factor.EvalMethod.LITERAL]


def label(term: Term) -> str:
    return ":".join(factor.expr for factor in term.factors)
