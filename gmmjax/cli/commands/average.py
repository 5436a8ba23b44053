"""``gmmjax average``."""

from dataclasses import asdict, dataclass, replace
from typing import Annotated, Any

import gmmjax as gj
from gmmjax.choices.validation import one_of, probability
from gmmjax.cli.options.criteria import Scoring, Stages
from gmmjax.cli.options.data import Data
from gmmjax.cli.options.flags import configured, names_in, panel, refuse
from gmmjax.cli.options.hardware import Hardware, Hosts
from gmmjax.cli.options.interval import Correction
from gmmjax.cli.options.method import Errors, Estimation
from gmmjax.cli.options.output import Level, Output, Plot, Report, output_flag
from gmmjax.cli.options.sets import Candidates
from gmmjax.data.writing import PLOT_SUFFIXES
from gmmjax.errors import InputError

_flag = panel("Averaging")
_OF_TWO = {"empirical_optimal": "EmpiricalOptimal", "james_stein": "JamesStein", "pretest": "Pretest"}
_BY = "exponential (default with --criterion), empirical_optimal (default otherwise), james_stein or pretest."


@dataclass(frozen=True)
class Weighting:
    by: Annotated[str | None, _flag(_BY, "NAME")] = None
    kappa: Annotated[float | None, _flag("exponential: how fast weights fall; 1 by default.", "K")] = None
    loss: Annotated[
        list[str] | None, _flag("The coefficients whose errors count, each as NAME or NAME=WEIGHT.", "NAMES")
    ] = None

    def kind(self, scoring: Scoring) -> str:
        default = "exponential" if scoring.criterion else "empirical_optimal"
        kind = default if self.by is None else self.by.lower().replace("-", "_")
        one_of("--by", kind, ("exponential", *_OF_TWO))
        if not (scoring.criterion if kind == "exponential" else scoring.valid):
            raise InputError(
                "Give --criterion NAME to average all sets with exponential weights, or --valid NAMES to "
                "average the estimates on those instruments and on all."
            )
        return kind

    def exponential(self, criteria: dict[str, Any]) -> Any:
        refuse("does not apply to exponential weights", loss=self.loss)
        if len(criteria) > 1:
            raise InputError("Give one --criterion.")
        return configured([gj.Exponential(*criteria.values())], kappa=self.kappa)[0]

    def of_two(self, kind: str, scoring: Scoring, first_weight: str | None) -> Any:
        weights = getattr(gj, _OF_TWO[kind])(names_in(scoring.valid), loss=self._loss())
        flags = {
            "kappa": self.kappa,
            "first_weight": first_weight,
            "test_level": ("level", scoring.test_level),
        }
        return configured([weights], **flags)[0]

    def _loss(self) -> dict[str, float] | None:
        loss = {}
        for item in names_in(self.loss):
            name, _, weight = item.rpartition("=")
            try:
                loss[name.strip() or item] = float(weight) if name else 1.0
            except ValueError:
                loss[item] = 1.0
        return loss or None


def average(
    *,
    data: Data,
    weighting: Weighting,
    scoring: Scoring,
    stages: Stages,
    candidates: Candidates,
    estimation: Estimation,
    errors: Errors,
    correction: Correction,
    output: Output,
    top: Annotated[int | None, output_flag("How many of the heaviest sets to list.", "N")] = None,
    level: Level = 0.95,
    plot: Plot = None,
    hardware: Hardware,
    hosts: Hosts,
) -> None:
    """Average the estimates of all sets, or those on the valid instruments and on all of them.

    Examples:
      gmmjax average card.dta "lwage ~ exper + [educ ~ nearc2 + nearc4 + fatheduc]" --criterion gmm_bic
      gmmjax average card.dta "lwage ~ exper + [educ ~ nearc4 + fatheduc]" --valid nearc4 --plot risk.png
      gmmjax average mroz.csv "lwage ~ [educ ~ motheduc + huseduc]" --valid motheduc --by pretest --json
    """
    probability("--level", level)
    if hosts.reports:
        output.check(data.file, (plot, PLOT_SUFFIXES))
    kind, sets, interval = weighting.kind(scoring), candidates.sets(), correction.choice(scoring.valid)
    options = {"cov": errors.covariance(data), **hardware.settings()}
    if kind != "exponential":
        unused = asdict(replace(scoring, valid=None, test_level=None)) | asdict(stages) | asdict(candidates)
        unused["set"] = unused.pop("listed")
        refuse("applies only to exponential weights", **unused, interval=interval, top=top)
    hosts.join()
    model = data.model()
    if kind == "exponential":
        criteria = stages.criteria(model, scoring)
        if interval is None and "fmsc" not in (*criteria, stages.validity_first):
            refuse(
                "serves FMSC and --interval here; --keep holds instruments in every set", valid=scoring.valid
            )
        weights = weighting.exponential(criteria)
    else:
        weights = weighting.of_two(kind, scoring, estimation.first_weight)
        estimation = replace(estimation, first_weight=None)

    averaged = gj.average(model, weights, sets, estimator=estimation.one(), top=top, **options)
    if hosts.reports:
        report = Report(
            [averaged.summary()], averaged.to_frame().reset_index(names="parameter"), _record(averaged)
        )
        output.deliver(correction.added_to(report, averaged, interval, level), [(plot, averaged.plot)])


def _record(averaged: Any) -> dict[str, Any]:
    fields = ("params", "nobs", "inclusion", "effective_sets", "n_sets", "failures", "dominates", "notes")
    return {name: getattr(averaged, name) for name in fields} | {
        "weights": averaged.sets,
        **averaged.statistics,
    }
