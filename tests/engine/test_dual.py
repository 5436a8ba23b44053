"""With left_out="controls", every set's record is that of its long regression."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gmmjax as gj
from gmmjax.choices.method import Method
from gmmjax.engine.linear.dual import rows
from gmmjax.engine.linear.moment_covariance import RowCovariance
from tests import plain

K = 5
COVARIANCES = [gj.Homoskedastic(), gj.Robust(), gj.Robust(center=False), gj.Cluster(), gj.HAC(bandwidth=4)]
WEIGHT = np.eye(K + 2) + 0.1 * np.outer(np.arange(K + 2), np.arange(K + 2))


def with_controls(data):
    return gj.LinearIV(data.y, data.x, data.z, data.controls, clusters=data.clusters, left_out="controls")


def long_data(data, members):
    return replace(data, controls=np.column_stack([data.controls, np.delete(data.z, members, 1)]))


def figures(frame):
    return frame[["x1", "x1_se", "j_stat", "cragg_donald"]].to_numpy()


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize(
    ("cov", "liml"), [*((cov, False) for cov in COVARIANCES), (gj.Homoskedastic(), True)]
)
def test_every_set_is_the_plain_long_regression(p, cov, liml):
    data = plain.sample(K, p)
    fits = gj.fit_sets(with_controls(data), estimator="liml" if liml else "two_step", cov=cov)._fits
    expected = [plain.fit(long_data(data, members), members, cov, liml) for members in plain.subsets(K, p)]
    pairs = {name: name for name in ("params", "variance", "j_stat", "cragg_donald")} | {
        "_unexplained": "unexplained"
    }
    for ours, theirs in pairs.items():
        wanted = np.moveaxis([getattr(one, theirs) for one in expected], 0, -1)
        np.testing.assert_allclose(getattr(fits, ours), wanted, rtol=1e-6, atol=1e-9, err_msg=ours)


@pytest.mark.parametrize("cov", ["homoskedastic", "robust", "cluster", "hac"])
@pytest.mark.parametrize(
    "estimator",
    [
        gj.TwoSLS(small_sample=True),
        "fuller",
        gj.TwoStep(cov_form="final"),
        gj.TwoStep(cov_form="windmeijer"),
        gj.TwoStep("identity", cov_form="sandwich"),
        gj.OneStep(WEIGHT),
    ],
)
def test_each_estimator_agrees_with_its_reported_fit(estimator, cov):
    data = plain.sample(K, 2)
    check_against_fits(with_controls(data), estimator, cov)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["iterated", "cue", gj.Iterated("identity")])
def test_iterative_estimators_move_the_direct_effects_too(estimator):
    check_against_fits(with_controls(plain.sample(K)), estimator, "robust")


@pytest.mark.parametrize("cov", ["homoskedastic", "robust", "cluster"])
def test_weights_absorbed_effects_and_two_way_clusters(cov):
    data, rows = plain.sample(K), np.arange(200)
    options = {
        "absorb": rows % 7,
        "weights": 1 + rows % 3,
        "clusters": np.column_stack([rows // 4, rows % 41]),
    }
    model = gj.LinearIV(data.y, data.x, data.z, data.controls[:, 1], left_out="controls", **options)
    for estimator in (gj.TwoSLS(small_sample=True), "two_step", gj.TwoStep("identity")):
        check_against_fits(model, estimator, cov)


def check_against_fits(model, estimator, cov):
    sets = [("z1", "z3"), ("z2", "z3", "z5"), ("z1", "z3", "z4", "z5"), model.moment_names]
    fits = [gj.fit(model, members, estimator=estimator, cov=cov) for members in sets]
    expected = [
        [f.params["x1"], f.std_errors["x1"], f._estimates.j_stat, f.cragg_donald_f.stat] for f in fits
    ]
    frame = gj.fit_sets(model, sets, estimator=estimator, cov=cov).to_frame()
    np.testing.assert_allclose(figures(frame), expected, rtol=1e-6, atol=1e-9)


def test_narrow_sets_and_small_blocks_change_nothing():
    model = with_controls(plain.sample(K))
    method = {"estimator": gj.TwoStep(cov_form="windmeijer")}
    narrow = figures(
        gj.fit_sets(model, gj.Subsets(max_size=3), compute=gj.Compute(block_size=4), **method).to_frame()
    )
    np.testing.assert_allclose(
        narrow, figures(gj.fit_sets(model, **method).to_frame())[: len(narrow)], atol=1e-9
    )


@pytest.mark.parametrize(("limit", "value"), [("_LARGEST_PASS", 3000), ("_LARGEST_TENSOR", 0)])
def test_s_is_the_same_in_several_passes_or_from_the_rows(monkeypatch, limit, value):
    model, method = with_controls(plain.sample(K)), Method.of("two_step", "cluster")
    whole, weights = model._problem(method).s, np.linspace(-1, 2, K + 2)
    monkeypatch.setattr(rows, limit, value)
    other = model._problem(method).s
    assert isinstance(other, RowCovariance) == (value == 0)
    np.testing.assert_allclose(other(weights), whole(weights), atol=1e-12)


@given(st.permutations(range(K)), st.integers(0, 2**31))
def test_scale_order_and_the_direct_effects_of_the_others_do_not_matter(order, seed):
    data, rng = plain.sample(K), np.random.default_rng(seed)
    members = sorted(rng.choice(K, 3, replace=False))
    effects = np.where(np.isin(range(K), members), 0, 100 * rng.normal(size=K))
    changed = replace(data, y=data.y + data.z @ effects, z=(data.z * 10 ** rng.uniform(-5, 5, K))[:, order])
    before = gj.fit_sets(with_controls(data), [plain.named(members)])
    after = gj.fit_sets(with_controls(changed), [plain.named(map(order.index, members))])
    np.testing.assert_allclose(figures(after.to_frame()), figures(before.to_frame()), rtol=1e-6)
