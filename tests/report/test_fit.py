import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gmmjax as gj

FORMULA = "lwage ~ 1 + exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"


@pytest.fixture(scope="module")
def model():
    return gj.LinearIV.from_formula(FORMULA, gj.load_data("mroz"))


@pytest.fixture(scope="module")
def fit(model):
    return gj.fit(model, estimator="2sls")


@pytest.mark.parametrize("small", [False, True])
def test_inference_matches_linearmodels(model, small):
    iv = pytest.importorskip("linearmodels.iv")
    peer = iv.IV2SLS.from_formula(FORMULA, gj.load_data("mroz").dropna()).fit(debiased=small)
    fit = gj.fit(model, estimator=gj.TwoSLS(small_sample=small))
    np.testing.assert_allclose(fit.tstats, peer.tstats)
    np.testing.assert_allclose(fit.pvalues, peer.pvalues)
    np.testing.assert_allclose(fit.conf_int(0.9), peer.conf_int(0.9))
    matrix, value = np.array([[0, 1, 20, 0], [0, 0, 0, 1]]), np.array([0, 0.1])
    ours, theirs = fit.wald_test(matrix, value), peer.wald_test(matrix, value)
    assert ours.stat == pytest.approx(theirs.stat / (2 if small else 1))
    assert ours.df_denom == (424 if small else None)
    assert ours.pval == pytest.approx(stats.f.sf(ours.stat, 2, 424) if small else theirs.pval)


def test_restrictions_can_be_written_in_several_ways(fit):
    expected = fit.wald_test([[0, 1, 0, 0], [0, 0, 0, 1]], [0, 0.1])
    assert expected.null == "exper = 0, educ = 0.1"
    for arguments in [
        (["exper", "educ"], [0, 0.1]),
        ({"exper": 0, "educ": 0.1},),
        ("exper = 0, 10 * educ = 1",),
        (["exper", "educ + exper = 0.1"],),
        (pd.DataFrame({"educ": [0, 1], "exper": [1, 0]}), [0, 0.1]),
    ]:
        assert fit.wald_test(*arguments).stat == pytest.approx(expected.stat)
    assert fit.wald_test("educ").pval == pytest.approx(fit.pvalues["educ"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("edu",), "Did you mean 'educ'"),
        (("educ * exper = 0",), "linear equations"),
        (("educ = 0, educ = 1",), "repeat or contradict"),
        (([1, 0],), "column for each"),
        (([],), "column for each"),
        (("educ", [1, 2]), "one for each of 1 restriction"),
    ],
)
def test_bad_restrictions(fit, arguments, message):
    with pytest.raises(gj.InputError, match=message):
        fit.wald_test(*arguments)


def test_delta_method(fit):
    table = fit.delta_method(lambda b: {"peak": -b["exper"] / (2 * b["expersq"]), "gain": jnp.exp(b["educ"])})
    _, a, b, educ = fit.params
    gradient = np.array([0, -1 / (2 * b), a / (2 * b**2), 0])
    expected = [
        [-a / (2 * b), np.sqrt(gradient @ fit.cov @ gradient)],
        np.exp(educ) * np.r_[1, fit.std_errors["educ"]],
    ]
    np.testing.assert_allclose(table.loc[["peak", "gain"], ["estimate", "std_error"]], expected, rtol=1e-12)
    with pytest.raises(gj.InputError, match=r"jax\.numpy"):
        fit.delta_method(lambda b: np.exp(b["educ"]))
    with pytest.raises(gj.InputError, match="not finite"):
        fit.delta_method(lambda b: b["educ"] / 0)


def test_a_fit_cannot_be_changed(fit):
    params = fit.params
    params["educ"] = 9
    assert fit.params["educ"] == pytest.approx(0.0803917591)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.notes = ()
    with pytest.raises(gj.InputError, match=r"Write 95% as 0\.95"):
        fit.conf_int(95)


def test_the_summary_says_what_was_done(model, fit):
    for text in (
        "2SLS estimates for lwage",
        "428",
        "Hansen J (centred)",
        "0.0803",
        "Dropped 325 of 753 rows",
    ):
        assert text in str(fit)
    assert "exactly identified" in gj.fit(model, "huseduc").summary()
