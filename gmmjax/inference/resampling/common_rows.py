"""Several models on the rows that all of them have, so that their J statistics can be compared."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
import pandas as pd

from gmmjax.errors import InputError, counted
from gmmjax.inference.resampling.splitting import part_of
from gmmjax.models.base import Model
from gmmjax.models.panel.model import DynamicPanel

_SAME_DATA = "Build every model from the same frame, or on the same rows."


def on_common_rows(models: Mapping[str, Model]) -> tuple[dict[str, Model], str]:
    """The models, and a note if some lost rows. A panel's rows go by unit and period, and others by index."""
    if len({isinstance(model, DynamicPanel) for model in models.values()}) > 1:
        raise InputError(
            "A DynamicPanel can be compared only with other dynamic panels, whose rows are units too."
        )
    labels = {name: found for name, model in models.items() if (found := _labels(model)) is not None}
    if len(labels) < len(models):
        if len({int(model.nobs) for model in models.values()}) > 1:
            raise InputError(
                f"The models differ in their number of rows, and some have no row labels. {_SAME_DATA}"
            )
        return dict(models), ""
    first = next(iter(labels.values()))
    if all(own.equals(first) for own in labels.values()):
        return dict(models), ""
    if any(own.has_duplicates for own in labels.values()):
        raise InputError(
            "The models use different rows, and the data's index repeats, so the rows cannot be matched. "
            "Build them from data.reset_index()."
        )
    common = reduce(lambda a, b: a[a.isin(b)], labels.values())
    if common.empty:
        raise InputError(f"The models have no row in common. {_SAME_DATA}")
    lost = {name: len(own) - len(common) for name, own in labels.items() if len(own) > len(common)}
    narrowed = {name: _narrowed(models[name], name, labels[name], common) for name in lost}
    losses = ", ".join(f"{name} loses {count:,}" for name, count in lost.items())
    note = f"The models are compared on the {counted(len(common), 'complete row')} that they share: {losses}."
    return {**models, **narrowed}, note * bool(lost)


def _labels(model: Model) -> pd.Index | None:
    if isinstance(model, DynamicPanel):
        return model._row_labels
    return None if (source := model._user_rows()) is None else source.labels


def _narrowed(model: Model, name: str, own: pd.Index, common: pd.Index) -> Model:
    if isinstance(model, DynamicPanel):
        return model._on_rows(common)
    if model._layout.second_way is not None:
        raise InputError(f"With two-way clusters the models must have the same rows already. {_SAME_DATA}")
    rows = np.flatnonzero(own.isin(common))
    part = part_of(model, f"model {name!r}", rows, model._layout.periods)
    return part._replaced(notes=model.notes + part.notes)
