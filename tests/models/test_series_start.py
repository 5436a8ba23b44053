"""A pandas Series as a nonlinear model's start."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from tests.models.samples import panel

FRAME = panel()
START = pd.Series({"x2": 0.5, "x1": 2.0})


def unpacked(theta, data):
    second, first = theta
    return data.y - first * data.x1 - second * data.x2


def by_keywords(data, *, x1, x2):
    return data.y - x1 * data.x1 - x2 * data.x2


SPELLINGS = [
    unpacked,
    lambda theta, data: data.y - theta["x1"] * data.x1 - theta.x2 * data.x2,
    lambda theta, data: data.y - theta[1] * data.x1 - theta[-2] * data.x2,
    lambda theta, data: data.y - data[["x2", "x1"]] @ theta,
    lambda theta, data: data.y - jnp.dot(data[["x2", "x1"]], theta),
    lambda theta, data: data.y - (data[["x2", "x1"]] * theta).sum(1),
    lambda theta, data: data.y - data[["x2", "x1"]] @ jnp.log(jnp.exp(theta)),
    lambda theta, data: data.y - data[["x2", "x1"]] @ jnp.asarray(theta),
    lambda theta, data: data.y - data[["x1", "x2"]] @ theta[::-1],
    lambda theta, data: data.y - data[["x1", "x2"]] @ theta[["x1", "x2"]],
    # As written for a dict.
    lambda theta, data: data.y - sum(theta[name] * data[name] for name in theta),
    lambda theta, data: data.y - sum(value * data[name] for name, value in theta.items()),
    lambda theta, data: data.y - data[["x2", "x1"]] @ jnp.stack(list(theta.values())),
    lambda theta, data: data.y - theta.get("x1") * data.x1 - theta.get("x2") * data.x2,
    lambda theta, data: by_keywords(data, **theta),
]


@pytest.mark.parametrize("residuals", SPELLINGS)
def test_every_spelling_gives_the_same_residuals(residuals):
    model = gj.NonlinearIV(residuals, FRAME, ["z1", "z2", "z3"], START)
    assert model.param_names == ("x2", "x1")
    np.testing.assert_allclose(
        model._residuals(START.to_numpy())[:, 0], FRAME["y"] - FRAME[START.index] @ START
    )


def test_a_default_index_does_not_unpack_to_its_labels():
    model = gj.NonlinearIV(unpacked, FRAME, ["z1", "z2", "z3"], pd.Series([0.5, 2.0]))
    np.testing.assert_allclose(
        model._residuals(START.to_numpy())[:, 0], FRAME["y"] - FRAME[START.index] @ START
    )


@pytest.mark.slow
def test_a_linear_fits_params_start_a_nonlinear_one():
    linear = gj.fit(gj.LinearIV.from_formula("y ~ 0 + [x2 + x1 ~ z1 + z2 + z3]", FRAME))
    fit = gj.fit(gj.NonlinearIV(SPELLINGS[3], FRAME, ["z1", "z2", "z3"], linear.params, starts=[START[::-1]]))
    pd.testing.assert_series_equal(fit.params, linear.params, rtol=1e-7)
    expected = linear.delta_method(lambda theta: theta["x1"] + theta["x2"]).to_numpy()
    for total in (jnp.sum, sum, lambda theta: sum(theta[name] for name in theta)):
        np.testing.assert_allclose(fit.delta_method(total), expected, rtol=1e-5)
    np.testing.assert_allclose(fit.delta_method(lambda theta: theta)["estimate"][["x2", "x1"]], fit.params)


@pytest.mark.parametrize(
    ("start", "residuals", "message"),
    [
        (START, lambda theta, data: data.y - theta[2], "no entry 2, since start has 2"),
        (START, lambda theta, data: data.y - theta["x3"], "KeyError: 'x3'"),
        (START, lambda theta, data: data.y - theta[0] * data.x3, "Unknown column 'x3'"),
        (pd.Series([1.0, 2.0], ["a", "a"]), unpacked, "start names 'a' twice"),
    ],
)
def test_mistakes_are_named(start, residuals, message):
    with pytest.raises(gj.InputError, match=message):
        gj.NonlinearIV(residuals, FRAME, ["z1", "z2", "z3"], start)
