import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.models.inputs.layout import layout_of
from tests.models.samples import FORMULA, assert_same_fit, panel
from tests.peers import hall_frame

STEPS = np.array([9, 0, 1, 2, 5, 6, 7, 10])
MONTHS = pd.period_range("1999-10", periods=11, freq="M")
QUARTERS = pd.period_range("1999Q3", periods=11, freq="Q")


@pytest.mark.parametrize(
    "calendar",
    [
        np.arange(1950, 2005, 5),
        np.arange(11.0) - 4,
        np.round(1990 + np.arange(11) / 12, 3),
        np.arange(11).astype(str),
        MONTHS,
        MONTHS.astype(str),
        MONTHS.strftime("%Ym%m"),
        MONTHS.to_timestamp(how="end"),
        MONTHS.to_timestamp().date,
        pd.Categorical(MONTHS),
        QUARTERS.astype(str),
        QUARTERS.to_timestamp(),
        pd.date_range("2001", periods=11, freq="YS"),
        pd.date_range("2020-03-04", periods=11, freq="D", tz="America/New_York"),
        pd.date_range("2020-03-08", periods=11, freq="h", tz="America/New_York"),
        pd.date_range("2020-01-01", periods=11, freq="B"),
        pd.date_range("2020-01-03", periods=11, freq="W-FRI"),
        pd.date_range("2020-01-03", periods=11, freq="10D"),
        pd.date_range("2020-01-20", periods=11, freq="28D"),
        pd.to_timedelta(np.arange(11) * 15, unit="min"),
    ],
    ids=lambda calendar: str(calendar[1]),
)
def test_periods_respect_order_and_gaps(calendar):
    layout, notes = layout_of(None, calendar[STEPS])
    np.testing.assert_array_equal(layout.periods, STEPS)
    assert layout.n_periods == 11
    assert "3 of 11 periods" in notes[0]
    assert layout_of(None, calendar)[1] == ()


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ([1, 2, 2, 3], "2 occurs more than once"),
        ([1, 2, 10**9], "too irregular"),
        ([0.1, 0.2, 0.37], "equal steps"),
        ([1, 2, np.inf], "finite"),
        (["03.04.2020", "04.04.2020"], "year first"),
        (["03/04/2020", "04/04/2020"], "pandas.to_datetime"),
    ],
)
def test_bad_time_names_its_cause(time, message):
    with pytest.raises(gj.InputError, match=message):
        layout_of(None, time)


def test_hac_follows_time_and_not_row_order(shared_data):
    frame = hall_frame(shared_data("hall.csv")).reset_index(names="t")
    shuffled = pd.concat([frame[1::2], frame[::2]])
    model = gj.LinearIV.from_formula("lr ~ [dc ~ dc1 + dc2 + lr1 + lr2]", shuffled, time="t")
    fit = gj.fit(model, estimator="2sls", cov=gj.HAC(bandwidth=5))
    assert fit.std_errors["dc"] == pytest.approx(2.1765274857, abs=1e-9)


def test_rows_further_apart_than_the_bandwidth_are_independent():
    rows = np.arange(240)
    model = gj.LinearIV.from_formula(FORMULA, panel(), time=np.where(rows < 120, 5 * rows, 5 * rows + 1))
    assert_same_fit(gj.fit(model, cov=gj.HAC(bandwidth=4)), gj.fit(model))


def test_every_set_shares_the_automatic_bandwidth():
    model = gj.LinearIV.from_formula(FORMULA, panel().rolling(3).mean())
    fit = gj.fit(model, ["z1", "z2", "z3"], cov="hac")
    assert fit.bandwidth == gj.fit(model, cov="hac").bandwidth > 2
    assert_same_fit(fit, gj.fit(model, fit.moments, cov=gj.HAC(bandwidth=fit.bandwidth)))
    assert not any("neighbours" in note for note in fit.notes)


def test_gaps_from_dropped_rows_are_warned_of():
    frame = panel()
    frame.loc[50, "y"] = np.nan
    assert "Pass time=" in gj.fit(gj.LinearIV.from_formula(FORMULA, frame), cov="hac").notes[-1]
