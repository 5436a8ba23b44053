"""The theta that a user's function receives when ``start`` is a pandas Series."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.engine.arrays import Array

_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow", "matmul")


@jax.tree_util.register_pytree_node_class
class NamedVector:
    """A vector to ``jax.numpy``, whose entries can also be read by name. Arithmetic gives plain arrays.

    >>> theta = NamedVector(("a", "b"), jnp.array([1.0, 2.0]))
    >>> [float(value) for value in (theta["b"], theta.b, theta[-1], theta @ jnp.array([0, 1]))]
    [2.0, 2.0, 2.0, 2.0]
    """

    #: Makes NumPy leave ``matrix @ theta`` to this class.
    __array_ufunc__ = None

    def __init__(self, names: tuple[Hashable, ...], entries: Iterable[Array]) -> None:
        self._entries = dict(zip(names, entries, strict=True))

    def __jax_array__(self) -> jax.Array:
        return jnp.stack(list(self._entries.values()))

    def __getitem__(self, key: Any) -> Array:
        if isinstance(key, str | int | np.integer | tuple) and key in self:
            return self._entries[key]
        if isinstance(key, str):
            raise KeyError(key)
        if isinstance(key, int | np.integer):
            # JAX would take the last entry for a position past the end.
            if not -len(self) <= key < len(self):
                raise IndexError(f"theta has no entry {key}, since start has {len(self)}")
            return list(self)[key]
        if isinstance(key, list):
            return jnp.stack([self[one] for one in key])
        return self.__jax_array__()[key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._entries[name] if name in self._entries else getattr(self.__jax_array__(), name)

    def __contains__(self, name: object) -> bool:
        return any(name == known for known in self._entries)

    def __iter__(self) -> Iterator[Array]:
        return iter(self._entries.values())

    def __len__(self) -> int:
        return len(self._entries)

    def __neg__(self) -> Array:
        return -self.__jax_array__()

    def get(self, name: Hashable, default: Any = None) -> Any:
        return self._entries.get(name, default)

    def keys(self) -> Iterable[Hashable]:
        return self._entries.keys()

    def values(self) -> Iterable[Array]:
        return self._entries.values()

    def items(self) -> Iterable[tuple[Hashable, Array]]:
        return self._entries.items()

    def tree_flatten(self) -> tuple[list[Array], tuple[Hashable, ...]]:
        return list(self), tuple(self._entries)

    @classmethod
    def tree_unflatten(cls, names: tuple[Hashable, ...], entries: Iterable[Array]) -> "NamedVector":
        return cls(names, entries)


def _on_the_array(method: str) -> Callable[[NamedVector, Any], Array]:
    return lambda vector, other: getattr(vector.__jax_array__(), method)(jnp.asarray(other))


# Code written for a dict of parameters may ask.
Mapping.register(NamedVector)
for _method in (f"__{side}{name}__" for name in _ARITHMETIC for side in ("", "r")):
    setattr(NamedVector, _method, _on_the_array(_method))
