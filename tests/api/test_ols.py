"""OLS, and any fit's residuals, fitted values, predictions and R-squared."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.cli.records import fit_record
from tests.models.samples import FORMULA, assert_same_fit, panel

FRAME = panel().assign(one=1.0).set_axis([f"row {i}" for i in range(240)])
REGRESSORS = ["one", "w", "x1", "x2"]
COVARIANCES = [
    ("homoskedastic", {"cov_type": "unadjusted"}),
    ("robust", {"cov_type": "robust"}),
    ("cluster", {"cov_type": "clustered", "clusters": FRAME["firm"]}),
    (gj.HAC(bandwidth=5), {"cov_type": "kernel", "bandwidth": 4}),
]


def model_of(formula=FORMULA, frame=FRAME, **options):
    return gj.LinearIV.from_formula(formula, frame, **options)


@pytest.mark.parametrize("weights", [None, "size"])
@pytest.mark.parametrize("small_sample", [False, True])
@pytest.mark.parametrize(("cov", "theirs"), COVARIANCES)
def test_ols_matches_linearmodels(cov, theirs, small_sample, weights):
    iv = pytest.importorskip("linearmodels.iv")
    peer = iv.IV2SLS(FRAME["y"], FRAME[REGRESSORS], None, None, weights=FRAME.get(weights))
    peer = peer.fit(debiased=small_sample, **theirs)
    cov = gj.Cluster(finite_sample=False) if cov == "cluster" else cov
    fit = gj.fit(model_of(weights=weights, clusters="firm"), estimator=gj.OLS(small_sample), cov=cov)
    np.testing.assert_allclose(fit.params, peer.params, rtol=1e-10)
    np.testing.assert_allclose(fit.cov, peer.cov, rtol=1e-9)
    assert fit.rsquared == pytest.approx(peer.rsquared, rel=1e-10)


def test_ols_with_two_ways_of_clustering_matches_linearmodels():
    iv = pytest.importorskip("linearmodels.iv")
    peer = iv.IV2SLS(FRAME["y"], FRAME[REGRESSORS], None, None)
    peer = peer.fit(cov_type="clustered", clusters=FRAME[["firm", "year"]], debiased=False)
    fit = gj.fit(model_of(clusters=["firm", "year"]), estimator="ols", cov="cluster")
    np.testing.assert_allclose(fit.cov, peer.cov, rtol=1e-9)


def test_ols_with_absorbed_effects_matches_pyfixest():
    """pyfixest 0.60.0: feols("lwage ~ black + educ | age", vcov={"CRV1": "age"}), on the same 2,220 rows."""
    formula = "lwage ~ black + [educ ~ fatheduc + motheduc]"
    model = model_of(formula, gj.load_data("card"), absorb="age", clusters="age")
    fit = gj.fit(model, estimator=gj.OLS(small_sample=True), cov="cluster")
    np.testing.assert_allclose(fit.std_errors, [0.02623306, 0.00612105], atol=5e-9)
    np.testing.assert_allclose(fit.pvalues, [1.07824164e-05, 9.30284854e-05], rtol=1e-8)
    assert fit.rsquared == pytest.approx(0.208068525753613)


def test_ols_uses_the_models_rows_and_no_instrument():
    frame = FRAME.assign(z1=FRAME["z1"].where(FRAME["firm"] > 0))
    model = model_of(frame=frame)
    ols, two_sls = (gj.fit(model, estimator=name) for name in ("ols", "2sls"))
    assert_same_fit(ols, gj.fit(model_of("y ~ w + [x1 + x2 ~ z2 + z3]", frame.dropna()), estimator="ols"))
    assert (ols.moments, ols.j_stat.reason) == ((), "OLS uses no instruments")
    assert ols.summary().startswith("OLS estimates for y")
    assert f"{ols.rsquared:.4f}" in ols.summary()
    assert not any(word in ols.summary() for word in ("Instruments", "Hansen", "First-stage", "Endogenous"))
    table = gj.compare({"OLS": ols, "2SLS": two_sls})
    assert f"{ols.rsquared:.3f}" in table
    assert "[2SLS] Instruments: z1, z2, z3, z4." in table
    assert "[OLS] Instruments" not in table


@pytest.mark.parametrize(
    "call",
    [
        lambda model: gj.fit(model, "z1", estimator="ols"),
        lambda model: gj.select(model, "rmsc", estimator="ols"),
        lambda model: gj.fit_sets(model, estimator="ols"),
        lambda model: gj.average(model, "gmm_bic", estimator="ols"),
        lambda model: gj.split_sample(model, "rmsc", estimator="ols"),
        lambda model: gj.bootstrap(model, gj.Select("rmsc", estimator="ols")),
        lambda model: gj.Estimate("z1", estimator="ols"),
        lambda model: gj.Estimate(estimator="ols", intervals="anderson_rubin"),
        lambda model: gj.fit(model, estimator="ols").diagnostics(),
        lambda model: gj.fit(model, estimator="ols").first_stage,
        lambda model: gj.fit(model, estimator="ols").c_stat(),
        lambda model: gj.fit(model, estimator="ols").anderson_rubin_test(),
        lambda model: gj.fit(model, estimator="ols").stock_wright_grid({"x1": [0], "x2": [0]}),
    ],
)
def test_ols_is_refused_wherever_instruments_matter(call):
    with pytest.raises(gj.InputError, match="OLS uses no instruments"):
        call(model_of())


@pytest.mark.slow
def test_a_study_shows_the_bias_of_ols():
    """With unit variances, OLS tends to beta + Cov(u, v) / (pi'pi + 1)."""
    design = gj.GaussianIV(n=400, pi=[1.0, 0.0], beta=0.1, rho=0.5)
    procedures = {cov: gj.Estimate(estimator="ols", cov=cov) for cov in ("homoskedastic", "robust")}
    summary = gj.simulate(design, procedures, reps=400).summary()
    bias = summary[summary["measure"] == "mean_bias"]
    assert len(bias) == 2
    np.testing.assert_allclose(bias["value"], 0.25, atol=4 * np.sqrt(0.875 / 2 / 400 / 400))


@pytest.mark.parametrize("weights", [None, "size"])
@pytest.mark.parametrize("intercept", ["1", "0", "0 + C(trade)"])
def test_residuals_match_linearmodels(weights, intercept):
    iv = pytest.importorskip("linearmodels.iv")
    frame = FRAME.assign(z1=FRAME["z1"].where(FRAME["firm"] > 0))
    formula, complete = FORMULA.replace("y ~", f"y ~ {intercept} +"), frame.dropna()
    peer = iv.IV2SLS.from_formula(formula, complete, weights=complete.get(weights)).fit()
    fit = gj.fit(model_of(formula, frame, weights=weights), estimator="2sls")
    pd.testing.assert_index_equal(fit.rows_used, complete.index)
    pd.testing.assert_series_equal(fit.resids, peer.resids, atol=1e-10, rtol=0)
    np.testing.assert_allclose(fit.fitted_values, peer.fitted_values.iloc[:, 0], atol=1e-10)
    np.testing.assert_allclose(fit.predict(complete), fit.predict(), atol=1e-10)
    assert fit.rsquared == pytest.approx(peer.rsquared, rel=1e-10)


@pytest.mark.parametrize("estimator", ["ols", "2sls"])
def test_absorbed_effects_count_as_their_dummies(estimator):
    absorbed = gj.fit(model_of(absorb=["firm", "year"], weights="size"), estimator=estimator)
    dummies = gj.fit(model_of(FORMULA + " + C(firm) + C(year)", weights="size"), estimator=estimator)
    np.testing.assert_allclose(absorbed.resids, dummies.resids, atol=1e-8)
    np.testing.assert_allclose(absorbed.fitted_values, dummies.fitted_values, atol=1e-8)
    assert absorbed.rsquared == pytest.approx(dummies.rsquared, rel=1e-9)
    with pytest.raises(gj.InputError, match=r"Write them as C\(...\)"):
        absorbed.predict(FRAME)


def test_predictions_keep_the_levels_and_means_of_the_fit():
    fit = gj.fit(model_of("y ~ center(w) + C(trade) + [x1 ~ z1 + z3]"))
    new = FRAME.loc[FRAME["trade"] == 2, ["w", "trade", "x1"]][::-1]
    pd.testing.assert_series_equal(fit.predict(new), fit.fitted_values[new.index])
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(fit)).predict(new), fit.predict(new))
    assert fit.predict(new.assign(w=[np.nan, *new["w"][1:]])).isna().tolist()[:2] == [True, False]
    with pytest.raises(gj.InputError, match="9"):
        fit.predict(new.assign(trade=9))


