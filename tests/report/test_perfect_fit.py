"""Where only rounding error is left of the outcome, every result says so."""

import numpy as np
import pytest

import gmmjax as gj
from gmmjax.engine.algebra import streamed

RESULTS = {
    "fit": gj.fit,
    "select": lambda model: gj.select(model, "gmm_bic"),
    "fit_sets": gj.fit_sets,
    "all sets": lambda model: gj.average(model, gj.Exponential("gmm_bic")),
    "valid and full": lambda model: gj.average(model, gj.EmpiricalOptimal(["z1", "z2"])),
}


def with_a_trend(noise, degree=2, n=2000):
    """The powers of the year, times their coefficients, are far larger than y."""
    rng = np.random.default_rng(0)
    year, z, (v, e) = rng.integers(1980, 2021, n), rng.normal(size=(n, 4)), rng.normal(size=(2, n))
    x, controls = z.sum(1) + v, np.vander(year.astype(float), degree + 1, increasing=True)
    return gj.LinearIV(2 * x + ((year - 2000) / 10) ** degree + noise * e, x, z, controls)


@pytest.mark.parametrize("result", RESULTS)
@pytest.mark.parametrize("noise", [0, 1e-6])
def test_the_summary_warns_only_if_there_is_no_noise(result, noise):
    assert ("fits perfectly" in RESULTS[result](with_a_trend(noise)).summary()) == (not noise)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("fewest_streamed", [0, streamed.FEWEST_STREAMED])
def test_terms_that_cancel_leave_no_j(monkeypatch, degree, fewest_streamed):
    monkeypatch.setattr(streamed, "FEWEST_STREAMED", fewest_streamed)
    fit = gj.fit(with_a_trend(0, degree))
    assert fit.params["x1"] == pytest.approx(2)
    assert not fit.std_errors.any()
    assert fit.j_stat.reason == "the model fits perfectly"
    noisy = gj.fit(with_a_trend(1e-4, degree))
    assert noisy.std_errors["x1"] == pytest.approx(1e-4 / np.sqrt(4 * 2000), rel=0.1)
