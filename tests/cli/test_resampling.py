"""``gmmjax bootstrap`` and ``gmmjax split-sample`` give the library's numbers."""

import pandas as pd
import pytest

import gmmjax as gj

FORMULA = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"


@pytest.fixture(scope="module")
def model():
    return gj.LinearIV.from_formula(FORMULA, gj.load_data("mroz"))


def test_bootstrap(run, model, tmp_path):
    flags = ("--cov", "homoskedastic", "--reps", 200, "--seed", 4, "--plot", "p.svg", "--out", "sets.csv")
    record = run("bootstrap", "mroz.csv", FORMULA, *flags, "--json").record
    expected = gj.bootstrap(model, gj.Select("rmsc", cov="homoskedastic"), reps=200, seed=4)
    assert record["selected"] == list(expected.selected)
    assert record["moments"] == expected.moments.to_dict("index")
    assert pd.read_csv("sets.csv")["share"].tolist() == expected.sets["share"].tolist()
    assert "<svg" in (tmp_path / "p.svg").read_text()


def test_split_sample(run, model):
    record = run("split-sample", "mroz.csv", FORMULA, "--seed", 4, "--level", 0.9, "--json").record
    expected = gj.split_sample(model, "rmsc", seed=4)
    assert record["selected"] == list(expected.selected)
    assert record["params"] == pytest.approx(expected.fit.params.to_dict())
    assert record["conf_set"]["educ"]["intervals"][0] == pytest.approx(expected.conf_set(0.9).intervals[0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("bootstrap", "--criterion", "rmsc,gmm_bic"), "one --criterion"),
        (("bootstrap", "--valid", "motheduc"), "serves FMSC"),
        (("bootstrap", "--by", "clusters"), "has no clusters"),
        (("split-sample", "--share", 2), "between 0 and 1"),
    ],
)
def test_a_mistake_gets_a_message(run, arguments, message):
    finished = run(arguments[0], "mroz.csv", FORMULA, *arguments[1:])
    assert finished.code != 0
    assert message in finished.err