def test_a_formula_with_a_local_function_is_still_pickled():
    def doubled(values):
        return 2 * values

    fit = gj.fit(gj.LinearIV.from_formula("y ~ doubled(w) + [x1 ~ z1]", FRAME))
    np.testing.assert_allclose(fit.predict(FRAME), fit.fitted_values)
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(fit)).resids, fit.resids)


def test_a_model_from_arrays_predicts_by_name_or_by_position():
    fit = gj.fit(gj.LinearIV(FRAME["y"], FRAME[["x1", "x2"]], FRAME[["z1", "z2", "z3"]], FRAME[["one", "w"]]))
    pd.testing.assert_series_equal(fit.predict(FRAME[REGRESSORS[::-1]]), fit.fitted_values)
    np.testing.assert_allclose(fit.predict(FRAME[REGRESSORS].to_numpy()), fit.fitted_values)
    with pytest.raises(gj.InputError, match="data lacks 'one'"):
        fit.predict(FRAME[REGRESSORS[1:]])
    with pytest.raises(gj.InputError, match="3 columns, but needs one for each of 'one', 'w'"):
        fit.predict(FRAME[REGRESSORS[1:]].to_numpy())


def test_candidates_kept_as_controls_enter_predictions():
    fit = gj.fit(model_of("y ~ w + [x1 ~ z1 + z2 + z3]", left_out="controls"), ["z1", "z3"])
    plain = gj.fit(model_of("y ~ w + z2 + [x1 ~ z1 + z3]"))
    pd.testing.assert_series_equal(fit.resids, plain.resids)
    pd.testing.assert_series_equal(fit.predict(FRAME), plain.predict(FRAME))


