import matplotlib
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.report import plots

NOT_MATHS = r"$\frac{$ _x"


@pytest.fixture
def study():
    index = pd.MultiIndex.from_product([[1000, 100, 10_000], ["all", NOT_MATHS], ["bias", "rmse"]])
    frame = index.to_frame(index=False, name=["n", "procedure", "measure"])
    return frame.assign(value=np.arange(12.0), mc_se=0.5)


def test_selection_shows_each_set_over_its_moments():
    best = pd.DataFrame({"estimate": [1, 2, 3.0], "lower": [0, 1, -1e9], "upper": [2, 3, np.inf]})
    included = pd.DataFrame([[True, False], [True, True], [False, True]], columns=["z", NOT_MATHS])
    by_size = pd.DataFrame({"size": [1, 2], "score": [-1.0, 0.5]})
    settings = matplotlib.rcParams.copy()
    figure = plots.selection(by_size, best, included, criterion="RMSC", parameter=NOT_MATHS)
    scores, estimates, grid = figure.axes
    assert scores.lines[0].get_xydata().tolist() == [[1, -1], [2, 0.5]]
    assert estimates.collections[1].get_offsets().tolist() == [[1, 1], [2, 2], [3, 3]]
    assert np.ptp(estimates.get_ylim()) < 20  # the unbounded interval is cut
    dots = grid.collections[0]
    assert dots.get_offsets()[dots.get_sizes() > 20].tolist() == [[1, 0], [2, 0], [2, 1], [3, 1]]
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert dict.__eq__(settings, matplotlib.rcParams)


def test_shares_are_bars_on_a_fixed_scale():
    axes = plots.shares(pd.Series({"a": 0.999, ("b", "c"): 0.25}), title="Title", label="Share").axes[0]
    assert [bar.get_width() for bar in axes.patches] == [0.999, 0.25]
    assert [text.get_text() for text in (*axes.texts, *axes.get_yticklabels())] == [
        ">99%",
        "25%",
        "a",
        "b, c",
    ]
    assert axes.get_xlim() == (0, 1)


def test_curves_are_sorted_and_banded(study):
    figure = plots.curves(study, x="n", hue="procedure", panel="measure")
    assert [axes.get_title() for axes in figure.axes] == ["bias", "rmse"]
    bias = figure.axes[0]
    assert bias.get_xscale() == "log"
    assert bias.lines[0].get_xydata().tolist() == [[100, 4], [1000, 0], [10_000, 8]]
    heights = bias.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx((-0.98, 8.98))


def test_curves_refuse_rows_that_would_zigzag(study):
    with pytest.raises(gj.InputError, match="same n, procedure"):
        plots.curves(study, x="n", hue="procedure")


def test_save(study, tmp_path):
    figure = plots.curves(study[study.n == 100], x="procedure", panel="measure")
    assert plots.save(figure, None) is plots.save(figure, tmp_path / "plot.pdf") is figure
    content = (tmp_path / "plot.pdf").read_bytes()
    assert content.startswith(b"%PDF")
    assert b"/Type3" not in content
    with pytest.raises(gj.InputError, match=r"'\.png'"):
        plots.save(figure, tmp_path / "plot")
