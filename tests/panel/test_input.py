"""A panel that cannot be fitted is refused with its cause."""

import pandas as pd
import pytest

import gmmjax as gj
from tests.panel.plain import draw_panel

DATA = draw_panel(0, units=60).assign(fixed=lambda d: d["id"] % 7 / 3, trend=lambda d: d["t"] * 1.0)


def model_of(formula="y ~ lag(y, 1)", data=DATA, **options):
    return gj.DynamicPanel(formula, data, unit="id", time="t", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": pd.concat([DATA, DATA.query("id == 17 and t == 2003")])}, "17.*2003|2003.*17"),
        ({"data": DATA.query("t < 2002")}, "Too few periods: the data span 2 periods"),
        ({"data": DATA.query("t < 2001")}, "Too few periods"),
        ({"formula": "y ~ lag(y, 9)"}, "Too few periods"),
        ({"gmm": {"y": (7, 8)}}, "under-identified: 0 instruments"),
        ({"formula": "y ~ lag(y, 1) + fixed", "iv": "fixed"}, "'fixed' does not change over time"),
        (
            {"formula": "y ~ lag(y, 1) + fixed", "iv": "fixed", "transform": "deviations"},
            "'fixed' does not change",
        ),
        ({"formula": "y ~ lag(y, 1) + trend", "iv": "trend", "time_effects": True}, "varies with time alone"),
        ({"formula": "y ~ lag(y, 1) + x"}, "No instrument is given for 'x'"),
        ({"gmm": {"x": (1, 2)}, "formula": "y ~ lag(y, 1) + x"}, r"add 'y': \(2, None\) to gmm\.$"),
        ({"gmm": {"y": (1, None)}}, "holds the transformed error itself"),
        ({"formula": "I(2*y) ~ lag(I(2*y), 1)", "gmm": {"I(2*y)": (1, 2)}}, "holds the transformed error"),
        ({"iv": "lag(y, 1)"}, "holds the transformed error"),
        ({"data": DATA[:0]}, "no rows"),
        ({"clusters": ["id", "t"]}, "clustered in one way"),
        ({"gmm": {"y": (3, 2)}}, "must run upwards"),
        ({"gmm": {"y": 2}}, "must be a pair"),
        ({"gmm": {"yy": (2, 3)}}, "Unknown column 'yy'"),
        ({"levels": ["y"]}, "system=True"),
        ({"collapse": ["x"]}, "Unknown GMM-style variable"),
        ({"transform": "fod"}, "Unknown transform"),
        ({"formula": "y ~ [lag(y, 1) ~ x]"}, "takes no bracket"),
        ({"clusters": "t"}, "Clusters must hold whole units"),
        ({"data": DATA.query("id == 0")}, "Only one unit"),
    ],
)
def test_a_model_is_refused(options, message):
    with pytest.raises(gj.InputError, match=message):
        model_of(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: gj.fit(m, estimator="liml"), "not defined for a dynamic panel"),
        (lambda m: gj.fit(m, cov="hac"), "serial correlation within a unit already"),
        (lambda m: gj.fit(m).first_stage, "linear models only"),
        (lambda m: gj.fit(m).c_stat("levels"), "does not use|Unknown"),
        (lambda m: gj.select(m, gj.WorstCase("lag(y, 1)", 0.1)), "no meaning for a dynamic panel"),
        (lambda m: gj.select(m, "gmm_bic", gj.Subsets(max_size=2)), "smallest specification"),
        (lambda m: gj.bootstrap(m, "gmm_bic", by="time"), "by unit"),
        (lambda m: gj.split_sample(m, "gmm_bic", by="time"), "by unit"),
        (lambda m: gj.Specifications(last_lags=[2.5]), "whole number"),
    ],
)
def test_a_call_is_refused(call, message):
    with pytest.raises(gj.InputError, match=message):
        call(model_of())


def test_too_many_instruments_for_the_units_leave_one_step():
    model = model_of(data=DATA.query("id < 12"))
    with pytest.raises(gj.InputError, match=r"15 instruments for 12 units.*collapse=True"):
        gj.fit(model)
    assert gj.fit(model, estimator="one_step").j_stat.reason


def test_system_gmm_estimates_a_regressor_that_never_changes():
    fit = gj.fit(model_of("y ~ lag(y, 1) + fixed", iv="fixed", system=True))
    assert 0 < fit.std_errors["fixed"] < 1


def test_periods_that_no_unit_has_get_a_note():
    months = DATA["t"] - 2000 + 8
    coded = DATA.assign(t=200001 + 100 * (months // 12) + months % 12)
    assert any("Time has gaps: 88 of" in note for note in model_of(data=coded).notes)
    assert not any("gaps" in note for note in model_of(data=DATA.assign(t=5 * DATA["t"])).notes)


def test_lags_that_the_data_lack_get_a_note():
    formula = "y ~ lag(y, 1) + x"
    assert "'y' yield no instrument" in model_of(formula, gmm={"y": (20, None), "x": (1, 4)}).notes[-1]
    assert "no instrument" not in " ".join(model_of(formula, gmm={"y": (2, 20), "x": (1, 4)}).notes)
