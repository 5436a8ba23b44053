"""What a model remembers of the user's own rows, for residuals and predictions."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gmmjax.models.inputs.columns import NamedColumns


@dataclass(frozen=True, eq=False)
class Source:
    """It stays on the host: no kernel sees it, and no cache is keyed on it."""

    #: The index of the rows in use.
    labels: pd.Index
    #: A linear model's y before weighting and absorbing, and the factor by which each row was multiplied.
    y: np.ndarray | None = None
    scale: np.ndarray | None = None
    #: Makes a formula's regressors from new data.
    regressors: Callable[[Any], NamedColumns] | None = None
    #: Makes the named instruments, which a fit may keep as controls.
    instruments: Callable[[Any, Sequence[str]], NamedColumns] | None = None

    def on_rows(self, rows: np.ndarray) -> Self:
        y, scale = (None if values is None else values[rows] for values in (self.y, self.scale))
        return replace(self, labels=self.labels[rows], y=y, scale=scale)

    def __getstate__(self) -> dict[str, Any]:
        """A formula may call a function that pickle cannot store. The model then loses ``predict`` alone."""
        state = dict(vars(self))
        for name in ("regressors", "instruments"):
            try:
                pickle.dumps(state[name])
            except (pickle.PicklingError, AttributeError, TypeError):
                state[name] = None
        return state
