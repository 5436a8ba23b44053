"""The figures that show densities, biases and variances."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import gmmjax as gj
from gmmjax.papers import cheng_liao_shi
from gmmjax.papers.densities import densities


def test_a_density_recovers_the_normal_and_passes_over_failures():
    draws = np.append(np.random.default_rng(0).normal(3, 2, 10_000), np.nan)
    curve = densities(pd.DataFrame({"procedure": "one", "estimate": draws}), "estimate")
    assert (np.abs(curve["value"] - norm.pdf(curve["point"], 3, 2)) < 4 * curve["mc_se"] + 0.002).all()


@pytest.mark.slow
def test_ditraglias_estimate_after_selection_has_two_peaks():
    curves = gj.papers.curves("ditraglia", reps=1000)
    after = curves.query("criterion == 'GMM-BIC' and procedure == 'after selection'")
    valid, between, full = np.interp([0.4, 0.65, 0.92], after["point"], after["value"])
    assert between < min(valid, full)
    assert len(gj.papers.plot(curves).axes) == 2


@pytest.mark.slow
def test_rmsc_moves_shins_estimates_towards_the_truth():
    curves = gj.papers.curves("shin", "5.1", reps=500)
    rows = curves.query("concentration == 10 and statistic == 'estimate'")
    mean = {name: np.average(own["point"], weights=own["value"]) for name, own in rows.groupby("procedure")}
    assert abs(mean["RMSC"]) < mean["all instruments"] / 2
    assert len(gj.papers.plot(curves).axes) == 8


@pytest.mark.slow
def test_pretests_have_more_risk_than_the_average_by_their_bias(monkeypatch):
    monkeypatch.setattr(cheng_liao_shi, "STRENGTHS", np.array([0, 0.2]))
    monkeypatch.setattr(cheng_liao_shi, "_MAIN_SIZES", (500,))
    curves = gj.papers.curves("cheng_liao_shi", ["1", "C.4"], reps=100).query("c0 == 0.2")
    risk = curves.query("design == 'S1'").set_index("estimator")["value"]
    assert risk["empirical optimal"] < 1 < risk["pretest at 5%"] < risk["pretest at 1%"]
    bias = curves.query("curve == 'largest bias'").set_index("estimator")["value"]
    assert bias["James-Stein"] < bias["empirical optimal"] < bias["pretest at 1%"]
