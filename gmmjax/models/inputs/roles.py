"""The options that describe rows, such as clusters and absorbed effects, as one column for each role."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gmmjax.errors import InputError, Option
from gmmjax.models.inputs.columns import as_frame, as_series, is_missing
from gmmjax.models.inputs.labels import label_notes

#: The role of the second column of two-way clusters.
SECOND_WAY = "clusters[1]"


def one_column_each(options: Mapping[str, Any], n: int) -> dict[str, Any]:
    """The options that were given, with an entry for each absorbed effect and each way of clustering."""
    given = {role: value for role, value in options.items() if value is not None}
    if "clusters" in given:
        ways = _several(given["clusters"], n)
        if len(ways) not in (1, 2):
            raise InputError(
                Option("clusters"),
                f" takes one column, or two for two-way clustering, not {len(ways):,}. Write a:b for each "
                "combination of a and b.",
            )
        given.update(zip(("clusters", SECOND_WAY), ways, strict=False))
    unit = given.get("unit")
    if (
        isinstance(unit, list | tuple)
        and 0 < len(unit) <= 3 < n
        and all(isinstance(name, str) for name in unit)
    ):
        raise InputError(Option("unit"), f" takes one name, not a list. Write {':'.join(unit)!r}.")
    effects = _several(given.pop("absorb", []), n)
    return given | {f"absorb[{i}]" if effects[1:] else "absorb": effect for i, effect in enumerate(effects)}


def _several(value: Any, n: int) -> list[Any]:
    """The columns of a table or of a list of columns or names; else the one column that ``value`` is."""
    if isinstance(value, Mapping) or hasattr(value, "columns"):
        return [series for _, series in as_frame(value).items()]
    if not isinstance(value, list | tuple):
        return list(value.T) if np.ndim(value) == 2 else [value]
    if not value or (len(value) != n and (isinstance(value[0], str) or np.ndim(value[0]))):
        return list(value)
    return [value] if np.ndim(value[0]) == 0 else list(pd.DataFrame(value).to_numpy().T)


def named_column(column: Callable[[str], Any], names: Any, name: str, role: str) -> Any:
    """The column of that name. For labels, ``"a:b"`` stands for each combination of a and b."""
    if role in ("weights", "time") or ":" not in name or name in names:
        return column(name)
    parts = [as_series(column(part.strip()), role) for part in name.split(":")]
    codes, combinations = pd.MultiIndex.from_arrays(parts).factorize()
    if any(map(label_notes, parts)):  # spelt out, so that the model's note on near-duplicates can quote them
        codes = np.array([*map(str, combinations)], object)[codes]
    return pd.Series(codes, parts[0].index, name=name).mask(np.any([*map(is_missing, parts)], axis=0))
