"""From a selection's frames to its plots."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gmmjax.errors import unknown_name
from gmmjax.models.base import Names
from gmmjax.report import plots
from gmmjax.report.selection.brief import Brief


def best_sets(
    ranking: pd.DataFrame,
    by_size: pd.DataFrame,
    names: Names,
    criterion: str,
    parameter: str | None,
    proven: bool,
) -> Figure:
    parameter = parameter or names.params[0]
    if parameter not in names.params:
        raise unknown_name("parameter", parameter, names.params)
    column = list(ranking).index(f"{parameter}_se")
    estimate, reach = ranking.iloc[:, column - 1], 1.959964 * ranking.iloc[:, column]
    best = pd.DataFrame({"estimate": estimate, "lower": estimate - reach, "upper": estimate + reach})
    best["proven"] = ranking.get("proven", True)
    included = pd.DataFrame(
        [np.isin(names.moments, row) for row in ranking["moments"]],
        columns=list(Brief(names.moments).names.values()),
    )
    return plots.selection(by_size, best, included, criterion=criterion, parameter=parameter, proven=proven)
