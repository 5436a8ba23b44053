"""Evaluate the Python in a formula, such as ``np.log(lag(x))``, one operation at a time.

Only the formula's own text is run. Neither the columns' names nor their cells are ever read as code, and a
column called ``C`` or ``I`` does not hide the function.
"""

import ast
import builtins
import operator
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS

from gmmjax.errors import InputError
from gmmjax.models.formula import habits
from gmmjax.models.formula.calls import Caller, Stateful
from gmmjax.models.formula.operators import OPERATORS, as_stored
from gmmjax.models.formula.rows import Rows, as_float, kind_of, unwrapped
from gmmjax.models.formula.syntax import QUOTED

# formulaic's exp10 raises x to the tenth power.
BUILT_IN = {**TRANSFORMS, "exp10": lambda x: 10.0**x}
_TYPES = ("int", "float", "str", "bool")
_LIBRARIES = ("numpy", "pandas", "formulaic", "builtins", "scipy")
_TESTS = ("isin", "between", "eq", "ne", "lt", "le", "gt", "ge")
_BY_ROW_ORDER = ("shift", "diff", "pct_change", "rolling", "roll")


class Source(Protocol):
    """What an expression reads."""

    rows: Rows
    names: list[str]
    context: Mapping[str, Any]

    def column(self, name: str, as_labels: bool, notes: list[str]) -> pd.Series: ...
    def earlier(self, count: int, notes: list[str]) -> np.ndarray: ...
    def note_row_order(self, name: str, notes: list[str]) -> None: ...


