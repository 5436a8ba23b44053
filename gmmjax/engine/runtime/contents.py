"""What a value holds, as a key that two equal values share."""

import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np

_PLAIN = (type(None), bool, int, str, bytes, range, np.dtype, enum.Enum)
#: The metadata of a dataclass field that another field stands for.
UNREAD = {"read": False}


class Key(NamedTuple):
    digest: str
    #: What cannot be written down, such as classes. It means something only in this process.
    objects: tuple[Hashable, ...]


class Contents:
    """A value read part by part, down to its numbers.

    A dataclass may name, in ``_user_functions``, the fields that can hold a function of the user's. Those are
    listed in ``functions`` and not read: only their traces show what they compute.
    """

    def __init__(self, *values: Any) -> None:
        self.words: list[str] = []
        self.numbers: list[np.ndarray] = []
        self.objects: list[Hashable] = []
        self.functions: list[Hashable] = []
        self.tracers: list[jax.Array] = []
        #: False if some part could change its behaviour and keep its key.
        self.is_complete = True
        self._open: list[int] = []
        self.add(values)

    @property
    def key(self) -> Key:
        total = hashlib.sha256(repr(self.words).encode())
        for array in self.numbers:
            total.update(array.tobytes())
        return Key(total.hexdigest(), tuple(self.objects))

    def add(self, value: Any) -> None:
        if isinstance(value, _PLAIN):
            self.words.append(repr(value))
        elif isinstance(value, jax.core.Tracer):
            self.words.append(f"traced {value.shape} {value.dtype}")
            self.tracers.append(value)
        elif isinstance(value, float | complex | np.generic | np.ndarray | jax.Array):
            self._add_array(value)
        elif isinstance(value, type | Key):
            self.words.append("object")
            self.objects.append(value)
        elif id(value) in self._open:
            self.words.append(f"cycle {self._open.index(id(value))}")
        else:
            self._open.append(id(value))
            self.words.append(type(value).__name__)
            for part in self._parts(value):
                self.add(part)
            self.words.append("end")
            self._open.pop()

    def _add_array(self, value: Any) -> None:
        self.words.append(f"{np.shape(value)} {getattr(value, 'dtype', 'number')}")
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                value = jax.random.key_data(value)
        array = np.asarray(value)
        if array.dtype.hasobject:
            self.add(array.tolist())
        else:
            self.numbers.append(array)

    def _parts(self, value: Any) -> Iterable[Any]:
        kind = type(value)
        if kind is tuple and all(type(item) is int or type(item) is str for item in value):
            return [repr(value)]
        if isinstance(value, tuple | list):
            return [kind, *value]
        if isinstance(value, Mapping):
            return [kind, *value.items()]
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, jax.tree_util.PyTreeDef):
            return [value.node_data(), *value.children()]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, types.MethodType):
            return [value.__self__, value.__func__]
        if isinstance(value, types.FunctionType):
            self.is_complete &= is_ours(value.__globals__.get("__name__"))
            self.objects += [value.__code__, identity(value.__globals__)]
            return [value.__defaults__, value.__kwdefaults__, *closure_of(value).values()]
        self.is_complete &= is_ours(kind.__module__)
        if dataclasses.is_dataclass(value):
            return [
                kind,
                *(self._field(value, f.name) for f in dataclasses.fields(value) if f.metadata != UNREAD),
            ]
        if is_ours(kind.__module__) and hasattr(value, "__dict__"):
            return [kind, vars(value)]
        self.objects.append(identity(value))
        return []

    def _field(self, owner: Any, name: str) -> Any:
        value = getattr(owner, name)
        if not callable(value) or name not in getattr(owner, "_user_functions", ()):
            return value
        if identity(value) not in self.functions:
            self.functions.append(identity(value))
        return ("user's function", self.functions.index(identity(value)))


@dataclasses.dataclass(frozen=True)
class _Unhashable:
    address: int
    #: Held so that no other object can take the address.
    value: Any = dataclasses.field(compare=False)

    def __call__(self, *arguments: Any) -> Any:
        return self.value(*arguments)


def identity(value: Any) -> Any:
    """The value if it is hashable; else a stand-in that equals it alone, and calls it."""
    try:
        hash(value)
    except TypeError:
        return _Unhashable(id(value), value)
    return value


def closure_of(function: types.FunctionType) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # a variable that has no value yet
            found[name] = cell.cell_contents
    return found


def is_ours(module: str | None) -> bool:
    return (module or "").partition(".")[0] == "gmmjax"


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
