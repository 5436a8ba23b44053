"""``gmmjax demo``."""

from typing import Any

import gmmjax as gj
from gmmjax.cli import records
from gmmjax.cli.messages import say
from gmmjax.cli.options.output import Output, Plot, Report
from gmmjax.data.writing import PLOT_SUFFIXES

_FORMULA = (
    "lwage ~ exper + expersq + black + south + smsa"
    " + [educ ~ nearc2 + nearc4 + fatheduc + motheduc + momdad14 + libcrd14]"
)


def demo(*, output: Output, plot: Plot = None) -> None:
    """See it work: a selection on the bundled Card data, then a small study.

    --plot draws the selection, and a .csv file gets the study's figures.

    Examples:
      gmmjax demo
      gmmjax demo --plot selection.png
    """
    output.check(None, (plot, PLOT_SUFFIXES))
    say("First, the return to schooling in Card's data: which of six instruments are worth using?")
    model = gj.LinearIV.from_formula(_FORMULA, gj.load_data("card"))
    selection = gj.select(model, "rmsc", estimator="2sls", cov="homoskedastic", top=5)
    output.show(selection.summary())

    say("Then a study with 2 relevant instruments of 7: does choosing among the 127 sets reduce the bias?")
    method: dict[str, Any] = {"estimator": "2sls", "cov": "homoskedastic"}
    study = gj.simulate(
        gj.GaussianIV(n=100, pi=[0.3, 0.2, 0, 0, 0, 0, 0], beta=0.1, rho=0.8),
        {"all 7": gj.Estimate(**method), "RMSC": gj.Select("rmsc", **method)},
        grid={"n": [100, 1000, 10_000]},
        reps=1000,  # few enough for a quick compilation
    )
    record = {"selection": records.selection_record(selection, 0.95), "study": records.study_record(study)}
    report = Report([selection.summary(), study.table()], study.summary(), record)
    output.deliver(report, [(plot, selection.plot)], shown=1)
    say('On your own data: gmmjax select FILE "y ~ controls + [endogenous ~ instruments]"')
