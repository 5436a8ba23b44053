"""FMSC against its formula, and OLS against 2SLS."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gmmjax as gj
from tests.plain_focus import Focus, sample

VALID = ["z1", "z2"]
Y, X, Z, CONTROLS = sample(3)
MODEL = gj.LinearIV(Y, X, Z, CONTROLS)
CONSTANT, CONTROL, SLOPE = MODEL.param_names


def by_set(selection):
    """The ranking in the order of the plain sets."""
    ranking = selection.ranking
    return ranking.assign(key=ranking["moments"].map(lambda names: [int(name[1:]) for name in names])).iloc[
        lambda frame: sorted(frame.index, key=lambda i: (frame["size"][i], frame["key"][i]))
    ]


def ratio(theta):
    return jnp.exp(theta[SLOPE]) / theta[CONTROL]


@pytest.mark.parametrize(
    ("target", "gradient"),
    [
        (SLOPE, lambda theta: np.eye(3)[2]),
        (CONTROL, lambda theta: np.eye(3)[1]),
        (ratio, lambda theta: np.exp(theta[2]) / theta[1] * np.array([0, -1 / theta[1], 1])),
    ],
)
def test_2sls_scores_are_the_formula(target, gradient):
    plain = Focus(Y, np.c_[CONTROLS, X], np.c_[CONTROLS, Z], 4)
    parts = plain.parts(gradient(plain.theta))
    selection = gj.select(MODEL, gj.FMSC(target, VALID), estimator="2sls")
    np.testing.assert_allclose(by_set(selection)[["squared_bias", "variance"]], parts, atol=1e-9)
    assert selection.score == pytest.approx(parts.sum(1).min())
    assert selection.selected == tuple(f"z{i - 1}" for i in plain.sets[parts.sum(1).argmin()][2:])


def test_efficient_scores_are_the_formula_on_partialled_columns():
    y, x, z = (part - CONTROLS @ np.linalg.lstsq(CONTROLS, part)[0] for part in (Y, X, Z))
    parts = Focus(y, x, z, 2, efficient=True).parts(np.ones(1))
    ranking = by_set(gj.select(MODEL, gj.FMSC(SLOPE, VALID)))
    np.testing.assert_allclose(ranking[["squared_bias", "variance"]], parts, atol=1e-9)


@pytest.mark.slow
def test_blocks_leave_the_scores_alone():
    every = gj.select(MODEL, gj.FMSC(SLOPE, VALID)).ranking.set_index("moments")["score"]
    blocks = gj.select(MODEL, gj.FMSC(SLOPE, VALID), gj.Subsets(blocks=[["z3", "z5"]])).ranking
    assert sorted(blocks["size"]) == [2, 3, 4, 5]
    np.testing.assert_allclose(blocks["score"], [every[moments] for moments in blocks["moments"]])


@given(st.lists(st.floats(-6, 6), min_size=7, max_size=7), st.permutations([2, 3, 4]))
def test_scores_follow_the_units_of_the_target_alone(powers, order):
    y_unit, x_unit, *z_units = 10.0 ** np.array(powers)
    z = ((Z + 3) * z_units)[::-1, [1, 0, *order]]
    changed = gj.LinearIV(Y[::-1] * y_unit, X[::-1] * x_unit, z, CONTROLS[::-1])
    before, after = (gj.select(model, gj.FMSC(SLOPE, VALID)).ranking for model in (MODEL, changed))
    np.testing.assert_allclose(after["score"] * (x_unit / y_unit) ** 2, before["score"], rtol=1e-7)


@pytest.mark.slow
def test_a_linear_model_written_as_a_nonlinear_one():
    def residuals(theta, data):
        return data["y"] - theta["b"] * data["x"]

    nonlinear = gj.NonlinearIV(residuals, {"y": Y - 1, "x": X}, Z, {"b": 0.0})
    ours = gj.select(nonlinear, gj.FMSC(lambda theta: theta["b"] ** 3, nonlinear.moment_names[:2]))
    linear = gj.select(gj.LinearIV(Y - 1, X, Z), gj.FMSC(lambda theta: theta["x1"] ** 3, VALID))
    columns = ["size", "score", "squared_bias", "variance"]
    np.testing.assert_allclose(ours.ranking[columns], linear.ranking[columns], atol=1e-6)
    np.testing.assert_allclose(ours.simulated_interval(), linear.simulated_interval(), rtol=1e-3)


def test_collinear_suspects_spoil_only_the_sets_that_hold_both():
    z = np.c_[Z[:, :4], Z[:, 2] - Z[:, 3]]
    selection = gj.select(gj.LinearIV(Y, X, z, CONTROLS), gj.FMSC(SLOPE, VALID))
    assert selection.failures == {"singular": 1}
    estimate, lower, upper = selection.simulated_interval().iloc[0]
    assert estimate - 1 < lower < estimate < upper < estimate + 1


@pytest.mark.parametrize(
    ("target", "valid", "message"),
    [
        (SLOPE, [], "1 parameter besides any controls, but 0 valid moments"),
        (SLOPE, ["z9"], "Unknown moment 'z9'"),
        (SLOPE, [CONTROL], "is a control"),
        ("x2", VALID, "Unknown target 'x2'"),
        (0, VALID, "one parameter's name"),
        (lambda theta: theta["beta"], VALID, "Unknown parameter in the target 'beta'"),
        (lambda theta: theta[SLOPE] * jnp.ones(2), VALID, "one number"),
        (lambda theta: np.exp(theta[SLOPE]), VALID, "Use jax.numpy"),
    ],
)
def test_bad_input(target, valid, message):
    with pytest.raises(gj.InputError, match=message):
        gj.select(MODEL, gj.FMSC(target, valid))


def test_a_flat_target_and_irrelevant_valid_moments_are_named():
    with pytest.raises(gj.EstimationError, match="gradient"):
        gj.select(MODEL, gj.FMSC(lambda theta: 0 * theta[SLOPE], VALID))
    regressors = np.c_[CONTROLS, X]
    z = np.c_[Z[:, :2] - regressors @ np.linalg.lstsq(regressors, Z[:, :2])[0], Z[:, 2:]]
    with pytest.raises(gj.EstimationError, match=r"valid moments alone.*under-identified"):
        gj.select(gj.LinearIV(Y, X, z, CONTROLS), gj.FMSC(SLOPE, VALID))


def test_ols_is_chosen_when_the_hausman_statistic_is_below_two():
    choices = []
    for seed in range(12):
        y, x, z, controls = sample(0, n=150, seed=seed)
        model = gj.LinearIV(y, x, z, controls)
        iv, regressors = gj.fit(model, cov="homoskedastic"), np.c_[controls, x]
        ols = np.linalg.lstsq(regressors, y)[0]
        ols_variance = np.mean((y - regressors @ iv.params) ** 2) * np.linalg.inv(regressors.T @ regressors)
        gap = iv.std_errors[SLOPE] ** 2 - ols_variance[2, 2]
        hausman = (ols[2] - iv.params[SLOPE]) ** 2 / gap
        choice = gj.ols_or_2sls(model, cov="homoskedastic")
        scores = choice.ranking.set_index("estimator")["score"]
        assert scores["OLS"] - scores["2SLS"] == pytest.approx(150 * gap * (hausman - 2))
        np.testing.assert_allclose(choice.fit.params, ols if hausman < 2 else iv.params)
        choices.append(SLOPE in choice.selected)
    assert 0 < sum(choices) < 12


def test_ols_or_2sls_needs_one_target():
    with pytest.raises(gj.InputError, match="depends on the target"):
        gj.ols_or_2sls(gj.LinearIV(Y, np.c_[X, CONTROLS[:, 1]], Z))
