"""The weights on two estimates, against their formulas in plain NumPy."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.linalg import inv
from scipy.stats import chi2

import gmmjax as gj
from tests import nonlinear, plain

P, K, VALID = 4, 10, [0, 2, 3, 4, 5]
NAMES = plain.named(VALID)
KINDS = (gj.EmpiricalOptimal, gj.JamesStein, gj.Pretest)


@pytest.fixture(scope="module")
def data():
    return plain.sample(K, p=P, n=400, invalid=0.15)


def formulas(data, cov, loss):
    x, z = np.column_stack([data.controls, data.x]), np.column_stack([data.controls, data.z])
    n, valid, everything = len(x), np.r_[0, 1, np.add(VALID, 2)], np.arange(K + 2)
    jacobian, zy = z.T @ x / n, z.T @ data.y / n

    def fit(s, rows):
        weighted = jacobian[rows].T @ inv(s[np.ix_(rows, rows)])
        variance = inv(weighted @ jacobian[rows])
        return variance @ weighted @ zy[rows], variance

    s = plain._long_run(data, z, data.y - x @ fit(np.eye(K + 2), valid)[0], cov)
    first, second = fit(s, valid)[0], fit(s, everything)[0]
    omega = plain._long_run(data, z, data.y - x @ first, cov)
    saved = np.linalg.eigvals(loss @ (fit(omega, valid)[1] - fit(omega, everything)[1])).real
    distance, mean = n * (second - first) @ loss @ (second - first), zy - jacobian @ second
    j_stat = n * mean @ inv(s) @ mean
    weights = [
        saved.sum() / (distance + saved.sum()),
        np.clip((saved.sum() - 2 * saved.max()) / distance, 0, 1),
        float(j_stat <= chi2.isf(0.01, K - P)),
    ]
    return SimpleNamespace(**locals())


def equalising_loss(data, cov):
    """The inverse of the variance saved, under which every eigenvalue of A is 1."""
    parts = formulas(data, cov, np.eye(P + 2))
    saved = parts.fit(parts.omega, parts.valid)[1] - parts.fit(parts.omega, parts.everything)[1]
    return inv(saved[2:, 2:])


@pytest.mark.parametrize("cov", [gj.Robust(), gj.HAC(bandwidth=3)], ids=repr)
def test_matches_the_formulas(data, cov):
    for loss, whole in [
        (None, np.diag([0, 0, 1, 1, 1, 1])),
        (equalising_loss(data, cov), np.pad(equalising_loss(data, cov), (2, 0))),
        ({"w2": 2, "x1": 1, "x3": 0.5, "x4": 3}, np.diag([0, 2, 1, 0, 0.5, 3])),
    ]:
        expected = formulas(data, cov, whole)
        for kind, weight in zip(KINDS, expected.weights, strict=True):
            averaged = gj.average(data.model(), kind(NAMES, loss=loss), cov=cov)
            np.testing.assert_allclose(averaged.weights, [1 - weight, weight], atol=1e-8)
            mixed = expected.first + weight * (expected.second - expected.first)
            np.testing.assert_allclose(averaged.params, mixed, rtol=1e-8)
        assert averaged.statistics["j_stat"] == pytest.approx(expected.j_stat, rel=1e-8)


def test_dominance_is_reported_and_the_risk_curve_bears_it_out(data):
    loss = equalising_loss(data, gj.Robust())
    averaged = gj.average(data.model(), gj.EmpiricalOptimal(NAMES, loss=loss))
    assert averaged.dominates
    assert "holds" in averaged.summary()
    risk = averaged.risk_difference(draws=20_000)
    assert (risk["value"] < 3 * risk["mc_se"]).all()
    assert 0 < gj.average(data.model(), gj.JamesStein(NAMES, loss=loss)).weights.iloc[1] < 1

    lopsided = gj.average(
        data.model(), gj.EmpiricalOptimal(NAMES, loss=loss + 1e3 * np.diag([loss[0, 0], 0, 0, 0]))
    )
    assert lopsided.dominates is False
    assert "may have more risk" in lopsided.summary()
    assert lopsided.risk_difference(draws=20_000)["relative_risk"].max() > 1.01


@pytest.mark.parametrize("kind", KINDS)
def test_the_risk_difference_matches_the_limit_of_all_the_moments(data, kind):
    loss = np.pad(equalising_loss(data, gj.Robust()), (2, 0)) + np.diag([0, 0, 0.01, 0, 0, 0])
    parts, draws = formulas(data, gj.Robust(), loss), 100_000
    omega, valid, jacobian = parts.omega, parts.valid, parts.jacobian
    v1, v2 = parts.fit(omega, valid)[1], parts.fit(omega, parts.everything)[1]
    gamma1, gamma2 = v1 @ jacobian[valid].T @ inv(omega[np.ix_(valid, valid)]), v2 @ jacobian.T @ inv(omega)
    j_form, saved = inv(omega) @ (np.eye(K + 2) - jacobian @ gamma2), np.linalg.eigvals(loss @ (v1 - v2)).real

    mean = parts.zy - jacobian @ parts.first
    d = mean - omega[:, valid] @ inv(omega[np.ix_(valid, valid)]) @ mean[valid]
    moments = np.random.default_rng(5).multivariate_normal(3 * d / np.sqrt(d @ j_form @ d), omega, draws)
    first, gap = moments[:, valid] @ gamma1.T, moments @ gamma2.T - moments[:, valid] @ gamma1.T
    distance = (gap @ loss * gap).sum(1)
    weight = {
        gj.EmpiricalOptimal: saved.sum() / (distance + saved.sum()),
        gj.JamesStein: np.clip((saved.sum() - 2 * saved.max()) / distance, 0, 1),
        gj.Pretest: (moments @ j_form * moments).sum(1) <= chi2.isf(0.01, K - P),
    }[kind]
    mixed = first + weight[:, None] * gap
    change = (mixed @ loss * mixed - first @ loss * first).sum(1)

    risk = gj.average(data.model(), kind(NAMES, loss=loss)).risk_difference([3], draws=draws)
    ours = risk.set_index("direction").loc["estimated"]
    assert abs(change.mean()) > 8 * ours["mc_se"]
    assert ours["value"] == pytest.approx(
        change.mean(), abs=4 * np.hypot(ours["mc_se"], change.std() / draws**0.5)
    )
    assert ours["relative_risk"] == pytest.approx(1 + ours["value"] / np.trace(loss @ v1))


def test_only_the_identity_first_step_depends_on_the_instruments_units(data):
    scaled = replace(data, z=data.z * np.logspace(-2, 2, K))

    def change(first_weight):
        weights = gj.EmpiricalOptimal(NAMES, first_weight=first_weight)
        return np.abs(
            gj.average(data.model(), weights).params - gj.average(scaled.model(), weights).params
        ).max()

    assert change("2sls") < 1e-9
    assert change("identity") > 1e-5


@pytest.mark.slow
def test_wild_units_and_a_dummy_for_one_row_leave_the_valid_fit_right(data):
    controls = np.column_stack([data.controls, np.arange(400) == 0])
    model = replace(data, z=data.z * np.logspace(-9, 9, K), controls=controls).model()
    for valid in (NAMES, NAMES[:P]):
        estimates = gj.average(model, gj.Pretest(valid, first_weight="2sls")).to_frame()
        np.testing.assert_allclose(estimates["valid"], gj.fit(model, valid).params, rtol=1e-8)
    estimates = gj.average(model, gj.Pretest(NAMES)).to_frame()
    expected = gj.fit(model, NAMES, estimator=gj.TwoStep("identity")).params
    np.testing.assert_allclose(estimates["valid"], expected, rtol=1e-6)


@pytest.mark.slow
def test_a_nonlinear_model_matches_scipy():
    frame, valid = nonlinear.exponential_frame(), ["const", "z1", "z2"]
    few, every = (nonlinear.exponential_rows(frame, names) for names in (valid, nonlinear.INSTRUMENTS))
    pilot = nonlinear.slow_minimum(few, np.eye(3), np.array([0.5, 0.3]))
    first, second = (nonlinear.slow_minimum(rows, np.cov(rows(pilot).T), pilot) for rows in (few, every))

    def variance(rows):
        jacobian = nonlinear.slow_jacobian(rows, first)
        return inv(jacobian.T @ inv(np.cov(rows(first).T, bias=True)) @ jacobian)

    saved = np.trace(variance(few) - variance(every))
    weight = saved / (len(frame) * np.sum((second - first) ** 2) + saved)
    averaged = gj.average(nonlinear.exponential_model(frame), gj.EmpiricalOptimal(valid))
    np.testing.assert_allclose(averaged.params, first + weight * (second - first), rtol=1e-6)
    mean, s = every(second).mean(0), np.cov(every(pilot).T, bias=True)
    assert averaged.statistics["j_stat"] == pytest.approx(len(frame) * mean @ inv(s) @ mean, rel=1e-6)


def test_too_few_clusters_are_named(data):
    model = replace(data, clusters=np.arange(400) % 10).model()
    with pytest.raises(gj.GmmjaxError, match="10 clusters"):
        gj.average(model, gj.EmpiricalOptimal(NAMES), cov="cluster")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda _: gj.EmpiricalOptimal([]), "valid is empty"),
        (lambda _: gj.EmpiricalOptimal(NAMES, loss=[[1, 2], [2, 1]]), "semi-definite"),
        (lambda _: gj.EmpiricalOptimal(NAMES, loss={"x1": 0}), "loss is zero"),
        (lambda _: gj.EmpiricalOptimal(NAMES, loss={"x1": -1}), "0 or more"),
        (lambda _: gj.EmpiricalOptimal(NAMES, loss="x1"), "dict of weights"),
        (lambda _: gj.Pretest(NAMES, level=5), "between 0 and 1"),
        (lambda _: gj.Average(gj.Pretest(NAMES), intervals="two_step"), "No interval"),
        (lambda model: gj.average(model, gj.JamesStein(["z1", "z2"])), "too few to identify 4"),
        (lambda model: gj.average(model, gj.JamesStein(model.moment_names)), "none is in doubt"),
        (lambda model: gj.average(model, gj.JamesStein(["z1", "z22"])), "Did you mean 'z2'"),
        (lambda model: gj.average(model, gj.JamesStein(NAMES, loss=np.eye(3))), "4 x 4, or 6 x 6"),
        (lambda model: gj.average(model, gj.JamesStein(NAMES, loss={"x9": 1})), "Unknown parameter"),
        (lambda model: gj.average(model, gj.JamesStein(NAMES), gj.Nested()), "Leave sets out"),
        (lambda model: gj.average(model, gj.JamesStein(NAMES), estimator="liml"), "leave estimator out"),
        (lambda model: gj.average(model, gj.JamesStein(NAMES)).simulated_interval(), "No interval"),
        (lambda model: gj.average(model, gj.JamesStein(NAMES)).risk_difference([-1]), "0 or more"),
    ],
)
def test_bad_input_is_named(data, make, message):
    with pytest.raises(gj.InputError, match=message):
        make(data.model())
