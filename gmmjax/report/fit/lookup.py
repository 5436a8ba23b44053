"""From a model to its kind of fit."""

from collections.abc import Iterable

import numpy as np

from gmmjax.choices.method import Method
from gmmjax.models.base import Model
from gmmjax.models.panel.model import DynamicPanel
from gmmjax.report.fit.panel import PanelFit
from gmmjax.report.fit.result import Fit


def fit_of(model: Model, mask: np.ndarray, method: Method, notes: Iterable[str] = ()) -> Fit:
    kind = PanelFit if isinstance(model, DynamicPanel) else Fit
    return kind._of(model, mask, model._meaning(method), notes)
