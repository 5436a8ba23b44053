"""Searches of a panel's specifications, and among models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmmjax as gj
from tests.panel.plain import draw_panel

DATA = draw_panel(3, units=200, periods=5, missing=0.05)
FORMULA, SLOPES = "y ~ lag(y, 1) + x + w", ["lag(y, 1)", "x", "w"]
OPTIONS = {"gmm": {"y": "endogenous", "x": "exogenous"}, "iv": ["w"], "system": True, "time_effects": True}


def model_of(formula=FORMULA, data=DATA, **options):
    return gj.DynamicPanel(formula, data, unit="id", time="t", **options)


def assert_as_if_alone(model, data, rows, **method):
    assert len(rows)
    for _, row in rows.iterrows():
        # As a user would type it back in.
        typed = eval(f"dict({model.specification_of(row['moments'])!r})")
        alone = gj.fit(model_of(data=data, **typed), **method)
        assert len(alone.moments) == row["size"]
        assert_allclose(row[SLOPES].astype(float), alone.params[SLOPES], rtol=1e-6, atol=1e-7)
        assert_allclose(
            row[[f"{name}_se" for name in SLOPES]].astype(float), alone.std_errors[SLOPES], rtol=1e-5
        )
        assert row["j_stat"] == pytest.approx(np.nan_to_num(alone.j_stat.stat), rel=1e-6, abs=1e-8)


def test_a_sample_of_the_sets_is_each_specification_fitted_alone():
    model = model_of(**OPTIONS)
    fits = gj.fit_sets(model)
    assert (fits.n_sets, fits.failures) == (3 * 2 * 3 * 3 * 2 * 3, {})
    assert_as_if_alone(model, DATA, fits.to_frame()[::29])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "options", "method", "stride"),
    [
        (DATA, {}, {}, 1),
        (draw_panel(4, units=200, periods=5), {"layout": "plm"}, {}, 7),
        (draw_panel(4, units=200, periods=5), {"transform": "deviations"}, {"estimator": "one_step"}, 7),
        (DATA, {"collapse": True}, {"estimator": "iterated", "cov": gj.Robust(center=True)}, 31),
        (DATA, {"system": False}, {"cov": "homoskedastic"}, 5),
    ],
)
def test_every_set_is_its_specification_fitted_alone(data, options, method, stride):
    model = model_of(data=data, **OPTIONS | options)
    frame = gj.fit_sets(model, **method).to_frame()
    assert (frame["status"] == "ok").mean() > 0.9
    assert_as_if_alone(model, data, frame.query("status == 'ok'")[::stride], **method)


@pytest.mark.slow
def test_cue_in_a_search_is_cue_alone():
    model = model_of(**OPTIONS, collapse=True)
    sets = gj.Specifications(keep=["iv(w)"], timing=False, levels=False)
    for _, row in gj.fit_sets(model, sets, estimator="cue").to_frame().iterrows():
        assert row["j_stat"] == pytest.approx(
            gj.fit(model, row["moments"], estimator="cue").j_stat.stat, rel=1e-6
        )


def test_the_winner_has_the_lowest_score_and_prints_as_a_specification():
    model = model_of(**OPTIONS)
    selection, frame = gj.select(model, "gmm_bic"), gj.fit_sets(model).to_frame()
    scores = frame["j_stat"] - (frame["size"] - 3) * np.log(model.nobs)
    assert selection.selected == frame["moments"][scores.idxmin()]
    assert repr(selection.specification) in " ".join(selection.summary().split())
    assert_allclose(gj.fit(model_of(**selection.specification)).params, selection.fit.params)


def test_specifications_narrow_the_choices():
    from gmmjax.search.request import space_for

    model = model_of(**OPTIONS)

    def found(**options):
        listed = space_for(gj.Specifications(**options), model).listed
        return [model.specification_of(np.array(model._names.moments)[list(own)]) for own in listed]

    assert found(last_lags=[None], timing=False, levels=False) == [model.specification]
    assert {own["gmm"]["x"] for own in found(last_lags=2)} == {(0, 2), (1, 2), (2, 2)}
    assert max(space_for(gj.Specifications(max_size=15), model).counts) == 15


@pytest.mark.slow
def test_lag_orders_are_compared_on_the_rows_of_the_longest():
    data = draw_panel(5, units=300, periods=6)
    options = {"data": data, "gmm": {"y": "endogenous", "x": "predetermined"}, "iv": ["w"], "collapse": True}
    models = {"AR(1)": model_of(**options), "AR(2)": model_of(FORMULA + " + lag(y, 2)", **options)}
    selection = gj.select(models, "gmm_bic", gj.Specifications(timing=False), top=100)
    assert (selection.model, selection.fit.nobs) == ("AR(1)", 300 * 3)
    assert selection.n_sets == len(selection.ranking)
    assert set(selection.ranking["model"]) == set(models)
    # An unused instrument at the second lag removes the same rows.
    alone = gj.fit(
        model_of(**options | selection.specification | {"iv": {"w": "differences", "lag(y, 2)": None}})
    )
    assert selection.score == pytest.approx(alone.j_stat.stat - alone.j_stat.df * np.log(300))
    assert "AR(1) loses 300" in selection.summary()


@pytest.fixture(scope="module")
def wage_models():
    card = gj.load_data("card")
    formulas = {
        "short": "lwage ~ exper + [educ ~ nearc2 + nearc4 + motheduc]",
        "long": "lwage ~ exper + black + south + [educ ~ nearc2 + nearc4 + fatheduc + motheduc]",
    }
    common = card.dropna(subset=["fatheduc", "motheduc"])
    return [
        {name: gj.LinearIV.from_formula(text, data) for name, text in formulas.items()}
        for data in (card, common)
    ]


@pytest.mark.parametrize("criterion", ["gmm_bic", "downward", "upward", gj.ValidThenRelevant()])
def test_linear_models_are_compared_on_common_rows(wage_models, criterion):
    selection, expected = (gj.select(models, criterion) for models in wage_models)
    assert (selection.model, selection.selected) == (expected.model, expected.selected)
    assert_allclose(selection.fit.params, expected.fit.params)
    assert selection.fit.nobs == wage_models[1]["long"].nobs
    assert tuple(selection.ranking.loc[0, ["model", "moments"]]) == (selection.model, selection.selected)


def test_among_models_the_rules_are_those_of_andrews_and_lu(wage_models):
    models = wage_models[1]
    pairs = [
        (name, row["moments"], row["size"] - 1, row["j_stat"], row["j_pval"])
        for name, model in models.items()
        for _, row in gj.fit_sets(model).to_frame().iterrows()
    ]
    by_bic = min(pairs, key=lambda pair: pair[3] - pair[2] * np.log(models["long"].nobs))
    downward = min((pair for pair in pairs if pair[4] > 0.05), key=lambda pair: (-pair[2], pair[3]))
    for criterion, expected in (("gmm_bic", by_bic), ("downward", downward)):
        selection = gj.select(models, criterion)
        assert (selection.model, selection.selected) == expected[:2]


@pytest.mark.slow
def test_nonlinear_models_are_compared_on_common_rows():
    data = gj.load_data("mroz").dropna(subset="lwage")
    data.loc[data.index[:20], "exper"] = np.nan
    residuals = {
        "without": lambda b, d: d["lwage"] - b[0] - b[1] * d["educ"],
        "with": lambda b, d: d["lwage"] - b[0] - b[1] * d["educ"] - b[2] * d["exper"],
    }
    z = data[["motheduc", "fatheduc", "huseduc", "age"]].assign(one=1.0)
    models = {
        name: gj.NonlinearIV(f, data, z, np.zeros(size))
        for (name, f), size in zip(residuals.items(), (2, 3), strict=True)
    }
    selection = gj.select(models, "gmm_bic", [list(z)])
    assert (selection.fit.nobs, selection.n_sets) == (len(data) - 20, 2)


def test_what_cannot_be_compared_is_refused(wage_models):
    with pytest.raises(gj.InputError, match="RMSC cannot compare models"):
        gj.select(wage_models[0], "rmsc")
    with pytest.raises(gj.InputError, match="only with other dynamic panels"):
        gj.select(wage_models[0] | {"panel": model_of(**OPTIONS)}, "gmm_bic")
    with pytest.raises(gj.InputError, match="In the model 'short': Unknown moment 'fatheduc'"):
        gj.select(wage_models[0], "gmm_bic", gj.Subsets(keep="fatheduc"))
    with pytest.raises(gj.InputError, match="Specifications is for a DynamicPanel"):
        gj.select(wage_models[0]["short"], "gmm_bic", gj.Specifications())


@pytest.mark.slow
def test_a_screened_search_finds_the_best_of_all_the_fits_at_any_block_size():
    gmm = {"y": "endogenous", "x": "exogenous", "w": "exogenous"}
    model = model_of(data=draw_panel(7, units=200, periods=6), gmm=gmm, system=True, collapse=True)
    frame = gj.fit_sets(model).to_frame()
    scores = frame["j_stat"] - 2 * (frame["size"] - 3)
    assert len(frame) > 2**11
    for compute in (gj.Compute(), gj.Compute(block_size=7, precision="float32")):
        selection = gj.select(model, "gmm_aic", compute=compute)
        assert_allclose(selection.ranking["score"], scores.nsmallest(10), rtol=1e-9)


def shared_column_model(**options):
    data = draw_panel(0, units=60)
    options = {"gmm": {"y": (2, 4)}, "iv": "x", "system": True, "collapse": True} | options
    return gj.DynamicPanel("y ~ lag(y, 1) + x", data, unit="id", time="t", **options)


@pytest.mark.parametrize(
    ("sets", "count"),
    [
        (gj.Specifications(keep="x"), 6),
        (gj.Subsets(keep="iv(x)"), 6),
        (gj.Specifications(keep=["x", "differences"]), 2),
    ],
)
def test_a_column_that_both_equations_share_can_be_kept(sets, count):
    model = shared_column_model()
    selection = gj.select(model, "gmm_bic", sets)
    assert selection.n_sets == count
    assert all(model.specification_of(moments)["iv"] == ["x"] for moments in selection.ranking["moments"])


def test_fmsc_has_rivals_when_a_shared_column_is_valid():
    selection = gj.select(shared_column_model(), gj.FMSC("x", valid=["x", "differences"]))
    assert sorted(selection.ranking["size"]) == [4, 5]


def test_no_identified_specification_is_an_error():
    model = shared_column_model(iv={"x": None}, system=False)
    with pytest.raises(gj.InputError, match="No specification both holds"):
        gj.select(model, "gmm_bic", gj.Specifications(last_lags=[2]))
