import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.cli.options.criteria import Scoring, Stages
from gmmjax.cli.options.sets import Candidates

HOMOSKEDASTIC = ("--cov", "homoskedastic")


def test_rmsc_and_mrmsc_on_the_card_data(run, card_formula):
    found = run("select", "card.csv", card_formula, "--criterion", "rmsc", *HOMOSKEDASTIC, "--json").record
    assert (found["nobs"], found["selected"]) == (2216, ["fatheduc", "motheduc"])
    assert (found["score"], found["params"]["educ"]) == pytest.approx((-0.94178295, 0.09967989), abs=1e-8)
    assert found["std_errors"].keys() == found["params"].keys()

    printed = run("select", "card.csv", card_formula, "--criterion", "mrmsc", *HOMOSKEDASTIC)
    assert ["Selected", "fatheduc"] in map(str.split, printed.out.splitlines())
    assert "-0.77586967" in printed.out
    assert "ignore the selection" in printed.out
    assert (printed.code, printed.err) == (0, "")


def test_several_criteria_under_the_default_options(run, card_formula, tmp_path):
    flags = "--criterion rmsc --criterion gmm-aic --json --stars --params educ --out t.tex --out t.csv"
    found = run("select", "card.dta", card_formula, *flags.split()).record["criteria"]
    assert found["rmsc"]["score"] == pytest.approx(-0.85140971, abs=1e-8)
    assert found["gmm_aic"]["selected"] == ["nearc4", "motheduc", "momdad14", "libcrd14"]
    assert list(pd.read_csv("t.csv")["criterion"]) == ["rmsc", "gmm_aic"]
    table = (tmp_path / "t.tex").read_text()
    assert "RMSC & GMM-AIC" in table
    assert "educ & $0.1004{}^{***}$ & $0.1105{}^{***}$" in table
    assert "exper &" not in table


def test_left_out_instruments_as_controls(run, card_formula):
    asked = ("select", "card.csv", card_formula, "--criterion", "gmm_aic")
    assert "--left-out controls" in " ".join(run(*asked).out.split())
    found = run(*asked, "--left-out", "controls", "--screen", "--json").record
    assert (found["score"], found["params"]["educ"]) == pytest.approx((-5.49549301, 0.12598536), abs=1e-8)
    assert {"nearc2", "fatheduc"} < found["std_errors"].keys()
    assert "--left-out controls" in " ".join(run(*asked, "--screen").err.split())


def test_a_table_for_a_paper_does_not_hide_warnings(run, card_formula):
    assert "takes every candidate as valid" in run("select", "card.csv", card_formula, "--table").err


def test_the_level_reaches_the_summary(run, card_formula):
    printed = run("select", "card.csv", card_formula, *HOMOSKEDASTIC, "--level", "0.9").out
    assert "90% lower" in printed
    assert f"{0.09967989 - 1.644854 * 0.012733:.4f}" in printed


def test_fit_sets_writes_a_row_for_each_set(run, card_formula, card_model):
    found = run("fit-sets", "card.csv", card_formula, *HOMOSKEDASTIC, "--json", "--out", "sets.csv").record
    expected = gj.fit_sets(card_model, cov="homoskedastic").to_frame()
    assert found["n_sets"] == 63
    assert [row["educ"] for row in found["sets"]] == pytest.approx(expected["educ"])
    assert list(pd.read_csv("sets.csv")["educ_se"]) == pytest.approx(expected["educ_se"])


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ({}, None),
        ({"keep": ["a,b"], "max_size": 3}, gj.Subsets(keep=["a", "b"], max_size=3)),
        ({"block": ["a + b", "c,d"]}, gj.Subsets(blocks=[["a", "b"], ["c", "d"]])),
        ({"by_term": True}, gj.Subsets(blocks="term")),
        ({"nested": True, "keep": ["a"]}, gj.Nested(keep=["a"])),
        ({"listed": ["a", "a,C(g, x)"]}, [["a"], ["a", "C(g, x)"]]),
    ],
)
def test_flags_give_the_candidate_sets(flags, expected):
    assert Candidates(**flags).sets() == expected


