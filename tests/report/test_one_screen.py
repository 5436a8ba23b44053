"""The summary and the plot of a search among many instruments."""

import re

import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.cli.advice import in_flags
from gmmjax.report.selection.brief import Brief
from tests import plain

SHORTENED = "This summary is shortened"


@pytest.fixture(scope="module")
def births():
    """Quarter by state of birth: 180 dummies."""
    rng, rows = np.random.default_rng(0), np.arange(2400)
    data = pd.DataFrame({"qob": rows % 4 + 1, "sob": [f"S{row // 40:02}" for row in rows]})
    u, v = rng.normal(size=(2, len(rows)))
    data["educ"] = 0.3 * data["qob"] + v
    data["lwage"], data["county"] = 0.1 * data["educ"] + u + v, rng.integers(300, size=len(rows))
    return data


def model_of(data, **options):
    return gj.LinearIV.from_formula("lwage ~ C(sob) + [educ ~ C(qob):C(sob)]", data, **options)


def sets_of(model, size, count=12):
    """Sets that are far apart, whose differences take the most room."""
    rng = np.random.default_rng(1)
    return [list(rng.choice(model.moment_names, size, replace=False)) for _ in range(count)]


@pytest.fixture(scope="module")
def selection(births):
    model = model_of(births)
    return gj.select(model, "rmsc", sets_of(model, 37), cov="homoskedastic")


def in_one_line(text):
    return " ".join(text.split())


def assert_fits_with_every_note(selection):
    summary = selection.summary()
    for text, spelt in ((summary, str), (gj.Summary._joined([summary], in_flags), in_flags)):
        lines = text.splitlines()
        assert len(lines) <= 40
        assert max(map(len, lines)) <= 100
        assert all(spelt(note) in in_one_line(text) for note in selection._every_note)
        assert re.search(rf"(?i)proven best:? +{'yes' if selection.proven else 'no'}", text)
        assert re.search(r"^3 +(add|drop) ", text, re.MULTILINE)


def test_the_whole_set_is_printed_with_its_dummies_grouped(selection):
    assert_fits_with_every_note(selection)
    listed = in_one_line(selection.summary().split("37 of 180:")[1].split("Score")[0])
    printed = {
        f"C(qob)[T.{quarter}]:C(sob)[{state}]"
        for quarter, states in re.findall(r"qob=(\d):sob=\{(.*?)\}", listed)
        for state in states.split(", ")
    }
    assert printed == set(selection.selected)
    gained = len(set(selection.ranking["moments"][1]) - set(selection.selected))
    assert re.search(rf"^2 +add {gained}; drop {gained} +37 ", selection.summary(), re.MULTILINE)


def test_it_says_where_the_rest_is_and_the_other_forms_keep_every_row(selection):
    summary = selection.summary()
    assert summary.endswith("see .selected, .ranking and .fit.")
    assert gj.Summary._joined([summary], in_flags).endswith("see --json.")
    assert "\n10 " not in summary
    assert "\n10," in summary.to_csv()
    assert not any(SHORTENED in form for form in (summary.to_csv(), summary.to_html(), summary.to_latex()))


def test_a_longer_ranking_that_was_asked_for_is_printed(births):
    model = model_of(births)
    summary = gj.select(model, "rmsc", sets_of(model, 37), cov="homoskedastic", top=12).summary()
    assert "\n12 " in summary
    assert SHORTENED not in summary


def test_a_small_search_is_never_shortened(births):
    model = model_of(births[:360])
    summary = gj.select(model, "rmsc", sets_of(model, 13), cov="homoskedastic").summary()
    assert len(model.moment_names) == 27
    assert len(summary.splitlines()) > 40
    assert SHORTENED not in summary


@pytest.mark.parametrize(
    ("other", "room", "expected"),
    [
        ("abc", 5, "(selected)"),
        ("adef", 22, "add d, e, f; drop b, c"),
        ("adef", 21, "add 3; drop b, c"),
        ("adef", 15, "add 3; drop 2"),
    ],
)
def test_a_difference_is_counted_only_where_its_names_do_not_fit(other, room, expected):
    assert Brief(tuple("abcdef")).change_within("abc", other, room) == expected


def test_a_level_with_a_comma_is_quoted():
    moments = ("C(court)[T.Clay, NY]", "C(court)[T.Dade]", *(f"instrument{i}" for i in range(9)))
    assert Brief(moments, grouped=True).of_set(moments[:2]) == "2 of 11: court={'Clay, NY', Dade}"


def test_the_plot_shows_few_rows_and_counts_the_rest(selection):
    figure = selection.plot()
    grid = figure.axes[-1]
    hidden = re.findall(r"(\d+) in (?:every set|some|none)", grid.get_xlabel())
    assert len(grid.get_yticklabels()) + sum(map(int, hidden)) == 180
    assert figure.get_figheight() < 11


@pytest.mark.parametrize("cov", ["robust", "cluster"])
@pytest.mark.parametrize(("criterion", "size"), [("rmsc", 90), ("gmm_bic", 170)])
def test_it_fits_with_many_warnings(births, criterion, size, cov):
    model = model_of(births, clusters="county")
    selection = gj.select(model, criterion, sets_of(model, size), cov=cov)
    assert_fits_with_every_note(selection)
    assert SHORTENED in selection.summary()


def test_of_many_direct_effects_the_most_significant_are_shown(births):
    model = model_of(births, left_out="controls")
    selection = gj.select(model, "gmm_bic", sets_of(model, 150), cov="homoskedastic")
    assert_fits_with_every_note(selection)
    first = selection.summary().split("most significant of 30\n")[1].splitlines()[2].split()[0]
    assert first == Brief(model.moment_names).names[selection.fit.direct_effects()["pvalue"].idxmin()]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "criterion"), [("GDP", "rmsc"), ("FHFA", "gmm_bic"), ("CS", "gmm_bic")])
def test_the_eminent_domain_files_fit(shared_data, name, criterion):
    data = shared_data(f"eminent_domain_log{name}.csv.gz")
    controls, instruments = (" + ".join(data.filter(regex=f"^{letter}")) for letter in "xz")
    model = gj.LinearIV.from_formula(f"y ~ {controls} + [d ~ {instruments}]", data)
    assert_fits_with_every_note(gj.select(model, criterion, search="local"))


def test_several_regressors_give_up_their_standard_errors_in_the_table_of_sets():
    model = plain.sample(40, p=3, n=400).model()
    selection = gj.select(model, gj.WorstCase("x1", 0.01), gj.Subsets(keep=["z1", "z2"], max_size=4))
    assert_fits_with_every_note(selection)
    assert "x3_se" not in selection.summary()
