"""WorstCase, its interval and its sensitivity analysis, against plain NumPy."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from scipy import stats

import gmmjax as gj
from gmmjax.criteria.focus import worst_case
from gmmjax.inference.post_selection import sensitivity
from gmmjax.inference.post_selection.bias_aware import half_length
from gmmjax.report.selection import sensitivity as sensitivity_report
from tests import plain

DATA = plain.sample(4)
BOUNDS = {"z1": 0.02, "z2": 0.15, "z4": 0.05}
EACH_BOUND = np.array([0.02, 0.15, 0, 0.05])
ROBUST, WINDMEIJER = gj.Robust(), gj.TwoStep(cov_form="windmeijer")


def risks(data, gradient, cov=ROBUST, efficient=True):
    """Each set's worst bias and variance. ``gradient`` is over the regressors and then the controls."""
    (n, k), x, z = data.z.shape, np.hstack([data.x, data.controls]), np.hstack([data.z, data.controls])
    fitted = z @ inv(z.T @ z) @ z.T @ x
    s = plain._long_run(data, z, data.y - x @ inv(fitted.T @ x) @ fitted.T @ data.y, cov)
    found = {}
    for members in plain.subsets(k, data.x.shape[1]):
        used = [*members, *range(k, z.shape[1])]
        own, own_s = z[:, used], s[np.ix_(used, used)]
        weighted = x.T @ own @ inv(own_s if efficient else own.T @ own)
        loadings = gradient @ inv(weighted @ own.T @ x) @ weighted
        bias = np.abs(loadings @ own.T @ data.z) @ EACH_BOUND
        found[plain.named(members)] = bias, n * loadings @ own_s @ loadings
    return pd.DataFrame(found.values(), pd.Index(found, tupleize_cols=False), ["worst_bias", "variance"])


def assert_ranks_as(selection, expected):
    expected = expected.assign(score=expected["worst_bias"] ** 2 + expected["variance"]).sort_values("score")
    assert list(selection.ranking["moments"]) == list(expected.index)
    np.testing.assert_allclose(selection.ranking[expected.columns], expected, rtol=1e-7)


@pytest.fixture(scope="module")
def selection():
    return gj.select(DATA.model(), gj.WorstCase("x1", BOUNDS), top=99)


def test_scores_and_interval(selection):
    expected = risks(DATA, [1, 0, 0])
    assert_ranks_as(selection, expected)
    bias, variance = expected.loc[[selection.selected]].iloc[0]
    reach = np.sqrt(variance * stats.ncx2.ppf(0.9, 1, bias**2 / variance))
    found, estimate = selection.bias_aware_interval(0.9), selection.fit.params["x1"]
    assert (found.lower, found.upper) == pytest.approx((estimate - reach, estimate + reach))
    row = next(line for line in selection.summary(0.9).splitlines() if line.startswith("bias-aware"))
    assert [float(cell) for cell in row.split()[-2:]] == pytest.approx([found.lower, found.upper], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("p", "target", "gradient", "estimator", "cov"),
    [
        (1, "w2", [0, 0, 1], "two_step", gj.Cluster()),
        (1, "x1", [1, 0, 0], "2sls", gj.HAC(bandwidth=3)),
        (2, lambda b: b["x1"] - 2 * b["x2"] + b["w1"], [1, -2, 1, 0], "2sls", gj.Homoskedastic()),
    ],
)
def test_other_targets_and_methods(p, target, gradient, estimator, cov):
    data = plain.sample(4, p)
    found = gj.select(data.model(), gj.WorstCase(target, BOUNDS), estimator=estimator, cov=cov, top=99)
    assert_ranks_as(found, risks(data, gradient, cov, efficient=estimator == "two_step"))
    assert found.bias_aware_interval().shape == "interval"
    assert found.sensitivity().to_frame(1)["moments"][0] == found.selected


def test_the_bias_is_what_effects_at_their_bounds_do_to_a_control():
    """2SLS is linear in y, so the worst signs move the estimate by exactly the worst bias."""
    method, members = {"estimator": "2sls", "cov": "homoskedastic"}, ["z1", "z3"]

    def estimate(effects):
        return gj.fit(replace(DATA, y=DATA.y + DATA.z @ effects).model(), members, **method).params["w2"]

    moves = [abs(estimate(effects) - estimate(np.zeros(4))) for effects in np.diag(EACH_BOUND)]
    found = gj.select(DATA.model(), gj.WorstCase("w2", BOUNDS), [members], **method)
    assert found.ranking["worst_bias"][0] == pytest.approx(sum(moves))


