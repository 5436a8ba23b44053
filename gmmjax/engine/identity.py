"""Text that changes whenever a user's function or option would give other results."""

import dataclasses
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def describe(value: Any, _seen: tuple[int, ...] = ()) -> str:
    """Describe a value by its contents, and a function by its code and the variables it reads.

    A function's identity is not enough: a notebook may change a global that it reads between two calls.
    Fields at their defaults are left out, so that an option added later does not alter a description.
    """
    if id(value) in _seen:
        return "..."
    inner = functools.partial(describe, _seen=(*_seen, id(value)))
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | range):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if isinstance(value, jax.core.Tracer):
        return f"traced {value.aval}"
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return inner(jax.random.key_data(value))
    if isinstance(value, type | types.ModuleType):
        return value.__name__
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.size <= 8:
            return repr(array.tolist())
        content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
        return f"array{array.shape}:{digest(content)}"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {inner(item)}" for key, item in value.items()) + "}"
    if isinstance(value, tuple | list):
        return "[" + ", ".join(map(inner, value)) + "]"
    if isinstance(value, set | frozenset):
        return "{" + ", ".join(sorted(map(inner, value))) + "}"
    if dataclasses.is_dataclass(value):
        texts = ((field, inner(getattr(value, field.name))) for field in dataclasses.fields(value))
        changed = (f"{field.name}={text}" for field, text in texts if text != inner(field.default))
        return f"{type(value).__name__}({', '.join(changed)})"
    if isinstance(value, functools.partial):
        return f"partial{inner((value.func, value.args, value.keywords))}"
    if isinstance(value, types.MethodType):
        return inner((value.__self__, value.__func__))
    if isinstance(value, types.CodeType):
        return digest(value.co_code + inner((value.co_consts, value.co_names)).encode())
    if isinstance(value, types.FunctionType):
        return _describe_function(value, inner)
    if hasattr(value, "__wrapped__"):
        return inner(value.__wrapped__)
    if _is_library(type(value).__module__) and not isinstance(value, types.SimpleNamespace):
        return getattr(value, "__name__", type(value).__name__)
    return (
        f"{type(value).__name__}{inner((getattr(value, '__dict__', {}), vars(type(value)).get('__call__')))}"
    )


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _describe_function(function: types.FunctionType, inner: Any) -> str:
    closure = [cell.cell_contents for cell in function.__closure__ or () if _is_filled(cell)]
    if _is_library(function.__module__):
        return f"{function.__name__}{inner(closure) if closure else ''}"
    read = {
        name: function.__globals__[name] for name in _names(function.__code__) if name in function.__globals__
    }
    parts = (function.__code__, function.__defaults__, function.__kwdefaults__, closure, read)
    return f"{function.__name__}:{digest(inner(parts).encode())}"


def _is_filled(cell: types.CellType) -> bool:
    return cell != types.CellType()


def _names(code: types.CodeType) -> list[str]:
    nested = (name for const in code.co_consts if isinstance(const, types.CodeType) for name in _names(const))
    return sorted({*code.co_names, *nested})


def _is_library(module: str | None) -> bool:
    root = (module or "").partition(".")[0]
    path = getattr(sys.modules.get(root), "__file__", None) or ""
    return (
        root == "gmmjax"
        or root in sys.builtin_module_names
        or (root != "__main__" and path.startswith(_INSTALLED))
    )
