"""Data stored in single precision are collinear where the same data in double precision are."""

import numpy as np
import pandas as pd
import pytest

import gmmjax as gj

STORAGE = {
    "double": lambda data: data,
    "single": lambda data: data.astype("float32"),
    "widened": lambda data: data.astype("float32").astype(float),
    "15 digits": lambda data: data.astype("float32").map(lambda value: float(f"{value:.15g}")),
    "exported": lambda data: data.astype("float32").map(lambda value: float(f"{value:.8g}")),
}
stored = pytest.mark.parametrize("store", STORAGE.values(), ids=STORAGE)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(200, 5)), columns=["y", "x", "z", "a", "b"])
    frame[["a", "b"]] += 3000
    frame["x"] += frame["z"] + frame["a"]
    return frame.eval("""
        gap = a - b
        product = a * b
        id = index // 10
        period = index % 10
        age = 50 + id / 3 + period / 7
        date = 1990 + index / 12
        weight = 1 + index % 3
    """)


@stored
def test_income_per_head_beside_income_and_population(shared_data, store):
    data = shared_data("cigarettes.csv").select_dtypes("number")
    data = data.assign(linc=np.log(data["income"]), lpop=np.log(data["population"]))
    formula = "lpacks ~ linc + lpop + y1995 + [lrprice ~ salestax + cigtax + lrincome]"
    fit = gj.fit(gj.LinearIV.from_formula(formula, store(data)))
    assert fit.moments == ("salestax", "cigtax")
    assert fit.j_stat.stat == pytest.approx(0.497, abs=5e-4)


@stored
@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a + b + gap + [x ~ z]", {}, "'gap' is a linear combination of 'a' and 'b'"),
        ("y ~ a + b + [gap ~ z]", {"weights": "weight"}, "'gap' is a linear combination of 'a' and 'b'"),
    ],
)
def test_collinear_columns_are_refused(data, store, formula, options, message):
    with pytest.raises(gj.InputError, match=message):
        gj.fit(gj.LinearIV.from_formula(formula, store(data), **options))


@stored
@pytest.mark.parametrize(
    ("formula", "options", "name"),
    [
        ("y ~ a + b + [x ~ z + gap]", {"absorb": "id"}, "gap"),
        ("y ~ log(a) + log(b) + [x ~ z + log(product)]", {}, "log(product)"),
        ("y ~ [x ~ z + age]", {"absorb": ["id", "period"]}, "age"),
        ("y ~ [x ~ a + z + b + gap]", {}, "gap"),
        ("y ~ scale(a) + center(b) + [x ~ z + gap]", {}, "gap"),
        ("y ~ I(a - 3000):z + I(b - 3000):z + [x ~ z + gap:z]", {}, "gap:z"),
        ("y ~ diff(a) + diff(b) + [x ~ z + diff(gap)]", {"unit": "id", "time": "period"}, "diff(gap)"),
        ("y ~ diff(log(a)) + diff(log(b)) + [x ~ z + diff(log(product))]", {}, "diff(log(product))"),
    ],
)
def test_redundant_instruments_are_left_out(data, store, formula, options, name):
    fit = gj.fit(gj.LinearIV.from_formula(formula, store(data), **options))
    assert name not in fit.moments
    assert any(note.endswith(f"span: {name!r}.") for note in fit.notes)


def test_a_search_finds_the_same_sets_singular(data):
    double, single = (
        gj.fit_sets(gj.LinearIV.from_formula("y ~ [x ~ a + z + b + gap]", STORAGE[name](data))).to_frame()
        for name in ("double", "single")
    )
    assert single["status"].tolist() == double["status"].tolist()
    assert sorted(single["status"].value_counts()[lambda counts: counts > 0]) == [2, 13]


@stored
@pytest.mark.parametrize("controls", ["a + b + product", "date + I(date**2) + I(date**3)"])
def test_columns_that_are_only_close_are_left_as_they_are(data, store, controls):
    frame = store(data.assign(product=data["gap"] + 0.02 * np.cos(data.index)))
    model = gj.LinearIV.from_formula(f"y ~ {controls} + [x ~ z]", frame)
    last = frame["product"] if "product" in controls else frame["date"].astype(float) ** 3
    np.testing.assert_allclose(model.exog[:, -1], last, rtol=1e-14)


@pytest.mark.parametrize(
    "term",
    [
        "diff(a)",
        "I(a > 3000)",
        "a.rank()",
        "I(date == 1990.25)",
        "I(z - z.groupby(age).transform('max') + b)",
    ],
)
def test_an_expression_that_only_jumps_or_shrinks_is_kept(data, term):
    double, single = (
        gj.LinearIV.from_formula(f"y ~ [x ~ z + {term}]", STORAGE[name](data))
        for name in ("double", "single")
    )
    assert single.moment_names == double.moment_names
    assert len(single.moment_names) == 2
