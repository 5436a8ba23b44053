"""Fits against linearmodels, R, statsmodels, ivmodels and Stata."""

import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from tests.peers import linear_entries, peer_fit, peer_model, peer_tolerance


@pytest.mark.parametrize("entry", linear_entries(lambda entry: "settings" in entry))
def test_recorded_fit(entry):
    fit, values, tolerance = peer_fit(entry), entry["values"], peer_tolerance(entry)
    params, errors = pd.Series(values["params"]), pd.Series(values["se"])
    assert fit.nobs == entry["model"]["n"]
    assert ((fit.params[params.index] - params).abs() / errors).max(skipna=False) < tolerance
    np.testing.assert_allclose(fit.std_errors[errors.index], errors, rtol=tolerance)

    recorded = values | values.get("stata_e", {})
    ours = {"kappa": fit.kappa, "kclass": fit.kappa, "J_df": fit.j_stat.df}
    ours |= dict.fromkeys(["J", "j", "sargan"], fit.j_stat.stat)
    ours |= dict.fromkeys(["J_p", "jp", "sargan_p"], fit.j_stat.pval)
    for name in ours.keys() & recorded.keys():
        assert ours[name] == pytest.approx(recorded[name], rel=tolerance), name
    if "first_step" in values:
        first = gj.fit(peer_model(entry), estimator="one_step").params
        np.testing.assert_allclose(first[params.index], pd.Series(values["first_step"]), rtol=tolerance)


@pytest.mark.parametrize("entry", linear_entries(lambda entry: "k_class" in entry["values"]))
def test_ivmodels_k_class(entry):
    estimators = {"tsls": "2sls", "liml": "liml", "fuller(1)": "fuller", "fuller(4)": gj.LIML(fuller=4)}
    for name, recorded in entry["values"]["k_class"].items():
        fit = gj.fit(peer_model(entry), estimator=estimators[name], cov="homoskedastic")
        assert (fit.kappa or 1) == pytest.approx(recorded["kappa"], rel=1e-9)
        assert fit.params[list(recorded["params"])].to_dict() == pytest.approx(recorded["params"], rel=1e-6)
