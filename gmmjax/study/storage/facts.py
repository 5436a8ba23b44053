"""The options, variables and code that a study reads, as far as they are in plain sight.

They let a refusal name what has changed, and they can be compared where traces cannot, as after an upgrade.
Their paths and texts are part of the stored format.
"""

import dataclasses
import dis
import enum
import functools
import site
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import gmmjax
from gmmjax.engine.runtime.contents import closure_of, digest, is_ours
from gmmjax.study.grid import without_addresses

PYTHON = f"{sys.implementation.name} {sys.version_info.major}.{sys.version_info.minor}"
_INSTALLED = (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), site.getusersitepackages())
#: Wherever they are installed, these are not the user's own code.
_LIBRARIES = {"builtins", "gmmjax", "jax", "jaxlib", "numpy", "pandas", "scipy"}
#: Rounding hides the last bits, which differ between machines.
_DIGITS = 9
_LONGEST_TEXT = 80


class Fact(NamedTuple):
    text: str
    #: The releases under which alone the text can be compared; "" if it always can.
    releases: str
    #: Whether it was found inside a function, whose trace is the better evidence.
    in_function: bool


@functools.cache
def releases() -> str:
    """gmmjax is named by its source too, since it may be installed from any commit."""
    source = b"".join(path.read_bytes() for path in sorted(Path(gmmjax.__file__).parent.rglob("*.py")))
    return f"gmmjax {gmmjax.__version__}+{digest(source)[:8]}, jax {jax.__version__}, {PYTHON}"


def facts(root: Any) -> dict[str, Fact]:
    """Each fact by where it stands, such as ``criterion.penalty``."""
    found, seen = {}, {}

    def visit(value: Any, path: str, under: str, in_function: bool) -> None:
        parts: Iterable[tuple[str, Any]] = ()
        if (text := data_text(value)) is not None:
            text = text if len(text) <= _LONGEST_TEXT else f"#{digest(text.encode())}"
        elif isinstance(value, types.CodeType):
            text, under = f"#{_code_digest(value)}", under or PYTHON
        else:
            text, parts, is_lasting = _opened(value)
            under = under if is_lasting else releases()
        found[path.lstrip(".")] = Fact(text, under, in_function)
        is_option = is_ours(type(value).__module__) or (isinstance(value, tuple) and not callable(value))
        if (is_option and not in_function) or id(value) not in seen:
            seen[id(value)] = value
            for name, part in parts:
                visit(part, f"{path}.{name}", under, in_function or (callable(value) and not is_option))

    visit(root, "", "", False)
    return found


def data_text(value: Any) -> str | None:
    """The text of numbers, strings, arrays and plain collections of them; otherwise ``None``."""
    if isinstance(value, np.generic | enum.Enum):
        return data_text(value.value if isinstance(value, enum.Enum) else value.item()) or str(value)
    if isinstance(value, float):
        return f"{value:.{_DIGITS}g}"
    if value is None or isinstance(value, int | complex | str | bytes | range):
        return repr(value)
    if isinstance(value, tuple | list | set | frozenset) and not hasattr(value, "_fields"):
        texts = [text for item in value if (text := data_text(item)) is not None]
        ordered = texts if isinstance(value, tuple | list) else sorted(texts)
        return f"[{', '.join(ordered)}]" if len(texts) == len(value) else None
    if isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return data_text(jax.random.key_data(value))
    if not hasattr(type(value), "__array__") or hasattr(type(value), "columns"):
        return None
    array = np.asarray(value)
    if array.size <= 16 or array.dtype.kind not in "biuf":
        return data_text(array.tolist()) or without_addresses(str(array.tolist()))
    scale = f"{np.abs(array[np.isfinite(array)].astype(float)).max(initial=0) or 1:.3g}"
    rounded = np.round(array.astype(float) / float(scale), _DIGITS) + 0.0
    content = np.where(np.isnan(rounded), np.nan, rounded).astype("<f8").tobytes()
    return f"array{array.shape} #{digest(scale.encode() + content)}"


def _opened(value: Any) -> tuple[str, Iterable[tuple[str, Any]], bool]:
    """What kind of thing a value is, its parts by name, and whether every release keeps those names."""
    kind = type(value)
    if isinstance(value, Mapping):
        return f"keys {without_addresses(str(list(value)))}", [(str(k), v) for k, v in value.items()], True
    if isinstance(value, tuple | list):
        names = getattr(value, "_fields", map(str, range(len(value))))
        return f"{len(value)} items", zip(names, value, strict=True), True
    if isinstance(value, functools.partial):
        return "partial", [("func", value.func), ("args", value.args), *value.keywords.items()], True
    if isinstance(value, types.FunctionType) and _is_users(value.__globals__.get("__name__")):
        return "function", _function_parts(value), True
    if isinstance(value, jax.stages.Wrapped) and hasattr(value, "__wrapped__"):
        return kind.__name__, [("wrapped", value.__wrapped__)], True
    if dataclasses.is_dataclass(kind) and (is_ours(kind.__module__) or _is_users(kind.__module__)):
        fields = [(f.name, getattr(value, f.name)) for f in dataclasses.fields(kind) if f.name[0] != "_"]
        return kind.__name__, fields, hasattr(gmmjax, kind.__name__) or not is_ours(kind.__module__)
    return kind.__name__, (), False


def _function_parts(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    code = function.__code__
    yield "<code>", code
    arguments = code.co_varnames[: code.co_argcount]
    yield from zip(reversed(arguments), reversed(function.__defaults__ or ()), strict=False)
    yield from (function.__kwdefaults__ or {}).items()
    yield from closure_of(function).items()
    yield from (
        (name, function.__globals__[name]) for name in sorted(_names(code) & function.__globals__.keys())
    )


def _code_digest(code: types.CodeType) -> str:
    """Comments, docstrings, line numbers and the names of local variables leave it alone."""

    def text(constant: Any) -> str:
        if isinstance(constant, tuple | frozenset):
            texts = map(text, constant)
            return f"[{', '.join(texts if isinstance(constant, tuple) else sorted(texts))}]"
        return _code_digest(constant) if isinstance(constant, types.CodeType) else repr(constant)

    def operand(step: dis.Instruction) -> Any:
        if step.opcode in dis.hasconst:
            return text(code.co_consts[step.arg or 0])
        return step.argval if step.opcode in dis.hasname else step.arg

    steps = [(step.opname, operand(step)) for step in dis.get_instructions(code) if step.opname != "NOP"]
    return digest(repr((code.co_varnames[: code.co_argcount + code.co_kwonlyargcount], steps)).encode())


def _names(code: types.CodeType) -> set[str]:
    """The global variables that the code reads."""
    own = {step.argval for step in dis.get_instructions(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    return own.union(*(_names(const) for const in code.co_consts if isinstance(const, types.CodeType)))


def _is_users(module: str | None) -> bool:
    root = (module or "").partition(".")[0]
    path = getattr(sys.modules.get(root), "__file__", None) or ""
    return root == "__main__" or not (root in _LIBRARIES or path.startswith(_INSTALLED))
