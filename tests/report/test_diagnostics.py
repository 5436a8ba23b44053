"""The first stage, the strength statistics, and the C and endogeneity tests."""

import jax
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.inference.diagnostics.strength import conditional_f
from tests.inference.samples import COVARIANCES, iv_frame, iv_model, residuals
from tests.nonlinear import exponential_model


def statistics(fit, share=1):
    """``share`` scales the statistics that make no correction of their own for degrees of freedom."""
    corrected = [fit.cragg_donald_f, fit.kleibergen_paap_f, fit.wu_hausman(), fit.anderson_rubin_test()]
    others = [fit.kleibergen_paap, fit.durbin(), fit.c_stat(), fit.c_stat("z2"), fit.stock_wright_test()]
    values = [*(test.stat for test in corrected), *(share * test.stat for test in others)]
    values += [*fit.first_stage.diagnostics.to_numpy().ravel()]
    if len(fit.first_stage.diagnostics) == 1:
        values += [fit.effective_f.stat, *fit.effective_f.critical_values.values()]
    assert np.isfinite(values).all()
    return values


@pytest.mark.parametrize("cov", COVARIANCES, ids=str)
def test_two_weighted_regressors_match_linearmodels(cov):
    iv, frame = pytest.importorskip("linearmodels.iv"), iv_frame(p=2)
    options = {
        "homoskedastic": {"cov_type": "unadjusted"},
        "robust": {"cov_type": "robust"},
        "cluster": {"cov_type": "clustered", "clusters": frame["group"]},
    }.get(cov, {"cov_type": "kernel", "bandwidth": 3})
    columns = frame["y"], frame[["const", "w"]], frame[["x1", "x2"]], frame.filter(like="z")
    peer = iv.IV2SLS(*columns, weights=frame["weight"]).fit(debiased=True, **options)
    fit = gj.fit(iv_model(frame, weights=frame["weight"]), cov=cov)
    first = fit.first_stage
    for name, regression in peer.first_stage.individual.items():
        np.testing.assert_allclose(first.params[name], regression.params[2:], rtol=1e-8)
        np.testing.assert_allclose(first.std_errors[name], regression.std_errors[2:], rtol=1e-8)
    shares = peer.first_stage.diagnostics[["partial.rsquared", "shea.rsquared"]].astype(float)
    np.testing.assert_allclose(first.diagnostics[["partial_r2", "shea_r2"]], shares, rtol=1e-8)
    assert fit.kleibergen_paap.stat == pytest.approx(peer.first_stage.kleibergen_paap.stat, rel=1e-8)
    assert fit.kleibergen_paap_f.stat == pytest.approx(peer.first_stage.kleibergen_paap_f, rel=1e-8)
    assert 2 * fit.wu_hausman().stat == pytest.approx(peer.wooldridge_regression.stat, rel=1e-8)


def test_the_conditional_f_follows_its_formula():
    model = iv_model(iv_frame(p=2))
    x, z = residuals(model.endog, model.exog), residuals(model.instruments, model.exog)
    fitted = x[:, 1] - residuals(x[:, 1], z)
    own = x[:, 0] - x[:, 1] * (fitted @ x[:, 0]) / (fitted @ fitted)
    left = residuals(own, z)
    expected = (own @ own - left @ left) / 3 / (left @ left / (240 - 6))
    found = gj.fit(model, cov="homoskedastic").first_stage.diagnostics
    assert found.loc["x1", "sw_f_stat"] == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
