"""A restriction in words tests what its matrix tests, or is refused."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gmmjax as gj
from fuzz import restrictions
from gmmjax.inference.restrictions import read_restrictions


@pytest.fixture(scope="module")
def fit():
    formula = "lwage ~ exper + expersq + black + south + [educ ~ nearc4]"
    return gj.fit(gj.LinearIV.from_formula(formula, gj.load_data("card")), estimator="2sls")


@pytest.mark.parametrize(
    ("text", "stat", "df"),
    [
        ("black = south = 0", 13.19911, 2),
        ("0 == black == south", 13.19911, 2),
        ("(black = 0), (south = 0)", 13.19911, 2),
        ("south = -0.1", 0.19193, 1),
        ("south = \u22121e-1", 0.19193, 1),
        ("-2 * south = 10^-1 * 2", 0.19193, 1),
    ],
)
def test_known_values(fit, text, stat, df):
    test = fit.wald_test(text)
    assert (test.stat, test.df) == (pytest.approx(stat, abs=1e-5), df)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("black >= 0",), "inequality"),
        (("black south",), "missing or out of place"),
        (("2 black = 1",), "missing or out of place"),
        (("2black = 1",), "needs its"),
        (("black = 0,5",), "decimal point"),
        (("black / south = 1",), "delta_method"),
        (("black^2 = 1",), "delta_method"),
        (("log(black) = 0",), "Unknown parameter 'log"),
        (("black = 0 # south",), "'#' has no meaning"),
        (("black = 1 / 0",), "divides by 0"),
        (("black = 0 = 0",), "restricts no parameter"),
        (("",), "Cannot read"),
        (("black = 1", 2), "its own value"),
        (({"black": "x"},), "must hold numbers"),
        ((["black", 0],), "all text"),
    ],
)
def test_a_refusal_names_its_cause(fit, arguments, message):
    with pytest.raises(gj.InputError, match=message):
        fit.wald_test(*arguments)


def test_a_name_that_reads_as_arithmetic_needs_backticks():
    names = ["a", "b", "a-b", "c-1"]
    matrix, _ = read_restrictions("a-b = 0, `a-b` = 0", None, names)
    np.testing.assert_array_equal(matrix, [[1, -1, 0, 0], [0, 0, 1, 0]])
    with pytest.raises(gj.InputError, match="`c-1`, in backticks"):
        read_restrictions("c-1 = 0", None, names)


def test_a_long_sum():
    names = [f"z{j}" for j in range(400)]
    assert read_restrictions(" + ".join(names) + " = 1", None, names)[0].tolist() == [[1] * 400]


@settings(max_examples=300, deadline=None)
@given(st.integers(0, 2**32), st.sampled_from([restrictions.well_formed, restrictions.damaged]))
def test_a_random_restriction_gives_what_its_matrix_gives(seed, check):
    assert check(np.random.default_rng(seed)) in ("right", "refused", "a name")


@pytest.mark.parametrize(
    ("term", "places"), [("C(g)", [1, 2]), ("C(g):x", [3, 4]), ("poly(x,2)", [5, 6]), ("x", [0])]
)
def test_a_term_stands_for_all_its_columns(term, places):
    names = [
        "x",
        "C(g)[T.1]",
        "C(g)[T.2]",
        "C(g)[T.1]:x",
        "C(g)[T.2]:x",
        "poly(x, 2)[1]",
        "poly(x, 2)[2]",
        "x[0]",
    ]
    matrix, value = read_restrictions(term, None, names)
    np.testing.assert_array_equal(matrix, np.eye(8)[places])
    assert not value.any()
