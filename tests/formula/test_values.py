"""Values keep their meaning in a formula, whatever their storage."""

import pickle

import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.models.formula import encoding
from gmmjax.models.formula.factors import Scope
from gmmjax.models.formula.iv_formula import IVFormula
from tests.models.samples import panel

CARD = gj.load_data("card")
FRAME = panel().assign(
    g=lambda frame: frame["z1"].mask(frame.index % 7 == 3),
    a=lambda frame: frame["z2"] > 1,
    b=lambda frame: frame["z3"] > 1,
    day=pd.Series(pd.date_range("2020-01-01", periods=240)).mask(np.arange(240) % 7 == 3),
    word=lambda frame: pd.Series(["ab", "ba", "bb"] * 80).mask(frame.index % 7 == 3, " "),
)
G, W, A, B = FRAME["g"], FRAME["w"], 1.0 * FRAME["a"], 1.0 * FRAME["b"]
GAP = 0 * G
FUNCTIONS = {
    "above": lambda x: (x > 1).astype(float),
    "add": lambda a, b: a + b,
    "both": lambda a, b: a & b,
    "before": lambda x: x.shift(1),
    "filled": lambda x: x.fillna(2),
    "table": np.array([3.0, 1, 4, 1, 5, 9]),
    "outside": FRAME,
    "pd": pd,
}


def values(text, frame=FRAME):
    return encoding.columns_of(text, Scope(frame, FUNCTIONS))[0].values.squeeze()


def standardized(x):
    return (x - x.mean()) / x.std()


@pytest.mark.parametrize("dtype", [bool, "boolean", "bool[pyarrow]", object, "int8", "UInt8", "float32"])
def test_truth_values_add_as_numbers(dtype):
    frame = CARD.astype({"nearc2": bool, "nearc4": bool}).astype({"nearc2": dtype, "nearc4": dtype})
    model = gj.LinearIV.from_formula("lwage ~ exper + [educ ~ I(nearc2 + nearc4)]", frame)
    assert gj.fit(model, estimator="2sls").params["educ"] == pytest.approx(0.29804275, abs=1e-8)
    np.testing.assert_array_equal(values("I(nearc2 & ~nearc4)", frame), CARD.eval("nearc2 > nearc4"))


def test_a_missing_value_does_not_become_a_category():
    model = gj.LinearIV.from_formula("lwage ~ exper + [educ ~ C(np.digitize(fatheduc, [12.5]))]", CARD)
    assert model.nobs == 2320
    assert gj.fit(model, estimator="2sls").params["educ"] == pytest.approx(0.09320347, abs=1e-8)


EXPRESSIONS = {
    "I((g > 1) + (w > 1))": GAP + (G > 1) + (W > 1),
    "I(a - b)": A - B,
    "I(-a)": -A,
    "np.add(a, b)": A + B,
    "a.add(b)": A + B,
    "add(a, b)": A + B,
    "both(a, g > 1)": GAP + A * (G > 1),
    "np.log(1 + a)": np.log(1 + A),
    "I(firm**13)": FRAME["firm"] ** 13.0,
    "I(firm.astype(int) * 10**18)": FRAME["firm"] * 1e18,
    "np.power(firm, 13)": FRAME["firm"] ** 13.0,
    "I((1 + firm)**-1)": 1 / (1 + FRAME["firm"]),
    "exp10(w)": 10**W,
    "table[year]": FUNCTIONS["table"][FRAME["year"]],
    "np.take(table, year)": FUNCTIONS["table"][FRAME["year"]],
    "I(g**0)": GAP + 1,
    "I(~(g > 1) | a)": GAP + ((G <= 1) | FRAME["a"]),
    "g.astype(int)": np.trunc(G),
    "g.astype(bool)": GAP + 1,
    "above(g)": GAP + (G > 1),
    "g.apply(lambda v: 1 if v > 1 else 0)": GAP + (G > 1),
    "np.searchsorted([1], g)": GAP + (G > 1),
    "np.isin(np.sign(g), [1])": GAP + (G > 0),
    "np.greater(g, 1)": GAP + (G > 1),
    "np.argmax([g, w], axis=0)": GAP + (W > G),
    "np.select([g > 1, w > 1], [1, 2], 0)": GAP + np.select([G > 1, W > 1], [1, 2], 0),
    "np.nanmean(np.c_[g, w], axis=1)": np.nanmean([G, W], axis=0),
    "np.nanmax(np.column_stack([g, w]), axis=1)": np.fmax(G, W),
    "np.nansum(np.stack([g > 1, a], axis=1), axis=1)": A + (G > 1),
    "I(pd.concat([g, w], axis=1).mean(axis=1))": np.nanmean([G, W], axis=0),
    "np.argmax(np.c_[g, w], axis=1)": GAP + (W > G),
    "I((np.column_stack([g, w]) > 1).sum(axis=1))": GAP + (G > 1) + (W > 1),
    "g.where(g > 1, 0)": GAP + G.where(G > 1, 0),
    "I(pd.cut(g, [-9, 1, 9]).cat.codes)": GAP + (G > 1),
    "word.str.startswith('a')": GAP + (FRAME["word"] == "ab"),
    "I(day.dt.is_month_end)": GAP + FRAME["day"].dt.is_month_end,
    "I(day > '2020-03-01')": GAP + (FRAME["day"] > "2020-03-01"),
    "np.where(g.isna(), 0, g)": G.fillna(0),
    "np.where(a, g, w)": G.where(FRAME["a"], W),
    "np.nan_to_num(g)": G.fillna(0),
    "filled(g)": G.fillna(2),
    "g.add(w, fill_value=0)": G.fillna(0) + W,
    "np.fmax(g, w)": np.fmax(G, W),
    "I(outside['w'] + outside.w)": 2 * W,
    "I(w - np.median(g))": W - G.median(),
    "I(w - (g > 1).mean())": W - (G.dropna() > 1).mean(),
    "I((outside[['g', 'w']] > 1).sum(axis=1))": GAP + (G > 1) + (W > 1),
    "g.rank()": G.rank(),
    "I(g.groupby(firm).transform('mean'))": G.groupby(FRAME["firm"]).transform("mean"),
    "g.shift(1)": G.shift(1),
    "g.diff()": G.diff(),
    "before(g)": G.shift(1),
    "scale(lag(w))": standardized(W.shift(1)),
    "lag(scale(g))": standardized(G).shift(1),
    "center(lag(g, 2))": G.shift(2) - G.shift(2).mean(),
    "center(np.log(w))": np.log(W.where(W > 0)) - np.log(W.where(W > 0)).mean(),
    "lag(g > 1)": (GAP + (G > 1)).shift(1),
    "diff(lag(a), k=2)": A.shift(1).diff(2),
    "lag(g, offset=-1)": G.shift(-1),
    "I(poly(lag(g), 2)[:, 0])": standardized(G.shift(1)) / np.sqrt(G.shift(1).count() - 1),
}