def test_the_c_test_of_instruments_follows_its_formula_and_is_the_nonlinear_one():
    frame = iv_frame()
    model = iv_model(frame)
    x, z = np.column_stack([model.exog, model.endog]), np.column_stack([model.exog, model.instruments])
    first = np.linalg.lstsq(x - residuals(x, z), model.y)[0]
    s = np.cov((z * (model.y - x @ first)[:, None]).T, bias=True)

    def j(used):
        whitened = np.linalg.solve(np.linalg.cholesky(s[np.ix_(used, used)]), z[:, used].T)
        return np.sum(residuals(whitened @ model.y, whitened @ x) ** 2) / len(x)

    expected = j(range(6)) - j([0, 1, 3, 5])
    fit = gj.fit(model)
    test = fit.c_stat(["z3", "z1"])
    assert (test.stat, test.df, test.null) == (pytest.approx(expected, rel=1e-9), 2, "z1, z3 are valid")
    assert fit.c_stat(["z1", "z2", "z3"]).stat == pytest.approx(fit.j_stat.stat, rel=1e-9)

    def errors(b, data):
        return data["y"] - b[0] - b[1] * data["w"] - b[2] * data["x1"]

    nonlinear = gj.fit(gj.NonlinearIV(errors, frame, ["const", "w", *model.moment_names], np.zeros(3)))
    assert nonlinear.c_stat(["z3", "z1"]).stat == pytest.approx(expected, rel=1e-6)
    assert "do not identify" in nonlinear.c_stat(model.moment_names).reason
    assert "z4 is valid" in nonlinear.diagnostics()
    assert "linear models only" in nonlinear.diagnostics()


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("cov", COVARIANCES, ids=str)
def test_units_order_unused_instruments_and_absorbing_change_nothing(cov, p):
    cov = gj.Cluster(finite_sample=False) if cov == "cluster" else cov
    frame = iv_frame(p=p)
    frame = frame.join(pd.get_dummies(frame["site"], dtype=float).add_prefix("d"))
    dummies = iv_model(frame, ["w", *(f"d{i}" for i in range(5))], weights=frame["weight"])
    # Absorbed effects cost their degrees of freedom in S, and dummies do not.
    expected = statistics(gj.fit(dummies, cov=cov), share=1 - 5 / len(frame))

    changed = frame.assign(
        z1=frame["z1"] * 1e9, z2=frame["z2"] * 1e-9, x1=frame["x1"] * -1e5, z9=frame["y"] ** 2
    )
    changed = changed.assign(y=changed["y"] * 1e-6).sample(frac=1, random_state=0)
    changed = changed[["z9", "z4", "z3", *changed.columns.drop(["z9", "z4", "z3"])]]
    model = iv_model(changed, ["w"], weights=changed["weight"], absorb=changed["site"])
    fit = gj.fit(model, ["z1", "z2", "z3", "z4"], estimator="2sls", cov=cov)
    np.testing.assert_allclose(statistics(fit), expected, rtol=1e-6)


def test_the_first_stage_is_the_small_sample_fit_with_effects_nested_in_clusters():
    frame = iv_frame(k=1)
    options = {"absorb": frame["group"], "clusters": frame["group"]}
    fit = gj.fit(gj.LinearIV(frame["y"], frame["x1"], frame["z1"], frame["w"], **options), cov="cluster")
    ols = gj.LinearIV(frame["x1"], frame["z1"], frame["z1"].rename("copy"), frame["w"], **options)
    expected = gj.fit(ols, estimator=gj.TwoSLS(small_sample=True), cov="cluster").to_frame().loc["z1"]
    np.testing.assert_allclose(fit.first_stage.to_frame().loc["x1", "z1"], expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cov", "design"), [("homoskedastic", {"spread": 0}), ("cluster", {"shared": 1, "spread": 0.2})]
)
def test_the_tests_have_their_size(cov, design):
    reps, pvalues = 200, []
    for seed in range(reps):
        frame = iv_frame(seed, 800, 3, 2, strength=1, **design)
        y, x1, x2, w, group = frame[["y", "x1", "x2", "w", "group"]].to_numpy().T
        z = frame[["z1", "z2", "z3"]].to_numpy()
        errors, blind = y - x1 - x2 - w, x2 - z @ [0.5, 1.5, 0.5]
        exogenous, unidentified = (
            gj.fit(gj.LinearIV(errors, x, z, w, clusters=group), cov=cov)
            for x in (x1 - 0.6 * errors, np.column_stack([x1, x1 + blind]))
        )
        tests = [exogenous.c_stat(), exogenous.c_stat("z2"), exogenous.durbin(), exogenous.wu_hausman()]
        tests += [unidentified.kleibergen_paap, conditional_f(unidentified._form, 1)]
        tests += [unidentified.anderson_rubin_test(), unidentified.stock_wright_test()]
        tests += [unidentified.lm_test(), exogenous.clr_test()] if cov == "homoskedastic" else []
        pvalues.append([test.pval for test in tests])
    np.testing.assert_allclose((np.array(pvalues) < 0.3).mean(0), 0.3, atol=3.5 * np.sqrt(0.3 * 0.7 / reps))