@pytest.mark.slow
def test_the_searches(selection):
    found = gj.select(DATA.model(), selection._criterion, search="local")
    assert (found.selected, found.score) == (selection.selected, pytest.approx(selection.score))
    assert found.bias_aware_interval().width == pytest.approx(selection.bias_aware_interval().width)
    with pytest.raises(gj.InputError, match="cannot be pruned"):
        gj.select(DATA.model(), selection._criterion, search="pruned")


def test_units_do_not_matter(selection):
    data = replace(DATA, y=1e3 * DATA.y, z=DATA.z * [1, 1e-4, 7, 1] + 5)
    bounds = pd.Series({"z1": 20, "z2": 1.5e6, "z4": 50})
    found = gj.select(data.model(), gj.WorstCase("x1", bounds), top=99)
    np.testing.assert_allclose(found.ranking["score"], 1e6 * selection.ranking["score"], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "cov"),
    [("two_step", "cluster"), (gj.TwoSLS(small_sample=True), "robust"), (WINDMEIJER, "robust")],
)
def test_without_violations_the_interval_is_the_ordinary_one(estimator, cov):
    model = DATA.model()
    found = gj.select(model, gj.WorstCase("x1", 0), [model.moment_names], estimator=estimator, cov=cov)
    assert found.bias_aware_interval().intervals[0] == pytest.approx(tuple(found.fit.conf_int().loc["x1"]))
    assert found.sensitivity().breakdown == np.inf


@pytest.mark.slow
def test_a_nonlinear_models_bounds_are_on_the_means():
    values = np.random.default_rng(0).normal(size=(300, 3)) * [2, 1, 0.5] + 1
    model = gj.MomentModel(lambda theta, rows: rows - jnp.exp(theta[0]), values, np.zeros(1))
    bounds, s = np.array([0.01, 0.05, 0.2]), np.cov(values.T, ddof=0)
    criterion = gj.WorstCase(
        lambda theta: jnp.exp(theta[0]), dict(zip(model.moment_names, bounds, strict=True))
    )
    found = gj.select(model, criterion)
    for row in found.ranking.itertuples():
        used = np.isin(model.moment_names, row.moments)
        weights = inv(s[np.ix_(used, used)]).sum(0)
        expected = np.abs(weights) @ bounds[used] / weights.sum(), 1 / weights.sum() / 300
        assert (row.worst_bias, row.variance) == pytest.approx(expected, rel=1e-6)
    assert 1 in found.bias_aware_interval()
    assert found.sensitivity().to_frame(100)["moments"][0] == model.moment_names[:1]


@pytest.mark.parametrize("level", [0.3, 0.95, 0.9999])
def test_the_half_length_has_the_level(level):
    bias = np.array([0, 0.01, 1, 5, 1e4])
    reach, error = half_length(bias, 2.0, level), stats.norm(bias, 2.0)
    np.testing.assert_allclose(error.cdf(reach) - error.cdf(-reach), level)


def test_sensitivity_follows_the_choice_at_every_scale(selection):
    expected, found = risks(DATA, [1, 0, 0]), selection.sensitivity()
    frame = found.to_frame(np.geomspace(0.01, 300, 40))
    best = [
        (scale**2 * expected["worst_bias"] ** 2 + expected["variance"]).idxmin() for scale in frame["scale"]
    ]
    assert list(frame["moments"]) == best
    assert len(set(best)) > 2
    assert tuple(found.to_frame(1).loc[0, ["lower", "upper"]]) == pytest.approx(
        selection.bias_aware_interval().intervals[0]
    )
    lower = found.to_frame(found.breakdown * np.append(np.linspace(0, 0.999, 50), 1))["lower"].to_numpy()
    assert (lower[:-1] > 0).all()
    assert lower[-1] == 0
    assert f"{found.breakdown:.4g} times" in found.summary()
    assert f"{found.breakdown:.3g}" in selection.plot().axes[0].get_title("right")


@pytest.mark.slow
def test_sensitivity_searches_a_space_that_is_too_large_to_score(selection, monkeypatch):
    scales = [0, 0.25, 1, 4, 16]
    exact = selection.sensitivity().to_frame(scales)
    monkeypatch.setattr(sensitivity, "MOST_ENUMERATED", 3)
    monkeypatch.setattr(sensitivity_report, "MOST_ENUMERATED", 3)
    searched = selection.sensitivity()
    pd.testing.assert_frame_equal(searched.to_frame(scales), exact)
    assert not searched.proven
    assert "not proven" in searched.plot().axes[1].get_title("left")


@pytest.mark.slow
def test_the_default_search_is_local_where_scoring_every_set_is_slow():
    model = plain.sample(21).model()
    found = gj.compare_criteria(model, [gj.WorstCase("x1", 0.02), "rmsc"], cov="homoskedastic")
    worst, rmsc = found.values()
    assert (worst.search, worst.proven, rmsc.proven) == ("local", False, True)


