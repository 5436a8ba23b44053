"""The data that a user's function reads: any table, a dict of arrays, an array or a tuple of them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from pandas.api import types

from gmmjax.engine.arrays import Array, is_traced
from gmmjax.errors import InputError, unknown_name
from gmmjax.models.inputs.columns import LARGEST_EXACT, as_block, as_frame, as_series, column, numbers


class AbsentColumnError(KeyError, AttributeError):
    """The function asked for a column that it was not given."""


class Reads:
    """The names that a function has asked for. Equal only to itself, so ``jax.jit`` never skips a trace."""

    def __init__(self) -> None:
        self.names: set[str] = set()


@jax.tree_util.register_pytree_node_class
class Data(Mapping[str, Array]):
    """Columns as JAX arrays: ``data["x"]`` or ``data.x``, and ``data[["x", "w"]]`` for a matrix."""

    def __init__(self, columns: Mapping[str, Array], reads: Reads | None = None) -> None:
        self._columns, self._reads = columns, reads

    def __getitem__(self, name: Any) -> Array:
        if isinstance(name, list):
            return jnp.column_stack([self[one] for one in name])
        if str(name) not in self._columns:
            raise AbsentColumnError(str(name))
        if self._reads is not None:
            self._reads.names.add(str(name))
        return self._columns[str(name)]

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def tree_flatten(self) -> tuple[list[Array], tuple[tuple[str, ...], Reads | None]]:
        return list(self._columns.values()), (tuple(self._columns), self._reads)

    @classmethod
    def tree_unflatten(cls, static: tuple[tuple[str, ...], Reads | None], arrays: Iterable[Array]) -> "Data":
        return cls(dict(zip(static[0], arrays, strict=True)), static[1])


class UserData:
    """The user's data as named parts, none of them checked until something reads it."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, str):
            raise InputError(
                "data must be a data frame or a dict of arrays. Read the file first, with read_data."
            )
        is_table = any(hasattr(type(data), name) for name in ("columns", "to_pandas"))
        self._frame = None
        #: How the parts are put together again; ``None`` for named columns.
        self.packing: Any = None
        if (is_table and np.ndim(data) != 1) or getattr(getattr(data, "dtype", None), "names", None):
            self._frame = as_frame(data)
            self.parts = {str(name): values for name, values in self._frame.items()}
        elif isinstance(data, Mapping):
            self.parts = {str(name): values for name, values in data.items()}
        else:
            if isinstance(data, list | tuple) and data and np.isscalar(data[0]):
                data = np.asarray(data)
            leaves, self.packing = jax.tree.flatten(
                data, is_leaf=lambda part: isinstance(part, list) and part is not data
            )
            self.parts = {f"data[{i}]" if len(leaves) > 1 else "data": leaf for i, leaf in enumerate(leaves)}

    def part(self, name: str) -> Any:
        if self._frame is not None:
            return column(self._frame, name)
        if name not in self.parts:
            raise unknown_name("column", name, self.parts)
        return self.parts[name]

    def table(self) -> pd.DataFrame:
        """The parts that are single columns, as a frame."""
        if self._frame is not None:
            return self._frame
        return as_frame({name: part for name, part in self.parts.items() if np.ndim(part) == 1})

    def plain_numbers(self) -> list[str]:
        """The parts that can be handed to the function without parsing any text."""
        if self.packing is not None:
            return list(self.parts)
        dtypes = {name: getattr(part, "dtype", None) for name, part in self.parts.items()}
        return [
            name
            for name, dtype in dtypes.items()
            if is_traced(self.parts[name])
            or (isinstance(dtype, np.dtype) and dtype.kind in "biuf")
            or (isinstance(self.parts[name], pd.Series) and types.is_any_real_numeric_dtype(dtype))
        ]

    def shape(self, name: str) -> jax.ShapeDtypeStruct:
        values, kind = self.array(name)
        return jax.ShapeDtypeStruct(values.shape, kind)

    def array(self, name: str, as_float: bool = False) -> tuple[Array, Any]:
        """A part as float64 with NaN where it is missing, and the type to give it once those rows are gone.

        Unless ``as_float``, whole numbers and truth values keep their type, so that they can index and mask.
        """
        part = self.parts[name]
        if is_traced(part):
            part = jnp.asarray(part)
            return part, float if as_float else part.dtype
        part = part.to_pandas() if hasattr(part, "to_pandas") else part
        try:
            part = part if isinstance(part, pd.Series | pd.DataFrame) else np.asanyarray(part)
        except ValueError:
            raise InputError(
                f"{name!r} must be a rectangular array, but its rows differ in length."
            ) from None
        if isinstance(part, pd.DataFrame):
            return as_block(part, name, name).values, float
        flat = part if isinstance(part, pd.Series) else pd.Series(part.ravel())
        kind = (
            bool
            if types.is_bool_dtype(flat.dtype)
            else np.int64
            if types.is_integer_dtype(flat.dtype)
            else float
        )
        values = numbers(flat.rename(name)).reshape(part.shape)
        # An identifier would lose digits as a float.
        return values, float if as_float and not (np.abs(values) >= LARGEST_EXACT).any() else kind

    def typed(self, name: str, values: Array, kind: Any, keep: np.ndarray) -> Array:
        """What ``array`` gave, on the complete rows and in its final type."""
        if values.ndim == 1 and kind is np.int64:
            return as_series(self.parts[name], name)[keep].to_numpy(np.int64)
        return (values[keep] if values.ndim else values).astype(kind)
