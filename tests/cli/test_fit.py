import json

import pandas as pd
import pytest

import gmmjax as gj

FORMULA = "lwage ~ black + [educ ~ nearc2 + nearc4 + fatheduc]"
MROZ = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"


@pytest.mark.parametrize(
    ("flags", "columns", "options"),
    [
        ("", {}, {}),
        ("--moments nearc4,fatheduc", {}, {"moments": ["nearc4", "fatheduc"]}),
        ("--estimator 2sls --small-sample", {}, {"estimator": gj.TwoSLS(small_sample=True)}),
        ("--estimator liml --fuller 4", {}, {"estimator": gj.LIML(fuller=4)}),
        (
            "--first-weight identity --cov-form sandwich",
            {},
            {"estimator": gj.TwoStep("identity", "sandwich")},
        ),
        (
            "--estimator iterated --max-steps 99 --no-center",
            {},
            {"estimator": "iterated", "cov": gj.Robust(False)},
        ),
        ("--clusters exper:south", {"clusters": "exper:south"}, {"cov": "cluster"}),
        ("--time id --kernel parzen --bandwidth 4", {"time": "id"}, {"cov": gj.HAC("parzen", 4)}),
        ("--weights weight --absorb exper,south", {"weights": "weight", "absorb": ["exper", "south"]}, {}),
    ],
)
def test_flags_give_the_librarys_fit(run, flags, columns, options):
    expected = gj.fit(gj.LinearIV.from_formula(FORMULA, gj.load_data("card"), **columns), **options)
    found = run("fit", "card.csv", FORMULA, *flags.split(), "--json").record
    assert found["params"] == pytest.approx(dict(expected.params), rel=1e-9)
    assert found["std_errors"] == pytest.approx(dict(expected.std_errors), rel=1e-9)
    assert found["nobs"] == expected.nobs


def test_json_has_null_for_what_is_undefined_or_infinite(run):
    formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc2]"
    finished = run("fit", "card.csv", formula, "--diagnostics", "--json")
    assert finished.record["j_stat"]["stat"] is None
    assert "look weak" in finished.err
    found = finished.record["diagnostics"]["sets"][0]
    assert (found["test"], found["shape"]) == ("Anderson-Rubin", "two rays")
    assert found["intervals"][0][0] is found["intervals"][1][1] is None


def test_diagnostics_and_tests(run):
    flags = ("--diagnostics", "--first-stage", "--wald", "educ = 0.1", "--c-test", "educ", "--null", "0.1")
    command = ("fit", "mroz.csv", MROZ, "--cov", "homoskedastic", "--level", "0.9", *flags)
    found = run(*command, "--json").record
    fit = gj.fit(gj.LinearIV.from_formula(MROZ, gj.load_data("mroz")), cov="homoskedastic")
    assert found["diagnostics"]["first_stage"]["educ"]["f_stat"] == pytest.approx(104.2942, abs=1e-4)
    assert found["diagnostics"]["sets"][-1]["intervals"][0] == pytest.approx(fit.clr_set(0.9).intervals[0])
    assert [row["instrument"] for row in found["first_stage"]] == list(fit.moments)
    tests = [fit.wald_test("educ = 0.1"), fit.c_stat(), fit.anderson_rubin_test(0.1), fit.clr_test(0.1)]
    printed = run(*command).out
    for test in tests:
        assert {"name": test.name, "stat": pytest.approx(test.stat)} in [
            {key: row[key] for key in ("name", "stat")} for row in found["tests"]
        ]
        assert f"{test.pval:.4f}" in printed


def test_fits_side_by_side_in_every_form(run, tmp_path):
    outputs = [part for suffix in ("txt", "tex", "html", "csv", "json") for part in ("--out", f"t.{suffix}")]
    flags = ("--estimator", "2sls,liml", "--cov", "homoskedastic,robust", "--decimals", "6")
    printed = run("fit", "mroz.csv", MROZ, *flags, *outputs).out
    assert (tmp_path / "t.txt").read_text() == printed
    for text in (printed, (tmp_path / "t.tex").read_text(), (tmp_path / "t.html").read_text()):
        assert text.count("0.080392") == 2
        assert "(0.021602)" in text
    rows = pd.read_csv("t.csv").query("parameter == 'educ'")
    assert list(rows["fit"]) == [1, 2, 3, 4]
    assert rows["std_error"].iloc[1] == pytest.approx(0.0216016453, abs=1e-9)
    fits = json.loads((tmp_path / "t.json").read_text())["fits"]
    assert [fit["estimator"] for fit in fits] == ["2SLS", "2SLS", "LIML", "LIML"]


def test_ols_is_a_tables_first_column_and_comes_once(run):
    flags = [
        "--estimator",
        "2sls,ols",
        "--moments",
        "nearc2",
        "--moments",
        "nearc4",
        "--small-sample",
        "--json",
    ]
    fits = run("fit", "card.csv", FORMULA, *flags).record["fits"]
    assert [(fit["estimator"], fit["moments"]) for fit in fits] == [
        ("OLS", []),
        ("2SLS", ["nearc2"]),
        ("2SLS", ["nearc4"]),
    ]
    expected = gj.fit(gj.LinearIV.from_formula(FORMULA, gj.load_data("card")), estimator=gj.OLS(True))
    assert fits[0]["std_errors"] == pytest.approx(expected.std_errors.to_dict())
    assert "OLS uses no instruments" in run("select", "card.csv", FORMULA, "--estimator", "ols").err
