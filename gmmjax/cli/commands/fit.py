"""``gmmjax fit``."""

from itertools import product
from typing import Annotated, Any

import gmmjax as gj
from gmmjax.choices.validation import probability
from gmmjax.cli import records
from gmmjax.cli.options.checks import Checks
from gmmjax.cli.options.data import Data
from gmmjax.cli.options.dynamic_panel import Panel
from gmmjax.cli.options.flags import names_in, panel
from gmmjax.cli.options.method import Errors, Estimation
from gmmjax.cli.options.output import Level, Output, Report
from gmmjax.cli.options.table import PaperTable

_flag = panel("Estimation")


def fit(
    *,
    data: Data,
    dynamic: Panel,
    moments: Annotated[list[str] | None, _flag("Use only these instruments; repeatable.", "NAMES")] = None,
    estimation: Estimation,
    errors: Errors,
    checks: Checks,
    output: Output,
    level: Level = 0.95,
    table: PaperTable,
) -> None:
    """Fit a linear IV model, or a dynamic panel, on one set of instruments.

    Several --moments, --estimator or --cov give each combination, side by side.

    Examples:
      gmmjax fit card.dta "lwage ~ exper + [educ ~ nearc2 + nearc4]" --diagnostics
      gmmjax fit card.dta "lwage ~ exper + [educ ~ nearc2 + nearc4]" --clusters age --wald "educ = 0.1"
      gmmjax fit card.dta "lwage ~ exper + [educ ~ nearc2 + nearc4]" --estimator ols,2sls --out table.tex
      gmmjax fit wagepan.csv "lwage ~ lag(lwage, 1) + union" --unit nr --time year --gmm lwage=2:4,union=1:3
    """
    probability("--level", level)
    output.check(data.file)
    sets = [names_in(names) for names in moments] if moments else [None]
    estimators = estimation.estimators()
    # Beside other estimators OLS comes once, since it uses none of the sets.
    alone = [one for one in estimators if isinstance(one, gj.OLS) and moments and estimators[1:]]
    pairs = [*product([None], alone), *product(sets, (one for one in estimators if one not in alone))]
    plans = [(*pair, cov) for pair, cov in product(pairs, errors.covariances(data))]
    if len(plans) > 1:
        checks.for_one("--moments, --estimator and --cov")
    model = dynamic.model(data)
    fits = [gj.fit(model, names, estimator=estimator, cov=cov) for names, estimator, cov in plans]
    first, *others = fits
    if others:
        output.deliver(_side_by_side(fits, level, table))
        return
    summary = table.of(fits) if table.wanted else first.summary(level)
    report = Report([summary], _estimates(first, level), _record(first, level))
    output.deliver(checks.added_to(report, first, level))


def _record(result: Any, level: float) -> dict[str, Any]:
    from gmmjax.report.fit.record import summary_notes

    return records.fit_record(result, level) | {"notes": summary_notes(result)}


def _estimates(result: Any, level: float) -> Any:
    return result.to_frame(level).rename_axis("parameter").reset_index()


def _side_by_side(fits: list[Any], level: float, table: PaperTable) -> Report:
    import pandas as pd

    frames = {number: _estimates(result, level) for number, result in enumerate(fits, 1)}
    each = [_record(result, level) for result in fits]
    frame = pd.concat(frames, names=["fit"]).reset_index("fit")
    return Report([table.of(fits)], frame, {"fits": each, "notes": records.notes_of(each)})
