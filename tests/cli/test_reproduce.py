import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.papers.catalogue import printed_cells


def test_a_table_is_simulated_and_compared(run):
    found = run("reproduce", "shin", "--table", "5.2", "--reps", 40, "--json", "--out", "cells.csv").record
    cells = pd.read_csv("cells.csv", dtype={"table": str})
    assert list(cells.columns[-4:]) == ["published", "value", "mc_se", "agrees"]
    assert found["n_cells"] == len(cells) == len(found["cells"]) == 468
    assert found["tables"][0]["agree"] == found["n_agree"] == cells["agrees"].sum() > 450


@pytest.mark.parametrize(("n_cells", "shows_all"), [(20, True), (300, False)])
def test_cells_that_disagree_are_always_listed(run, monkeypatch, n_cells, shows_all):
    cells = printed_cells("shin")[0][:n_cells].rename(columns={"value": "published"})
    cells = cells.assign(value=0.25, mc_se=0.01, agrees=True, note=None)
    cells.loc[15, "value"] = 0.777
    cells.loc[18, ["value", "agrees", "note"]] = [0.888, False, "A misprint."]
    monkeypatch.setattr(gj.papers, "reproduce", lambda *_, **__: cells)
    printed = run("reproduce", "shin").out
    assert f"{n_cells - 1} of {n_cells}" in printed
    assert "0.888" in printed.partition("cells that disagree")[2]
    assert "(1) A misprint." in printed
    assert ("0.777" in printed) == shows_all
    assert "0.777" in run("reproduce", "shin", "--cells").out


def test_each_of_several_figures_gets_a_file(run, monkeypatch, tmp_path):
    def curves(paper, figures, *_, **__):
        return pd.DataFrame({"paper": paper, "figure": figures, "T": 100, "value": 0.625})

    monkeypatch.setattr(gj.papers, "curves", curves)
    monkeypatch.setattr(gj.papers, "plot", lambda _, figure, path: (tmp_path / path).write_text(figure))
    assert "0.625" in run("reproduce", "dovonon", "--figure", "1,5a", "--plot", "f.png").out
    run("reproduce", "dovonon", "--figure", "2a", "--plot", "f.png")
    drawn = {path.name: path.read_text() for path in tmp_path.glob("*.png")}
    assert drawn == {"f-1.png": "1", "f-5a.png": "5a", "f.png": "2a"}


def test_the_list_of_contents(run):
    found = run("reproduce", "dovonon", "--list", "--json").record
    assert (found["tables"], found["figures"]) == (["1", "2"], gj.papers.figures("dovonon"))
