"""A user's residual or moment function, and the mistakes that are caught before anything is fitted."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from gmmjax.choices.user_code import explained
from gmmjax.engine.arrays import Array, is_traced
from gmmjax.engine.runtime.kernel_cache import call_user
from gmmjax.errors import GmmjaxError, InputError, counted
from gmmjax.models.nonlinear.function_data import AbsentColumnError, Data, Reads
from gmmjax.models.nonlinear.parameters import Structure


class Trace(NamedTuple):
    """What one trace of the function showed."""

    shape: tuple[int, ...]
    #: The keys of the dict that it returned, if it did.
    names: tuple[str, ...] | None
    reads: set[str]
    closes_over_tracers: bool
    uses_float32: bool


@dataclass(frozen=True)
class UserFunction:
    """Maps a parameter vector and a tuple of arrays to a matrix (n, m), by way of the user's function."""

    function: Callable[[Any, Any], Any] = field(hash=False)
    #: ``"residual"`` or ``"moment"``.
    role: str
    structure: Structure
    columns: tuple[str, ...]
    #: As in ``UserData``.
    packing: Any
    _user_functions = ("function",)

    @property
    def title(self) -> str:
        return f"The {self.role} function"

    def __call__(self, theta: Array, data: tuple[Array, ...]) -> Array:
        values = self._stacked(self._returned(theta, jax.tree.map(jnp.asarray, data)))
        return values.reshape(len(values), -1)

    def trace(self, theta: Array, data: tuple[Array, ...]) -> Trace:
        """Run the function on shapes alone. Raises ``AbsentColumnError`` for a column not in ``columns``."""
        reads = Reads()
        keys: list[str] = []

        def run(theta: Array, data: tuple[Array, ...]) -> Array:
            returned = self._returned(theta, data, reads)
            keys.extend(returned if isinstance(returned, Mapping) else ())
            return self._stacked(returned)

        shapes = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape, part.dtype), (theta, data))
        with self._explained():
            program, result = jax.make_jaxpr(run, return_shape=True)(*shapes)
        names = tuple(map(str, keys)) or None
        return Trace(
            result.shape, names, reads.names, is_traced(program.consts), _uses_float32(program.jaxpr)
        )

    def require_indexes_in_range(self, data: tuple[Array, ...]) -> None:
        """JAX clamps an index that is out of range, so call the function with a NumPy theta, which raises."""
        if any(self.structure.shapes):
            theta = np.ones(len(self.structure.names))
            try:
                with np.errstate(all="ignore"):
                    jax.eval_shape(lambda data: self._returned(theta, data), data)
            except IndexError as error:
                if "out of bounds" in str(error):
                    raise InputError(
                        f"{self.title} reads past the end of an array ({error}). start has "
                        f"{counted(len(theta), 'value')}; give one for each parameter, and count from 0."
                    ) from error
            except Exception:
                # The function may well use what only JAX arrays have, such as ``.at``.
                return

    def require_shape(self, shape: tuple[int, ...], n_rows: int | None) -> None:
        n = n_rows if n_rows is not None else shape[0] if shape else 0
        if len(shape) in (1, 2) and shape[0] == n > 0 and shape[1:] not in ((n,), (0,)):
            return
        if shape == (n, n):
            hint = "A column of shape (n, 1) has probably met one of shape (n,): flatten it with .ravel()."
        elif shape[1:] == (n,):
            hint = "Transpose it, or build it with jnp.column_stack."
        elif shape and 0.8 * n < shape[0] < n:
            hint = "Make lags and differences as columns of the data, not in the function."
        else:
            hint = "Return a value for each row; do not sum or average over the rows."
        each = "equation" if self.role == "residual" else "moment"
        raise InputError(
            f"{self.title} returns shape {shape}, but must return ({n or 'n'},), or ({n or 'n'}, m) with a "
            f"column for each {each}. {hint}"
        )

    def require_float64(self, trace: Trace) -> None:
        if trace.uses_float32 or _captures_float32_scalar(self.function):
            raise InputError(
                f"{self.title} uses float32 values, which keep 7 digits and would spoil the fit. A constant "
                "made by jax.numpy outside the function is float32 unless JAX is set to 64 bits. Make it "
                "inside the function, or pass it in data, or make it a Python number or a NumPy "
                "float64 array (a .copy(), if your own jax.jit has read it); and do not cast to float32."
            )

    def _returned(self, theta: Array, data: tuple[Array, ...], reads: Reads | None = None) -> Any:
        if self.packing is None:
            given = Data(dict(zip(self.columns, data, strict=True)), reads)
        else:
            given = jax.tree.unflatten(self.packing, data)
        return self.structure.apply(lambda built: call_user(self.function, built, given), theta)

    def _stacked(self, returned: Any) -> Array:
        if isinstance(returned, Mapping | tuple | list):
            named = isinstance(returned, Mapping)
            items = returned.values() if isinstance(returned, Mapping) else returned
            parts = [self._stacked(part) for part in items]
            shapes = [part.shape for part in parts]
            if len({shape[:1] for shape in shapes}) != 1 or (
                named and any(s[1:] not in ((), (1,)) for s in shapes)
            ):
                raise InputError(
                    f"{self.title} returns a {type(returned).__name__} whose entries have the shapes "
                    f"{shapes}. Each must be one column, with a value for each row."
                )
            return jnp.column_stack(parts) if shapes[0] else jnp.stack(parts)
        with suppress(TypeError, ValueError):
            if returned is not None and not jnp.iscomplexobj(values := jnp.asarray(returned)):
                return values
        found = (
            "nothing" if returned is None else f"{getattr(returned, 'dtype', type(returned).__name__)} values"
        )
        raise InputError(f"{self.title} returns {found}. It must return an array of real numbers.")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with explained(self.title):
                yield
        except (GmmjaxError, AbsentColumnError):
            raise
        except (TypeError, ValueError, AttributeError, LookupError) as error:
            raise InputError(
                f"{self.title} fails with {type(error).__name__}: {str(error).strip()[:300]}\nIt is called "
                "as f(theta, data). theta has the structure of start, and data holds JAX arrays, not pandas "
                "objects."
            ) from error


def _captures_float32_scalar(function: Any) -> bool:
    """JAX widens a NumPy scalar as it traces, so the program does not show one."""
    if not inspect.isfunction(function):
        return False
    captured = inspect.getclosurevars(function)
    values = (*captured.nonlocals.values(), *captured.globals.values())
    return any(isinstance(value, np.float32 | np.float16) for value in values)


def _uses_float32(program: core.Jaxpr) -> bool:
    """Whether any constant or intermediate value is a float of fewer than 64 bits."""
    for equation in program.eqns:
        for variable in (*equation.invars, *equation.outvars):
            dtype = getattr(variable.aval, "dtype", None)
            if dtype is not None and jnp.issubdtype(dtype, jnp.floating) and dtype != np.float64:
                return True
    return any(map(_uses_float32, core.subjaxprs(program)))
