"""``gmmjax split-sample``."""

from dataclasses import dataclass
from typing import Annotated, Any

import gmmjax as gj
from gmmjax.choices.validation import probability
from gmmjax.cli import records
from gmmjax.cli.commands.bootstrap import one_criterion
from gmmjax.cli.options.criteria import Scoring, Stages
from gmmjax.cli.options.data import Data
from gmmjax.cli.options.flags import panel
from gmmjax.cli.options.hardware import Hardware, Hosts
from gmmjax.cli.options.method import Errors, Estimation
from gmmjax.cli.options.output import Level, Output, Report
from gmmjax.cli.options.search import Searching
from gmmjax.cli.options.sets import Candidates

_flag = panel("The split")


@dataclass(frozen=True)
class Parts:
    share: Annotated[float, _flag("The share of rows, or of clusters, to select on.", "P")] = 0.5
    seed: Annotated[int, _flag("The seed of a random split. Fix it in advance.", "N")] = 0
    by: Annotated[str | None, _flag("rows, clusters or time; by default as --cov suggests.", "NAME")] = None
    gap: Annotated[int | None, _flag("time: periods left out between the parts.", "N")] = None


def split_sample(
    *,
    data: Data,
    parts: Parts,
    scoring: Scoring,
    stages: Stages,
    candidates: Candidates,
    searching: Searching,
    estimation: Estimation,
    errors: Errors,
    output: Output,
    level: Level = 0.95,
    hardware: Hardware,
    hosts: Hosts,
) -> None:
    """Select on one part of the rows, and get a confidence set that allows for it from the other.

    Examples:
      gmmjax split-sample card.dta "lwage ~ exper + [educ ~ nearc2 + nearc4 + fatheduc]" --seed 1
      gmmjax split-sample mroz.csv "lwage ~ [educ ~ motheduc + huseduc]" --share 0.3 --level 0.9 --json
    """
    probability("--level", level)
    if hosts.reports:
        output.check(data.file)
    options = {"estimator": estimation.one(), "cov": errors.covariance(data), **hardware.settings()}
    options["search"] = searching.choice()
    sets = candidates.sets()
    hosts.join()
    model = data.model()
    result = gj.split_sample(model, one_criterion(model, scoring, stages), sets, **vars(parts), **options)
    if hosts.reports:
        frame = result.to_frame(level).reset_index(names="parameter")
        output.deliver(Report([result.summary(level)], frame, _record(result, level)))


def _record(result: Any, level: float) -> dict[str, Any]:
    """The fit's entries are those of the held-out part."""
    frame = result.to_frame(level)
    sets = [result.conf_set(level, param=name) for name in frame.index] if "shape" in frame else []
    return {
        "selected": result.selected,
        **records.proof_record(result.selection),
        **records.fit_record(result.fit, level),
        "test": result.test(),
        "conf_set": {found.param: {"shape": found.shape, "intervals": found.intervals} for found in sets},
        "selection_nobs": result.selection.fit.nobs,
        "by": result.by,
        "seed": result.seed,
        "notes": result.notes,
    }
