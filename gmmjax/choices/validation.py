"""Checks on option values."""

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from gmmjax.errors import InputError, Option, quoted, unknown_name

T = TypeVar("T")
Matrix = tuple[tuple[float, ...], ...]


def resolve(kind: str, value: Any, base: type[T], defaults: Mapping[str, Callable[[], T]]) -> T:
    """Turn a choice, given as an object or as its string, into the object."""
    if isinstance(value, base):
        return value
    if isinstance(value, type) and issubclass(value, base):
        raise InputError(f"The {kind} is the class {value.__name__}. Call it: {value.__name__}(...).")
    if not isinstance(value, str):
        shown = f"a {type(value).__name__}" if "\n" in repr(value) else repr(value)
        raise InputError(f"The {kind} cannot be {shown}. Give its object, or one of {quoted(defaults)}.")
    key = value.strip().lower().replace("-", "_")
    if key not in defaults:
        raise unknown_name(kind, value, defaults)
    choice = defaults[key]()
    if hasattr(choice, "_by_name"):
        object.__setattr__(choice, "_by_name", True)
    return choice


def one_of(kind: str, value: object, options: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise unknown_name(kind, value, options)


def whole_number(name: str | Option, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(name, f" must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def seed_number(value: Any) -> int:
    if whole_number("seed", value, least=0) >= 2**63:
        raise InputError(f"seed must be below 2^63, not {value!r}.")
    return int(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    finite = isinstance(value, Real) and math.isfinite(value)
    if not finite or value < 0 or (value == 0 and not or_zero):
        raise InputError(
            f"{name} must be a number {'of 0 or more' if or_zero else 'above 0'}, not {value!r}."
        )
    return float(value)


def probability(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}. Write 95% as 0.95.")
    return float(value)


def name_tuple(names: Any) -> tuple[str, ...]:
    """One name or several, as a tuple."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        return (str(names),)
    return tuple(str(name) for name in names)


def symmetric_matrix(name: str, value: Any, *, definite: bool = True) -> Matrix:
    """A positive (semi-)definite matrix as nested tuples, so that it can sit in a frozen object."""
    try:
        matrix = np.atleast_2d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a square matrix of numbers, not {value!r}.") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix).all():
        raise InputError(f"{name} must be a finite square matrix; its shape is {matrix.shape}.")
    scale = np.sqrt(np.abs(np.diag(matrix)))
    unit = matrix / np.outer(*[np.where(scale > 0, scale, 1.0)] * 2)
    if not np.allclose(unit, unit.T, atol=1e-6) or np.linalg.eigvalsh(unit)[0] <= (0 if definite else -1e-10):
        raise InputError(f"{name} must be symmetric and positive {'' if definite else 'semi-'}definite.")
    return tuple(map(tuple, ((matrix + matrix.T) / 2).tolist()))
