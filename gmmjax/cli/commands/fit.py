"""``gmmjax fit``."""

from typing import Annotated, Any

import gmmjax as gj
from gmmjax.cli import records
from gmmjax.cli.options.data import Data
from gmmjax.cli.options.flags import SWITCH, names_in, panel
from gmmjax.cli.options.method import Errors, Estimation
from gmmjax.cli.options.output import Level, Output, Report, output_flag

_flag = panel("Estimation")


def fit(
    *,
    data: Data,
    moments: Annotated[
        list[str] | None, _flag("Use only these instruments; repeat to compare.", "NAMES")
    ] = None,
    estimation: Estimation,
    errors: Errors,
    output: Output,
    level: Level = 0.95,
    stars: Annotated[bool, output_flag("A table for a paper, with stars.", SWITCH, "--stars")] = False,
) -> None:
    """Fit a linear IV model on one set of instruments, or several fits side by side.

    Examples:
      gmmjax fit card.dta "lwage ~ exper + [educ ~ nearc2 + nearc4]"
      gmmjax fit card.dta "lwage ~ exper + [educ ~ nearc2 + nearc4]" --estimator 2sls,liml --out table.tex
    """
    output.check(data.file)
    estimators, cov = estimation.estimators(), errors.covariance(data)
    model = data.model()
    sets = [names_in(names) for names in moments] if moments else [None]
    fits = [gj.fit(model, names, estimator=estimator, cov=cov) for names in sets for estimator in estimators]
    if len(fits) > 1:
        output.deliver(_side_by_side(fits, level, stars))
        return
    (result,) = fits
    summary = gj.compare(fits, stars=True) if stars else result.summary()
    output.deliver(Report([summary], _estimates(result, level), records.fit_record(result, level)))


def _estimates(result: Any, level: float) -> Any:
    return result.to_frame(level).rename_axis("parameter").reset_index()


def _side_by_side(fits: list[Any], level: float, stars: bool) -> Report:
    import pandas as pd

    frames = {number: _estimates(result, level) for number, result in enumerate(fits, 1)}
    return Report(
        [gj.compare(fits, stars=stars)],
        pd.concat(frames, names=["fit"]).reset_index("fit"),
        {"fits": [records.fit_record(result, level) for result in fits]},
    )
