"""A study's grid: its points, their labels, and which of them can share a compilation."""

import inspect
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gmmjax.engine.runtime.contents import Contents
from gmmjax.errors import InputError, quoted

GridPoint = dict[str, Any]
#: The other columns of a study's frames.
RESERVED = {
    "procedure",
    "measure",
    "parameter",
    "value",
    "mc_se",
    "selected",
    "replication",
    "estimate",
    "std_error",
    "status",
}


class Group(NamedTuple):
    """Points that differ only in values that are traced."""

    numbers: tuple[int, ...]
    fixed: GridPoint
    #: Each traced axis, with a first dimension that runs over the points.
    traced: dict[str, np.ndarray]

    @property
    def first_point(self) -> GridPoint:
        return {name: values[0] for name, values in self.traced.items()}


def points_of(grid: Any) -> list[GridPoint]:
    """A dict of axes gives every combination, the last axis varying fastest; a list gives its own points."""
    if grid is None:
        return [{}]
    if hasattr(grid, "to_dict") and hasattr(grid, "columns"):
        grid = grid.to_dict("records")
    if isinstance(grid, Mapping):
        axes = [_axis(values) for values in grid.values()]
        points = [dict(zip(grid, values, strict=True)) for values in product(*axes)]
    elif isinstance(grid, Sequence) and all(isinstance(point, Mapping) for point in grid):
        points = [{name: _plain(value) for name, value in point.items()} for point in grid]
    else:
        raise InputError("grid must be a dict of lists, such as {'n': [100, 1000]}, or a list of dicts.")
    if not points:
        raise InputError("The grid has no points. Give each axis at least one value.")
    if any(point.keys() != points[0].keys() for point in points) or not all(
        isinstance(n, str) for n in points[0]
    ):
        raise InputError("Every point of the grid must name the same arguments of draw, as strings.")
    if taken := RESERVED & points[0].keys():
        raise InputError(
            f"The results use {quoted(sorted(taken))} as a column name. Rename that axis of the grid."
        )
    return points


def _axis(values: Any) -> list[Any]:
    if isinstance(values, set | frozenset):
        raise InputError("An axis of the grid is a set, which has no order. Give a list.")
    single = not isinstance(values, Iterable) or isinstance(values, str | Mapping)
    return [_plain(value) for value in ([values] if single or getattr(values, "ndim", 1) == 0 else values)]


def _plain(value: Any) -> Any:
    if hasattr(value, "__array__"):
        return np.array(value) if np.ndim(value) else np.asarray(value).item()
    return value


def named_by(function: Callable[..., Any], point: GridPoint) -> GridPoint:
    """The part of a point that a function has arguments for."""
    arguments = inspect.signature(function).parameters
    takes_all = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
    return {name: value for name, value in point.items() if takes_all or name in arguments}


def label(value: Any) -> Any:
    """How a grid value appears in results: hashable, and such that JSON keeps it."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray | np.generic):
        return label(value.tolist())
    if isinstance(value, list | tuple):
        return tuple(map(label, value))
    return getattr(value, "__name__", None) or without_addresses(repr(value))


def without_addresses(text: str) -> str:
    return re.sub(r"( at )?0x[0-9a-fA-F]+", "", text)


def numeric_axes(points: Sequence[GridPoint]) -> list[str]:
    """The axes that vary, and hold numbers or arrays of one shape."""

    def is_numeric(value: Any) -> bool:
        if isinstance(value, np.ndarray):
            return value.dtype.kind == "f"
        return isinstance(value, Real) and not isinstance(value, bool)

    def qualifies(values: list[Any]) -> bool:
        alike = all(map(is_numeric, values)) and len(set(map(np.shape, values))) == 1
        return alike and bool((np.array(values) != values[0]).any())

    return [name for name in points[0] if qualifies([point[name] for point in points])]


def groups_of(points: Sequence[GridPoint], traced: Sequence[str]) -> list[Group]:
    """Whole numbers are traced as floats, in which their powers cannot overflow."""

    def identity(value: Any) -> Any:
        plain = isinstance(value, bool | int | float | str | np.ndarray | list | tuple | dict)
        return Contents(value).key if plain else id(value)

    members: dict[Any, list[int]] = {}
    for number, point in enumerate(points):
        shared = tuple(identity(point[name]) for name in points[0] if name not in traced)
        members.setdefault(shared if traced else number, []).append(number)
    return [
        Group(
            tuple(numbers),
            {name: value for name, value in points[numbers[0]].items() if name not in traced},
            {name: np.array([points[number][name] for number in numbers], float) for name in traced},
        )
        for numbers in members.values()
    ]
