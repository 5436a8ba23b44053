import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import gmmjax as gj
from gmmjax.choices.method import Method
from gmmjax.inference.weak_iv.stock_wright import stock_wright_grid, stock_wright_test
from tests.nonlinear import INSTRUMENTS, exponential_frame, exponential_model, exponential_rows

METHOD = Method.of("two_step", "robust")
VALID = np.array([True, True, True, True, False])
FRAME = exponential_frame()


def s_statistic(rows):
    return len(rows) * rows.mean(0) @ np.linalg.solve(np.cov(rows.T, bias=True), rows.mean(0))


def test_the_set_holds_the_points_that_the_test_accepts():
    grid = {"slope": np.linspace(0, 0.6, 21), "level": np.linspace(0.3, 0.8, 15)}
    found = stock_wright_grid(exponential_model(), VALID, METHOD, grid, level=0.9)
    rows = exponential_rows(FRAME, INSTRUMENTS[:4])
    expected = np.array([s_statistic(rows(point)) for point in found[["level", "slope"]].to_numpy()])
    np.testing.assert_allclose(found["stat"], expected, rtol=1e-9)
    np.testing.assert_array_equal(found["inside"], expected <= chi2.ppf(0.9, 4))
    assert 0 < found["inside"].sum() < len(found) == 315


@pytest.mark.slow
def test_a_projection_spans_the_accepted_points():
    fit = gj.fit(exponential_model(), INSTRUMENTS[:4])
    grid = {"slope": np.linspace(0, 0.6, 21), "level": np.linspace(0.3, 0.8, 15)}
    inside = fit.stock_wright_grid(grid).query("inside")["slope"]
    assert fit.stock_wright_set(param="slope", grid=grid).intervals == ((inside.min(), inside.max()),)


def test_a_set_cut_off_by_the_grid_is_warned_of():
    grid = {"slope": np.linspace(0.3, 0.6, 21), "level": np.linspace(0.3, 0.8, 15)}
    with pytest.warns(UserWarning, match="edge of the grid in 'slope',"):
        stock_wright_grid(exponential_model(), VALID, METHOD, grid)


@pytest.mark.slow
def test_the_test_has_its_size_when_nothing_is_identified():
    rng, reps = np.random.default_rng(0), 150
    # The error has mean 1 at the truth, and the instruments say nothing of x.
    truth, rejections = {"level": 0.5 + (0.2**2 + 0.3**2) / 2, "slope": 0.3}, 0
    for seed in range(reps):
        frame = exponential_frame(seed=seed)
        frame[INSTRUMENTS[1:]] = rng.normal(size=(300, 4))
        rejections += stock_wright_test(exponential_model(frame), VALID, METHOD, truth).pval < 0.25
    assert abs(rejections / reps - 0.25) < 3 * np.sqrt(0.25 * 0.75 / reps)


def test_a_linear_model_has_its_controls_partialled_out():
    model = gj.LinearIV(FRAME["y"], FRAME["x"], FRAME[["z1", "z2"]], FRAME["const"])
    centred = FRAME - FRAME.mean()
    expected = s_statistic(centred[["z1", "z2"]].mul(centred["y"] - 0.4 * centred["x"], axis=0).to_numpy())
    test = stock_wright_test(model, np.ones(2, bool), METHOD, {"x": 0.4})
    assert (test.stat, test.df) == (pytest.approx(expected, rel=1e-9), 2)


def test_a_point_where_the_moments_overflow_has_no_statistic():
    assert "not finite" in stock_wright_test(exponential_model(), VALID, METHOD, [-1e4, 0]).reason


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"level": [0]}, "no values for 'slope'"),
        (pd.DataFrame({"level": [0], "slop": [0]}), "Did you mean 'slope'"),
        ({"level": [0], "slope": [np.nan]}, "finite values"),
        ({"level": np.zeros(5000), "slope": np.zeros(5000)}, "25,000,000 points"),
        (np.zeros((4, 3)), "a row for each point"),
    ],
)
def test_a_faulty_grid_is_named(grid, message):
    with pytest.raises(gj.InputError, match=message):
        stock_wright_grid(exponential_model(), VALID, METHOD, grid)
