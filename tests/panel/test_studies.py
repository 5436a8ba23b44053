"""Panels in studies and resamples."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmmjax as gj
from tests.panel.plain import draw_panel

pytestmark = pytest.mark.slow


def test_the_recommended_selection_finds_whether_the_start_is_stationary():
    recommended = gj.Select("gmm_hqic", cov=gj.Robust(finite_sample=True))
    grid = {"persistence": [0.5, 0.8], "start": [1.0, 0.5]}
    rows = gj.simulate(gj.GaussianPanel(2000, 6), recommended, grid=grid, reps=200).replications()
    with_levels = rows["selected"].map(lambda names: any("D.y" in name for name in names))
    right = (with_levels == (rows["start"] == 1)).groupby([rows["persistence"], rows["start"]]).mean()
    assert (right >= 0.9).all(), right


def test_the_default_interval_covers_and_hansens_test_holds_its_level():
    design, reps = (
        gj.GaussianPanel(500, 5, beta=0.5, feedback=0.5, options={"gmm": {"y": (2, 3), "x": (1, 2)}}),
        1000,
    )
    procedures = {
        "fit": gj.Estimate(intervals=["wald", "anderson_rubin"]),
        # Downward testing between two sets keeps the larger unless its J test rejects.
        "j": gj.Select("downward", gj.Specifications(last_lags=[None], timing=False, keep="gmm(x)")),
    }
    rows = gj.simulate(design, procedures, reps=reps).replications()
    fits, sizes = rows.query("procedure == 'fit'"), rows.query("procedure == 'j'")["selected"].map(len)
    rates = [
        *fits.groupby("parameter")["coverage"].mean(),
        fits["ar_coverage"].mean(),
        (sizes == sizes.max()).mean(),
    ]
    assert_allclose(rates, 0.95, atol=4 * np.sqrt(0.05 * 0.95 / reps))


def test_a_replication_is_the_selection_on_that_draw_under_either_convention():
    design = gj.GaussianPanel(100, 5, beta=1.0, options={"time_effects": True, "collapse": True})
    sets = gj.Specifications(last_lags=[2, None])
    with jax.enable_x64():
        model = design(jax.random.fold_in(jax.random.key(0), 1))
    for cov in ("robust", gj.Robust()):
        rows = gj.simulate(design, gj.Select("gmm_aic", sets, cov=cov), reps=2).replications()
        rows, alone = rows.query("replication == 1"), gj.select(model, "gmm_aic", sets, cov=cov).fit
        assert rows["selected"].iloc[0] == alone.moments
        assert_allclose(rows[["estimate", "std_error"]], alone.to_frame().iloc[-2:, :2], rtol=1e-7)


@pytest.fixture(scope="module")
def by_unit():
    data = draw_panel(6, units=300, periods=5, missing=0.03)

    def model_of(data):
        options = {"gmm": {"y": (2, 3), "x": (1, 2)}, "system": True, "collapse": True, "time_effects": True}
        return gj.DynamicPanel("y ~ lag(y, 1) + x", data, unit="id", time="t", **options)

    return data, model_of


def test_a_split_holds_out_whole_units(by_unit):
    data, model_of = by_unit
    model = model_of(data)
    split = gj.split_sample(model, "gmm_bic")
    held_out = model._reading.variables.units[split.held_out_rows]
    alone = gj.fit(model_of(data[data["id"].isin(held_out)]), split.selected)
    assert_allclose(split.fit.to_frame(), alone.to_frame(), rtol=1e-7)
    assert split.test({"lag(y, 1)": 0.5, "x": 0.4}).pval > 0.01 > split.test(0).pval


def test_the_bootstrap_by_unit_gives_the_clustered_errors(by_unit):
    data, model_of = by_unit
    model = model_of(data)
    found, fit = gj.bootstrap(model, gj.Estimate(), reps=300), gj.fit(model)
    slopes = ["lag(y, 1)", "x"]
    assert_allclose(found.estimates["data"], fit.params[slopes], rtol=1e-7)
    assert_allclose(found.replications[slopes].std(), fit.std_errors[slopes], rtol=0.2)


def test_fmsc_and_averages_weigh_the_level_moments():
    with jax.enable_x64():
        models = [gj.GaussianPanel(2000, 5, start=start)(jax.random.key(0)) for start in (1.0, 0.0)]
    weights = [gj.average(model, gj.EmpiricalOptimal("differences")).weights.iloc[-1] for model in models]
    assert weights[0] > 0.2 > 0.05 > weights[1]
    selection = gj.select(models[1], gj.FMSC("lag(y, 1)", valid="differences"))
    assert (selection.n_sets, selection.specification["levels"]) == (2, [])
    average = gj.average(models[0], gj.Exponential("gmm_bic"))
    assert average.params["lag(y, 1)"] == pytest.approx(average.sets["weight"] @ average.sets["lag(y, 1)"])
