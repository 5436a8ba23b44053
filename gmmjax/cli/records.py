"""Results as plain data, for ``--json``."""

import dataclasses
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import gmmjax as gj


def to_json(record: Mapping[str, Any]) -> str:
    """Strict JSON: NaN and the infinities are null."""
    return json.dumps(_plain(record), allow_nan=False, indent=2)


def fit_record(fit: Any, level: float) -> dict[str, Any]:
    from gmmjax.report.fit import record

    return record.fit_record(fit, level)


def proof_record(selection: Any) -> dict[str, Any]:
    return {name: getattr(selection, name) for name in ("score", "proven", "bound", "search")}


def selection_record(selection: Any, level: float) -> dict[str, Any]:
    bounded = isinstance(selection._criterion, gj.WorstCase)
    return {
        "selected": selection.selected,
        **proof_record(selection),
        **fit_record(selection.fit, level),
        **({"bias_aware_interval": selection.bias_aware_interval(level).intervals[0]} if bounded else {}),
        "strength": {
            "candidates": selection._assessment.candidates,
            "selected": selection._assessment.selected,
        },
        "n_sets": selection.n_sets,
        "failures": selection.failures,
        "failures_complete": selection.failures_complete,
        "ranking": selection.ranking,
        "notes": selection._every_note,
    }


def study_record(study: Any) -> dict[str, Any]:
    return {
        "reps": study.reps,
        "seed": study.seed,
        "summary": study.summary(),
        "frequencies": study.frequencies(),
    }


def notes_of(parts: Iterable[Mapping[str, Any]]) -> list[str]:
    """The notes of several records, each once."""
    return list(dict.fromkeys(note for part in parts for note in part["notes"]))


def _plain(value: Any) -> Any:
    """A frame is a list of its rows, a series an object, and a dataclass an object of its public fields."""
    import numpy as np
    import pandas as pd

    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if dataclasses.is_dataclass(value) and not isinstance(value, Mapping):
        names = [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
        value = {name: getattr(value, name) for name in names}
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or value is pd.NA:
        return None
    return value if isinstance(value, str | int) else str(value)
