"""Weights, fixed effects and clusters."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gmmjax as gj
from gmmjax.engine.covariance.layout import Layout
from gmmjax.models.inputs import absorb
from tests.models.samples import FORMULA, assert_same_fit, panel

FRAME = panel().eval("region = firm // 8")
SMALL = gj.TwoSLS(small_sample=True)
build = gj.LinearIV.from_formula


def with_dummies(effects):
    return FORMULA + "".join(f" + C({effect})" for effect in effects)


@pytest.mark.parametrize("weights", [None, "size"])
@pytest.mark.parametrize("effects", [["firm"], ["year", "firm"], ["year", "firm", "trade"]])
def test_absorbing_equals_dummies(effects, weights):
    absorbed = build(FORMULA, FRAME, absorb=effects, weights=weights, clusters="firm")
    dummies = build(with_dummies(effects), FRAME, weights=weights, clusters="firm")
    assert absorbed.param_names == ("w", "x1", "x2")
    for estimator, cov in [
        (SMALL, "homoskedastic"),
        (gj.LIML(fuller=1, small_sample=True), "robust"),
        ("two_step", "robust"),
        ("two_step", "cluster"),
    ]:
        ours, theirs = (gj.fit(model, estimator=estimator, cov=cov) for model in (absorbed, dummies))
        # Absorbed effects cost their degrees of freedom in S, but for the 40 firms, which are the clusters.
        cost = len(dummies.param_names) - 3 - 40 * (cov == "cluster")
        share, names = 1 - cost / 240, ours.params.index
        np.testing.assert_allclose(ours.params, theirs.params[names], rtol=1e-8)
        assert ours.j_stat.stat == pytest.approx(share * theirs.j_stat.stat, rel=1e-8)
        # small_sample counts the dummies too.
        factor = 1 / share if estimator == "two_step" else 1
        np.testing.assert_allclose(ours.cov, factor * theirs.cov.loc[names, names], rtol=1e-7)


@pytest.mark.parametrize("small", [False, True])
@pytest.mark.parametrize(
    ("cov", "theirs"), [("homoskedastic", "unadjusted"), ("robust",) * 2, ("cluster", "clustered")]
)
def test_against_linearmodels(cov, theirs, small):
    iv = pytest.importorskip("linearmodels.iv")
    extra = {"clusters": FRAME["firm"]} if cov == "cluster" else {}
    peer = iv.IV2SLS.from_formula(with_dummies(["year", "trade"]) + " + 1", FRAME, weights=FRAME["size"])
    expected = peer.fit(cov_type=theirs, debiased=small, **extra)
    model = build(FORMULA, FRAME, weights="size", absorb=["year", "trade"], clusters="firm")
    fit = gj.fit(model, estimator=gj.TwoSLS(small_sample=small), cov=cov)
    names = fit.params.index
    np.testing.assert_allclose(fit.params, expected.params[names], rtol=1e-8)
    factor = 1 if small else 240 / (240 - (len(expected.params) - 3))
    np.testing.assert_allclose(fit.cov, factor * expected.cov.loc[names, names], rtol=1e-8)


def test_weighted_clustered_gmm_against_linearmodels():
    iv = pytest.importorskip("linearmodels.iv")
    clusters = {"clusters": FRAME["firm"]}
    peer = iv.IVGMM.from_formula(
        FORMULA + " + 1", FRAME, weights=FRAME["size"], weight_type="clustered", **clusters
    )
    expected = peer.fit(cov_type="clustered", **clusters)
    model = build(FORMULA, FRAME, weights="size", clusters="firm")
    fit = gj.fit(model, estimator=gj.TwoStep(cov_form="sandwich"), cov=gj.Cluster(center=False))
    np.testing.assert_allclose(fit.params, expected.params[fit.params.index], rtol=1e-8)
    np.testing.assert_allclose(fit.std_errors, expected.std_errors[fit.params.index], rtol=1e-8)
    assert fit.j_stat.stat == pytest.approx(expected.j_stat.stat, rel=1e-8)


@pytest.mark.parametrize(
    ("effects", "counted", "in_s"), [(["firm"], 1, 0), (["firm", "year"], 6, 5), (["year"], 6, 6)]
)
def test_effects_nested_in_clusters_are_not_counted(effects, counted, in_s):
    model = build(FORMULA, FRAME, absorb=effects, clusters="firm")
    small, large = (gj.fit(model, estimator=estimator, cov="cluster") for estimator in (SMALL, "2sls"))
    np.testing.assert_allclose(small.cov, large.cov * (1 - in_s / 240) * 239 / (240 - 3 - counted) * 40 / 39)
    assert small.df_resid == 39


def test_a_redundant_effect_costs_nothing():
    one, both = (
        gj.fit(build(FORMULA, FRAME, absorb=e), estimator=SMALL) for e in ("firm", ["region", "firm"])
    )
    assert_same_fit(one, both)
    assert both.df_resid == 240 - 40 - 3


def test_effects_come_in_any_container():
    effects = FRAME[["firm", "year"]]
    expected = build(FORMULA, FRAME, absorb=["firm", "year"]).y
    for given_as in (
        effects,
        effects.to_numpy(),
        dict(effects),
        ("firm", FRAME["year"].astype(str).tolist()),
    ):
        np.testing.assert_allclose(build(FORMULA, FRAME, absorb=given_as).y, expected)
    np.testing.assert_allclose(*(build(FORMULA, FRAME, absorb=e).y for e in ("firm", FRAME["firm"].tolist())))


def test_a_column_that_the_effects_explain_is_named():
    with pytest.raises(gj.InputError, match="'age' is collinear with the absorbed effects"):
        build(FORMULA + " + age", FRAME.eval("age = 0.3 * year - firm / 7"), absorb=["firm", "year"])


@given(levels=st.lists(st.integers(1, 25), min_size=1, max_size=4), seed=st.integers(0, 999))
def test_sparse_designs_match_least_squares(levels, seed):
    rng = np.random.default_rng(seed)
    effects = [np.unique(rng.integers(count, size=40), return_inverse=True)[1] for count in levels]
    scale, values = rng.uniform(0.3, 3, 40), rng.normal(size=(40, 2))
    dummies = np.hstack([np.eye(codes.max() + 1)[codes] for codes in effects]) * scale[:, None]
    expected = values - dummies @ np.linalg.lstsq(dummies, values, rcond=1e-10)[0]
    absorb.absorb_in_place([values], effects, scale)
    np.testing.assert_allclose(values, expected, atol=1e-9)
    assert absorb.degrees_of_freedom(effects) == (np.linalg.matrix_rank(dummies), True)


@pytest.mark.parametrize("effects", [["firm"], ["year", "firm", "region"]])
def test_a_resample_absorbs_its_own_rows(effects):
    # Twice each, because a model built from a frame would drop the singletons.
    rows = np.random.default_rng(0).integers(240, size=75).repeat(2)
    layout = Layout(present=1.0 * (np.arange(150) < 120))
    model = build(FORMULA, FRAME, absorb=effects, weights="size")
    expected = build(FORMULA, FRAME.iloc[rows[:120]], absorb=effects, weights="size")
    resample = model._resampled(rows, layout)
    assert_same_fit(gj.fit(resample, estimator=SMALL), gj.fit(expected, estimator=SMALL))
    with jax.enable_x64(True):
        traced = np.asarray(
            jax.jit(lambda model, rows: model._resampled(rows, layout).instruments)(model, rows)
        )
    np.testing.assert_allclose(traced, resample.instruments, atol=1e-9)


def test_a_long_thin_chain_of_levels_converges():
    rows = np.arange(4000)
    effects = [rows // 4, (rows + 2) // 4]
    values = (np.sin(effects[0] / 50) + effects[1] / 100 + (-1) ** rows)[:, None]
    absorb.absorb_in_place([values], effects, np.ones(4000))
    np.testing.assert_allclose(values[:, 0], (-1) ** rows, atol=1e-8)


def test_a_bound_on_the_count_is_reported(monkeypatch):
    monkeypatch.setattr(absorb, "MOST_LEVELS_RANKED", 0)
    model = build(FORMULA, FRAME, absorb=["firm", "year", "region"])
    assert model._n_absorbed == 40 + 5
    assert "upper bound" in model.notes[0]
