"""A nonlinear model's instruments by name: columns of its data, or terms such as ``lag(z)``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gmmjax.engine.arrays import is_traced
from gmmjax.errors import InputError
from gmmjax.models.inputs import columns
from gmmjax.models.nonlinear.function_data import UserData


def named_instruments(given: Any, source: UserData, labels: Mapping[str, Any]) -> tuple[Any, tuple[str, ...]]:
    """The columns, if ``given`` names them, and notes. ``labels`` has the clusters, unit and time."""
    names = [given] if isinstance(given, str) else given
    if not (
        isinstance(names, list | tuple | pd.Index) and len(names) and all(isinstance(n, str) for n in names)
    ):
        return given, ()
    columns.require_distinct(names)
    terms = [name for name in names if "(" in name and name not in source.parts]
    plain = {name: source.part(name) for name in names if name not in terms}
    if not terms:
        return plain if is_traced(plain) else columns.as_frame(plain), ()
    if is_traced(source.parts, labels.get("unit")):
        raise InputError(f"A study cannot drop rows, so make {terms[0]!r} a column of the data in the draw.")

    from gmmjax.models.formula.encoding import columns_of
    from gmmjax.models.formula.factors import Scope

    frame = source.table()
    given_labels = {role: labels[role] for role in ("unit", "time") if role in labels}
    columns.row_labels({"data": frame} | plain | given_labels)
    calendar = {role: columns.as_series(v, role).set_axis(frame.index) for role, v in given_labels.items()}
    scope = Scope(frame, {}, grouped="clusters" in labels, **calendar)
    has_constant = any(columns.as_series(values, name).nunique() == 1 for name, values in plain.items())
    found: list[tuple[str, Any]] = []
    notes: tuple[str, ...] = ()
    for name in names:
        if name in plain:
            found.append((name, columns.as_series(plain[name], name).array))
            continue
        block, more = columns_of(name, scope, has_constant)
        found += zip(block.names if block.names[1:] else [name], np.transpose(block.values), strict=True)
        notes += more
    columns.require_distinct(name for name, _ in found)
    return pd.DataFrame(dict(found), frame.index), tuple(dict.fromkeys(notes))
