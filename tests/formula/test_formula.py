import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from tests.models.samples import panel

FRAME = panel().assign(kind=lambda frame: np.array(["a", "b", "c", "d"])[frame["trade"]])
build = gj.LinearIV.from_formula


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("lwage ~ 1 + [educ ~ fatheduc]", 0.0591734800),
        ("np.log(wage) ~ exper + I(exper**2) + [np.log(educ) ~ motheduc + fatheduc]", 0.7858045994),
    ],
)
def test_known_values(formula, expected):
    model = build(formula, gj.load_data("mroz").query("inlf == 1"))
    assert gj.fit(model, estimator="2sls").params.iloc[-1] == pytest.approx(expected, abs=1e-9)


def test_categorical_instruments_with_a_variable_and_a_column_named_c():
    C = gj.load_data("card").eval("g = nearc2 + 2 * nearc4").eval("C = exper")
    model = build("lwage ~ C + I(C**2) + black + south + [educ ~ C(g)]", C)
    assert model.moment_names == ("C(g)[T.1]", "C(g)[T.2]", "C(g)[T.3]")
    fit = gj.fit(model, "C(g)", cov="homoskedastic")
    assert (fit.params["educ"], fit.j_stat.stat) == pytest.approx((0.2050382511, 7.381417))


@pytest.mark.parametrize(
    ("formula", "options", "controls", "n_moments"),
    [
        ("y ~ [x1 ~ kind]", {}, ("Intercept",), 3),
        ("y ~ 0 + [x1 ~ kind]", {}, (), 4),
        ("y ~ [x1 ~ kind] + w - 1", {}, ("w",), 4),
        ("y ~ w:z2 + z2 + 1 + [x1 ~ z1:kind]", {}, ("Intercept", "w:z2", "z2"), 4),
        ("y ~ 0 + [x1 ~ kind]", {"absorb": "year"}, (), 3),
        ("y ~ [x1 ~ kind:C(year)]", {"absorb": "year"}, (), 18),
        ("y ~ [kind ~ z1 + poly(z2, 2)]", {}, ("Intercept",), 3),
    ],
)
def test_a_level_is_left_out_only_when_needed(formula, options, controls, n_moments):
    model = build(formula, FRAME, **options)
    assert model.param_names[: model.exog.shape[1]] == controls
    assert np.linalg.matrix_rank(np.c_[model.exog, model.instruments]) == len(controls) + n_moments
    assert len(model.moment_names) == n_moments


def test_terms_keep_their_order_and_name_their_columns():
    model = build("y ~ [x1 ~ z2:z1 + kind + z1]", FRAME)
    assert model.moment_names == ("z2:z1", "kind[T.b]", "kind[T.c]", "kind[T.d]", "z1")
    assert model._names.groups == (("term", "z2:z1", (0,)), ("term", "kind", (1, 2, 3)), ("term", "z1", (4,)))


def test_levels_that_no_usable_row_has_make_no_column():
    frame = FRAME.assign(y=FRAME["y"].where(FRAME["kind"] != "a"), kind=FRAME["kind"].astype("category"))
    assert build("y ~ [x1 ~ kind]", frame).moment_names == ("kind[T.c]", "kind[T.d]")
    model = build("y ~ 0 + [x1 ~ kind:C(year)]", FRAME.query("kind != 'b' or year != 2"))
    assert model.notes == ("Left out 1 empty dummy column: 'kind[b]:C(year)[2]'.",)


def test_awkward_names_and_cells_are_never_run():
    code = '1 / 0 + "x'
    frame = FRAME.rename(columns={"z1": "père éduc", "z2": code, "z3": "lambda", "x1": "a ~ [b]"})
    frame["kind"] = frame["kind"].replace("b", "{1 / 0}")
    model = build(f"y ~ [`a ~ [b]` ~ np.exp(`père éduc`) + `{code}` + lambda + kind]", frame)
    np.testing.assert_allclose(model.instruments[:, :3], np.c_[np.exp(FRAME["z1"]), FRAME[["z2", "z3"]]])
    assert model.param_names[-1] == "a ~ [b]"
    assert "kind[T.{1 / 0}]" in model.moment_names


