"""``lag`` and ``diff`` go by the calendar, and stay inside a unit."""

import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.cli.options.data import Data
from tests.models.samples import assert_same_fit, panel

build = gj.LinearIV.from_formula
#: Unbalanced, with gaps, and in no order.
PANEL = panel().assign(t=np.arange(240) // 40).sample(200, random_state=0)


def earlier(name, count, frame=PANEL):
    known = frame.set_index(["firm", "t"])[name].to_dict()
    return np.array(
        [known.get((firm, t - count), np.nan) for firm, t in zip(frame["firm"], frame["t"], strict=True)]
    )


def test_a_lag_stays_inside_its_state(shared_data):
    model = build(
        "lpacks ~ [lrprice ~ lag(cigtax)]", shared_data("cigarettes.csv"), unit="state", time="year"
    )
    assert model.nobs == 48
    assert gj.fit(model, estimator="2sls").params["lrprice"] == pytest.approx(-0.85934207, abs=1e-8)
    assert "A lag of one period goes back 10 units of 'year'." in model.notes


@pytest.mark.parametrize(
    "calendar",
    [
        np.arange(6),
        pd.period_range("1999Q3", periods=6, freq="Q").astype(str),
        pd.date_range("2020", periods=6, freq="ME"),
    ],
)
@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("lag(z1)", earlier("z1", 1)),
        ("lag(z1, -2)", earlier("z1", -2)),
        ("lag(lag(z1))", earlier("z1", 2) + 0 * earlier("z1", 1)),
        ("diff(z1, 2)", PANEL["z1"] - earlier("z1", 2)),
        ("lag(diff(z1))", earlier("z1", 1) - earlier("z1", 2)),
    ],
)
def test_lags_follow_the_calendar(term, expected, calendar):
    model = build(f"y ~ [x1 ~ {term}]", PANEL, unit="firm", time=calendar[PANEL["t"]])
    np.testing.assert_allclose(model.instruments[:, 0], expected[~np.isnan(expected)])


def test_a_row_that_is_dropped_still_supplies_its_lag():
    frame = PANEL.assign(y=PANEL["y"].where(PANEL["t"] % 2 == 1), firm=PANEL["firm"].where(PANEL["firm"] > 0))
    expected = earlier("z1", 1) + 0 * frame["y"] * frame["firm"]
    model = build("y ~ [x1 ~ lag(z1)]", frame, unit="firm", time="t")
    np.testing.assert_array_equal(model.instruments[:, 0], expected.dropna())


def test_time_alone_is_followed_when_the_newest_row_is_first():
    frame = panel().reset_index(names="t")
    model = build("y ~ [x1 ~ lag(z1)]", frame.drop(100)[::-1], time="t")
    np.testing.assert_array_equal(model.instruments[::-1, 0], frame["z1"].drop([99, 100, 239]))


@pytest.mark.parametrize(
    ("term", "options", "note"),
    [
        ("lag(z1)", {"clusters": "firm"}, "may cross"),
        ("diff(z1)", {"absorb": "firm"}, "may cross"),
        ("lag(z1)", {"unit": "firm"}, "order of each unit's rows"),
        ("z1.shift(1)", {"unit": "firm", "time": "t"}, "order of the rows"),
        ("lag(z1)", {"unit": "firm", "time": "t", "clusters": "firm"}, None),
        ("lag(z1)", {}, None),
    ],
)
def test_a_lag_that_may_go_astray_gets_a_note(term, options, note):
    _, *notes = build(f"y ~ [x1 ~ {term}]", PANEL, **options).notes
    assert [note in found for found in notes] == [True] * bool(note)


def test_a_panel_in_the_index_gets_a_note_until_its_levels_are_named():
    indexed = PANEL.set_index(["firm", "t"])
    assert "not by the data's index" in build("y ~ [x1 ~ lag(z1)]", indexed).notes[-1]
    assert len(build("y ~ [x1 ~ lag(z1)]", indexed, unit="firm", time="t").notes) == 1


def test_the_callers_own_diff_is_kept():
    def diff(a, b):
        return a - b

    np.testing.assert_array_equal(
        build("y ~ [x1 ~ diff(z1, z2)]", PANEL).instruments[:, 0], diff(PANEL.z1, PANEL.z2)
    )


@pytest.mark.parametrize(
    "convert", [pd.DataFrame, lambda frame: {name: v.to_numpy() for name, v in frame.items()}]
)
def test_lags_among_a_nonlinear_models_instruments(convert):
    def residuals(theta, data):
        return data["y"] - theta * data["x1"]

    frame = PANEL.assign(**{"lag(z1)": earlier("z1", 1), "diff(z3)": PANEL["z3"] - earlier("z3", 1)})
    names = ["z1", "lag(z1)", "diff(z3)"]
    model = gj.NonlinearIV(residuals, convert(PANEL), names, 1.0, unit="firm", time="t")
    assert model.moment_names == tuple(names)
    assert_same_fit(gj.fit(model), gj.fit(gj.NonlinearIV(residuals, frame, names, 1.0)))
    assert "may cross" in gj.NonlinearIV(residuals, convert(PANEL), names, 1.0, clusters="firm").notes[-1]


def test_the_command_line_reads_a_range_and_a_panel(tmp_path):
    PANEL.to_csv(tmp_path / "panel.csv", index=False)
    formula = "y ~ [x1 ~ z1-z3 + lag(z4)]"
    flags = Data(str(tmp_path / "panel.csv"), formula, clusters=["firm,t"], unit="firm", time="t")
    model, expected = flags.model(), build(formula, PANEL, unit="firm", time="t")
    np.testing.assert_allclose(model.instruments, expected.instruments)
    assert model._layout.second_way is not None