def test_regressors_that_add_up_to_an_instrument_take_one_degree_of_freedom_less():
    card = gj.load_data("card").assign(age=lambda card: card["educ"] + card["exper"] + 6)
    fit = gj.fit(gj.LinearIV.from_formula("lwage ~ black + [educ + exper ~ nearc4 + age]", card))
    same = gj.fit(gj.LinearIV.from_formula("lwage ~ black + age + [educ ~ nearc4]", card))
    for name in ("c_stat", "durbin", "wu_hausman"):
        ours, expected = getattr(fit, name)(), getattr(same, name)()
        assert (ours.stat, ours.pval, ours.df) == pytest.approx((expected.stat, expected.pval, 1), rel=1e-7)


def test_an_undefined_statistic_gives_its_reason():
    frame = iv_frame()
    few = gj.fit(iv_model(frame.assign(group=frame["group"] % 4)), estimator="2sls", cov="cluster")
    for test in (few.kleibergen_paap, few.kleibergen_paap_f, few.anderson_rubin_test(), few.c_stat("z1")):
        assert np.isnan(test.stat)
        assert test.reason == "too few clusters: 4 for 4 moments"
    assert "Anderson-Rubin set is undefined: too few clusters" in few.diagnostics()

    lone = gj.fit(
        iv_model(frame.assign(z4=frame["time"] == 7, w=frame["w"] * (frame["time"] != 7)), ["w"]),
        estimator="2sls",
    )
    assert "singular" in lone.kleibergen_paap_f.reason
    assert "Anderson-Rubin set is undefined: the covariance" in lone.diagnostics()

    perfect = gj.fit(iv_model(frame.assign(y=frame["x1"])), cov="homoskedastic")
    for test in (perfect.wu_hausman(), perfect.c_stat(), perfect.anderson_rubin_test(), perfect.clr_test()):
        assert test.reason == "the model fits perfectly"
    assert "fits perfectly" in perfect.diagnostics()

    assert "do not identify" in gj.fit(iv_model(frame), "z1").c_stat("z1").reason
    assert "homoskedastic" in gj.fit(iv_model(frame)).lm_test().reason
    assert "one endogenous" in gj.fit(iv_model(iv_frame(p=2))).effective_f.reason


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ("z4", "does not use 'z4'"),
        ("w", "is a control"),
        ("X1", "Did you mean 'x1'"),
        ([], "Name the moments"),
    ],
)
def test_a_faulty_c_test_is_named(variables, message):
    with pytest.raises(gj.InputError, match=message):
        gj.fit(iv_model(iv_frame()), ["z1", "z2"]).c_stat(variables)


def test_a_linear_diagnostic_of_a_nonlinear_fit_says_so():
    with pytest.raises(gj.InputError, match="first_stage is for linear models only"):
        gj.fit(exponential_model()).first_stage  # noqa: B018


def test_summaries_show_the_strength_and_warn_only_when_it_is_low():
    strong, weak = (gj.fit(iv_model(iv_frame(strength=strength))) for strength in (2, 0.05))
    assert f"{strong.effective_f.stat:.3f}" in strong.summary()
    assert "90% lower" in strong.summary(0.9)
    assert ("look weak" in strong.summary(), "look weak" in weak.summary()) == (False, True)
    assert f"{weak.kleibergen_paap_f.stat:.2f}" in gj.compare([strong, weak])
    assert strong.anderson_rubin_set(0.9)._outcome in strong.diagnostics(0.9)
    two = gj.fit(iv_model(iv_frame(p=2)))
    assert all(word in two.diagnostics().to_latex() for word in ("Kleibergen-Paap F", "SW F", "Wu-Hausman"))
    assert "Shea R2" in str(two.first_stage)


@pytest.mark.slow
def test_a_drawn_model_is_diagnosed_on_the_rows_it_was_fitted_on():
    fit = gj.fit(gj.GaussianIV(60, [0.5, 0.5])(jax.random.key(0)), estimator="2sls")
    assert fit.c_stat("z1").stat == pytest.approx(fit.j_stat.stat, rel=1e-9)
