"""Absorbed effects, two-way clusters, Driscoll-Kraay weights and Windmeijer's correction."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS, PooledOLS
from numpy.linalg import inv

import gmmjax as gj
from tests import plain

CIGARETTES = "lpacks ~ lrincome + y1995 + [lrprice ~ salestax + cigtax]"
PANEL = "y ~ w + [x ~ z1 + z2 + z3]"
WINDMEIJER = gj.TwoStep(cov_form="windmeijer")


@pytest.fixture(scope="module")
def panel():
    """30 firms in 25 years, with shocks to both, some rows missing and the rest shuffled."""
    rng = np.random.default_rng(1)
    firm, year = np.divmod(rng.permutation(750)[:700], 25)
    noise = rng.normal(size=(700, 6)) + rng.normal(size=(30, 6))[firm] + rng.normal(size=(25, 6))[year]
    frame = pd.DataFrame(noise, columns=["z1", "z2", "z3", "w", "u", "v"]).assign(firm=firm, year=year)
    return frame.eval("x = z1 + z2 + z3 + u / 2 + v\ny = x + w + u")


def test_two_periods_give_what_first_differences_give(shared_data):
    data = shared_data("cigarettes.csv")
    fit = gj.fit(gj.LinearIV.from_formula(CIGARETTES, data, absorb="state"))
    assert fit.std_errors["lrprice"] == pytest.approx(0.18904491, abs=1e-8)
    assert fit.j_stat.stat == pytest.approx(4.47, abs=0.005)


@pytest.mark.parametrize("cov", ["homoskedastic", "robust", gj.Robust(finite_sample=True)])
@pytest.mark.parametrize("estimator", ["2sls", "liml", "two_step", "iterated", "cue", WINDMEIJER])
def test_every_estimator_pays_for_absorbed_effects(estimator, cov):
    data = plain.sample(4)
    columns = (data.y, data.x, data.z, data.controls[:, 1])
    within = gj.LinearIV(*columns, absorb=np.arange(200) // 2)
    differenced = gj.LinearIV(*(values[1::2] - values[::2] for values in columns))
    ours, theirs = (gj.fit(model, estimator=estimator, cov=cov) for model in (within, differenced))
    # CUE's optimiser stops within about 1e-8 of the minimum.
    np.testing.assert_allclose(ours.to_frame(), theirs.to_frame(), rtol=1e-6, atol=1e-7)
    for test in (
        lambda fit: fit.j_stat,
        lambda fit: fit.c_stat("z1"),
        lambda fit: fit.durbin(),
        lambda fit: fit.wu_hausman(),
        lambda fit: fit.kleibergen_paap,
        lambda fit: fit.anderson_rubin_test(1),
        lambda fit: fit.stock_wright_test(1),
    ):
        assert test(ours).pval == pytest.approx(test(theirs).pval, rel=1e-5)


@pytest.mark.parametrize("cov", ["homoskedastic", "robust"])
@pytest.mark.parametrize("criterion", ["gmm_aic", "rmsc"])
def test_every_search_pays_for_them(criterion, cov):
    data = plain.sample(6)
    model = gj.LinearIV(data.y, data.x, data.z, absorb=np.arange(200) // 2)
    every, pruned = (gj.select(model, criterion, cov=cov, search=way) for way in ("exhaustive", "pruned"))
    assert list(pruned.ranking["moments"]) == list(every.ranking["moments"])
    best = every.ranking.iloc[0]
    assert (best["x1_se"], best["j_stat"]) == pytest.approx(
        (every.fit.std_errors["x1"], every.fit.j_stat.stat)
    )


def test_effects_nested_in_the_clusters_cost_nothing(panel):
    absorbed = gj.LinearIV.from_formula(PANEL, panel, absorb="firm", clusters="firm")
    dummies = gj.LinearIV.from_formula(PANEL + " + C(firm)", panel, clusters="firm")
    ours, theirs = (gj.fit(model, cov="cluster") for model in (absorbed, dummies))
    assert ours.std_errors["x"] == pytest.approx(theirs.std_errors["x"])


def test_two_way_clusters_match_linearmodels(panel):
    model = gj.LinearIV.from_formula(PANEL, panel, clusters=["firm", "year"])
    fit = gj.fit(model, estimator="2sls", cov="cluster")
    peer = IV2SLS.from_formula("y ~ 1 + w + [x ~ z1 + z2 + z3]", panel)
    np.testing.assert_allclose(fit.cov, peer.fit(cov_type="clustered", clusters=panel[["firm", "year"]]).cov)
    assert fit.j_stat.distribution == "scaled F(2, 23)"
    assert "30 and 25 clusters" in str(fit)
    selection = gj.select(model, "gmm_bic", cov="cluster")
    assert selection.ranking["x_se"].iloc[0] == pytest.approx(selection.fit.std_errors["x"])


def test_a_negative_two_way_variance_is_not_shown_as_zero():
    # The errors cancel along every row and every column of the table, but not in its cells.
    a, b = np.divmod(np.arange(72) // 2, 6)
    z = np.tile([1.0, 2.0], 36)
    fit = gj.fit(
        gj.LinearIV(z + (-1.0) ** (a + b), z + 0.1, z, clusters=[a, b]), estimator="2sls", cov="cluster"
    )
    assert fit.to_frame().iloc[0, 1:].isna().all()
    assert fit.wald_test("x1").reason
    assert any("negative" in note for note in fit.notes)


@pytest.mark.parametrize("kernel", ["bartlett", "parzen"])
def test_driscoll_kraay_matches_linearmodels(panel, kernel):
    model = gj.LinearIV.from_formula(PANEL, panel, unit="firm", time="year")
    fit = gj.fit(model, estimator="2sls", cov=gj.HAC(kernel, 4))
    # 2SLS is OLS on the fitted regressor, with the outcome moved so that the residuals stay.
    z = np.column_stack([np.ones(700), panel[["w", "z1", "z2", "z3"]]])
    fitted = z @ np.linalg.lstsq(z, panel["x"])[0]
    moved = panel.assign(y=panel["y"] - fit.params["x"] * (panel["x"] - fitted), x=fitted)
    peer = PooledOLS.from_formula("y ~ 1 + w + x", moved.set_index(["firm", "year"]))
    np.testing.assert_allclose(
        fit.cov, peer.fit(cov_type="kernel", kernel=kernel, bandwidth=3, debiased=False).cov
    )
    assert "Driscoll-Kraay" in str(fit)


def test_driscoll_kraay_needs_enough_periods(panel):
    with pytest.raises(gj.InputError, match="needs its periods"):
        gj.fit(gj.LinearIV.from_formula(PANEL, panel, unit="firm"), cov="hac")
    with pytest.raises(gj.InputError, match="Too few periods: 3"):
        gj.fit(gj.LinearIV.from_formula(PANEL, panel.query("year < 3"), unit="firm", time="year"), cov="hac")


def windmeijer(moments, jacobian, first_weight, long_run, minimise):
    """The formula, with D by finite differences of the whole second step."""
    first = minimise(first_weight)
    n, s = len(moments(first)), long_run(moments(first))

    def second(theta):
        return minimise(inv(long_run(moments(theta))))

    feedback = np.column_stack(
        [(second(first + h) - second(first - h)) / 2e-4 for h in 1e-4 * np.eye(len(first))]
    )
    g1, g2 = jacobian(first), jacobian(second(first))
    influence, v2 = inv(g1.T @ first_weight @ g1) @ g1.T @ first_weight, inv(g2.T @ inv(s) @ g2)
    return (v2 + feedback @ v2 + v2 @ feedback.T + feedback @ influence @ s @ influence.T @ feedback.T) / n


@pytest.mark.parametrize("cov", [gj.Robust(), gj.Cluster(center=False), gj.HAC(bandwidth=3)])
def test_windmeijers_correction_on_a_linear_model(cov):
    data = plain.sample(5, p=2)
    x, z = np.column_stack([data.controls, data.x]), np.column_stack([data.controls, data.z])
    zx, zy = z.T @ x / 200, z.T @ data.y / 200
    expected = windmeijer(
        lambda theta: z * (data.y - x @ theta)[:, None],
        lambda theta: zx,
        inv(z.T @ z),
        lambda rows: plain._long_run(data, rows, np.ones(200), cov),
        lambda weight: inv(zx.T @ weight @ zx) @ zx.T @ weight @ zy,
    )
    np.testing.assert_allclose(gj.fit(data.model(), estimator=WINDMEIJER, cov=cov).cov, expected, rtol=1e-6)


@pytest.mark.slow
def test_windmeijers_correction_on_a_nonlinear_model():
    from scipy.optimize import root

    rng = np.random.default_rng(2)
    z = np.column_stack([np.ones(150), rng.normal(size=(150, 4))])
    x = np.column_stack([np.ones(150), z[:, 1:].sum(1) / 3 + rng.normal(size=150) / 3])
    y = np.exp(x @ [0.2, 0.5]) + rng.normal(size=150) * (1 + z[:, 1] ** 2) / 3 + 0.2 * z[:, 2]

    def moments(theta):
        return z * (y - np.exp(x @ theta))[:, None]

    def jacobian(theta):
        return -z.T @ (x * np.exp(x @ theta)[:, None]) / 150

    def minimise(weight):
        return root(
            lambda theta: jacobian(theta).T @ weight @ moments(theta).mean(0), [0.2, 0.5], tol=1e-13
        ).x

    expected = windmeijer(
        moments, jacobian, inv(z.T @ z / 150), lambda rows: np.cov(rows.T, bias=True), minimise
    )
    model = gj.NonlinearIV(
        lambda b, d: d["y"] - jnp.exp(d["x"] @ b), {"y": y, "x": x}, instruments=z, start=np.zeros(2)
    )
    np.testing.assert_allclose(gj.fit(model, estimator=WINDMEIJER).cov, expected, rtol=1e-5)


def test_only_two_step_gmm_takes_windmeijers_correction():
    with pytest.raises(gj.InputError, match="corrects two-step GMM"):
        gj.CUE(cov_form="windmeijer")


@pytest.fixture(scope="module")
def indefinite():
    """Moments that cancel along every row and column of a table, so that two-way S is minus the robust S."""
    rng = np.random.default_rng(0)
    signs = (-1.0) ** np.add.outer(np.arange(10), np.arange(10)).ravel()
    z = 1 + 0.05 * rng.normal(size=(100, 2))
    frame = pd.DataFrame({"y": z[:, 0] + signs, "x": z.sum(1), "z1": z[:, 0], "z2": z[:, 1]})
    return frame.assign(row=np.arange(100) // 10, column=np.arange(100) % 10)


@pytest.mark.parametrize("estimator", ["two_step", "iterated", "cue"])
def test_an_indefinite_two_way_covariance_is_named_as_the_cause(indefinite, estimator):
    model = gj.LinearIV.from_formula("y ~ 0 + [x ~ z1 + z2]", indefinite, clusters=["row", "column"])
    with pytest.raises(gj.EstimationError, match=r"two-way .* not positive definite.* Cluster in one way"):
        gj.fit(model, estimator=estimator, cov="cluster")
    fit = gj.fit(model, estimator="2sls", cov="cluster")
    assert "not positive definite" in fit.j_stat.reason
    assert "not positive definite" in fit.anderson_rubin_test(0.5).reason


@pytest.mark.slow
def test_so_it_is_for_a_nonlinear_model(indefinite):
    model = gj.NonlinearIV(
        lambda b, d: d.y - b * d.x, indefinite, ["z1", "z2"], 0.0, clusters=["row", "column"]
    )
    with pytest.raises(gj.EstimationError, match="not positive definite"):
        gj.fit(model, cov="cluster")


def test_summaries_and_tables_say_which_errors_are_corrected():
    model = gj.LinearIV.from_formula("lwage ~ [educ ~ motheduc + fatheduc]", gj.load_data("mroz"))
    estimator = gj.TwoStep(cov_form="windmeijer")
    plain, corrected = gj.fit(model), gj.fit(model, estimator=estimator)
    assert "Windmeijer" not in plain.summary() + corrected.diagnostics()
    assert "Windmeijer-corrected" in corrected.summary()
    assert "Windmeijer-corrected" in gj.select(model, "rmsc", estimator=estimator).summary()
    table = gj.compare({"a": plain, "b": corrected})
    assert "[b] Standard errors in parentheses: robust, centred, Windmeijer-corrected." in table


def test_a_table_leaves_a_negative_variance_blank(indefinite):
    model = gj.LinearIV.from_formula("y ~ 0 + [x ~ z1 + z2]", indefinite, clusters=["row", "column"])
    table = gj.compare({"a": gj.fit(model, estimator="2sls", cov="cluster")})
    assert "comes out negative" in table
    assert "nan" not in table
