"""Simulated intervals against a plain Algorithm 4.1 with a dense search over tau, and their coverage."""

import jax
import numpy as np
import pytest

import gmmjax as gj
from tests.plain_focus import Focus, sample

VALID, DRAWS, ONE = ["z1", "z2"], 1000, np.ones(1)
FMSC, KEEP = gj.FMSC("x1", VALID), gj.Subsets(keep=VALID)
TWO_STEP = gj.SimulatedInterval(draws=DRAWS)


def problem(suspects, seed=0, efficient=False):
    y, x, z, _ = sample(suspects, seed=seed)
    with jax.enable_x64(True):
        normals = np.array(jax.random.normal(jax.random.key(0), (2 + suspects, DRAWS), "float32"))
    return gj.LinearIV(y - 1, x, z), Focus(y - 1, x, z, 2, efficient), normals


def error_limits(result, interval, level=0.9):
    estimate, lower, upper = result.simulated_interval(interval, level=level).iloc[0]
    return np.array([estimate - upper, estimate - lower])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("criterion", "suspects", "estimator", "kappa"),
    [
        (FMSC, 1, "2sls", None),
        (FMSC, 3, "two_step", None),
        (FMSC, 2, "2sls", 0.3),
        ("gmm_aic", 3, "2sls", None),
        ("downward", 2, "two_step", None),
    ],
)
def test_the_search_reaches_as_far_as_a_dense_one(criterion, suspects, estimator, kappa):
    for seed in range(2):
        model, plain, normals = problem(suspects, seed, estimator == "two_step")
        scores = {FMSC: plain.fmsc_scores(ONE), "gmm_aic": plain.aic_scores()}.get(
            criterion, plain.downward_scores()
        )
        if kappa is None:
            result = gj.select(model, criterion, KEEP, estimator=estimator)
        else:
            result = gj.average(model, gj.Exponential(criterion, kappa), estimator=estimator)
        dense = plain.error_limits(ONE, scores, plain.region(0.05, 300 * suspects), normals, 25, kappa)
        # Random points fall a little short of the maximum in several dimensions.
        reach = error_limits(result, TWO_STEP) / dense
        assert (reach > 0.98).all()
        assert (reach < 1 + 0.02 * suspects).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weights", "kind"), [(gj.Exponential("gmm_aic"), "one_step"), (gj.Exponential(FMSC, 0.0), "no_bias")]
)
def test_at_one_tau_the_limits_are_the_plain_ones(weights, kind):
    model, plain, normals = problem(2)
    tau = plain.tau * (kind == "one_step")
    expected = plain.error_limits(ONE, plain.aic_scores(), [tau], normals, 50, weights.kappa)
    result = gj.average(model, weights, KEEP, estimator="2sls")
    np.testing.assert_allclose(error_limits(result, gj.SimulatedInterval(kind, draws=DRAWS)), expected, 1e-4)


def test_limits_follow_the_seed_and_the_units():
    y, x, z, _ = sample(3)
    first, rescaled = (
        gj.select(gj.LinearIV((y - 1) * unit, x, z * unit ** np.linspace(-1, 1, 5)), FMSC)
        for unit in (1, 1e25)
    )
    limits = first.simulated_interval(TWO_STEP, level=0.9)
    np.testing.assert_allclose(rescaled.simulated_interval(TWO_STEP, level=0.9), 1e25 * limits, rtol=1e-5)
    assert limits.equals(first.simulated_interval(TWO_STEP, level=0.9))
    assert 0 < np.abs(limits - first.simulated_interval(TWO_STEP, level=0.9, seed=1)).max(axis=None) < 0.1


def test_the_summary_shows_both_intervals():
    selection = gj.select(problem(1)[0], FMSC, estimator="2sls")
    rows = dict(line.split(",", 1) for line in selection.summary(0.9).to_csv().splitlines() if "," in line)
    ordinary, corrected = (np.array(rows[name].split(","), float) for name in ("ordinary", "corrected"))
    np.testing.assert_allclose(ordinary[1:], selection.fit.conf_int(0.9).loc["x1"])
    np.testing.assert_allclose(corrected, selection.simulated_interval(level=0.9).loc["x1"])


@pytest.mark.slow
def test_the_two_step_interval_covers_where_the_ordinary_one_does_not():
    design = gj.GaussianIV(2000, [0.15, 0.15, 0.8, 0.6], rho=0.3, z_u_cov=[0, 0, 0.09, 0.06])
    select = gj.Select(FMSC, cov="homoskedastic", intervals=["wald", "two_step"], level=0.9)
    figures = gj.simulate(design, select, reps=300).summary().set_index("measure")["value"]
    assert figures["coverage"] < 0.6
    assert 0.9 - 2 * np.sqrt(0.09 / 300) < figures["two_step_coverage"] < 1
    # The valid moments alone give about 2 * 1.645 / sqrt(2000 * 0.045) = 0.35.
    assert figures["median_width"] < figures["two_step_median_width"] < 0.6


@pytest.mark.parametrize(
    ("criterion", "sets", "interval", "message"),
    [
        ("rmsc", KEEP, "two_step", "no simulated interval for RMSC"),
        ("gmm_aic", None, "two_step", r"Subsets\(keep=...\)"),
        (FMSC, None, "wald", "Unknown simulated interval"),
        (FMSC, None, gj.SimulatedInterval(delta=0.05), "below 1 - level"),
        (FMSC, None, gj.SimulatedInterval(draws=20), "leave none in a tail"),
        (FMSC, None, gj.SimulatedInterval(valid="z1"), "differ from FMSC's"),
    ],
)
def test_bad_input(criterion, sets, interval, message):
    selection = gj.select(problem(1)[0], criterion, sets, estimator="2sls")
    with pytest.raises(gj.InputError, match=message):
        selection.simulated_interval(interval)
