"""A panel's fit against dense matrices for one unit at a time, and what must not change it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import gmmjax as gj
from tests.panel.plain import draw_panel, plain_panel_fit, unit_matrices

FORMULA, REGRESSORS = "y ~ lag(y, 1) + x + w", [("y", 1), ("x", 0), ("w", 0)]
GMM = {"y": (2, 3), "x": (1, 2)}
DATA = draw_panel(0, missing=0.1)


def model_of(data=DATA, **options):
    return gj.DynamicPanel(FORMULA, data, unit="id", time="t", **{"gmm": GMM, "iv": ["w"], **options})


def plain_of(data=DATA, center=False, gmm=GMM, **options):
    return plain_panel_fit(unit_matrices(data, REGRESSORS, gmm, [("w", 0)], **options), center)


@settings(max_examples=8, deadline=None)
@given(
    seed=st.integers(0, 99),
    missing=st.sampled_from([0, 0.1]),
    first=st.integers(0, 2),
    center=st.booleans(),
    options=st.fixed_dictionaries(
        {
            "system": st.booleans(),
            "collapse": st.booleans(),
            "transform": st.sampled_from(["differences", "deviations"]),
        }
    ),
)
def test_two_steps_match_the_plain_fit(seed, missing, first, center, options):
    data, gmm = draw_panel(seed, units=60, periods=5, missing=missing), {"y": (2, 3), "x": (first, 2)}
    model, plain = model_of(data, gmm=gmm, **options), plain_of(data, center, gmm, **options)
    fit = gj.fit(model, cov=gj.Robust(center=center))
    assert_allclose(fit.params, plain.params, rtol=1e-7)
    assert_allclose(fit.cov, plain.cov, rtol=1e-5, atol=1e-9)
    assert fit.j_stat.stat == pytest.approx(plain.j_stat, rel=1e-7)
    assert fit.ar_test(2).stat == pytest.approx(plain.ar(2), rel=1e-5)
    assert_allclose(gj.fit(model, estimator="one_step").params, plain.first, rtol=1e-7)


def test_iterated_gmm_is_a_fixed_point_and_cue_is_the_minimum():
    model, plain = model_of(system=True, collapse=True), plain_of(system=True, collapse=True)
    iterated, cue = (gj.fit(model, estimator=name) for name in ("iterated", "cue"))
    assert_allclose(plain.update(iterated.params.to_numpy()), iterated.params, atol=1e-7)
    best = minimize(plain.objective, plain.params, method="BFGS")
    assert_allclose(cue.params, best.x, atol=1e-4)
    assert cue.j_stat.stat == pytest.approx(best.fun, rel=1e-7)


def test_names_take_xtabond2s_conventions_and_objects_keep_their_own():
    model = model_of()
    usual = gj.fit(model)
    spelt_out = gj.fit(model, estimator=gj.TwoStep(cov_form="windmeijer"), cov=gj.Robust(center=False))
    assert_allclose(usual.cov, spelt_out.cov)
    assert_allclose(gj.fit(model, cov="cluster").to_frame(), usual.to_frame())
    assert_allclose(gj.fit(model, estimator=gj.TwoStep()).cov, plain_of().plain_cov, rtol=1e-7)
    assert gj.fit(model, cov=gj.Robust()).j_stat.stat == pytest.approx(plain_of(center=True).j_stat)


def test_order_labels_and_units_of_measure_change_nothing():
    options = {"system": True, "time_effects": True}
    fit = gj.fit(model_of(**options))
    other = DATA.sort_values("y").assign(
        id=lambda d: "firm " + d["id"].astype(str),
        t=lambda d: d["t"] + 7,
        x=lambda d: d["x"] * 1e6,
        y=lambda d: d["y"] / 1e4,
    )
    again = gj.fit(model_of(other, **options))
    assert_allclose(again.tstats, fit.tstats, rtol=1e-7)
    assert_allclose(again.difference_in_hansen, fit.difference_in_hansen, rtol=1e-6)


def test_deviations_equal_differences_on_a_balanced_panel_with_all_lags():
    data, gmm = draw_panel(1), {"y": "endogenous", "x": "predetermined", "w": "predetermined"}
    fits = [gj.fit(model_of(data, gmm=gmm, iv=[], transform=name)) for name in ("differences", "deviations")]
    assert_allclose(fits[0].params, fits[1].params, rtol=1e-8)


def test_a_unit_repeated_within_its_cluster_adds_nothing():
    twice = pd.concat([DATA.assign(group=DATA["id"]), DATA.assign(group=DATA["id"], id=DATA["id"] + 1000)])
    fit, once = gj.fit(model_of(twice, clusters="group"), cov="cluster"), gj.fit(model_of())
    assert_allclose(fit.to_frame(), once.to_frame(), rtol=1e-7)
    assert_allclose([fit.j_stat.stat, fit.ar_test(2).stat], [once.j_stat.stat, once.ar_test(2).stat])


def test_the_summary_has_the_counts_and_the_tests_and_warns_of_many_instruments():
    fit = gj.fit(model_of(gmm={"y": "endogenous", "x": "predetermined"}, system=True))
    for words in ("Units", "Sargan", "Hansen J", "AR(1)", "AR(2)", "gmm(x)", "levels(y)", "iv(w)"):
        assert words in fit.summary()
    assert f"{fit.n_instruments} instruments for {fit.n_units} units" in " ".join(fit.notes)
    assert "instruments for" not in " ".join(gj.fit(model_of(collapse=True)).notes)
    assert fit.c_stat().stat == fit.difference_in_hansen.loc["levels", "difference"]
    table = gj.compare([fit])
    assert "AR(2) p-value" in table
    assert f" {fit.n_instruments}\n" in table


def test_a_long_run_effect():
    fit = gj.fit(model_of())
    found = fit.delta_method(lambda b: b["x"] / (1 - b["lag(y, 1)"])).iloc[0]
    rho, beta, _ = fit.params
    gradient = np.array([beta / (1 - rho) ** 2, 1 / (1 - rho), 0])
    assert_allclose(found[:2], [beta / (1 - rho), np.sqrt(gradient @ fit.cov @ gradient)])


@pytest.mark.slow
def test_the_s_test_minimises_over_the_time_effects():
    """At CUE's own estimate S is its J, but for where the controls' part of the weight is taken."""
    fit = gj.fit(model_of(draw_panel(2, units=2000), collapse=True, time_effects=True), estimator="cue")
    test = fit.stock_wright_test(fit.params[["lag(y, 1)", "x", "w"]].to_dict())
    assert test.df == len(fit.moments)
    assert test.stat == pytest.approx(fit.j_stat.stat, rel=0.01)


def test_a_fit_survives_pickling():
    fit = gj.fit(model_of())
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()
