"""``gmmjax fit-sets``."""

import gmmjax as gj
from gmmjax.cli.options.data import Data
from gmmjax.cli.options.hardware import Hardware
from gmmjax.cli.options.method import Errors, Estimation
from gmmjax.cli.options.output import Output, Report
from gmmjax.cli.options.sets import Candidates


def fit_sets(
    *,
    data: Data,
    candidates: Candidates,
    estimation: Estimation,
    errors: Errors,
    output: Output,
    hardware: Hardware,
) -> None:
    """Fit every candidate set of instruments, and keep every result.

    It prints the range of the estimates. A .csv or .json file gets a row for each set.

    Examples:
      gmmjax fit-sets card.dta "lwage ~ exper + [educ ~ nearc2 + nearc4 + fatheduc]" --out sets.csv
    """
    output.check(data.file)
    options = {"estimator": estimation.one(), "cov": errors.covariance(data), **hardware.settings()}
    sets, model = candidates.sets(), data.model()
    fits = gj.fit_sets(model, sets, **options)
    frame = fits.to_frame() if output.json or output.out else None  # slow for millions of sets
    counts = {"nobs": fits.nobs, "n_sets": fits.n_sets, "failures": fits.failures}
    output.deliver(Report([fits.summary()], frame, {**counts, "sets": frame, "notes": model.notes}))