def test_a_split_samples_fit_knows_its_own_rows():
    fit = gj.split_sample(model_of("y ~ w + [x1 ~ z1 + z3]", weights="size"), "rmsc").fit
    rows = FRAME.loc[fit.rows_used]
    assert len(rows) == fit.nobs < len(FRAME)
    np.testing.assert_allclose(fit.resids, rows["y"] - fit.predict(rows), atol=1e-10)


def test_a_gaussian_draw_has_residuals():
    with jax.enable_x64(True):
        model = gj.GaussianIV(n=50, pi=[1.0, 0.5], beta=0.1)(jax.random.key(0))
        fit = gj.fit(model)
        np.testing.assert_allclose(fit.resids, model.y - model.endog @ fit.params.to_numpy(), atol=1e-10)


def test_a_nonlinear_fit_has_residuals_on_its_rows():
    frame = FRAME.assign(z1=FRAME["z1"].where(FRAME["firm"] > 0))
    model = gj.NonlinearIV(lambda b, d: d.y - jnp.exp(b[0]) * d.x1, frame, ["z1", "z3"], [0.0])
    fit, used = gj.fit(model), frame.dropna()
    expected = used["y"] - np.exp(fit.params.iloc[0]) * used["x1"]
    pd.testing.assert_series_equal(fit.resids, expected.rename("residual"), rtol=1e-12)
    with pytest.raises(gj.InputError, match="rsquared is for a LinearIV, not a NonlinearIV"):
        _ = fit.rsquared


def test_the_json_of_ols_has_its_r_squared():
    fit = gj.fit(gj.LinearIV.from_formula(FORMULA, panel()), estimator="ols")
    assert fit_record(fit, 0.95)["rsquared"] == fit.rsquared
