"""``gmmjax select``."""

from typing import Annotated

import gmmjax as gj
from gmmjax.cli import records
from gmmjax.cli.options.criteria import Scoring, Stages
from gmmjax.cli.options.data import Data
from gmmjax.cli.options.hardware import Hardware, Hosts
from gmmjax.cli.options.method import Errors, Estimation
from gmmjax.cli.options.output import Level, Output, Plot, Report, output_flag
from gmmjax.cli.options.sets import Candidates
from gmmjax.data.writing import PLOT_SUFFIXES


def select(
    *,
    data: Data,
    scoring: Scoring,
    stages: Stages,
    candidates: Candidates,
    estimation: Estimation,
    errors: Errors,
    output: Output,
    top: Annotated[int, output_flag("How many of the best sets to show.", "N")] = 10,
    level: Level = 0.95,
    plot: Plot = None,
    hardware: Hardware,
    hosts: Hosts,
) -> None:
    """Fit every candidate set of instruments, and choose the best by a criterion."""
    output.check(data.file, (plot, PLOT_SUFFIXES))
    method = {"estimator": estimation.one(), "cov": errors.covariance(data)}
    model = data.model()
    (criterion,) = stages.criteria(model, scoring).values()
    selection = gj.select(model, criterion, candidates.sets(), top=top, **method, **hardware.settings())
    report = Report([selection.summary()], selection.to_frame(), records.selection_record(selection, level))
    output.deliver(report, [(plot, selection.plot)])