def test_the_callers_functions_and_constants_work_in_expressions_only():
    cut, z9, shuffled = 1.5, FRAME["z1"], FRAME["z1"][::-1]

    def above(values):
        return values > cut

    model = build("y ~ [x1 ~ above(z1) + I(z2 > cut) + I(z9)]", FRAME)
    np.testing.assert_array_equal(model.instruments, np.c_[above(FRAME[["z1", "z2"]]), z9])
    with pytest.raises(gj.InputError, match="Unknown column 'z9'"):
        build("y ~ [x1 ~ z9]", FRAME)
    with pytest.raises(gj.InputError, match="pandas index"):
        build("y ~ [x1 ~ I(shuffled)]", FRAME.loc[shuffled.sort_index().index])


@pytest.mark.parametrize(
    ("term", "dropped"),
    [
        ("I(gappy > 1)", 10),
        ("np.where(gappy > 1, 2, z2)", 10),
        ("gappy.between(0, 1)", 10),
        ("center(gappy)", 10),
        ("C(np.round(gappy))", 10),
        ("I(label == 'a')", 10),
        ("label", 10),
        ("flag", 10),
        ("I(gappy.fillna(0) > 1)", 0),
        ("lag(z1)", 1),
    ],
)
def test_missing_values_pass_through_expressions(term, dropped):
    known = FRAME.index >= 10
    flag = (FRAME["z1"] > 1).astype(object).where(known, None)
    frame = FRAME.assign(gappy=FRAME["z1"].where(known), label=FRAME["kind"].where(known, ""), flag=flag)
    model = build(f"y ~ [x1 ~ {term}]", frame.set_axis(["same"] * len(frame)))
    np.testing.assert_array_equal(model.y, FRAME["y"][dropped:])


def test_a_column_named_1_is_not_the_intercept():
    model = build("`0` ~ [`2` ~ `1` + `3`]", pd.DataFrame(FRAME[["y", "z1", "x1", "z3"]].to_numpy()))
    np.testing.assert_array_equal(model.instruments, FRAME[["z1", "z3"]])


def test_polars_categories_have_the_same_base_level():
    pl = pytest.importorskip("polars")
    frame = pl.from_pandas(FRAME).with_columns(pl.col("kind").cast(pl.Categorical))
    assert build("y ~ [x1 ~ kind]", frame).moment_names == build("y ~ [x1 ~ kind]", FRAME).moment_names


def test_index_levels_and_combinations_can_be_named():
    frame = FRAME.assign(kind=FRAME["kind"].where(FRAME.index > 2)).set_index(["firm", "year"])
    model = build("y ~ [x1 ~ z1 + I(firm**2)]", frame, absorb="kind:year", clusters=["firm"])
    expected = build("y ~ [x1 ~ z1 + I(firm**2)]", FRAME[3:].eval("cell = 10 * trade + year"), absorb="cell")
    np.testing.assert_allclose(model.instruments, expected.instruments)
    assert "40 clusters" in repr(model)


def test_small_integers_do_not_overflow():
    model = build("y ~ [x1 ~ I(firm**2)]", FRAME.astype({"firm": "int8"}))
    assert model.instruments.max() == 39**2


@pytest.mark.parametrize("dtype", [object, "string"])
def test_a_stray_word_is_reported_and_never_makes_dummies(dtype):
    frame = FRAME.astype({"year": dtype}).set_axis(FRAME.index + 2)
    assert build("y ~ [x1 ~ year]", frame).moment_names == ("year",)
    frame.loc[17, "year"] = "three"
    for formula in ("y ~ [x1 ~ year]", "y ~ np.sqrt(year) + [x1 ~ z1]", "year ~ [x1 ~ z1]"):
        with pytest.raises(gj.InputError, match=r"'year'.*'three' in row 17\."):
            build(formula, frame)
    assert len(build("y ~ [x1 ~ C(year)]", frame).moment_names) == 6


