"""Building a linear model from arrays and frames."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.choices.method import Method
from tests.models.samples import FORMULA, assert_same_fit, panel

FRAME = panel().assign(one=1.0)
ROLES = {"y": "y", "endog": ["x1", "x2"], "instruments": ["z1", "z2", "z3", "z4"], "exog": ["one", "w"]}


def parts(frame=FRAME):
    return {role: frame[names] for role, names in ROLES.items()}


def build(frame=FRAME, **changes):
    return gj.LinearIV(**parts(frame) | changes)


def test_every_container_gives_the_same_columns():
    pl = pytest.importorskip("polars")
    expected = build()
    assert expected.param_names == ("one", "w", "x1", "x2")
    polars = gj.LinearIV(**parts(pl.from_pandas(FRAME)))
    assert (polars.param_names, polars.moment_names) == (expected.param_names, expected.moment_names)
    with jax.enable_x64(True):
        models = [
            gj.LinearIV(**{role: convert(part.to_numpy()) for role, part in parts().items()})
            for convert in (np.asarray, jnp.asarray, np.ndarray.tolist, np.ma.asarray)
        ]
    assert models[0].param_names == ("w1", "w2", "x1", "x2")
    others = [gj.LinearIV.from_formula(FORMULA, data) for data in (pl.from_pandas(FRAME).lazy(), dict(FRAME))]
    for model in [polars, build(FRAME.convert_dtypes()), build(FRAME.astype(object)), *models, *others]:
        for role in ROLES:
            assert type(getattr(model, role)) is np.ndarray
            np.testing.assert_array_equal(getattr(model, role), FRAME[ROLES[role]])


def test_the_model_owns_its_data():
    y, z = FRAME["y"].to_numpy(copy=True), FRAME[ROLES["instruments"]].to_numpy(copy=True)
    model = build(y=y, instruments=z, weights=FRAME["size"])
    np.testing.assert_array_equal(y, FRAME["y"])
    before = gj.fit(model)
    y[:], z[:] = 0, 0
    assert_same_fit(before, gj.fit(model))
    assert_same_fit(before, gj.fit(pickle.loads(pickle.dumps(model))))
    with pytest.raises(ValueError, match="read-only"):
        model.y[0] = 1
    with pytest.raises(AttributeError):
        model.y = y


def test_missing_values_drop_a_row_for_every_set():
    card = gj.load_data("card")
    formula = "lwage ~ exper + expersq + black + south + [educ ~ nearc4 + fatheduc]"
    model = gj.LinearIV.from_formula(formula, card)
    assert model.nobs == 2320
    assert model.notes == ("Dropped 690 of 3,010 rows with missing values (fatheduc: 690).",)
    assert gj.fit(model, estimator="2sls").params["educ"] == pytest.approx(0.1113731091, abs=1e-10)
    assert gj.fit(model, "nearc4").params["educ"] == pytest.approx(0.2170519898, abs=1e-10)


def test_missing_options_and_masked_cells_drop_rows_too():
    rows = FRAME.index
    model = build(
        y=np.ma.masked_array(FRAME["y"], rows == 0),
        weights=FRAME["size"].where(rows != 1).where(rows != 2, 0),
        clusters=FRAME["firm"].astype(str).where(rows != 3, " "),
        time=pd.Series(rows, dtype="Int64").where(rows != 4),
    )
    rest = FRAME[5:]
    assert_same_fit(
        gj.fit(model, cov="cluster"),
        gj.fit(build(rest, weights=rest["size"], clusters=rest["firm"]), cov="cluster"),
    )
    assert model.notes[0].startswith("Dropped 4 of 240 rows")
    assert model.notes[1] == "Dropped 1 row with a weight of 0."


def test_an_intercept_may_be_a_candidate_moment():
    model = gj.LinearIV(FRAME["y"], np.c_[FRAME["one"], FRAME["x1"]], FRAME[["one", "z1", "z3"]])
    usual = gj.LinearIV.from_formula("y ~ [x1 ~ z1 + z3]", FRAME)
    np.testing.assert_allclose(gj.fit(model).params, gj.fit(usual).params)


def test_badly_scaled_controls_are_not_called_collinear():
    year = FRAME["year"] + 2000.0
    raw = build(exog=np.c_[FRAME["one"], year, year**2])
    centred = build(exog=np.c_[FRAME["one"], FRAME["year"], FRAME["year"] ** 2])
    assert_same_fit(gj.fit(raw), gj.fit(centred), ["x1", "x2"], rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": FRAME["y"].to_numpy()[1:]}, "y has 239, endog has 240"),
        ({"clusters": np.arange(7)}, "clusters has 7"),
        ({"y": FRAME["y"][::-1]}, "y and endog have different pandas indexes"),
        ({"weights": FRAME["size"][::-1]}, "y and weights have different pandas indexes"),
        ({"y": FRAME[["y", "size"]]}, "y must be one column"),
        ({"y": "y"}, "not names"),
        ({"instruments": None}, "instruments is None"),
        ({"instruments": np.ones((240, 2, 2))}, "instruments must have shape"),
        ({"instruments": [[1, 2], [3]]}, "rectangular"),
        ({"endog": FRAME[[]]}, "no endogenous regressor"),
        ({"instruments": FRAME["z1"]}, "1 instrument for 2 endogenous regressors"),
        ({"instruments": FRAME[["z1", "z2", "w"]]}, "Duplicate name: 'w'"),
        ({"frame": FRAME[:4]}, "4 rows for 2 instruments, 2 controls"),
        ({"frame": FRAME[:0]}, "0 rows"),
        ({"frame": FRAME.assign(z2=FRAME["z2"].where(FRAME.index != 9, np.inf))}, "'z2' is infinite.*row 9"),
        ({"frame": FRAME.assign(z2=np.nan)}, r"z2: 240\), so none is left"),
        ({"frame": FRAME.assign(z2=FRAME["z2"] * 1e200)}, "'z2'.*Rescale"),
        ({"frame": FRAME.assign(z2=FRAME["z2"] * 1j)}, "'z2' holds complex128"),
        ({"frame": FRAME.assign(z2=pd.Timestamp("2020-01-01"))}, "'z2' holds datetime"),
        ({"frame": FRAME.assign(z2=3.0), "exog": None}, "instrument 'z2' is constant"),
        ({"frame": FRAME.assign(x2=3.0)}, "regressor 'x2' is constant"),
        ({"frame": FRAME.assign(w=0.0)}, "control 'w' is constant at 0"),
        ({"frame": FRAME.assign(w=2.0)}, "'w' is a linear combination of 'one'"),
        (
            {"frame": FRAME.assign(z2=3 * FRAME["w"] + 1, z3=0.0, z4=3.0)},
            "after leaving out 3 instruments that the controls span: 'z2', 'z3' and 'z4'",
        ),
        (
            {"frame": FRAME.assign(x2=FRAME["x1"] - FRAME["w"])},
            "'x2' is a linear combination of 'w' and 'x1'",
        ),
        ({"weights": FRAME["w"]}, "not negative"),
        ({"weights": np.zeros(240)}, "Every weight is 0"),
        ({"weights": "size"}, "A name needs a data frame"),
        ({"clusters": FRAME["one"]}, "same cluster"),
        ({"clusters": FRAME[["firm", "year", "trade"]]}, "or two"),
        ({"clusters": [FRAME["firm"], FRAME["year"], FRAME["year"]]}, "or two"),
        ({"absorb": FRAME["firm"]}, "'one' is collinear with the absorbed effects"),
        ({"absorb": np.arange(240), "exog": None}, "each is alone in a level"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(gj.InputError, match=message):
        build(**changes)


def test_a_traced_model_has_the_same_statistics():
    method = Method.of(gj.TwoSLS(small_sample=True), "cluster")
    y, x, z, size, firm = (
        FRAME[c].to_numpy() for c in ("y", ROLES["endog"], ROLES["instruments"], "size", "firm")
    )
    seen = []

    def statistics(y, size, clusters):
        model = gj.LinearIV(
            y, x, z, weights=size, absorb=[FRAME["year"], firm], clusters=clusters, time=np.arange(240)
        )
        seen.append(model)
        problem = model._problem(method)
        return problem.zw, problem.s.tensor

    with jax.enable_x64(True):
        traced = jax.device_get(jax.jit(statistics)(y, size, 1000 * firm - 7))
        jax.eval_shape(lambda y: statistics(y, size, firm), y)
    for ours, expected in zip(traced, statistics(y, size, firm), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-10)
    assert seen[1]._small_sample(method) == seen[2]._small_sample(method)
    with pytest.raises(gj.InputError, match="number of clusters"):
        seen[0]._small_sample(method)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda a: gj.LinearIV(a, a, a[1:]), "instruments has 19"),
        (lambda a: gj.LinearIV(a, a, a, time=a), "time .* cannot be traced"),
        (lambda a: gj.LinearIV(a, a, a, absorb=a), "absorb .* cannot be traced"),
        (lambda a: gj.LinearIV.from_formula("y ~ [x ~ z]", {"y": a}), "from arrays"),
        (lambda a: gj.fit(gj.LinearIV(a, a, a)), "Inside a study"),
    ],
)
def test_what_a_study_cannot_do_is_explained(make, message):
    with pytest.raises(gj.InputError, match=message):
        jax.eval_shape(make, np.arange(20.0, dtype=np.float32))
