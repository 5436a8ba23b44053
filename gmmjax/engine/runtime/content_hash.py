"""What a value holds, down to the code of a user's function and the variables that it reads.

A function's identity is not enough: a notebook may change a global that it reads between two calls.
"""

import dataclasses
import dis
import enum
import functools
import hashlib
import re
import site
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

_INSTALLED = (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), site.getusersitepackages())
PYTHON = f"{sys.implementation.name} {sys.version_info.major}.{sys.version_info.minor}"
_LONGEST_TEXT = 80
_Parts = Iterable[tuple[str, Any]]


class Fact(NamedTuple):
    #: Where the thing stands, such as ``draw.SCALE``.
    path: str
    text: str
    #: The release of Python or of a library that the text depends on; "" if it depends on none.
    release: str


def describe(value: Any) -> str:
    """Text that changes whenever the value would give other results."""
    return "; ".join(f"{fact.path}={fact.text}" for fact in facts(value, ""))


def facts(
    value: Any, path: str, digits: int | None = None, _release: str = "", _above: tuple[int, ...] = ()
) -> Iterator[Fact]:
    """Every part of a value. Rounding to ``digits`` hides the last bits, which differ between machines."""
    if (text := _data_text(value, digits)) is not None:
        yield Fact(path, text if len(text) <= _LONGEST_TEXT else f"#{digest(text.encode())}", _release)
    elif isinstance(value, types.CodeType):
        yield Fact(path, f"#{_code_digest(value)}", f"{PYTHON} {_release}".strip())
    elif id(value) not in _above:
        if not isinstance(value, Mapping | tuple | list | functools.partial | types.MethodType):
            _release = _library_of(value)
        text, parts = _opened(value, bool(_release))
        yield Fact(path, text, _release)
        for name, part in parts:
            yield from facts(part, f"{path}.{name}", digits, _release, (*_above, id(value)))


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def without_addresses(text: str) -> str:
    return re.sub(r"( at )?0x[0-9a-fA-F]+", "", text)


def _data_text(value: Any, digits: int | None) -> str | None:
    """The text of numbers, strings, arrays and plain collections of them; otherwise ``None``."""
    if isinstance(value, np.generic | enum.Enum):
        return _data_text(value.value if isinstance(value, enum.Enum) else value.item(), digits) or str(value)
    if isinstance(value, float) and digits:
        return f"{value:.{digits}g}"
    if value is None or isinstance(value, int | float | complex | str | bytes | range):
        return repr(value)
    if isinstance(value, tuple | list | set | frozenset) and not hasattr(value, "_fields"):
        texts = [_data_text(item, digits) for item in value]
        if None in texts:
            return None
        return (
            f"[{', '.join(map(str, texts) if isinstance(value, tuple | list) else sorted(map(str, texts)))}]"
        )
    if isinstance(value, jax.core.Tracer):
        return f"traced {value.aval}"
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return _data_text(jax.random.key_data(value), digits)
    if hasattr(type(value), "__array__") and not hasattr(type(value), "columns"):
        return _array_text(np.asarray(value), digits)
    return None


def _array_text(array: np.ndarray, digits: int | None) -> str:
    kind = "" if digits else array.dtype.str
    if array.size <= 16 or array.dtype.kind not in "biuf":
        return kind + (_data_text(array.tolist(), digits) or without_addresses(str(array.tolist())))
    if digits:
        kind = f"{np.abs(array[np.isfinite(array)].astype(float)).max(initial=0) or 1:.3g}"
        rounded = np.round(array.astype(float) / float(kind), digits) + 0.0
        array = np.where(np.isnan(rounded), np.nan, rounded).astype("<f8")
    return f"array{array.shape} #{digest(kind.encode() + array.tobytes())}"