def test_names_with_spaces_need_no_backticks():
    names = {"z1": "father's years", "z2": "wage (in $)", "z3": "z1 + z2", "w": "father's years abroad"}
    frame = FRAME.assign(**{new: FRAME[old] for old, new in names.items()})
    model = build("y ~ I(father's years abroad**2) + [x1 ~ father's years + wage (in $) + z1 + z2]", frame)
    assert model.moment_names == ("father's years", "wage (in $)", "z1", "z2")
    np.testing.assert_array_equal(model.exog[:, 1], FRAME["w"] ** 2)


def test_a_power_of_a_sum_still_makes_interactions():
    assert build("y ~ [x1 ~ (z1 + z2)**2]", FRAME).moment_names == ("z1", "z1:z2", "z2")


def test_decimal_commas_do_not_make_dummies():
    frame = FRAME.assign(z1=FRAME["z1"].round(1).astype(str).str.replace(".", ","))
    with pytest.raises(gj.InputError, match="'z1' should hold numbers"):
        build("y ~ [x1 ~ z1]", frame)


def test_too_many_dummies_are_refused():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(6000, 3)), columns=["y", "x", "z"])
    with pytest.raises(gj.InputError, match=r"6,000 of them from 'C\(z\)'. The limit is 5,000.*absorb="):
        build("y ~ C(z) + [x ~ z]", frame)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ [x1 ~ kinds]", "Unknown column 'kinds'. Did you mean 'kind'"),
        ("y ~ [x1 ~ np.log(Size)]", "Did you mean 'size'"),
        ("y ~ [x1 ~ lg(size)]", "Unknown function 'lg'. Did you mean 'log'"),
        ("y ~ [x1 ~ np.log(kind)]", "Cannot evaluate 'np.log"),
        ("y ~ [x1 ~ np.log(year)]", r"'np.log\(year\)' is infinite"),
        ("y ~ w + w^2 + [x1 ~ z1]", r"I\(w\*\*2\)"),
        ("y ~ [x1 ~ z1 + np.log(size + 1) ** 3]", r"I\(np.log\(size \+ 1\)\*\*3\)"),
        ("y ~ I(w^2) + [x1 ~ z1]", r"with \*\* in place of"),
        ("y ~ [x1 ~ ln(size)]", r"Write log\("),
        ("y ~ x1", "marks no endogenous regressor"),
        ("y ~ (x1 = z1)", "marks no endogenous regressor"),
        ("y ~ [x1 ~ z1", "do not pair up"),
        ("y ~ [x1 ~ z1] + [x2 ~ z2]", "several brackets"),
        ("y ~ [x1 ~ z1] * w", "on its own"),
        ("y ~ my w + [x1 ~ z1]", "backticks"),
        ("[x1 ~ z1]", "Cannot read"),
        ("y + w ~ [x1 ~ z1]", "one dependent variable"),
        ("kind ~ [x1 ~ z1]", "one column of numbers"),
        ("y ~ w + [x1 ~ z1 + w]", "'w' is both an instrument and a control"),
        ("y ~ x1 + [x1 ~ z1]", "'x1' is both an endogenous regressor and a control"),
        ("y ~ [x1 + x2 ~ z1]", "1 instrument for 2 endogenous regressors"),
        ("y ~ [x1 ~ z1 + C(w > 99)]", "adds no column"),
        ("y ~ [x1 ~ C(kind, levels=['a', 'b'])]", "every level"),
    ],
)
def test_bad_formulas_name_their_cause(formula, message):
    with pytest.raises(gj.InputError, match=message):
        build(formula, FRAME)


def test_bad_data_name_their_cause():
    with pytest.raises(gj.InputError, match="2 columns named 'z1'"):
        build("y ~ [x1 ~ z1]", FRAME.rename(columns={"z2": "z1"}))
    with pytest.raises(gj.InputError, match="Did you mean 'firm'"):
        build("y ~ [x1 ~ z1]", FRAME, clusters="firms")
    with pytest.raises(gj.InputError, match="read_data"):
        build("y ~ [x1 ~ z1]", "card.csv")
    with pytest.raises(gj.InputError, match="'__other'"):
        build("y ~ [x1 ~ kind]", FRAME.replace({"kind": {"d": "__other"}}))
