from pathlib import Path

import pytest

import gmmjax as gj

FORMULA = "lwage ~ exper + [educ ~ motheduc + fatheduc + huseduc]"


@pytest.mark.parametrize(
    ("flags", "weights"),
    [
        ("--criterion gmm_aic --kappa 0.5", gj.Exponential("gmm_aic", 0.5)),
        (
            "--valid motheduc,fatheduc --loss educ,exper=20 --first-weight 2sls",
            gj.EmpiricalOptimal(["motheduc", "fatheduc"], loss={"educ": 1, "exper": 20}, first_weight="2sls"),
        ),
    ],
)
def test_gives_the_librarys_result_and_a_plot(run, flags, weights):
    record = run("average", "mroz.csv", FORMULA, *flags.split(), "--json", "--plot", "plot.png").record
    expected = gj.average(gj.LinearIV.from_formula(FORMULA, gj.load_data("mroz")), weights)
    assert record["params"] == pytest.approx(expected.params.to_dict())
    assert [row["weight"] for row in record["weights"]] == pytest.approx(list(expected.weights))
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "Give --criterion"),
        ("--by james", "Did you mean"),
        ("--criterion rmsc,gmm_bic", "one --criterion"),
        ("--criterion rmsc --loss educ", "--loss does not apply"),
        ("--criterion rmsc --valid motheduc", "--valid serves FMSC"),
        ("--valid motheduc --kappa 2", "--kappa does not apply"),
        ("--valid motheduc --test-level 0.1", "--test-level does not apply"),
        ("--valid motheduc --max-size 2", "--max-size applies only"),
        ("--valid motheduc --loss edu", "Did you mean 'educ'"),
    ],
)
def test_flags_that_would_be_ignored_are_refused(run, flags, message):
    finished = run("average", "mroz.csv", FORMULA, *flags.split())
    assert finished.code != 0
    assert message in " ".join(finished.err.split())
