"""From a formula's text to its syntax tree, by formulaic's tokenizer and parser.

formulaic passes over some tokens and merges others, so each is checked here before the tree is built.
"""

import ast
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import TypeAlias

from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize, tokens_to_ast
from formulaic.parser.types import ASTNode, Operator, OperatorResolver, Token

from gmmjax.errors import InputError
from gmmjax.models.formula import families, habits
from gmmjax.models.formula.habits import SHAPE

Node: TypeAlias = ASTNode | Token
#: A string literal, or a name in backticks.
QUOTED = re.compile(r"`([^`]*)`|'(?:\\.|[^'\\])*'|\"(?:\\.|[^\"\\])*\"")
_PRECEDENCE = {"~": -100, "+": 100, "-": 100, "*": 200, "/": 200, "in": 200, ":": 300, "**": 500, "^": 500}
_CLOSERS = {"(": ")", "[": "]"}


class _Operators(OperatorResolver):
    """formulaic's operators, and one for each kind of bracket so that the tree shows where they stood."""

    @property
    def operators(self) -> list[Operator]:
        return [
            Operator(symbol, arity=2, precedence=rank, associativity="right" if rank == 500 else "left")
            for symbol, rank in _PRECEDENCE.items()
        ] + [Operator(pair, arity=1, precedence=-200, fixity="prefix") for pair in ("()", "[]")]


class Syntax:
    """``tree`` has an empty token before a leading sign. ``families`` expands ranges and wildcards."""

    def __init__(self, text: str, columns: Sequence[str]) -> None:
        if not isinstance(text, str):
            raise InputError(
                f"The formula must be a string, not {type(text).__name__}. It comes before the data."
            )
        self.text, self._columns = text, columns
        self.families: dict[Token, list[str]] = {}
        # Quoted text is hidden from the tokenizer, which would take brackets in it for the formula's own.
        self._marker, self._quoted = "_q" + "q" * max(map(len, re.findall("q*", text))), dict[str, str]()
        self._source = QUOTED.sub(self._hidden, _with_backticks(text, columns))
        if "#" in self._source:
            raise habits.unknown_operator("#", text)
        if any(self._source.count(left) != self._source.count(right) for left, right in ("()", "[]", "{}")):
            raise self._unpaired()
        if re.search(r"`|\{\s*\}|%\s*%", self._source):
            raise self.unreadable("a backtick, a brace or a % encloses nothing")
        try:
            tokens = list(self._in_order(self._with_families(list(tokenize(self._source)))))
            self.tree: Node = tokens_to_ast(tokens, _Operators())
        except FormulaicError:
            raise self.unreadable("a quotation mark, a bracket or a % is not closed") from None

    def unreadable(self, cause: str) -> InputError:
        return InputError(
            f"Cannot read the formula {self.text!r}: {cause}. {SHAPE} Check each name; one with punctuation "
            "goes in backticks."
        )

    def _unpaired(self) -> InputError:
        return InputError(f"The brackets in the formula {self.text!r} do not pair up. {SHAPE}")

    def _hidden(self, found: re.Match[str]) -> str:
        alias = f"{self._marker}{len(self._quoted)}_"
        alias = f"'{alias}'" if found[1] is None else alias
        self._quoted[alias] = found[0]
        return alias if found[1] is None else f" {alias} "

    def _restored(self, text: str, quote: str) -> str:
        """Put back the string literals if ``quote`` is an apostrophe, and the names if it is empty."""
        return re.sub(rf"{quote}{self._marker}\d+_{quote}", lambda found: self._quoted[found[0]], text)

    def _with_families(self, tokens: list[Token]) -> Iterator[Token]:
        # z1-z9 removes z9 if that was named before it, in the same sum.
        named: list[set[str]] = [set()]
        tokens = [*tokens, Token(), Token()][::-1]
        while token := tokens.pop():
            after, last = tokens[-1], tokens[-2]
            if token.kind is Token.Kind.NAME and after.kind is Token.Kind.OPERATOR:
                rest, found = self._source[token.source_end + 1 :], None
                if re.match(r"\*(\s*([+~:)\]]|$)|\s+-)", rest):
                    found, text = families.wildcard(token.token, self._columns), f"{token}*"
                    tokens[-1:] = [Token(after.token[1:], kind="operator")] if after.token[1:] else []
                elif rest.startswith(f"-{last}") and last.token not in named[-1]:
                    found = families.numbered_range(token.token, last.token, self._columns)
                    text, tokens = f"{token}-{last}", tokens[:-2] if found else tokens
                if found:
                    token = Token(text, kind="value")
                    self.families[token] = found
            if token.kind is Token.Kind.NAME:
                named[-1].add(self._quoted.get(token.token, token.token).strip("`"))
            elif token.token in _CLOSERS:
                named.append(set())
            elif token.token in _CLOSERS.values() and named[1:]:
                inner = named.pop()
                named[-1] |= inner
            elif token.kind is Token.Kind.OPERATOR and "~" in token.token:
                named[-1] = set()
            yield token

    def _in_order(self, tokens: Iterator[Token]) -> Iterator[Token]:
        """Terms and operators must take turns, and brackets must match."""
        pieces = [piece for token in tokens for piece in self._pieces(token)]
        opened, previous, wants_term = [], "", True
        for token in pieces:
            text, is_bracket = token.token, token.kind is Token.Kind.CONTEXT
            starts_term = text in _CLOSERS if is_bracket else token.kind is not Token.Kind.OPERATOR
            if wants_term and text in ("+", "-") and not starts_term and previous in ("", "~", "(", "[", "+"):
                yield from (Token("", kind="value"), token)
            elif starts_term != wants_term:
                lacking = "a term" if wants_term else "a +"
                raise self.unreadable(f"{lacking} is missing before {text!r}")
            elif is_bracket and starts_term:
                opened.append(_CLOSERS[text])
                yield from (token, Token(text + opened[-1], kind="operator"))
            elif is_bracket and (not opened or opened.pop() != text):
                raise self._unpaired()
            else:
                yield token
            wants_term = starts_term if is_bracket else not starts_term
            previous = text if wants_term else "term"
        if wants_term:
            raise self.unreadable("a term is missing at the end")

    def _pieces(self, token: Token) -> list[Token]:
        """A token as the user wrote it. The tokenizer joins the operators that stand side by side."""
        text = token.token
        if token.kind is Token.Kind.OPERATOR:
            found = re.fullmatch(r"(\*\*|in|[-+~*/:^])([-+]*)", text)
            if not found:
                raise habits.unknown_operator(self._restored(self._restored(text, "'"), ""), self.text)
            return [Token(symbol, kind="operator") for symbol in (found[1], *found[2])]
        if token.kind is Token.Kind.PYTHON:
            return [Token(self._code(self._restored(text, "'")), kind="python")]
        if token.kind is Token.Kind.NAME and text in self._quoted:
            name = self._quoted[text][1:-1]
            if not name:
                raise self.unreadable("a pair of backticks encloses no name")
            # formulaic would take a column named 1 for the intercept.
            return [Token("Q('1')", kind="python") if name == "1" else Token(name, kind="name")]
        return [token if token in self.families else Token(self._restored(text, "'"), kind=token.kind)]

    def _code(self, code: str) -> str:
        """Python in its standard layout, which names the term."""
        try:
            return self._restored(ast.unparse(ast.parse(code.strip(), mode="eval")), "")
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            code = re.sub(r" ?(`[^`]*`) ?", r"\1", self._restored(code, ""))
            raise InputError(f"Cannot read {code!r} in the formula. {habits.python_hint(code)}") from None


