"""Fit one set of moments."""

from collections.abc import Iterable
from typing import cast

import numpy as np

from gmmjax.choices.covariances import Covariance
from gmmjax.choices.estimators import OLS, Estimator, OwnInstruments, as_estimator
from gmmjax.choices.method import Method
from gmmjax.choices.validation import name_tuple
from gmmjax.engine.arrays import is_traced
from gmmjax.errors import InputError, Option
from gmmjax.models.base import Model, as_model
from gmmjax.models.linear.fit import CollinearInstrumentsError
from gmmjax.models.linear.model import LinearIV, on_host
from gmmjax.models.linear.redundant import independent_instruments
from gmmjax.report.fit.lookup import fit_of
from gmmjax.report.fit.ols import OLSFit
from gmmjax.report.fit.result import Fit


def fit(
    model: Model,
    moments: str | Iterable[str] | None = None,
    *,
    estimator: Estimator | str = "two_step",
    cov: Covariance | str = "robust",
) -> Fit:
    """Fit a model on one set of moments.

    The defaults are those of Stata's ``ivreg2, gmm2s robust center``; for a :class:`DynamicPanel`, those of
    ``xtabond2, twostep robust``.

    Parameters
    ----------
    model
        A :class:`LinearIV`, :class:`DynamicPanel`, :class:`NonlinearIV` or :class:`MomentModel`.
    moments
        The instruments or moments to use, by name. The default is all of them, less any instrument that the
        earlier ones span. A formula term such as ``"C(region)"`` names all its columns. Controls are always
        used, and so are the model's rows.
    estimator
        ``"2sls"``, ``"liml"``, ``"fuller"``, ``"one_step"``, ``"two_step"``, ``"iterated"``, ``"cue"``,
        ``"ols"``, or an object such as ``TwoSLS(small_sample=True)``.
    cov
        ``"homoskedastic"``, ``"robust"``, ``"cluster"``, ``"hac"``, or an object like ``HAC(bandwidth=5)``.

    Raises
    ------
    InputError
        If the moments are too few or collinear, or the clusters too few.
    EstimationError
        If the weight is singular, or an iterative estimator does not converge.

    Examples
    --------
    >>> import gmmjax as gj
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"
    >>> result = gj.fit(gj.LinearIV.from_formula(formula, gj.load_data("mroz")), estimator="2sls")
    >>> print(f"{result.params['educ']:.4f} ({result.std_errors['educ']:.4f})")
    0.0804 (0.0216)
    """
    model, estimator = as_model(model), as_estimator(estimator)
    if is_traced(model):
        raise InputError("fit needs real data. Inside a study, use the procedure Estimate(...).")
    if isinstance(estimator, OLS):
        if moments is not None:
            raise InputError("OLS uses no instruments. Leave ", Option("moments", bare=True), " out.")
        method = Method.of(OwnInstruments(estimator.small_sample), cov)
        return OLSFit._of(model._for_ols(), np.ones(len(model._names.params), bool), method)
    method = Method.of(estimator, cov)
    mask = np.arange(len(model._names.moments)) < len(model.moment_names)
    if moments is not None:
        mask = np.isin(np.arange(len(mask)), model._names.positions(name_tuple(moments)))
        return fit_of(model, mask, method)
    try:
        return fit_of(model, mask, method)
    except CollinearInstrumentsError:
        rows = on_host(cast(LinearIV, model))._fit_inputs(method).rows
    mask, note = independent_instruments(rows.z, model._names)
    return fit_of(model, mask, method, [note])
