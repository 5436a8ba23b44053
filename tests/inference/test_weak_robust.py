"""Anderson-Rubin, Stock-Wright, LM and CLR tests and sets on one data set."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import gmmjax as gj
from gmmjax.inference.weak_iv.conditional import clr_tail
from tests.inference.samples import COVARIANCES, iv_frame, iv_model, residuals


def assert_inverts(found, test, points):
    for end in filter(np.isfinite, np.ravel(found.intervals)):
        # The second part of an LM set can be so narrow that the p-value moves with an end's last digits.
        nearby = [test(end + step * max(abs(end), 1)).pval for step in (-1e-14, 1e-14)]
        assert min(nearby) - 1e-6 < 1 - found.level < max(nearby) + 1e-6
    assert [point in found for point in points] == [test(point).pval > 1 - found.level for point in points]


@pytest.mark.parametrize("cov", COVARIANCES, ids=str)
@given(
    seed=st.integers(0, 999),
    k=st.integers(1, 5),
    strength=st.sampled_from([0, 0.1, 0.3, 1e4]),
    level=st.sampled_from([0.5, 0.95]),
    small=st.booleans(),
)
@example(seed=0, k=2, strength=1e4, level=0.5, small=False)
def test_a_set_holds_what_its_test_accepts(cov, seed, k, strength, level, small):
    model = iv_model(iv_frame(seed, 80, k, strength=strength, spread=1))
    fit = gj.fit(model, estimator=gj.TwoSLS(small_sample=small), cov=cov)
    points = [*(1 + np.tan(np.linspace(-1.57, 1.57, 9))), fit.params["x1"]]
    for name in ["anderson_rubin", "stock_wright"] + ["lm", "clr"] * (cov == "homoskedastic"):
        assert_inverts(getattr(fit, f"{name}_set")(level), getattr(fit, f"{name}_test"), points)


def test_robust_sets_take_every_shape():
    shapes = {}
    for seed in range(120):
        fit = gj.fit(iv_model(iv_frame(seed, 60, 3, strength=0.15, spread=1.5)))
        shapes[fit.anderson_rubin_set(0.8).shape] = fit
    assert shapes.keys() == {"empty", "interval", "two rays", "whole line", "union"}
    for fit in shapes.values():
        assert_inverts(
            fit.anderson_rubin_set(0.8), fit.anderson_rubin_test, np.tan(np.linspace(-1.57, 1.57, 200))
        )
        assert fit.anderson_rubin_set(0.8).is_bounded == (fit.first_stage.diagnostics["f_pval"].item() < 0.2)


@pytest.mark.parametrize("cov", COVARIANCES, ids=str)
def test_a_regressor_that_the_instruments_fit_exactly_still_has_its_set(cov):
    frame = iv_frame()
    frame = frame.assign(x1=frame["z1"], y=frame["y"] - frame["x1"] + frame["z1"])
    fit = gj.fit(iv_model(frame), cov=cov)
    assert fit.anderson_rubin_set(0.99).shape == "interval"
    assert_inverts(fit.anderson_rubin_set(0.99), fit.anderson_rubin_test, [0, 1, 2])
    assert "leave no residual" in fit.diagnostics()


def test_one_of_two_coefficients_is_tested_at_the_others_best_value():
    fit = gj.fit(iv_model(iv_frame(p=2, strength=0.8, spread=0)), cov="homoskedastic")
    least = minimize_scalar(lambda other: fit.anderson_rubin_test([other, 0.8]).stat, (0.9, 1.1)).fun
    test = fit.anderson_rubin_test({"x2": 0.8})
    assert (test.stat, test.df, test.null) == (pytest.approx(least), 3, "x2 = 0.8")
    found = fit.anderson_rubin_set(param="x2")
    assert found.shape == "interval"
    assert_inverts(found, lambda value: fit.anderson_rubin_test({"x2": value}), np.linspace(-1, 3, 21))
    blind = gj.fit(iv_model(iv_frame(p=2, strength=0, spread=0)), cov="homoskedastic")
    assert blind.anderson_rubin_set(param="x2").shape == "whole line"


def test_the_joint_lm_test_follows_its_formula():
    model = iv_model(iv_frame(p=2))
    y, x, z = (residuals(part, model.exog) for part in (model.y, model.endog, model.instruments))
    e = y - x @ [1.2, 0.7]
    left = residuals(e, z)
    purged = x - np.outer(e, left @ x / (left @ left))
    expected = (240 - 6) * e @ (e - residuals(e, purged - residuals(purged, z))) / (left @ left)
    test = gj.fit(model, cov="homoskedastic").lm_test({"x2": 0.7, "x1": 1.2})
    assert (test.stat, test.df) == (pytest.approx(expected, rel=1e-9), 2)


@pytest.mark.parametrize(("k", "conditioning"), [(2, 0.5), (5, 8), (180, 300), (3, 1e7)])
def test_the_conditional_law_is_that_of_simulated_statistics(k, conditioning):
    rng, draws = np.random.default_rng(0), 200_000
    along, across = rng.chisquare(1, draws), rng.chisquare(k - 1, draws)
    gap = along + across - conditioning
    ratios = (gap + np.sqrt(gap**2 + 4 * conditioning * along)) / 2
    for share in (0.05, 0.5, 0.99):
        stat = np.quantile(ratios, 1 - share)
        assert abs(clr_tail(stat, stat + conditioning, k) - share) < 4 * np.sqrt(share * (1 - share) / draws)


def test_the_exact_s_set_is_the_one_on_a_grid():
    fit = gj.fit(iv_model(iv_frame(strength=0.6)), cov="cluster")
    exact, gridded = fit.stock_wright_set(), fit.stock_wright_set(grid=np.linspace(0, 2, 2001))
    assert exact.shape == "interval"
    np.testing.assert_allclose(gridded.intervals, exact.intervals, atol=1e-3)


@pytest.mark.parametrize(
    ("p", "ask", "message"),
    [
        (1, lambda fit: fit.clr_set(), "needs cov='homoskedastic'"),
        (1, lambda fit: fit.anderson_rubin_set(95), "Write 95% as 0.95"),
        (1, lambda fit: fit.anderson_rubin_test([1, 2]), "one for each of 'x1'"),
        (1, lambda fit: fit.anderson_rubin_test(np.nan), "finite number"),
        (1, lambda fit: fit.anderson_rubin_test({"w": 0}), "'w' is a control"),
        (1, lambda fit: fit.anderson_rubin_set(param="X1"), "Did you mean 'x1'"),
        (2, lambda fit: fit.anderson_rubin_set(), "Say which of 'x1' and 'x2'"),
        (2, lambda fit: fit.anderson_rubin_set(param="x1"), "needs cov='homoskedastic'"),
        (2, lambda fit: fit.stock_wright_test({"x1": 0}), "a value for 'x2' too"),
        (2, lambda fit: fit.stock_wright_set(param="x1"), "needs values to try"),
    ],
)
def test_a_faulty_request_is_named(p, ask, message):
    with pytest.raises(gj.InputError, match=message):
        ask(gj.fit(iv_model(iv_frame(p=p))))