def _with_backticks(text: str, columns: Sequence[str]) -> str:
    """Quote the names with spaces or apostrophes that cannot be formulas, and those Python would alter."""
    names = [
        name
        for name in columns
        if name in text
        and not re.search(r"[~+*:`]| [-/|] ", name)
        and (re.search(r"\w[ ']+[\w(]", name) or not unicodedata.is_normalized("NFKC", name))
    ]
    if not names:
        return text
    bare = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.sub(
        rf"{QUOTED.pattern}|(?<!\w)({bare})(?!\w)",
        lambda found: f"`{found[2]}`" if found[2] else found[0],
        text,
    )


def symbol_of(node: Node) -> str:
    """The operator at the root; empty for a token."""
    return node.operator.symbol if isinstance(node, ASTNode) else ""


def summands(node: Node) -> list[tuple[str, Node]]:
    """The parts of a sum with their signs. It does not recurse, because a sum may have thousands."""
    found = []
    while symbol_of(node) in ("+", "-"):
        found.append((symbol_of(node), node.args[1]))
        node = node.args[0]
    return [(sign, part) for sign, part in [("+", node), *found[::-1]] if part]


def as_arithmetic(node: Node) -> str:
    """The Python that a part of a formula would be, were it arithmetic."""
    symbol = symbol_of(node)
    if not symbol:
        return f"`{node}`" if node.kind is Token.Kind.NAME and not node.token.isidentifier() else node.token
    if symbol in ("+", "-"):
        return " ".join(f"{sign} {as_arithmetic(part)}" for sign, part in summands(node)).removeprefix("+ ")
    parts = [as_arithmetic(part) for part in node.args]
    if symbol in ("()", "[]"):
        return f"({parts[0]})"
    return {"**": "**", "^": "**", ":": " * "}.get(symbol, f" {symbol} ").join(parts)
