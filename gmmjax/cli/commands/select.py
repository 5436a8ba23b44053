"""``gmmjax select``."""

from dataclasses import replace
from typing import Annotated, Any

import gmmjax as gj
from gmmjax.choices.validation import one_of, probability
from gmmjax.cli import records
from gmmjax.cli.messages import note
from gmmjax.cli.options.checks import Checks
from gmmjax.cli.options.criteria import Scoring, Stages
from gmmjax.cli.options.data import Data
from gmmjax.cli.options.dynamic_panel import Panel, PanelCandidates, in_panel_flags
from gmmjax.cli.options.flags import SWITCH, refuse
from gmmjax.cli.options.hardware import Hardware, Hosts
from gmmjax.cli.options.interval import Correction
from gmmjax.cli.options.method import Errors, Estimation
from gmmjax.cli.options.output import Level, Output, Plot, Report, output_flag
from gmmjax.cli.options.search import Searching
from gmmjax.cli.options.sets import Candidates
from gmmjax.cli.options.table import PaperTable
from gmmjax.data.writing import PLOT_SUFFIXES
from gmmjax.errors import unknown_name


def select(
    *,
    data: Data,
    dynamic: Panel,
    scoring: Scoring,
    stages: Stages,
    candidates: Candidates,
    specifications: PanelCandidates,
    searching: Searching,
    estimation: Estimation,
    errors: Errors,
    correction: Correction,
    checks: Checks,
    output: Output,
    top: Annotated[int, output_flag("How many of the best sets to show.", "N")] = 10,
    level: Level = 0.95,
    plot: Plot = None,
    plot_kind: Annotated[str | None, output_flag("sets, instruments or sensitivity.", "KIND")] = None,
    parameter: Annotated[str | None, output_flag("The endogenous regressor to plot.", "NAME")] = None,
    sensitivity: Annotated[
        bool,
        output_flag("worst_case: also show the interval as the bounds are scaled.", SWITCH, "--sensitivity"),
    ] = False,
    table: PaperTable,
    hardware: Hardware,
    hosts: Hosts,
) -> None:
    """Choose the best set of instruments by a criterion, and say whether it is proven best.

    Examples:
      gmmjax select card.dta "lwage ~ exper + [educ ~ nearc2 + nearc4 + fatheduc]" --plot sets.png
      gmmjax select card.dta "lwage ~ exper + [educ ~ nearc2 + nearc4 + fatheduc]" --criterion rmsc,gmm_bic
      gmmjax select card.dta "lwage ~ exper + [educ ~ nearc2 + nearc4 + fatheduc]" --stars --out table.tex
      gmmjax select mroz.csv "lwage ~ [educ ~ motheduc + huseduc]" --criterion fmsc --valid motheduc
      gmmjax select mroz.csv "lwage ~ [educ ~ motheduc + huseduc]" --criterion worst_case --max-effect 0.01
      gmmjax select wagepan.csv "lwage ~ lag(lwage)" --unit nr --time year --system --finite-sample
    """
    probability("--level", level)
    if plot is None:
        refuse("needs --plot", parameter=parameter, plot_kind=plot_kind)
    if plot_kind is not None:
        one_of("--plot-kind", plot_kind, ("sets", "instruments", "sensitivity"))
    if hosts.reports:
        output.check(data.file, (plot, PLOT_SUFFIXES))
    options = {"estimator": estimation.one(), "cov": errors.covariance(data), **hardware.settings()}
    options["search"] = searching.choice()
    sets, interval = specifications.narrowing(candidates.sets()), correction.choice(scoring.valid)
    hosts.join()
    model = dynamic.model(data)
    table.check(model)
    if parameter not in (None, *model._names.params):
        raise unknown_name("endogenous regressor", parameter, model._names.params)
    if dynamic != Panel() and not (scoring.criterion or stages.validity_first):
        # RMSC would take every candidate as valid, which is the very question in a panel.
        scoring = replace(scoring, criterion=["gmm_hqic"])
    criteria = stages.criteria(model, scoring)
    if len(criteria) > 1:
        refuse(
            "serves one selection, so give one --criterion",
            plot=plot,
            interval=interval,
            sensitivity=sensitivity,
        )
        checks.for_one("--criterion")
    if any(criterion._question == "relevance" for criterion in criteria.values()):
        refuse("does not serve relevance criteria; see 'gmmjax split-sample'", interval=interval)
    if not any(isinstance(criterion, gj.WorstCase) for criterion in criteria.values()):
        refuse("needs --criterion worst_case, with no stage before it", sensitivity=sensitivity)
    if interval is None and "fmsc" not in (*criteria, stages.validity_first):
        refuse("serves FMSC and --interval; --keep holds instruments in every set", valid=scoring.valid)

    selections = gj.compare_criteria(model, criteria, sets, top=top, **options)
    if not hosts.reports:
        return
    first, *others = selections.values()
    report = _several(selections, level) if others else _one(first, level)
    if table.wanted:
        report = report.showing(table.of({criteria[name].label: selections[name] for name in criteria}))
        # The table has no room for warnings about the search.
        for line in () if output.json else report.record["notes"]:
            if line not in first.fit.notes:
                note(line)
    if not others and first.specification is not None:
        note(f"To fit the selected specification: {in_panel_flags(first.specification)}")
    if checks.wanted:
        note("Tests and sets on the selected instruments ignore the selection; see 'gmmjax split-sample'.")
    try:
        report = correction.added_to(report, first, interval, level)
        report = checks.added_to(report, first.fit, level)
        if sensitivity:
            scaled = first.sensitivity(level)
            report = report.plus(
                scaled.summary(),
                sensitivity=scaled.to_frame(),
                breakdown=scaled.breakdown,
                sensitivity_proven=scaled.proven,
            )
    finally:  # deliver the search's results even if a test was mistyped
        output.deliver(report, [(plot, lambda path: first.plot(path, parameter=parameter, kind=plot_kind))])


def _one(selection: Any, level: float) -> Report:
    return Report(
        [selection.summary(level)], selection.to_frame(), records.selection_record(selection, level)
    )


def _several(selections: Any, level: float) -> Report:
    each = {name: records.selection_record(selection, level) for name, selection in selections.items()}
    record = {"criteria": each, "notes": records.notes_of(each.values())}
    return Report([selections.summary()], selections.to_frame().reset_index(), record)
