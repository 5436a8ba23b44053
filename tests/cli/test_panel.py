"""``gmmjax fit`` and ``gmmjax select`` on a panel."""

import shlex

import pytest

import gmmjax as gj

FORMULA = "lwage ~ lag(lwage, 1) + union + married"
PANEL = ("wagepan.csv", FORMULA, "--unit", "nr", "--time", "year")
FLAGS = ("--gmm", "lwage=2:4,union=predetermined", "--iv", "married", "--system", "--collapse")


def test_fit_gives_the_figures_of_python(run):
    options = {
        "gmm": {"lwage": (2, 4), "union": (1, None)},
        "iv": ["married"],
        "system": True,
        "collapse": True,
    }
    fit = gj.fit(gj.DynamicPanel(FORMULA, gj.load_data("wagepan"), unit="nr", time="year", **options))
    record = run("fit", *PANEL, *FLAGS, "--diagnostics", "--c-test", "levels", "--json").record
    assert record["std_errors"] == pytest.approx(fit.std_errors.to_dict())
    assert record["j_stat"]["stat"] == pytest.approx(fit.j_stat.stat)
    assert (record["n_units"], record["ar2"]["stat"]) == (545, pytest.approx(fit.ar_test(2).stat))
    assert record["tests"][0]["stat"] == pytest.approx(fit.c_stat().stat)


@pytest.mark.slow
def test_the_selected_specification_can_be_typed_back_in(run):
    chosen = run("select", *PANEL, *FLAGS, "--last-lags", "2,all", "--json")
    flags = shlex.split(chosen.err.partition("specification:")[2].partition("Note:")[0])
    assert run("fit", *PANEL, *flags, "--json").record["params"] == pytest.approx(chosen.record["params"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*PANEL[:4], *FLAGS), "needs --unit COLUMN and --time COLUMN"),
        (PANEL, "For a dynamic panel, give --gmm"),
        ((*PANEL, "--levels", "lwage"), "Pass --system, or"),
        ((*PANEL, "--gmm", "lwage=2"), "as n=2:4"),
        ((*PANEL, "--gmm", "lwage=2:"), "add --gmm union=2:"),
        ((*PANEL, *FLAGS, "--left-out", "controls"), "--left-out does not apply"),
        ((*PANEL, *FLAGS, "--absorb", "nr"), "--absorb does not apply"),
    ],
)
def test_a_mistake_names_its_flag(run, arguments, message):
    finished = run("fit", *arguments)
    assert finished.code
    assert message in " ".join(finished.err.split())
