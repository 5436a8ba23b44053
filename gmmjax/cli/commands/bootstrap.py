"""``gmmjax bootstrap``."""

from dataclasses import dataclass
from typing import Annotated, Any

import gmmjax as gj
from gmmjax.cli.options.criteria import Scoring, Stages
from gmmjax.cli.options.data import Data
from gmmjax.cli.options.flags import panel, refuse
from gmmjax.cli.options.hardware import Hardware, Hosts
from gmmjax.cli.options.method import Errors, Estimation
from gmmjax.cli.options.output import Output, Plot, Report
from gmmjax.cli.options.search import Searching
from gmmjax.cli.options.sets import Candidates
from gmmjax.data.writing import PLOT_SUFFIXES
from gmmjax.errors import InputError

_flag = panel("Resampling")


@dataclass(frozen=True)
class Resamples:
    reps: Annotated[int, _flag("How many resamples.", "N")] = 1000
    seed: Annotated[int, _flag("Their seed.", "N")] = 0
    by: Annotated[str | None, _flag("rows, clusters or time; by default as --cov suggests.", "NAME")] = None
    block_length: Annotated[int | None, _flag("time: periods in a block; automatic by default.", "N")] = None


def bootstrap(
    *,
    data: Data,
    resamples: Resamples,
    scoring: Scoring,
    stages: Stages,
    candidates: Candidates,
    searching: Searching,
    estimation: Estimation,
    errors: Errors,
    output: Output,
    plot: Plot = None,
    hardware: Hardware,
    hosts: Hosts,
) -> None:
    """Repeat a selection on resamples, and count how often each set and each instrument is chosen.

    Examples:
      gmmjax bootstrap card.dta "lwage ~ exper + [educ ~ nearc2 + nearc4 + fatheduc]" --plot shares.png
      gmmjax bootstrap card.dta "lwage ~ [educ ~ nearc2 + nearc4]" --clusters age --reps 200 --json
    """
    if hosts.reports:
        output.check(data.file, (plot, PLOT_SUFFIXES))
    method, sets = {"estimator": estimation.one(), "cov": errors.covariance(data)}, candidates.sets()
    method["search"] = searching.choice()
    hosts.join()
    model = data.model()
    procedure = gj.Select(one_criterion(model, scoring, stages), sets, **method)
    stability = gj.bootstrap(model, procedure, **vars(resamples), **hardware.settings())
    if hosts.reports:
        report = Report([stability.summary()], stability.to_frame(), _record(stability))
        output.deliver(report, [(plot, stability.plot)])


def one_criterion(model: Any, scoring: Scoring, stages: Stages) -> Any:
    criteria = stages.criteria(model, scoring)
    if len(criteria) > 1:
        raise InputError("Give one --criterion. Only 'gmmjax select' compares several.")
    if "fmsc" not in (*criteria, stages.validity_first):
        refuse("serves FMSC here; --keep holds instruments in every set", valid=scoring.valid)
    return next(iter(criteria.values()))


def _record(stability: Any) -> dict[str, Any]:
    fields = ("selected", "proven", "sets", "reps", "seed", "by", "block_length", "failures", "notes")
    return {name: getattr(stability, name) for name in fields} | {
        "moments": stability.moments.to_dict("index"),
        "estimates": stability.estimates.to_dict("index"),
    }
