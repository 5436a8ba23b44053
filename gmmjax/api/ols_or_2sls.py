"""OLS against 2SLS: the simplest use of the focused criterion."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmmjax.api.select import select
from gmmjax.choices.covariances import Covariance
from gmmjax.criteria.focus.fmsc import FMSC
from gmmjax.errors import InputError, Option, quoted
from gmmjax.models.base import as_model
from gmmjax.models.linear.model import LinearIV, on_host
from gmmjax.report.selection.result import Selection


@dataclass(frozen=True)
class _OLSOr2SLS(FMSC):
    """Both estimators' variances come from the 2SLS residuals, which stay right if OLS is biased."""

    _omega_at_valid = True


def ols_or_2sls(model: LinearIV, target: Any = None, *, cov: Covariance | str = "robust") -> Selection:
    """Choose between OLS and 2SLS by their estimated mean squared error.

    OLS is 2SLS with the endogenous regressors added to the instruments, so this is :class:`FMSC` with every
    instrument valid and the regressors suspect. OLS was chosen if ``selected`` holds the regressors. With one
    regressor and ``cov="homoskedastic"``, that is when the Hausman statistic is below 2.

    Parameters
    ----------
    model
        A :class:`LinearIV`.
    target
        As for :class:`FMSC`. It may be left out if there is one endogenous regressor.
    cov
        As for :func:`fit`.

    Examples
    --------
    >>> import gmmjax as gj
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    >>> choice = gj.ols_or_2sls(gj.LinearIV.from_formula(formula, gj.load_data("mroz")))
    >>> list(choice.ranking["estimator"])
    ['2SLS', 'OLS']
    """
    if not isinstance(as_model(model), LinearIV):
        raise InputError("ols_or_2sls is for a LinearIV. For a nonlinear model use select with FMSC.")
    if model._left_out == "controls":
        raise InputError(
            "ols_or_2sls takes every instrument as valid, so it has no use for ",
            Option("left_out", "controls"),
            ". Make the doubtful instruments controls of a model without it.",
        )
    model = on_host(model)
    names, columns = model._names, model._columns
    if target is None and len(names.params) > 1:
        raise InputError(f"The choice depends on the target. Pass one of {quoted(names.params)} as target.")
    if own := sorted(set(names.params) & set(names.moments)):
        raise InputError(
            f"{quoted(own)} is among the instruments already. Make it a control, or drop it there."
        )
    widened = model._replaced(
        _columns=columns._replace(z=np.column_stack([columns.z, columns.x])),
        _names=replace(names, moments=names.moments + names.params),
    )
    criterion = _OLSOr2SLS(names.params[0] if target is None else target, names.moments)
    choice = select(widened, criterion, [names.moments, widened.moment_names], estimator="2sls", cov=cov)
    for frame in (choice.ranking, choice._by_size):
        frame.insert(0, "estimator", np.where(frame["size"] > len(names.moments), "OLS", "2SLS"), True)
    verdict = f"{choice.ranking.iloc[0, 0]} has the lower estimated mean squared error."
    return replace(choice, notes=(verdict, *choice.notes))
