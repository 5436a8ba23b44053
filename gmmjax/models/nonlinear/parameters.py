"""A nonlinear model's parameters: their structure, names, starting values and bounds."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from gmmjax.engine.arrays import Array, is_traced, namespace
from gmmjax.engine.solvers.levenberg import Bounds
from gmmjax.errors import InputError, counted, quoted, unknown_name
from gmmjax.models.nonlinear.function_data import AbsentColumnError
from gmmjax.models.nonlinear.named_vector import NamedVector


@dataclass(frozen=True)
class Structure:
    """How a vector becomes the theta that the user's function takes."""

    #: The keys of a dict, in the user's order; ``None`` for a number or an array.
    keys: tuple[Any, ...] | None
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(start: Any) -> "Structure":
        named = isinstance(start, Mapping | pd.Series)
        if isinstance(start, pd.Series) and start.index.has_duplicates:
            twice = start.index[start.index.duplicated()].unique()
            raise InputError(f"start names {quoted(twice)} twice. Give each parameter its own name.")
        parts = dict(start) if named else {"theta": start}
        shapes = tuple(
            _numbers(value, f"start[{key!r}]" if named else "start").shape for key, value in parts.items()
        )
        kind = SeriesStructure if isinstance(start, pd.Series) and not any(shapes) else Structure
        structure = kind(tuple(parts) if named else None, shapes)
        if not structure.names:
            raise InputError("start is empty. Give a starting value for each parameter.")
        return structure

    @property
    def groups(self) -> dict[str, list[str]]:
        """Each part's name, and the names of its entries."""
        return {
            str(key): [f"{key}[{','.join(map(str, at))}]" if at else str(key) for at in np.ndindex(shape)]
            for key, shape in zip(self.keys or ("theta",), self.shapes, strict=False)
        }

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for entries in self.groups.values() for name in entries)

    def build(self, vector: Array) -> Any:
        parts, first = [], 0
        for shape in self.shapes:
            size = math.prod(shape)
            parts.append(vector[first : first + size].reshape(shape))
            first += size
        return parts[0] if self.keys is None else dict(zip(self.keys, parts, strict=True))

    def apply(self, function: Callable[[Any], Any], vector: Array) -> Any:
        return function(self.build(vector))

    def vector(self, theta: Any, role: str) -> Array:
        """The inverse of ``build``. A plain vector in the order of ``names`` will do too."""
        if isinstance(theta, Mapping | pd.Series):
            theta = dict(theta)
            for keys, shapes in ((self.keys or (), self.shapes), (self.names, [()] * len(self.names))):
                if keys and set(theta) == set(keys):
                    parts = [_numbers(theta[key], f"{role}[{key!r}]") for key in keys]
                    if [part.shape for part in parts] == list(shapes):
                        break
            else:
                raise InputError(f"{role} must have the structure of start, with {quoted(self.names)}.")
        else:
            parts = [_numbers(theta, role)]
        vector = namespace(parts).concatenate([part.ravel() for part in parts])
        if len(vector) != len(self.names):
            raise InputError(
                f"{role} has {counted(len(vector), 'value')}, but the model has "
                f"{counted(len(self.names), 'parameter')} ({quoted(self.names)})."
            )
        if not is_traced(vector) and (bad := ~np.isfinite(vector)).any():
            raise InputError(f"{role} must be finite, but {self.names[bad.argmax()]!r} is {vector[bad][0]}.")
        return vector


@dataclass(frozen=True)
class SeriesStructure(Structure):
    """The theta of a ``start`` that is a Series of numbers: a vector with names."""

    def build(self, vector: Array) -> Any:
        return NamedVector(self.keys or (), vector)

    def apply(self, function: Callable[[Any], Any], vector: Array) -> Any:
        """A function written for a dict may loop over theta for its names, so that is tried next."""
        try:
            return function(self.build(vector))
        except Exception as as_vector:
            try:
                return function(super().build(vector))
            except AbsentColumnError:
                raise
            except Exception:
                raise as_vector from None


def starting_values(structure: Structure, start: Any, starts: Any) -> Array:
    """``start`` and then each of ``starts``, as the columns of a matrix."""
    if isinstance(starts, pd.DataFrame):
        starts = starts.to_dict("records")
    if starts is not None and (isinstance(starts, Mapping | str) or not isinstance(starts, Iterable)):
        raise InputError(
            "starts must be a list of further starting values, each with the structure of start."
        )
    vectors = [structure.vector(start, "start")]
    vectors += [
        structure.vector(other, f"starts[{i}]") for i, other in enumerate(() if starts is None else starts)
    ]
    return namespace(vectors).stack(vectors, axis=1)


def bounds_of(structure: Structure, bounds: Any, starts: Array) -> Bounds | None:
    """From a dict of ``(lower, upper)`` by name, or a list with a pair for each parameter."""
    if bounds is None:
        return None
    names = structure.names
    if not isinstance(bounds, Mapping):
        if (
            isinstance(bounds, str)
            or not isinstance(bounds, Iterable)
            or len(bounds := list(bounds)) != len(names)
        ):
            raise InputError(
                f"bounds must be a dict such as {{{names[0]!r}: (0, None)}}, or a list with a (lower, upper) "
                f"pair for each of the {counted(len(names), 'parameter')}."
            )
        bounds = dict(zip(names, bounds, strict=True))
    known = structure.groups | {name: [name] for name in names}
    pairs = dict.fromkeys(names, (-np.inf, np.inf))
    # A bound on one entry overrides that on its whole array.
    for key in sorted(bounds, key=lambda key: str(key) in names):
        if str(key) not in known:
            raise unknown_name("parameter in bounds", key, known)
        pairs |= dict.fromkeys(known[str(key)], _pair(key, bounds[key]))
    lower, upper = namespace(pairs).asarray(list(pairs.values()), dtype=float).T
    if not is_traced(lower, starts):
        for i, j in np.argwhere((starts < lower[:, None]) | (starts > upper[:, None])):
            raise InputError(
                f"{f'starts[{j - 1}]' if j else 'start'} has {names[i]} = {starts[i, j]:g}, outside its "
                f"bounds ({lower[i]:g}, {upper[i]:g}). Move the start or widen the bounds."
            )
    return Bounds(lower, upper)


def _pair(name: Any, pair: Any) -> tuple[Any, Any]:
    try:
        lower, upper = (None, None) if pair is None else pair
        sides = (-np.inf if lower is None else lower, np.inf if upper is None else upper)
        lower, upper = (side if is_traced(side) else float(side) for side in sides)
    except (TypeError, ValueError):
        raise InputError(
            f"The bounds of {name!r} must be a pair (lower, upper), with None for no bound; not {pair!r}."
        ) from None
    if not is_traced(lower, upper) and not lower < upper:
        raise InputError(
            f"The bounds of {name!r} are ({lower:g}, {upper:g}), but the lower must be below the upper. To "
            "fix a parameter, write its value in the function and leave it out of start."
        )
    return lower, upper


def _numbers(value: Any, role: str) -> Array:
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        if value is None or isinstance(value, str):
            raise TypeError
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{role} must be a number or an array of numbers, not {value!r}.") from None