@pytest.mark.parametrize("text", EXPRESSIONS)
def test_an_expression_gives_the_column_built_by_hand(text):
    np.testing.assert_allclose(values(text), EXPRESSIONS[text], rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("outer", ["poly({}, 2)", "bs({}, df=4)", "cr({}, df=3)", "C(np.round({}))"])
def test_a_transform_of_a_lag_is_that_of_the_lagged_column(outer):
    np.testing.assert_array_equal(
        values(outer.format("lag(g)")), values(outer.format("h"), FRAME.assign(h=G.shift(1)))
    )
    np.testing.assert_array_equal(values(f"lag({outer.format('g')})")[1:], values(outer.format("g"))[:-1])


def test_a_function_that_hides_a_gap_gets_a_note():
    above = FUNCTIONS["above"]  # noqa: F841
    assert "x.fillna(0)" in gj.LinearIV.from_formula("y ~ [x1 ~ above(g)]", FRAME).notes[1]


@pytest.mark.parametrize("dtype", ["Int64", "UInt64", "int64[pyarrow]", object])
@pytest.mark.parametrize(
    "term", ["C(id)", "C(id % 10)", "C(10**17 + trade + 0 * id)", "C(id.astype(str))", "C(np.abs(id))"]
)
def test_long_identifiers_never_pass_through_floats(dtype, term):
    frame = FRAME.assign(id=(10**17 + FRAME["trade"]).astype("Int64").mask(G.isna()).astype(dtype))
    np.testing.assert_array_equal(values(term, frame), GAP.to_numpy()[:, None] + np.eye(4)[FRAME["trade"]])


@pytest.mark.parametrize("test", ["I(x == 0.1)", "I(x <= 0.1)", "x.isin([0.1])", "x.between(0, 0.1)"])
def test_a_constant_meets_single_precision_as_it_would_be_stored(test):
    np.testing.assert_array_equal(values(test, pd.DataFrame({"x": np.float32([0.1, 0.2])})), [1, 0])


def test_rows_are_encoded_in_pieces_to_the_same_columns(monkeypatch):
    frame, text = CARD.sort_values("age"), "C(age, Sum):black + bs(exper, df=4)"
    whole = values(text, frame)
    monkeypatch.setattr(encoding, "_CELLS_AT_ONCE", 1)
    np.testing.assert_array_equal(values(text, frame), whole)


def test_new_data_get_the_levels_means_and_knots_of_the_model():
    text = "y ~ C(year)*scale(w) + bs(z2, df=4) + I(z3 - z3.mean()) + [pd.to_numeric(x1) ~ z1]"
    design = IVFormula(text, Scope(FRAME, FUNCTIONS)).design(np.ones(240, bool), [])
    regressors = pickle.loads(pickle.dumps(design.regressors))
    new = FRAME[:3].drop(columns=["y", "z1"])
    expected = np.c_[design.blocks[3].values, design.blocks[1].values][:3]
    np.testing.assert_allclose(regressors(new).values, expected)
    with pytest.raises(gj.InputError, match="the level 77"):
        regressors(new.assign(year=77))