@pytest.mark.slow
def test_a_study_searches_locally_only_for_the_criterion_that_needs_it(selection, monkeypatch):
    monkeypatch.setattr(worst_case, "MOST_ENUMERATED", 3)
    procedures = {"worst": gj.Select(gj.WorstCase("x1", BOUNDS)), "bic": gj.Select("gmm_bic")}
    with pytest.warns(UserWarning, match="ignores its key"):
        rows = gj.simulate(lambda key: DATA.model(), procedures, reps=2).replications()
    first = rows.drop_duplicates("procedure").set_index("procedure")
    assert first["selected"].tolist() == [selection.selected, gj.select(DATA.model(), "gmm_bic").selected]
    assert first.loc["worst", "proven"] == 0 != first.loc["bic", "proven"]


STUDY_BOUNDS = np.array([0.005, 0.01, 0.02, 0.05, 0.1])


def draw(key):
    """Five instruments correlated at 0.5, each with a direct effect at its bound; heteroskedastic errors."""
    normals = jax.random.normal(key, (2000, 8))
    z, u = (normals[:, :5] + normals[:, 5:6]) / np.sqrt(2), normals[:, 6]
    x = z.sum(1) * 0.3 + 0.5 * u + np.sqrt(0.75) * normals[:, 7]
    return gj.LinearIV(x - z @ STUDY_BOUNDS + u * jnp.sqrt(0.5 + z[:, 0] ** 2 / 2), x, z)


@pytest.mark.slow
def test_the_interval_covers_after_selection_with_every_effect_at_its_bound():
    criterion = gj.WorstCase("x1", {f"z{j + 1}": bound for j, bound in enumerate(STUDY_BOUNDS)})
    procedure = gj.Select(criterion, intervals=["wald", "bias_aware"])
    study = gj.simulate(draw, procedure, truth=1.0, reps=2000)
    figures = study.summary().set_index("measure")["value"]
    # The signs agree, which is the worst case here, so the interval should not be too wide either.
    assert 0.92 <= figures["bias_aware_coverage"] <= 0.97
    assert figures["coverage"] < 0.6


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [{"estimator": gj.TwoSLS(small_sample=True)}, {"estimator": WINDMEIJER, "cov": "cluster"}]
)
def test_a_study_measures_the_interval_that_select_gives(method):
    criterion = gj.WorstCase(lambda b: b["x1"] ** 2, BOUNDS)
    procedure = gj.Select(criterion, intervals="bias_aware", **method)
    with pytest.warns(UserWarning, match="ignores its key"):
        row = gj.simulate(lambda key: DATA.model(), procedure, truth=1.0, reps=1).replications().iloc[0]
    found = gj.select(DATA.model(), criterion, **method).bias_aware_interval()
    assert row["bias_aware_target_width"] == pytest.approx(found.width)
    assert row["bias_aware_target_coverage"] == (1 in found)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"z1": -1}, "bound for 'z1' must be a number of 0 or more"),
        ({"z1": np.inf}, "bound for 'z1'"),
        ([0.1, 0.2], "must be a dict"),
        ({"z9": 1}, "Unknown moment 'z9'"),
        ({"w1": 1}, "is a control"),
        ([("z1", 1), ("z1", 2)], "Two bounds apply to 'z1'"),
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(gj.InputError, match=message):
        gj.select(DATA.model(), gj.WorstCase("x1", bounds))


def test_the_interval_needs_bounds_and_a_choice_that_ignores_the_estimates(selection):
    staged = replace(selection._request, criterion=gj.ValidThenRelevant("gmm_bic", selection._criterion))
    for method in ("bias_aware_interval", "sensitivity"):
        with pytest.raises(gj.InputError, match="Use WorstCase"):
            getattr(replace(selection, _request=staged), method)()
    with pytest.raises(gj.InputError, match="scales must be"):
        selection.sensitivity().to_frame([-1])


@pytest.mark.slow
def test_a_flat_target_is_named():
    with pytest.raises(gj.EstimationError, match="gradient"):
        gj.select(DATA.model(), gj.WorstCase(lambda b: 0 * b["x1"], BOUNDS))


def test_a_perfect_fit_has_no_bias_aware_interval():
    data = plain.sample(4)
    selection = gj.select(gj.LinearIV(2 * data.x, data.x, data.z), gj.WorstCase("x1", 0.01), estimator="2sls")
    with pytest.raises(gj.EstimationError, match="no sampling error"):
        selection.sensitivity()