class Expression:
    """``learned`` keeps what each call takes from the sample, such as a mean or knots, for new data."""

    def __init__(self, text: str, source: Source, learned: dict[Any, Any]) -> None:
        self.text, self.source, self.rows, self.learned = text, source, source.rows, learned
        self.notes: list[str] = []
        #: The columns read, each with how many periods back; and the caller's variables and functions.
        self.reads: set[tuple[str, int]] = set()
        self.borrowed: dict[str, Any] = {}
        self._call, self._lags = Caller(self.rows), {0}

    def run(self) -> Any:
        code = QUOTED.sub(lambda found: found[0] if found[1] is None else f"Q({found[1]!r})", self.text)
        try:
            with np.errstate(all="ignore"):
                value = self._value(ast.parse(code, mode="eval").body)
        except InputError:
            raise
        except Exception as error:
            cause = error if type(error) is ValueError else f"{type(error).__name__}: {error}"
            raise InputError(f"Cannot evaluate {self.text!r}: {cause}") from error
        if self._call.overruled:
            self.notes.append(
                f"{self.text!r} is missing wherever its input is, whatever the function returns there. To "
                "keep those rows, fill them first, as in x.fillna(0)."
            )
        return value

    def _value(self, node: ast.expr, as_labels: bool = False) -> Any:
        """With ``as_labels``, a column of text stays text even if it looks like numbers."""
        match node:
            case ast.Constant(value=value):
                return value
            case ast.Name(id=name) if name in self.source.names:
                return self._column(name, as_labels)
            case ast.Name(id=name):
                return self._variable(name)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)], keywords=[]):
                return self._column(str(name), as_labels)
            case ast.Call():
                return self._called(node, as_labels)
            case ast.Attribute():
                return self._attribute(node, as_labels)
            case ast.Subscript():
                return self._item(self._value(node.value), self._value(node.slice))
            case ast.BinOp() | ast.UnaryOp() | ast.Compare() | ast.BoolOp() | ast.IfExp():
                return self._operation(node)
            case ast.List(elts=parts) | ast.Tuple(elts=parts):
                return (list if isinstance(node, ast.List) else tuple)(self._values(parts))
        return self._plain_python(node)

    def _values(self, nodes: list[ast.expr]) -> list[Any]:
        return [
            value
            for node in nodes
            for value in (self._value(node.value) if isinstance(node, ast.Starred) else [self._value(node)])
        ]

    def _column(self, name: str, as_labels: bool) -> pd.Series:
        self.reads.update((name, lag) for lag in self._lags)
        return self.source.column(name, as_labels, self.notes)

    def _variable(self, name: str, is_called: bool = False) -> Any:
        if name in BUILT_IN:
            return BUILT_IN[name]
        if name in self.source.context and (not is_called or callable(self.source.context[name])):
            return self.borrowed.setdefault(name, self.source.context[name])
        if name in _TYPES or (is_called and callable(getattr(builtins, name, None))):
            return getattr(builtins, name)
        if is_called:
            raise habits.unknown_function(name, [*BUILT_IN, "diff"])
        raise habits.unknown_column(name, self.source.names)

    def _plain_python(self, node: ast.expr) -> Any:
        """A lambda, a comprehension, a dict or a slice."""
        if isinstance(node, ast.Slice):
            return slice(*(part and self._value(part) for part in (node.lower, node.upper, node.step)))
        if isinstance(node, ast.Dict) and None not in node.keys:
            return dict(zip(self._values(node.keys), self._values(node.values), strict=True))  # type: ignore[arg-type]
        nodes = list(ast.walk(node))
        names = [part for part in nodes if isinstance(part, ast.Name)]
        own = {part.arg for part in nodes if isinstance(part, ast.arg)}
        own |= {name.id for name in names if isinstance(name.ctx, ast.Store)}
        free = [name for name in names if name.id not in own]
        if columns := [name.id for name in free if name.id in self.source.names or name.id == "Q"]:
            raise ValueError(f"{columns[0]!r} cannot be read there. Pass it to a function as an argument.")
        called = {part.func for part in nodes if isinstance(part, ast.Call)}
        known = {name.id: self._variable(name.id, name in called) for name in free}
        return eval(compile(ast.Expression(node), "<formula>", "eval"), known)

    def _operation(self, node: ast.BinOp | ast.UnaryOp | ast.Compare | ast.BoolOp | ast.IfExp) -> Any:
        habits.refuse_misread_logic(node, self.text)
        match node:
            case ast.BinOp(left=left, op=symbol, right=right) if type(symbol) in OPERATORS:
                function, operands = OPERATORS[type(symbol)], [self._value(left), self._value(right)]
            case ast.UnaryOp(op=symbol, operand=operand) if type(symbol) in OPERATORS:
                function, operands = OPERATORS[type(symbol)], [self._value(operand)]
            case ast.Compare(left=left, ops=[symbol], comparators=[right]) if type(symbol) in OPERATORS:
                as_labels = _has_text([left, right])
                function, operands = (
                    OPERATORS[type(symbol)],
                    [self._value(x, as_labels) for x in (left, right)],
                )
            case ast.IfExp() if not self.rows.has(test := self._value(node.test)):
                return self._value(node.body if test else node.orelse)
            case _ if not any(
                getattr(part, "id", "") in (*self.source.names, "Q") for part in ast.walk(node)
            ):
                return self._plain_python(node)
            case _:
                raise ValueError(habits.LOGIC)
        operands = [self._aligned(unwrapped(operand), operands) for operand in operands]
        return self.rows.on_known(function, operands, self.rows.missing(operands))

    def _aligned(self, value: Any, beside: list[Any]) -> Any:
        """A Series of the caller's is matched to the data by its labels, as pandas would match it."""
        if type(value) is list and len(value) == len(self.rows.index):
            return np.asarray(value)
        if not isinstance(value, pd.Series) or self.rows.has(value) or not self.rows.columns_in(beside):
            return value
        if value.index.is_unique and self.rows.index.isin(value.index).all():
            return value.reindex(self.rows.index)
        raise InputError(
            f"{self.text!r} does not have the data's pandas index. Make it a column of the data."
        )

    def _item(self, holder: Any, key: Any) -> Any:
        holder, rows = unwrapped(holder), self.rows
        if holder is np.c_:
            return holder[rows.map(as_float, key)]
        if rows.has(holder) and rows.has(key) and kind_of(key) == "b":
            return holder[np.asarray(pd.Series(key).fillna(False), bool)]
        return rows.on_known(lambda key: holder[key], [key], rows.missing(key))

    def _path(self, node: ast.Attribute, as_labels: bool) -> tuple[Any, str]:
        """What a chain such as ``np.log`` or ``name.str.len`` starts from, and the rest of it."""
        start: ast.expr = node
        path: list[str] = []
        while isinstance(start, ast.Attribute) and ast.unparse(start) not in self.source.names:
            path.insert(0, start.attr)
            start = start.value
        as_labels = as_labels or (bool(path) and path[0] in ("str", "dt", "cat"))
        if isinstance(start, ast.Attribute):  # a column with a dot in its name
            return self._column(ast.unparse(start), as_labels), ".".join(path)
        if isinstance(start, ast.Name) and start.id in ("np", "contr"):
            return BUILT_IN[start.id], ".".join(path)
        if isinstance(start, ast.Name) and start.id not in (
            *self.source.names,
            *self.source.context,
            *BUILT_IN,
        ):
            raise habits.unknown_column(ast.unparse(node), self.source.names)
        return unwrapped(self._value(start, as_labels)), ".".join(path)

    def _attribute(self, node: ast.Attribute, as_labels: bool) -> Any:
        holder, path = self._path(node, as_labels and ast.unparse(node) in self.source.names)
        if not path:
            return holder
        if self.rows.has(holder) and path.startswith(("dt.", "cat.codes")):
            return self.rows.on_known(operator.attrgetter(path), [holder], self.rows.missing(holder))
        if isinstance(holder, pd.Series) and path == "values" and not isinstance(holder.dtype, np.dtype):
            return holder
        return operator.attrgetter(path)(holder)

    def _called(self, node: ast.Call, as_labels: bool) -> Any:
        named = node.func.id if isinstance(node.func, ast.Name) else ""
        kwargs: dict[str, Any] = {}
        for keyword in node.keywords:
            value = self._value(keyword.value, as_labels=(named, keyword.arg) == ("C", "data"))
            kwargs |= {keyword.arg: value} if keyword.arg else value
        own_diff = self.source.context.get("diff", np.diff)
        if named == "lag" or (named == "diff" and (own_diff is np.diff or not callable(own_diff))):
            return self._lagged(named, node.args, kwargs, as_labels)
        if named in ("C", "I") and node.args:
            first = self._value(node.args[0], as_labels or named == "C")
            return BUILT_IN[named](first, *self._values(node.args[1:]), **kwargs)
        function, name, args = self._function(node)
        if isinstance(function, np.ufunc) and (len(args) > function.nin or {"out", "where"} & set(kwargs)):
            raise ValueError(f"{name} takes {function.nin} argument{'s' * (function.nin > 1)} and no option.")
        table = getattr(function, "__self__", None)
        if name in ("sum", "prod", "any", "all") and isinstance(table, pd.DataFrame):
            # These would give a row without any value a 0 or a 1.
            empty = table.isna().all(axis=1).to_numpy() & self.rows.has(table)
            return self.rows.blanked(empty, function(*args, **kwargs))
        if named == "C" or not self.rows.columns_in((args, kwargs)):
            return function(*args, **kwargs)
        if name in _BY_ROW_ORDER:
            self.source.note_row_order(name, self.notes)
        if isinstance(function, np.ufunc) or name in ("where", "mask"):
            args = [self._aligned(part, args) for part in args]
        key = (node.col_offset, node.end_col_offset)
        if hasattr(function, "__is_stateful_transform__"):
            function = Stateful(function, self.learned.setdefault(key, {}))
        elif key in self.learned:
            return self.learned[key]
        result = self._call(function, name, args, kwargs)
        is_summary = kind_of(result) in "bif" and np.size(result) < max(len(self.rows.index) // 2, 2)
        if is_summary and not self.rows.has(result):
            self.learned[key] = result
        return result

    def _function(self, node: ast.Call) -> tuple[Callable[..., Any], str, list[Any]]:
        """The function, its name if it is a library's, and its arguments. A method's first is its column."""
        if isinstance(node.func, ast.Attribute):
            holder, path = self._path(node.func, node.func.attr in _TESTS and _has_text(node.args))
            name, args = node.func.attr, self._values(node.args)
            if self.rows.has(holder) and not isinstance(holder, pd.DataFrame):

                def method(column: Any, /, *args: Any, **kwargs: Any) -> Any:
                    return operator.attrgetter(path)(column)(*args, **kwargs)

                return method, name, [holder, *(as_stored(args, holder) if name in _TESTS else args)]
            function = operator.attrgetter(path)(holder)
        else:
            is_named = isinstance(node.func, ast.Name)
            function = self._variable(node.func.id, is_called=True) if is_named else self._value(node.func)  # type: ignore[attr-defined]
            args = self._values(node.args)
        home = (
            getattr(function, "__module__", None) or type(getattr(function, "__self__", function)).__module__
        )
        return function, getattr(function, "__name__", "") * (home.split(".")[0] in _LIBRARIES), args

    def _lagged(self, name: str, nodes: list[ast.expr], kwargs: dict[str, Any], as_labels: bool) -> Any:
        counts = [*self._values(nodes[1:]), *kwargs.values()] or [1]
        if not nodes or counts[1:] or set(kwargs) - {"k", "offset"}:
            raise ValueError(f"write {name}(x), or {name}(x, k) for k periods.")
        if kind_of(counts[0]) not in "if" or np.ndim(counts[0]) or counts[0] % 1:
            raise ValueError(f"{name} takes one whole number of periods. Write a term for each.")
        count, outer = int(counts[0]), self._lags
        self._lags = {lag + count for lag in outer} | (outer if name == "diff" else set())
        value = self._value(nodes[0], as_labels and name == "lag")
        self._lags = outer
        if not self.rows.columns_in(value):
            raise ValueError(f"{name} takes a column of the data.")
        places = self.source.earlier(count, self.notes)
        if name == "lag":
            return self.rows.map(lambda column: self.rows.taken(places, column), value)
        if type(value) is FactorValues and value.__formulaic_metadata__.encoder is not None:
            raise ValueError("categories have no difference. Take that of a dummy, as in diff(g == 1).")

        def change(column: Any) -> Any:
            pair = [column, self.rows.taken(places, column)]
            return self.rows.on_known(OPERATORS[ast.Sub], pair, self.rows.missing(pair))

        return self.rows.map(change, value)


def _has_text(nodes: list[ast.expr]) -> bool:
    parts = [part for node in nodes for part in getattr(node, "elts", [node])]
    return any(isinstance(part, ast.Constant) and isinstance(part.value, str) for part in parts)
