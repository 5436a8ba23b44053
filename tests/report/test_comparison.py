from types import SimpleNamespace

import pytest

import gmmjax as gj


@pytest.fixture(scope="module")
def fits():
    mroz = gj.load_data("mroz")
    long = gj.LinearIV.from_formula("lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc]", mroz)
    short = gj.LinearIV.from_formula("lwage ~ [educ ~ fatheduc]", mroz)
    return {"All & more": gj.fit(long, estimator="2sls"), "Father": SimpleNamespace(fit=gj.fit(short))}


def rows(summary):
    return [line.split(",") for line in summary.to_csv().splitlines()]


def test_errors_stand_under_estimates(fits):
    summary = gj.compare(fits)
    assert rows(summary)[:3] == [
        ["", "All & more", "Father"],
        ["educ", "0.0804", "0.0592"],
        ["", "(0.0216)", "(0.0369)"],
    ]
    assert ["expersq", "-0.00086", ""] in rows(summary)
    assert ["J", "1.045", ""] in rows(summary)
    assert "[Father] Instruments: fatheduc." in summary
    assert summary.count("Dropped 325") == 1
    assert r"All \& more" in summary.to_latex()


def test_options(fits):
    summary = gj.compare(list(fits.values()), params="educ", decimals=2, stars=True)
    assert rows(summary)[:2] == [["", "(1)", "(2)"], ["educ", "0.08***", "0.06"]]
    assert "exper" not in summary


def test_bad_input(fits):
    with pytest.raises(gj.InputError, match="Did you mean 'educ'"):
        gj.compare(fits, params=["edu"])
    with pytest.raises(gj.InputError, match="'a' is a float"):
        gj.compare({"a": 1.0})
    with pytest.raises(gj.InputError, match="at least one"):
        gj.compare({})
