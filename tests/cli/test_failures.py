"""A failure gives one message and an exit code, and harms no file."""

import errno
import os
import shlex

import pytest

import gmmjax as gj

MODEL = "card.csv 'lwage ~ exper + [educ ~ nearc2 + nearc4]'"


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("fit crad.csv 'y ~ [x ~ z]'", "Did you mean 'card.csv'"),
        ("fit 'y ~ [x ~ z]' card.csv", "The file comes first"),
        ("fit card.csv 'lwage ~ [educ ~ fathereduc]'", "Did you mean 'fatheduc'"),
        ("fit card.csv 'lwage ~ [educ + exper ~ nearc4]'", "under-identified"),
        (f"fit {MODEL} --level 95", "--level must lie between 0 and 1"),
        (f"fit {MODEL} --cov cluster", "Give --clusters COLUMN."),
        (f"fit {MODEL} --clusters south,black --clusters age", "or two"),
        (f"fit {MODEL} --clusters age --time id", "--cov cluster or --cov hac"),
        (f"fit {MODEL} --small-sample", "--small-sample does not apply to two-step GMM"),
        (f"fit {MODEL} --sheet 2", "does not apply to text files"),
        (f"select {MODEL} --criterion bic", "Did you mean 'gmm_bic'"),
        (f"select {MODEL} --criterion fmsc", "Give --valid"),
        (f"select {MODEL} --valid nearc2", "--keep holds instruments"),
        (f"select {MODEL} --interval two_step", "does not serve relevance criteria"),
        (f"select {MODEL} --draws 10", "--draws needs --interval"),
        (f"select {MODEL} --estimator 2sls --estimator liml", "Give one --estimator"),
        (f"select {MODEL} --set nearc2 --keep nearc4", "--keep cannot go with --set"),
        (f"select {MODEL} --max-size 0", "--max-size must be"),
        (f"select {MODEL} --params edu", "Did you mean 'educ'"),
        (f"select {MODEL} --criterion rmsc,ccic --plot a.png", "give one --criterion"),
        (
            "select card.csv 'lwage ~ [educ ~ C(exper):C(south)]' --search exhaustive",
            "--keep, --block, --max-size, --nested",
        ),
        ("reproduce shinn", "Did you mean 'shin'"),
        ("reproduce shin --table 5.15", "Unknown table"),
        ("reproduce dovonon --plot a.png", "--plot needs --figure"),
        ("reproduce dovonon --figure 1 --table 1", "cannot go with --figure"),
    ],
)
def test_bad_input_names_its_cause(run, command, cause):
    finished = run(*shlex.split(command), "--json")
    assert (finished.code, finished.out) == (2, "")
    assert finished.err.startswith("Error: ")
    assert finished.err.count("\n") == 1
    assert cause in finished.err


@pytest.mark.parametrize(
    ("flags", "code", "cause"),
    [
        ("--out absent/table.tex", 3, "does not exist"),
        ("--out .", 3, "it is a folder"),
        ("--out table.docx", 2, "'.tex'"),
        ("--plot plot.jpg", 2, "'.png'"),
        ("--out ./card.csv", 2, "overwrite the input"),
        ("--out a.csv --out a.csv", 2, "two outputs"),
    ],
)
def test_a_bad_output_is_refused_before_the_work(run, monkeypatch, flags, code, cause):
    monkeypatch.setattr(gj, "read_data", lambda *_, **__: pytest.fail("The file was read."))
    finished = run("select", *shlex.split(f"{MODEL} {flags}"))
    assert finished.code == code
    assert cause in finished.err


def test_a_full_disk_leaves_the_earlier_file_and_costs_no_other(run, monkeypatch, tmp_path):
    (tmp_path / "table.tex").write_text("earlier")
    failures = [OSError(errno.ENOSPC, "No space left on device")]

    def sync(_descriptor):
        if failures:
            raise failures.pop()

    monkeypatch.setattr(os, "fsync", sync)
    finished = run("fit", *shlex.split(MODEL), "--out", "table.tex", "--out", "table.csv")
    assert finished.code == 3
    assert "the disk is full" in finished.err
    assert "educ" in finished.out
    assert (tmp_path / "table.tex").read_text() == "earlier"
    assert "educ" in (tmp_path / "table.csv").read_text()
    assert not list(tmp_path.glob(".*partial*"))


@pytest.mark.parametrize(
    ("fault", "code", "message"),
    [
        (gj.EstimationError("No estimate."), 1, "Error: No estimate."),
        (MemoryError(), 1, "not enough memory"),
        (ZeroDivisionError("oops"), 1, "GMMJAX_TRACEBACK=1"),
        (KeyboardInterrupt(), 130, "Interrupted."),
    ],
)
def test_no_failure_shows_a_traceback(run, monkeypatch, fault, code, message):
    def fail(*_, **__):
        raise fault

    monkeypatch.setattr(gj, "fit", fail)
    finished = run("fit", *shlex.split(MODEL))
    assert (finished.code, finished.err.count("\n")) == (code, 1)
    assert message in finished.err
