"""The plot of each instrument's own estimate."""

import numpy as np
import pytest

import gmmjax as gj
from gmmjax.report.plots.canvas import ORANGE
from tests import plain


def test_each_row_is_that_instruments_fit_and_the_chosen_are_marked(card_model):
    selection = gj.select(card_model, "gmm_aic")
    axes = selection.plot(kind="instruments").axes[0]
    names = [label.get_text() for label in axes.get_yticklabels()]
    dots = [line for line in axes.lines if line.get_marker() == "o"]
    bars = [line for line in axes.lines[1:] if len(line.get_xdata()) == 2]
    assert sorted(names) == sorted(card_model.moment_names)
    for name, dot, bar in zip(names, dots, bars, strict=True):
        own = gj.fit(card_model, [name]).to_frame().loc["educ", ["estimate", "lower", "upper"]]
        np.testing.assert_allclose([*dot.get_xdata(), *bar.get_xdata()], own)
        assert (dot.get_color() == ORANGE) == (name in selection.selected)
    # nearc2 is nearly irrelevant: its estimate is written out, and does not set the scale.
    assert np.ptp(axes.get_xlim()) < 0.5
    assert f"{gj.fit(card_model, ['nearc2']).params['educ']:.3g}" in axes.texts[0].get_text()


@pytest.mark.parametrize(("search", "standing"), [("auto", "proven best"), ("local", "not proven best")])
def test_the_legend_says_whether_the_set_is_proven(card_model, search, standing):
    figure = gj.select(card_model, "gmm_aic", search=search).plot(kind="instruments")
    assert figure.legends[0].get_texts()[0].get_text() == f"chosen ({standing})"


def test_with_left_out_controls_the_other_instruments_are_controls():
    data = plain.sample(4)
    model = gj.LinearIV(data.y, data.x, data.z, data.controls, left_out="controls")
    axes = gj.select(model, "gmm_bic").plot(kind="instruments").axes[0]
    drawn = [line.get_xdata()[0] for line in axes.lines if line.get_marker() == "o"]
    on_y, on_x = np.linalg.lstsq(np.hstack([data.z, data.controls]), np.column_stack([data.y, data.x]))[0].T
    np.testing.assert_allclose(drawn, np.sort(on_y[:4] / on_x[:4]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "instruments"}, "cannot estimate 2 parameters"),
        ({"kind": "instrument"}, "'instruments'"),
        ({"kind": "sensitivity"}, "Use WorstCase"),
    ],
)
def test_plots_that_do_not_apply(options, message):
    with pytest.raises(gj.InputError, match=message):
        gj.select(plain.sample(4, 2).model(), "gmm_bic").plot(**options)
