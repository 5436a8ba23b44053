"""GaussianIV draws from the law that it states."""

import jax
import numpy as np
import pytest
from scipy import stats

import gmmjax as gj
from gmmjax.engine.sampling.wishart import chi_square
from tests.study.designs import drawn_rows, in_haste

DRAWS = 10_000
PI, BETA, RHO = np.array([[1.0, 0.2], [0.0, 0.5]]), np.array([2.0, -1.0]), np.array([0.4, -0.2])
Z_COV, V_COV, Z_U = np.array([[1.0, 0.3], [0.3, 2.0]]), np.array([[1.5, 0.4], [0.4, 1.0]]), np.array([0, 0.3])
N = 8


@pytest.fixture(scope="module")
def drawn():
    """Many draws of [z x y]: the factor of their cross-products, and their rows."""
    design = gj.GaussianIV(N, PI, beta=BETA, rho=RHO, z_cov=Z_COV, v_cov=V_COV, z_u_cov=Z_U)

    def one(key):
        model = design(key)
        return [jax.numpy.column_stack([c.z, c.x, c.y]) for c in (model._factor, model._columns)]

    with jax.enable_x64(True):
        return in_haste(lambda key: jax.vmap(one)(jax.random.split(key, DRAWS)), jax.random.key(0))


def covariance():
    zero = np.zeros((2, 2))
    shocks = np.block([[Z_COV, zero, Z_U[:, None]], [zero, V_COV, RHO[:, None]], [Z_U, RHO, 1]])
    z, v, u = np.split(np.eye(5), [2, 4], axis=1)
    x = z @ PI + v
    loadings = np.column_stack([z, x, x @ BETA + u[:, 0]])
    return loadings.T @ shocks @ loadings


def test_the_cross_products_are_wishart(drawn):
    products, sigma = drawn[0].mT @ drawn[0], covariance()
    variances = N * (sigma**2 + np.outer(np.diag(sigma), np.diag(sigma)))
    assert (abs(products.mean(0) - N * sigma) < 4 * np.sqrt(variances / DRAWS)).all()
    for a in np.random.default_rng(0).normal(size=(4, 5)):
        assert stats.kstest(a @ products @ a / (a @ sigma @ a), stats.chi2(N).cdf).pvalue > 0.001
        inverse = (a @ np.linalg.solve(sigma, a)) / (a @ np.linalg.inv(products) @ a)
        assert stats.kstest(inverse, stats.chi2(N - 4).cdf).pvalue > 0.001


def test_the_rows_are_independent_normals_with_those_cross_products(drawn):
    factor, rows = drawn
    np.testing.assert_allclose(rows.mT @ rows, factor.mT @ factor, atol=1e-8)
    white = (rows @ np.linalg.inv(np.linalg.cholesky(covariance())).T).reshape(DRAWS, -1)
    assert abs(white.T @ white / DRAWS - np.eye(5 * N)).max() < 4.5 * np.sqrt(2 / DRAWS)
    assert min(stats.kstest(column, "norm").pvalue for column in white.T) > 0.001 / (5 * N)


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
def test_chi_square_draws_follow_their_law(double):
    df = np.array([2.0, 3.0, 17.0, 1e5, 1e8])
    with jax.enable_x64(double):
        values = in_haste(chi_square, jax.random.key(1), np.tile(df, (DRAWS, 1)))
    assert stats.kstest(stats.chi2.cdf(values, df), "uniform").pvalue.min() > 0.001


@pytest.mark.slow
def test_a_study_of_cross_products_equals_fits_on_the_rows():
    design, grid = gj.GaussianIV(30, [0.5, 0.3], beta=1), {"pi": [[1, 0], [0.5, 0.3]], "beta": [1, 3]}
    study = gj.simulate(design, gj.Estimate(estimator="liml", cov="homoskedastic"), grid=grid, reps=2)
    rows = study.replications()
    point = rows[(rows["pi"] == (1, 0)) & (rows["beta"] == 3)]
    for row, data in zip(point.itertuples(), drawn_rows(gj.GaussianIV(30, [1, 0], beta=3), 2), strict=True):
        fit = gj.fit(gj.LinearIV(*data), estimator="liml", cov="homoskedastic")
        assert (row.estimate, row.std_error) == pytest.approx((fit.params.item(), fit.std_errors.item()))
    bias = study.summary().query("measure == 'mean_bias'")["value"]
    np.testing.assert_allclose(bias, (rows["estimate"] - rows["beta"]).to_numpy().reshape(4, 2).mean(1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n": 4}, "above k . p . 1 = 4"),
        ({"n": 50.5}, "whole number"),
        ({"n": "many"}, "whole number"),
        ({"n": np.inf}, "whole number"),
        ({"pi": 0.5}, "pi must have shape"),
        ({"pi": [np.nan, 1]}, "finite"),
        ({"rho": 1.0}, "positive definite"),
        ({"z_cov": np.eye(3)}, r"z_cov needs shape \(2, 2\)"),
        ({"rh": 0.1}, "Did you mean 'rho'"),
    ],
)
def test_a_bad_design_is_refused_at_any_point_of_a_grid(changes, message):
    with pytest.raises(gj.InputError, match=message):
        gj.simulate(gj.GaussianIV(50, [1, 1]), gj.Estimate(), grid=[changes])
