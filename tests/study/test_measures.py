"""Each measure against its formula, and each Monte Carlo error against the spread over many studies."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gmmjax.study.measures import frequencies, quantile_of, standard_figures
from gmmjax.study.runner import Replications


def sample(reps, points):
    rng = np.random.default_rng(0)
    estimate = 2 + rng.standard_t(12, (reps, points, 1))
    fields = {
        "estimate": estimate,
        "truth": np.full_like(estimate, 1.8),
        "status": (rng.random((reps, points)) < 0.1).astype(np.int8) * 2,
        "included": rng.random((reps, points, 2)) < [0.3, 0.8],
        "coverage": abs(estimate - 1.8) < 1.5,
        "width": rng.lognormal(size=estimate.shape),
    }
    return Replications(tuple(range(points)), ("b",), ("z1", "z2"), {("p", k): v for k, v in fields.items()})


def test_the_figures_follow_their_formulas():
    made = sample(300, 1)
    worked = made.columns["p", "status"][:, 0] == 0
    used = {field: values[worked, 0] for (_, field), values in made.columns.items()}
    errors, count, sizes = used["estimate"][:, 0] - 1.8, worked.sum(), used["included"].sum(1)
    found = {(row.measure, row.parameter): (row.value, row.mc_se) for row in standard_figures(made)}

    def rate(flags):
        return flags.mean(), np.sqrt(flags.mean() * (1 - flags.mean()) / len(flags))

    rmse = np.sqrt(np.mean(errors**2))
    assert found.pop(("mean_bias", "b")) == pytest.approx((errors.mean(), stats.sem(errors)))
    assert found.pop(("rmse", "b")) == pytest.approx((rmse, stats.sem(errors**2) / (2 * rmse)))
    assert found.pop(("coverage", "b")) == pytest.approx(rate(used["coverage"]))
    assert found.pop(("mean_size", "")) == pytest.approx((sizes.mean(), stats.sem(sizes)))
    assert found.pop(("inclusion", "z1")) == pytest.approx(rate(used["included"][:, 0]))
    assert found.pop(("inclusion", "z2")) == pytest.approx(rate(used["included"][:, 1]))
    assert found.pop(("failures", "")) == pytest.approx((300 - count, 300 * rate(~worked)[1]))
    assert {name: value for (name, _), (value, _) in found.items()} == pytest.approx(
        {"median_bias": np.median(errors), "iqr": stats.iqr(errors), "median_width": np.median(used["width"])}
    )
    commonest = next(frequencies(made))
    assert commonest.selected == ("z2",)
    assert commonest[3:] == pytest.approx(rate((used["included"] == [False, True]).all(1)))


def test_each_error_is_the_spread_of_its_figure_over_independent_studies():
    studies = 600
    figures = pd.DataFrame(standard_figures(sample(1000, studies))).groupby(["measure", "parameter"])
    ratios = figures["mc_se"].mean() / figures["value"].std()
    assert len(ratios) == 10
    assert (abs(ratios - 1) < 4 / np.sqrt(2 * studies)).all(), ratios


@given(st.lists(st.floats(-1e6, 1e6), min_size=1), st.sampled_from([0.25, 0.5, 0.75]))
def test_a_quantile_is_numpys(values, share):
    assert quantile_of(np.array(values), share)[0] == pytest.approx(np.quantile(values, share), abs=1e-9)


def test_unbounded_intervals_count_in_a_median_and_an_undefined_value_is_not_hidden():
    assert quantile_of(np.array([1.0, 2.0, np.inf]))[0] == 2
    assert quantile_of(np.array([1.0, np.inf]))[0] == np.inf
    assert quantile_of(np.full(9, np.inf)) == (np.inf, 0)
    assert np.isnan(quantile_of(np.array([1.0, 2.0, np.nan]))[0])


def test_a_procedure_that_always_fails_has_no_figure_but_its_failures():
    made = sample(5, 1)
    made.columns["p", "status"][:] = 2
    figures = pd.DataFrame(standard_figures(made)).set_index("measure")["value"]
    assert figures.dropna().to_dict() == {"failures": 5}
    assert not list(frequencies(made))
