"""The reported fit of a nonlinear model, and the errors that stand in for one."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import gmmjax as gj
from tests import nonlinear as slow
from tests.nonlinear import INSTRUMENTS, exponential_frame, exponential_model

FRAME = exponential_frame()


def test_a_fit_and_a_function_of_it_match_scipy():
    names = ["const", "z1", "z3"]
    theta, variance, j_stat = slow.slow_exponential(FRAME, names)
    fit = gj.fit(exponential_model(), names)
    np.testing.assert_allclose(fit.params, theta, rtol=1e-7)
    np.testing.assert_allclose(fit.cov, variance / 300, rtol=1e-6)
    assert (fit.j_stat.stat, fit.j_stat.df) == (pytest.approx(j_stat, rel=1e-6), 1)

    mean = fit.delta_method(lambda theta: jnp.exp(theta["level"] + 2 * theta["slope"])).iloc[0]
    gradient = np.exp(theta @ [1, 2]) * np.array([1, 2])
    assert mean["std_error"] == pytest.approx(np.sqrt(gradient @ variance @ gradient / 300), rel=1e-6)


@pytest.mark.slow
def test_moments_of_very_different_sizes_survive_the_identity_weight():
    x = np.random.default_rng(1).gamma(3, 1e4, 400)

    def moments(theta, x):
        shape, scale = theta
        return [x - shape * scale, x**2 - shape * (shape + 1) * scale**2]

    fit = gj.fit(gj.MomentModel(moments, x, [1.0, 1e3]))
    np.testing.assert_allclose(fit.params, [x.mean() ** 2 / x.var(), x.var() / x.mean()], rtol=1e-7)


@pytest.mark.slow
def test_several_equations_under_homoskedasticity_are_3sls():
    frame = FRAME.assign(y=np.log(FRAME["y"]), w=FRAME["bad"] + FRAME["x"])

    def residuals(theta, data):
        return data[["y", "w"]] - theta * data["x"][:, None]

    z, x, y = frame[["z1", "z2", "z3"]].to_numpy(), frame["x"].to_numpy(), frame[["y", "w"]].to_numpy()
    fitted = z @ np.linalg.lstsq(z, x)[0]
    # With the same regressor in each equation, 3SLS is 2SLS.
    slopes = fitted @ y / (fitted @ x)
    errors = y - np.outer(x, slopes)
    fit = gj.fit(gj.NonlinearIV(residuals, frame, z, [0, 0]), cov="homoskedastic")
    np.testing.assert_allclose(fit.params, slopes, rtol=1e-9)
    np.testing.assert_allclose(fit.cov, errors.T @ errors / 300 / (fitted @ x), rtol=1e-8)


@pytest.mark.slow
def test_several_starts_find_the_lower_of_two_minima():
    x = np.random.default_rng(0).normal(size=(200, 2)) + np.array([4, 0.2])

    def moments(theta, x):
        return x - jnp.array([theta**2, 0.1 * theta])

    def estimate(other):
        return gj.fit(gj.MomentModel(moments, x, -1.0, starts=[other])).params["theta"]

    assert estimate(-3.0) == pytest.approx(-2, abs=0.1)
    assert estimate(3.0) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_a_clustered_cue_respects_its_bounds():
    rows = slow.exponential_rows(FRAME, INSTRUMENTS[:4])

    def j_stat(theta):
        g = rows(theta).mean(0)
        totals = (rows(theta) - g).reshape(50, 6, -1).sum(1)
        return 300 * g @ np.linalg.solve(totals.T @ totals / 300, g)

    best = minimize(j_stat, [0.5, 0.3], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-14})

    def fit(upper):
        model = exponential_model(bounds={"slope": (0, upper)}, clusters="group")
        return gj.fit(model, INSTRUMENTS[:4], estimator="cue", cov="cluster")

    near = fit(best.x[1] + 1e-3)
    np.testing.assert_allclose(near.params, best.x, atol=1e-6)
    assert near.j_stat.stat == pytest.approx(best.fun, rel=1e-8)
    with pytest.raises(gj.EstimationError, match="at a bound of 'slope'"):
        fit(best.x[1] - 1e-3)


@pytest.mark.slow
def test_few_clusters_allow_a_one_step_fit_but_no_efficient_one():
    model = exponential_model(clusters=np.arange(300) % 4)
    with pytest.raises(gj.InputError, match="4 clusters for 5 moments"):
        gj.fit(model, cov="cluster")
    fit = gj.fit(model, estimator=gj.TwoSLS(small_sample=True), cov="cluster")
    assert fit.j_stat.reason is not None
    assert fit.df_resid == 3
    assert (fit.std_errors > 0).all()


def test_collinear_instruments_are_named():
    with pytest.raises(gj.InputError, match=r"'z3' is a linear combination of 'z1' and 'z2'"):
        gj.fit(exponential_model(FRAME.eval("z3 = z1 - z2")))


def test_a_perfect_fit_gives_no_j_made_of_rounding_error():
    with pytest.raises(gj.EstimationError, match="fits perfectly"):
        gj.fit(exponential_model(FRAME.eval("y = exp(0.5 + 0.3 * x)")))


@pytest.mark.slow
def test_a_parameter_that_moves_nothing_is_named():
    with pytest.raises(gj.EstimationError, match=r"under-identified.*do not change with 'slope'"):
        gj.fit(exponential_model(FRAME.assign(x=0.0)))


def test_too_few_moments_are_counted():
    with pytest.raises(gj.InputError, match="1 moment for 2 parameters"):
        gj.fit(exponential_model(), ["z1"])
