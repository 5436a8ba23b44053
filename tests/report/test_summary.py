import csv
import pickle
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gmmjax as gj
from gmmjax.report.summary import Result, Summary, Table

AWKWARD = ["R&D_50%", "<b>x</b>", "=1+1", "$a$ #{~^\\", "[red]é β", "*x", "\x1b[31mx\ny"]


def summary_of(names):
    frame = pd.DataFrame({"estimate": -np.arange(1.0, len(names) + 1) / 8, "name": names}, index=names)
    return Summary._of(names[0], {"Chosen": tuple(names), "Rows": 2216}, [Table(frame, names[-1])], names)


def cells(values, name="value"):
    return Summary._of("", {}, [Table(pd.DataFrame({name: values}), index=False)]).split()[2:]


def test_layout():
    frame = pd.DataFrame(
        {"estimate": [4.5, -0.09968], "p-value": [1e-9, 0.03], "J": [np.nan, 12.0]}, index=["one", "educ"]
    )
    facts = {"Observations": 2216, "Seed": 12345, "Absent": None}
    assert Summary._of("Fit", facts, [Table(frame, "Estimates")], ["A note."]).splitlines() == [
        "Fit",
        "===========================",
        "Observations  2,216",
        "Seed          12345",
        "",
        "Estimates",
        "      estimate  p-value   J",
        "---------------------------",
        "one     4.5000  <0.0001",
        "educ   -0.0997   0.0300  12",
        "",
        "* A note.",
    ]


def test_close_scores_are_told_apart():
    assert cells([4.70673826, 4.7067391], "score") == ["4.706738", "4.706739"]


@given(st.lists(st.floats(allow_nan=False, min_value=-1e300, max_value=1e300), min_size=1, max_size=6))
def test_no_number_is_rounded_out_of_recognition(values):
    printed = [float(text.replace(",", "")) for text in cells(values)]
    assert printed == pytest.approx(values, rel=0.051, abs=0)


def test_wide_tables_and_long_notes_fit_the_page_and_lose_nothing():
    names = tuple(f"instrument_{i}" for i in range(30))
    frame = pd.DataFrame({"moments": [names]} | {f"measure {i}": [1000.5 + i] for i in range(20)})
    text = Summary._of("Wide", {"Chosen": names}, [Table(frame)], ["word " * 100])
    assert max(map(len, text.splitlines())) <= 100
    assert text.count("instrument_") == 60
    assert all(f"{1000.5 + i:,.0f}" in text for i in range(20))


@given(st.lists(st.text(max_size=12), min_size=1, max_size=4))
def test_any_name_stays_text(names):
    summary = summary_of(names)
    assert summary.replace("\n", "").isprintable()
    tags = {element.tag for element in ElementTree.fromstring(summary.to_html()).iter()}
    assert tags <= {"div", "p", "strong", "span", "table", "caption", "thead", "tbody", "tr", "th", "td"}


def test_awkward_names_in_each_form():
    summary = summary_of(AWKWARD)
    assert r"\x1b[31mx y" in summary
    assert "&lt;b&gt;x&lt;/b&gt;" in summary.to_html()
    assert r"R\&D\_50\% & $-0.1250$" in summary.to_latex()
    rows = list(csv.reader(summary.to_csv().splitlines()))
    assert rows[0] == ["", "estimate", "name"]
    assert rows[3] == ["'=1+1", "-0.375", "'=1+1"]
    assert ["Rows", "2216"] in rows


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_as_it_is(tmp_path):
    summary_of(AWKWARD * 7).save(tmp_path / "table.tex")
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\end{document}"
    (tmp_path / "paper.tex").write_text(document)
    run = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "paper"], cwd=tmp_path, capture_output=True, errors="replace"
    )
    assert run.returncode == 0, run.stdout


def test_save_goes_by_extension(tmp_path):
    summary = pickle.loads(pickle.dumps(summary_of(AWKWARD)))
    forms = {"txt": summary, "HTML": summary.to_html(), "tex": summary.to_latex(), "csv": summary.to_csv()}
    for extension, content in forms.items():
        summary.save(tmp_path / f"table.{extension}")
        assert content in (tmp_path / f"table.{extension}").read_text(encoding="utf-8")
    with pytest.raises(gj.InputError, match=r"'\.tex'"):
        summary.save(tmp_path / "table.docx")


def test_a_result_prints_as_its_summary():
    class Example(Result):
        def summary(self):
            return summary_of(["a"])

    assert repr(Example()) == str(Example()) == repr(summary_of(["a"])) == summary_of(["a"])
    assert Example()._repr_html_() == summary_of(["a"]).to_html()
