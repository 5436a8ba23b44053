"""From a selection's frames to its plots."""

from contextlib import suppress

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gmmjax.choices.method import Method
from gmmjax.errors import EstimationError, InputError, counted, unknown_name
from gmmjax.models.base import Model, Names
from gmmjax.models.units import wald_law
from gmmjax.report import plots
from gmmjax.report.fit.result import Fit
from gmmjax.report.selection.brief import Brief


def best_sets(
    ranking: pd.DataFrame,
    by_size: pd.DataFrame,
    names: Names,
    chosen: Fit,
    criterion: str,
    parameter: str | None,
    proven: bool,
) -> Figure:
    parameter = _checked(parameter, names)
    column = list(ranking).index(f"{parameter}_se")
    estimate, reach = ranking.iloc[:, column - 1], _critical_ratios(ranking, chosen) * ranking.iloc[:, column]
    best = pd.DataFrame({"estimate": estimate, "lower": estimate - reach, "upper": estimate + reach})
    best["proven"] = ranking.get("proven", True)
    included = pd.DataFrame(
        [np.isin(names.moments, row) for row in ranking["moments"]],
        columns=list(Brief(names.moments).names.values()),
    )
    return plots.selection(by_size, best, included, criterion=criterion, parameter=parameter, proven=proven)


def _critical_ratios(ranking: pd.DataFrame, chosen: Fit) -> np.ndarray:
    """How many standard errors each set's 95% interval reaches. With few clusters that depends on its J."""
    model, method = chosen._model, chosen._method
    long_run = model._covariance(method.cov).at_bandwidth(chosen.bandwidth)
    restrictions = ranking["size"].to_numpy() - len(model._names.params)
    law = wald_law(long_run, method, len(model.param_names), ranking["j_stat"].to_numpy(), restrictions)
    return np.sqrt(np.asarray(law.critical(0.95, 1)))


def each_instrument(model: Model, method: Method, chosen: Fit, parameter: str | None, proven: bool) -> Figure:
    """Each instrument's exactly identified fit, beside that of the ``chosen`` set."""
    names, columns = model._names, ["estimate", "lower", "upper"]
    parameter = _checked(parameter, names)
    if len(names.params) > 1:
        raise InputError(
            f"One instrument alone cannot estimate {counted(len(names.params), 'parameter')}. Plot the best "
            "sets instead, which is the default."
        )
    own = pd.DataFrame(np.nan, list(Brief(names.moments).names.values()), columns)
    for row, alone in enumerate(np.eye(len(own), dtype=bool)):
        # The plot says which instruments have no estimate.
        with suppress(InputError, EstimationError):
            own.iloc[row] = Fit._of(model, alone, method).to_frame().loc[parameter, columns]
    together = chosen.to_frame().loc[parameter]
    return plots.own_estimates(
        own.assign(selected=np.isin(names.moments, chosen.moments)),
        together,
        parameter=parameter,
        proven=proven,
    )


def _checked(parameter: str | None, names: Names) -> str:
    if parameter and parameter not in names.params:
        raise unknown_name("parameter", parameter, names.params)
    return parameter or names.params[0]
