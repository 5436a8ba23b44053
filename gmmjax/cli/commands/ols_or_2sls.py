"""``gmmjax ols-or-2sls``."""

from typing import Annotated

import gmmjax as gj
from gmmjax.choices.validation import probability
from gmmjax.cli import records
from gmmjax.cli.options.data import Data
from gmmjax.cli.options.flags import panel
from gmmjax.cli.options.interval import Correction
from gmmjax.cli.options.method import Errors
from gmmjax.cli.options.output import Level, Output, Report

_flag = panel("Estimation")


def ols_or_2sls(
    *,
    data: Data,
    target: Annotated[str | None, _flag("The coefficient of interest, if there are several.", "NAME")] = None,
    errors: Errors,
    correction: Correction,
    output: Output,
    level: Level = 0.95,
) -> None:
    """Choose between OLS and 2SLS by their estimated mean squared error.

    Examples:
      gmmjax ols-or-2sls mroz.csv "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    """
    probability("--level", level)
    output.check(data.file)
    cov, interval = errors.covariance(data), correction.choice()
    choice = gj.ols_or_2sls(data.model(), target, cov=cov)
    record = records.selection_record(choice, level) | {"estimator": choice.ranking.iloc[0, 0]}
    report = Report([choice.summary(level)], choice.to_frame(), record)
    output.deliver(correction.added_to(report, choice, interval, level))