@pytest.mark.parametrize(
    ("scoring", "stages", "expected"),
    [
        (Scoring(), Stages(), gj.RMSC()),
        (Scoring(["ccic"], penalty="aic"), Stages(), gj.CCIC("aic")),
        (Scoring(["mRMSC"], penalty="count", alpha=0.5), Stages(), gj.MRMSC("count", 0.5)),
        (Scoring(["gmm_hqic"], hqic_constant=3), Stages(), gj.GMMHQIC(3)),
        (Scoring(["donald-newey"], target="educ"), Stages(), gj.DonaldNewey("educ")),
        (Scoring(["fmsc"], valid=["a,b"]), Stages(), gj.FMSC("educ", ["a", "b"])),
        (Scoring(["fmsc"], valid=["a"], target="exper"), Stages(), gj.FMSC("exper", ["a"])),
        (Scoring(test_level=0.1), Stages("upward"), gj.ValidThenRelevant(gj.Upward(0.1), "rmsc")),
        (Scoring(), Stages(pretest="bias", tolerance=0.2), gj.StrengthPretest("rmsc", "bias", 0.2)),
    ],
)
def test_flags_give_the_criterion(card_model, scoring, stages, expected):
    assert list(stages.criteria(card_model, scoring).values()) == [expected]


def test_a_mistyped_test_does_not_cost_the_selection(run, card_formula):
    finished = run("select", "card.csv", card_formula, *HOMOSKEDASTIC, "--wald", "edu = 0")
    assert "-0.94178295" in finished.out
    assert finished.code == 2
    assert "Did you mean 'educ'" in finished.err


def test_ols_against_2sls_with_an_interval(run):
    formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    found = run("ols-or-2sls", "mroz.csv", formula, "--interval", "two_step", "--seed", 3, "--json").record
    expected = gj.ols_or_2sls(gj.LinearIV.from_formula(formula, gj.load_data("mroz"))).simulated_interval(
        seed=3
    )
    assert found["estimator"] == "2SLS"
    assert found["simulated_interval"]["educ"] == pytest.approx(
        list(expected.loc["educ", ["lower", "upper"]])
    )


MROZ = ("select", "mroz.csv", "lwage ~ exper + [educ ~ motheduc + fatheduc + huseduc]")


@pytest.mark.slow
def test_the_worst_case(run, tmp_path):
    flags = "--criterion worst-case --max-effect huseduc=0.02,motheduc=1e-3 --sensitivity --level 0.9"
    found = run(*MROZ, *flags.split(), "--json", "--plot", "s.png").record
    model = gj.LinearIV.from_formula(MROZ[2], gj.load_data("mroz"))
    expected = gj.select(model, gj.WorstCase("educ", {"huseduc": 0.02, "motheduc": 0.001}))
    assert found["bias_aware_interval"] == pytest.approx(expected.bias_aware_interval(0.9).intervals[0])
    assert found["breakdown"] == pytest.approx(expected.sensitivity(0.9).breakdown)
    assert found["sensitivity_proven"] is True
    assert (tmp_path / "s.png").exists()
    assert Scoring(max_effect=["0.5"]).criteria(model, ["worst_case"]) == [gj.WorstCase("educ", 0.5)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--criterion worst_case", "Give --max-effect"),
        ("--criterion worst_case --max-effect huseduc", "Give --max-effect"),
        ("--criterion worst_case --max-effect 0.1,huseduc=0.2", "Give --max-effect"),
        ("--criterion worst_case --max-effect husedu=0.2", "Did you mean 'huseduc'"),
        ("--max-effect 0.1", "--max-effect needs --criterion worst_case"),
        ("--sensitivity", "--sensitivity needs --criterion worst_case"),
        ("--plot-kind instruments", "--plot-kind needs --plot"),
        ("--plot p.png --plot-kind sensitivity", "--criterion worst_case"),
    ],
)
def test_worst_case_flags_that_cannot_be_used(run, flags, message):
    finished = run(*MROZ, *flags.split())
    assert finished.code != 0
    assert message in " ".join(finished.err.split())


def test_the_search_flags_and_what_the_record_says_of_the_proof(run, card_formula):
    def searched(*flags):
        return run("select", "card.csv", card_formula, "--json", "--search", *flags)

    proven, cut, local = (
        searched(*flags).record for flags in (["pruned"], ["pruned", "--budget", 0], ["local"])
    )
    assert (proven["proven"], proven["bound"], proven["search"]) == (True, proven["score"], "pruned")
    assert (cut["proven"], cut["bound"], cut["ranking"][0]["proven"]) == (False, None, False)
    assert (local["proven"], local["selected"]) == (False, proven["selected"])
    assert "--budget does not apply to the local search" in searched("local", "--budget", 1).err
    assert "Use --search auto" in searched("pruned", "--estimator", "cue").err


def test_the_target_goes_to_rmsc_unless_another_criterion_takes_it():
    scoring = Scoring(target="a,b")
    assert scoring.criteria(None, ["rmsc", "gmm_bic"]) == [gj.RMSC(target=["a", "b"]), gj.GMMBIC()]
    assert Scoring(target="a").criteria(None, ["mrmsc", "donald_newey"]) == [gj.MRMSC(), gj.DonaldNewey("a")]