def _opened(value: Any, in_library: bool) -> tuple[str, _Parts]:
    """What kind of thing a value is, and its parts by name."""
    kind = type(value)
    if isinstance(value, Mapping):
        return f"keys {without_addresses(str(list(value)))}", [(str(key), v) for key, v in value.items()]
    if isinstance(value, tuple | list):
        return f"{len(value)} items", zip(
            getattr(value, "_fields", map(str, range(len(value)))), value, strict=True
        )
    if isinstance(value, functools.partial):
        return "partial", [("func", value.func), ("args", value.args), *value.keywords.items()]
    if isinstance(value, types.MethodType):
        return "method", [("self", value.__self__), ("func", value.__func__)]
    if isinstance(value, types.FunctionType):
        return value.__qualname__ if in_library else "function", _function_parts(value, in_library)
    if isinstance(value, type | types.ModuleType):
        return value.__name__, _members(value) if isinstance(value, type) and not in_library else ()
    if isinstance(value, property):
        return "property", [("get", value.fget)]
    if hasattr(kind, "columns") and hasattr(kind, "__array__"):
        return "frame", [(str(name), value[name].to_numpy()) for name in value.columns]
    if hasattr(value, "__wrapped__"):
        return kind.__name__, [("wrapped", value.__wrapped__)]
    own_class = [] if in_library else [("class", kind)]
    if dataclasses.is_dataclass(value):
        return kind.__name__, [
            (f.name, getattr(value, f.name)) for f in dataclasses.fields(value)
        ] + own_class
    attributes = dict(getattr(value, "__dict__", {}))
    if not in_library or isinstance(value, types.SimpleNamespace) or not jax.tree_util.all_leaves([value]):
        slots = [(name, getattr(value, name, None)) for name in getattr(kind, "__slots__", ())]
        return kind.__name__, [*attributes.items(), *slots, *own_class]
    # A library's object may lead anywhere, so only its public data are read.
    public = [(name, part) for name, part in attributes.items() if name[0] != "_" and _is_data(part)]
    return without_addresses(repr(value))[:1000], public


def _is_data(value: Any) -> bool:
    return _data_text(list(value.values()) if isinstance(value, dict) else value, None) is not None


def _members(kind: type) -> _Parts:
    bases = [base for base in reversed(kind.__mro__) if not _library_of(base)]
    members = {name: member for base in bases for name, member in vars(base).items()}
    return [
        item for item in members.items() if not item[0].startswith(("__", "_abc")) or item[0] == "__call__"
    ]


def _function_parts(function: types.FunctionType, in_library: bool) -> _Parts:
    code = function.__code__
    yield "<code>", code
    arguments = code.co_varnames[: code.co_argcount]
    yield from zip(reversed(arguments), reversed(function.__defaults__ or ()), strict=False)
    yield from (function.__kwdefaults__ or {}).items()
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    read = {name: cell.cell_contents for name, cell in cells if _is_filled(cell)}
    if not in_library:
        names = _names(code, ("LOAD_GLOBAL", "LOAD_NAME"))
        read |= {name: function.__globals__[name] for name in names if name in function.__globals__}
    yield from _with_attributes(read, _names(code, ("LOAD_ATTR", "LOAD_METHOD")), ())


def _with_attributes(read: dict[str, Any], attributes: list[str], above: tuple[Any, ...]) -> _Parts:
    """Of a user's own module, only the attributes that the code names."""
    for name, value in read.items():
        if not isinstance(value, types.ModuleType):
            yield name, value
        elif _library_of(value):
            yield name, value.__name__
        elif value not in above:
            found = {f"{name}.{key}": vars(value)[key] for key in attributes if key in vars(value)}
            yield from _with_attributes(found, attributes, (*above, value))


def _is_filled(cell: types.CellType) -> bool:
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return False
    return True


@functools.lru_cache(maxsize=1024)
def _code_digest(code: types.CodeType) -> str:
    """Comments, docstrings, line numbers and the names of local variables leave it alone."""

    def operand(step: dis.Instruction) -> Any:
        if isinstance(step.argval, types.CodeType):
            return _code_digest(step.argval)
        if step.opcode in dis.hasconst:
            constant = code.co_consts[step.arg or 0]
            return _data_text(constant, None) or repr(constant)
        return step.argval if step.opcode in dis.hasname else step.arg

    steps = [(step.opname, operand(step)) for step in dis.get_instructions(code) if step.opname != "NOP"]
    return digest(repr((code.co_varnames[: code.co_argcount + code.co_kwonlyargcount], steps)).encode())


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType, operations: tuple[str, ...]) -> list[str]:
    own = (step.argval for step in dis.get_instructions(code) if step.opname in operations)
    inner = (const for const in code.co_consts if isinstance(const, types.CodeType))
    return sorted({*own, *(name for const in inner for name in _names(const, operations))})


def _library_of(value: Any) -> str:
    """The name and release of the installed package that defines a value; "" if it is the user's own."""
    if isinstance(value, types.FunctionType):
        module = value.__globals__.get("__name__")  # a decorator copies __module__ from what it wraps
    elif isinstance(value, types.ModuleType):
        module = value.__name__
    else:
        module = (value if isinstance(value, type) else type(value)).__module__
    root = (module or "").partition(".")[0]
    package = sys.modules.get(root)
    path = getattr(package, "__file__", None) or ""
    if (
        root == "gmmjax"
        or root in sys.builtin_module_names
        or (root != "__main__" and path.startswith(_INSTALLED))
    ):
        return PYTHON if root in sys.stdlib_module_names else f"{root} {getattr(package, '__version__', '')}"
    return ""
