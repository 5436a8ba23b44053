"""The values of the parameters that a user asks a test about."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gmmjax.errors import InputError, quoted, unknown_name
from gmmjax.models.base import Names


def null_values(value: Any, names: Names, *, partial: bool = False) -> dict[str, float]:
    """From one number for every parameter, one for each, or a dict; ``partial`` lets that leave some out."""
    by_name = isinstance(value, Mapping | pd.Series)
    keys = [param_name(name, names) for name in value.keys()] if by_name else names.params  # noqa: SIM118
    try:
        given = np.array([item for _, item in value.items()] if by_name else value, dtype=float)
        numbers = np.broadcast_to(given, len(keys))
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not len(numbers) or not np.isfinite(numbers).all():
        raise InputError(
            f"value must be a finite number, one for each of {quoted(names.params)}, or a dict of them by "
            f"name; not {value!r}."
        )
    if not partial and (missing := [name for name in names.params if name not in keys]):
        raise InputError(f"This test needs a value for {quoted(missing)} too.")
    return dict(zip(keys, numbers.tolist(), strict=True))


def param_name(name: Any, names: Names) -> str:
    """``None`` stands for the only parameter."""
    if name is None and len(names.params) > 1:
        raise InputError(f"Say which of {quoted(names.params)} is meant, as in param={names.params[0]!r}.")
    if name is None:
        return names.params[0]
    if str(name) in names.controls:
        raise InputError(f"{name!r} is a control. These tests are about {quoted(names.params)}.")
    if str(name) not in names.params:
        raise unknown_name("parameter", name, names.params)
    return str(name)


def in_words(null: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in null.items())
