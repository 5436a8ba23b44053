import shutil
import subprocess

import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.report.formats.latex_letters import beyond_pdflatex, escape
from gmmjax.report.summary import Summary, Table

needs_pdflatex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
BOOKTABS_ONLY = r"% Needs \usepackage{booktabs}."


def table_of(names):
    frame = pd.DataFrame({names[0]: -0.5, "name": names}, index=names)
    return Summary._of(
        names[0], {"Chosen": tuple(names[:9])}, [Table(frame, names[-1])], names[:9]
    ).to_latex()


def complaints(latex, folder):
    """What stops pdflatex or makes it leave a letter out."""
    document = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{latex}\end{{document}}"
    (folder / "paper.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-interaction=batchmode", "-halt-on-error", "-draftmode", "paper"]
    subprocess.run(command, cwd=folder, capture_output=True)
    log = (folder / "paper.log").read_text(errors="replace").splitlines()
    return [line for line in log if line.startswith(("!", "Missing character"))]


@needs_pdflatex
def test_pdflatex_sets_every_letter_for_which_no_other_engine_is_named(tmp_path):
    letters = [chr(code) for code in range(0x3000) if chr(code).isprintable()]
    letters = [letter for letter in letters if not beyond_pdflatex(escape(letter))]
    latex = table_of(["płaca_ą", "þorp", "β₁", "[x]", "*a", "a---b", *letters])
    assert latex.startswith(BOOKTABS_ONLY)
    assert complaints(latex, tmp_path) == []


@needs_pdflatex
def test_real_results_compile(tmp_path, card_model):
    fit = gj.fit(card_model)
    latex = fit.summary().to_latex() + "\n" + gj.compare({"Ąą": fit, "σ²": fit}, stars=True).to_latex()
    assert complaints(latex, tmp_path) == []


@needs_pdflatex
@pytest.mark.parametrize("name", ["зарплата", "工资", "lương"])
def test_other_scripts_name_their_engine(tmp_path, name):
    latex = table_of(["wage", name])
    first_line = latex.splitlines()[0]
    assert "XeLaTeX or LuaLaTeX" in first_line
    assert name[1] in first_line
    assert "need XeLaTeX or LuaLaTeX" in complaints(latex, tmp_path)[0]
