"""How the nonlinear models read functions, data and parameters, and what they say about mistakes."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import gmmjax as gj
from gmmjax.engine.covariance.layout import Layout
from tests.nonlinear import INSTRUMENTS, START, exponential, exponential_frame, exponential_model

FRAME = exponential_frame()
SINGLE = jnp.asarray(0.1, jnp.float32)
NUMPY_SINGLE, SINGLES = np.float32(0.1), np.array([0.1, 0.2], np.float32)
OUTSIDE = FRAME["x"].to_numpy()


def refuses(message):
    return pytest.raises(gj.InputError, match=message)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, d: d["y"] - np.exp(t[0]), "jnp.exp for np.exp"),
        (lambda t, d: np.log(d["y"]) - t[0], "jnp.exp for np.exp"),
        (lambda t, d: d["y"] - math.exp(t[0]), "math module"),
        (lambda t, d: d["y"] - t[0] if t[1] > 0 else d["y"], r"Python 'if'.*jnp\.where"),
        (lambda t, d: d["y"][d["x"] > 0] - t[0], r"jnp\.where"),
        (lambda t, d: d["y"].shift() - t[0], "not pandas objects"),
        (lambda t, d: (d["y"] - t[0]).mean(), r"shape \(\).*\(300,\).*do not sum"),
        (lambda t, d: d["y"][:, None] - t[0] * d["x"], r"\(300, 300\).*ravel"),
        (lambda t, d: jnp.stack([d["y"] - t[0], d["x"] - t[1]]), "Transpose"),
        (lambda t, d: d["y"][1:] - t[0] * d["y"][:-1], "lags"),
        (lambda t, d: {"a": d["y"] - t[0], "b": t[1]}, "one column"),
        (lambda t, d: None, "returns nothing"),
        (lambda t, d: d["y"] - t[1] * d["x"] - t[2], "past the end.*start has 2 values"),
        (lambda t, d: d["yy"] - t[0], "Did you mean 'y'"),
        (
            lambda t, d: jnp.log(d["x"] + t[0]) - t[1],
            r"NaN at start in \d+ rows of 300, first in row.*Change start",
        ),
        (lambda t, d: d["y"] - jnp.sqrt(t[1]) - t[0], r"no finite derivative in .*'theta\[1\]'"),
        (lambda t, d: d["y"] - SINGLE * t[0], "float32.*inside the function"),
        (lambda t, d: d["y"] - jax.jit(lambda a: SINGLE * a)(t[0]), "float32"),
        (lambda t, d: d["y"] - NUMPY_SINGLE * t[0], "float32"),
        (lambda t, d: d["y"] - SINGLES @ t, "float32"),
        (lambda t, d: d["y"].astype(jnp.float32) - t[0], "float32"),
    ],
)
def test_a_faulty_function_is_told_what_to_change(function, message):
    with refuses(re.compile(message, re.DOTALL)):
        gj.NonlinearIV(function, FRAME, INSTRUMENTS, [0.0, 0.0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {"level": np.nan, "slope": 0}}, "'level' is nan"),
        ({"start": {"level": "a", "slope": 0}}, "must be a number"),
        ({"start": {}}, "start is empty"),
        ({"start": [0, 0]}, "structure of start"),
        ({"starts": [{"level": 1}]}, r"starts\[0\] must have the structure"),
        ({"starts": START}, "must be a list"),
        ({"bounds": {"slop": (0, 1)}}, "Did you mean 'slope'"),
        ({"bounds": {"slope": (1, 2)}}, "slope = 0, outside its bounds"),
        ({"bounds": {"slope": (0, 0)}}, "To fix a parameter"),
        ({"bounds": {"slope": 1}}, "must be a pair"),
        ({"bounds": [(0, 1)]}, "each of the 2 parameters"),
        ({"instruments": ["const"]}, "1 moment for 2 parameters"),
        ({"instruments": ["const", "z9"]}, "Unknown column 'z9'"),
        ({"instruments": ["const", "z1", "z1"]}, "Duplicate"),
        ({"instruments": np.ones((10, 2))}, "differ in length"),
        ({"instruments": FRAME[INSTRUMENTS][::-1]}, "different pandas indexes"),
        ({"names": ["a", "b"]}, "2 names.*1 column"),
        ({"clusters": "county"}, "Unknown column 'county'"),
        ({"data": FRAME[:4]}, "4 rows for 5 moments"),
        ({"data": FRAME.assign(x=np.inf)}, "'x' is infinite"),
        ({"data": FRAME.assign(x=["oops", *FRAME["x"][1:]])}, "'oops' in row 0"),
        ({"data": "file.csv"}, "read_data"),
        ({"residuals": FRAME}, "must be a function"),
    ],
)
def test_faulty_input_is_named(options, message):
    given = {"residuals": exponential, "data": FRAME, "instruments": INSTRUMENTS, "start": START}
    with refuses(message):
        gj.NonlinearIV(**given | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "liml"}, "linear models only.*'cue'"),
        ({"cov": "cluster"}, "needs clusters"),
        ({"cov": "homoskedastic"}, "write the model as a NonlinearIV"),
        ({"estimator": gj.TwoStep(np.eye(3))}, "3 x 3.*2 moments"),
    ],
)
def test_a_method_that_does_not_apply_is_refused(options, message):
    with refuses(message):
        gj.fit(gj.MomentModel(two_means, FRAME, 0.0), **options)


def two_means(theta, data):
    return data[["x", "z1"]] - theta


@pytest.mark.parametrize(
    "table", [FRAME.assign(note="text", unread=np.nan), pl.from_pandas(FRAME), dict(FRAME)]
)
def test_any_table_will_do_and_unread_columns_do_no_harm(table):
    model, plain = exponential_model(table), exponential_model()
    assert (model.nobs, model.notes) == (300, ())
    assert jax.tree.all(jax.tree.map(np.array_equal, model, plain))


def test_incomplete_rows_are_dropped_once_and_noted():
    frame = FRAME.astype({"group": "Int64"})
    frame.loc[3, "y"], frame.loc[[3, 5], "z2"], frame.loc[9, "group"] = np.nan, np.nan, pd.NA
    model = exponential_model(frame, clusters="group")
    assert model.notes == ("Dropped 3 of 300 rows with missing values (z2: 2, y: 1, group: 1).",)
    complete = exponential_model(frame.dropna(), clusters="group")
    assert all(map(np.array_equal, jax.tree.leaves(model), jax.tree.leaves(complete)))


def test_a_column_from_outside_cannot_lose_rows_or_be_resampled():
    def leaky(theta, data):
        return data["y"] - theta * OUTSIDE

    with refuses("pass every column in data"):
        gj.NonlinearIV(leaky, FRAME.assign(z1=FRAME["z1"].shift()), INSTRUMENTS, 1.0)
    with refuses("resampled rows"):
        gj.NonlinearIV(leaky, FRAME, INSTRUMENTS, 1.0)._resampled(np.arange(300), Layout())


def test_the_model_keeps_its_own_copy_of_the_data():
    data = {"x": FRAME["x"].to_numpy(copy=True), "z1": FRAME["z1"].to_numpy(copy=True)}
    model = gj.MomentModel(two_means, data, 0.0)
    data["x"][:] = 0
    assert all(part.any() for part in model._data)


def test_parameters_keep_the_structure_and_order_of_start():
    @jax.jit
    def residuals(theta, data):
        return data.y - theta["scale"] * theta["by_half"][data["half"]] * jnp.where(~data["low"], data.x, 0)

    frame = FRAME.assign(half=np.arange(300) % 2, low=FRAME["x"] < 0)
    bounds = {"by_half[1]": (0, 5), "by_half": (0, None)}
    model = gj.NonlinearIV(residuals, frame, INSTRUMENTS, {"scale": 1, "by_half": [2, 3]}, bounds=bounds)
    assert model.param_names == ("scale", "by_half[0]", "by_half[1]")
    assert jax.tree.map(np.ndarray.tolist, model._names.apply(dict, np.arange(3.0))) == {
        "scale": 0,
        "by_half": [1, 2],
    }
    np.testing.assert_array_equal(model._bounds, [[-np.inf, 0, 0], [np.inf, np.inf, 5]])


def test_data_may_be_a_tuple_of_arrays_or_hold_constants():
    x, y = FRAME[["const", "x"]], FRAME["y"]
    model = gj.NonlinearIV(lambda t, d: d[0] - d[1] @ t, (y, x), np.asarray(FRAME[INSTRUMENTS]), [0, 0])
    assert (model.nobs, model.moment_names[:2]) == (300, ("z1", "z2"))
    model = gj.MomentModel(lambda t, d: d.y**d.power - t, {"y": list(y), "power": 2.0}, 1.0, names=["square"])
    assert (model.nobs, model.moment_names, model.param_names) == (300, ("square",), ("theta",))


def test_equations_and_instruments_name_groups_of_moments():
    model = gj.NonlinearIV(lambda t, d: {"up": d.y - t, "down": d.x - t}, FRAME, ["const", "z1"], 0.0)
    assert model.moment_names == ("up:const", "up:z1", "down:const", "down:z1")
    assert model._names.positions(["z1"]) == (1, 3)
    assert model._names.positions(["down", "up:z1"]) == (1, 2, 3)
    assert {kind for kind, _, _ in model._names.groups} == {"equation", "instrument"}
