import sys

import pytest

import gmmjax as gj
from gmmjax import progress
from tests.study.designs import MEAN, tiny


@pytest.mark.parametrize(
    ("show", "terminal", "slow", "appears"),
    [
        (True, False, False, True),
        (False, True, True, False),
        (None, True, True, True),
        (None, True, False, False),
        (None, False, True, False),
    ],
)
def test_the_bar_appears_when_asked_or_on_long_work_in_a_terminal(
    show, terminal, slow, appears, monkeypatch, capsys
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0 if slow else 3600)
    assert list(progress.tracked("abc", 3, "Working", show)) == ["a", "b", "c"]
    out, err = capsys.readouterr()
    assert (out, "Working" in err) == ("", appears)


def test_a_study_fills_its_bar(capsys):
    gj.simulate(tiny, MEAN, reps=40, compute=gj.Compute(block_size=4), progress=True)
    assert "100%" in capsys.readouterr().err
