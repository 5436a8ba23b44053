"""The host's fit against textbook formulas, the search engine and known hard cases."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gmmjax as gj
from tests.models.samples import FORMULA, assert_same_fit, panel
from tests.peers import hall_frame

FRAME = panel()
MROZ = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"
WEIGHT = np.eye(6) + 0.3
COVS = [gj.Homoskedastic(), gj.Robust(), gj.Robust(False), gj.Cluster(), gj.HAC(bandwidth=3)]
ESTIMATORS = [
    gj.TwoSLS(),
    gj.LIML(),
    gj.LIML(fuller=4),
    *(gj.OneStep(weight) for weight in ("identity", WEIGHT)),
    *(gj.TwoStep(w, form) for w in ("2sls", "identity", WEIGHT) for form in ("weight", "final", "sandwich")),
    gj.Iterated(),
]


@pytest.fixture(scope="module")
def model():
    return gj.LinearIV.from_formula(FORMULA, FRAME, clusters="firm")


@pytest.fixture(scope="module")
def mroz():
    return gj.load_data("mroz").query("inlf == 1")


def textbook(estimator, cov):
    """The set {z1, z2, z4} by explicit inverses, with nothing partialled out."""
    inv, n, data = np.linalg.inv, len(FRAME), FRAME.assign(one=1.0)
    y, x, z = (
        data[names].to_numpy() for names in ("y", ["one", "w", "x1", "x2"], ["one", "w", "z1", "z2", "z4"])
    )
    jacobian, zy = z.T @ x / n, z.T @ y / n
    links = np.eye(n)
    if isinstance(cov, gj.Cluster):
        links = np.equal.outer(*[data["firm"].to_numpy()] * 2)
    elif isinstance(cov, gj.HAC):
        links = np.maximum(1 - np.abs(np.subtract.outer(np.arange(n), np.arange(n))) / cov.bandwidth, 0)

    def s(beta, center=True):
        e = y - x @ beta
        if isinstance(cov, gj.Homoskedastic):
            return e @ e / n * z.T @ z / n
        g = z * e[:, None]
        g = g - (center and cov.center) * g.mean(0)
        return g.T @ links @ g / n

    def influence(weight):
        return inv(jacobian.T @ weight @ jacobian) @ jacobian.T @ weight

    def j_stat(beta, weight):
        return n * (zy - jacobian @ beta) @ weight @ (zy - jacobian @ beta)

    first = getattr(estimator, "first_weight", "2sls")
    used = np.ix_(*[[0, 1, 2, 3, 5]] * 2)
    weight = {"2sls": inv(z.T @ z / n), "identity": np.eye(5)}.get(first)
    lever = influence(inv(inv(WEIGHT)[used]) if weight is None else weight)
    beta = lever @ zy
    if isinstance(estimator, gj.LIML):
        off_z, off_controls = (np.eye(n) - a @ np.linalg.pinv(a) for a in (z, z[:, :2]))
        w = np.column_stack([y, x[:, 2:]])
        kappa = np.linalg.eigvals(inv(w.T @ off_z @ w) @ w.T @ off_controls @ w).real.min()
        tilted = x - (kappa - estimator.fuller / (n - 5)) * off_z @ x
        bread = inv(tilted.T @ x / n)
        beta, lever = bread @ tilted.T @ y / n, bread @ jacobian.T @ weight
        if isinstance(cov, gj.Homoskedastic):
            return beta, np.mean((y - x @ beta) ** 2) * bread / n, j_stat(beta, inv(s(beta)))
    for _ in range(100 if isinstance(estimator, gj.Iterated) else 0):
        beta = influence(inv(s(beta))) @ zy
    weight = inv(s(beta))
    efficient = influence(weight) @ zy
    if not isinstance(estimator, gj.TwoStep | gj.Iterated):
        meat = s(beta, center=not isinstance(estimator, gj.LIML))
        return beta, lever @ meat @ lever.T / n, j_stat(efficient, weight)
    variance = {
        "weight": inv(jacobian.T @ weight @ jacobian),
        "final": inv(jacobian.T @ inv(s(efficient)) @ jacobian),
        "sandwich": influence(weight) @ s(efficient) @ influence(weight).T,
    }[estimator.cov_form]
    return efficient, variance / n, j_stat(efficient, weight)


@pytest.mark.parametrize("cov", COVS, ids=repr)
def test_every_estimator_matches_its_formula(model, cov):
    for estimator in ESTIMATORS:
        fit = gj.fit(model, ["z4", "z1", "z2"], estimator=estimator, cov=cov)
        for ours, expected in zip(
            (fit.params, fit.cov, fit.j_stat.stat), textbook(estimator, cov), strict=True
        ):
            np.testing.assert_allclose(ours, expected, rtol=1e-7, err_msg=repr(estimator))


@pytest.mark.parametrize(
    ("estimator", "cov"), [("fuller", "cluster"), (gj.TwoStep("identity", "sandwich"), "hac")], ids=str
)
def test_agrees_with_the_search_engine(model, estimator, cov):
    names = ["z1", "z2", "z4"]
    row = gj.fit_sets(model, [names], estimator=estimator, cov=cov).to_frame().iloc[0]
    fit = gj.fit(model, names, estimator=estimator, cov=cov)
    assert row["j_stat"] == pytest.approx(fit.j_stat.stat, rel=1e-8)
    assert row["x2"] == pytest.approx(fit.params["x2"], rel=1e-8)
    assert row["x2_se"] == pytest.approx(fit.std_errors["x2"], rel=1e-8)


def test_cue_minimises_its_objective(model):
    fit = gj.fit(model, estimator="cue")
    x, z = np.c_[model.exog, model.endog], np.c_[model.exog, model.instruments]

    def objective(beta):
        g = z * (model.y - x @ beta)[:, None]
        return len(g) * g.mean(0) @ np.linalg.solve(np.cov(g.T, bias=True), g.mean(0))

    beta, steps = fit.params.to_numpy(), 1e-4 * np.diag(fit.std_errors)
    assert objective(beta) == pytest.approx(fit.j_stat.stat, rel=1e-9)
    assert all(objective(beta + step) > objective(beta) for step in (*steps, *-steps))


def test_cue_does_not_run_away(shared_data):
    model = gj.LinearIV.from_formula("dc ~ [lr ~ dc1 + dc2 + lr1 + lr2]", hall_frame(shared_data("hall.csv")))
    fit = gj.fit(model, estimator="cue", cov=gj.Robust(center=False))
    assert fit.params["lr"] == pytest.approx(1.835, abs=1e-3)
    assert fit.j_stat.stat == pytest.approx(12.7883, abs=1e-4)


def test_exact_identification_makes_the_estimators_agree(model):
    base = gj.fit(model, ["z1", "z2"], estimator="2sls")
    assert base.j_stat.reason == "exactly identified"
    for estimator in ("liml", gj.OneStep("identity"), "two_step", "iterated", "cue"):
        assert_same_fit(base, gj.fit(model, ["z1", "z2"], estimator=estimator))


@given(
    powers=st.lists(st.integers(-9, 9), min_size=4, max_size=4),
    seed=st.integers(0, 99),
    estimator=st.sampled_from(["2sls", "liml", "two_step", "iterated", "cue"]),
    cov=st.sampled_from(["homoskedastic", "robust", "cluster"]),
)
def test_scale_and_order_do_not_matter(model, powers, seed, estimator, cov):
    scale = dict(zip(["y", "x1", "z2", "w"], 10.0 ** np.array(powers), strict=True))
    moved = FRAME.assign(
        **{name: FRAME[name] * factor for name, factor in scale.items()}, z3=FRAME["z3"] + 1e4
    )
    formula, rows = "y ~ w + [x2 + x1 ~ z4 + z2 + z3 + z1]", moved.sample(frac=1, random_state=seed)
    other = gj.fit(gj.LinearIV.from_formula(formula, rows, clusters="firm"), estimator=estimator, cov=cov)
    fit = gj.fit(model, estimator=estimator, cov=cov)
    for name in ("x1", "w"):
        unit = scale["y"] / scale[name]
        assert other.params[name] / unit == pytest.approx(fit.params[name], rel=1e-6)
        assert other.std_errors[name] / unit == pytest.approx(fit.std_errors[name], rel=1e-6)
    assert other.j_stat.stat == pytest.approx(fit.j_stat.stat, rel=1e-6)


def test_intervals_cover_and_j_holds_its_size():
    rng, reps, n = np.random.default_rng(1), 400, 600
    covered = rejected = 0
    for _ in range(reps):
        z = rng.normal(size=(n, 3))
        u = rng.normal(size=n) * np.sqrt(0.5 + z[:, 0] ** 2)
        x = z.sum(1) + 0.5 * u + rng.normal(size=n)
        fit = gj.fit(gj.LinearIV(x + u, x, z))
        lower, upper = fit.conf_int(0.9).to_numpy()[0]
        covered, rejected = covered + (lower < 1 < upper), rejected + (fit.j_stat.pval < 0.1)
    noise = 3 * np.sqrt(0.9 * 0.1 / reps)
    assert covered / reps == pytest.approx(0.9, abs=noise)
    assert rejected / reps == pytest.approx(0.1, abs=noise)


@pytest.mark.parametrize(
    ("cov", "name", "stat"),
    [
        ("homoskedastic", "Sargan", 1.1150430013),
        (gj.Robust(center=False), "Hansen J (uncentred)", 1.0421329663),
        ("robust", "Hansen J (centred)", 1.0446766391),
    ],
)
def test_each_j_is_labelled(mroz, cov, name, stat):
    test = gj.fit(gj.LinearIV.from_formula(MROZ, mroz), estimator="2sls", cov=cov).j_stat
    assert (test.name, test.df, test.stat) == (name, 2, pytest.approx(stat, rel=1e-9))


def test_extreme_scales(mroz):
    scaled = mroz.assign(motheduc=mroz["motheduc"] * 1e9, fatheduc=mroz["fatheduc"] * 1e-9)
    fit = gj.fit(gj.LinearIV.from_formula(MROZ, scaled), estimator="2sls")
    assert (fit.params["educ"], fit.std_errors["educ"]) == pytest.approx(
        (0.0803917591, 0.0216016453), abs=1e-10
    )


@pytest.mark.slow
def test_perfect_fit_in_a_fresh_process_leaves_jax_alone():
    code = """
import jax, numpy as np, gmmjax as gj
x = np.arange(10_000)
model = gj.LinearIV(2020 + 2020 * x, x, x, np.ones(10_000))
for estimator in ("2sls", "liml", "two_step", "iterated", "cue"):
    fit = gj.fit(model, estimator=estimator)
    assert np.allclose(fit.params, 2020, rtol=1e-10), fit.params
    assert "fits perfectly" in fit.summary() and not fit.std_errors.any()
assert not jax.config.jax_enable_x64
"""
    done = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", code], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_collinear_instruments_are_named_at_the_fit(mroz):
    model = gj.LinearIV.from_formula(MROZ.replace("]", " + copy]"), mroz.assign(copy=mroz["motheduc"] + 10))
    with pytest.raises(gj.InputError, match="'copy' is a linear combination of 'motheduc'\\."):
        gj.fit(model, model.moment_names)
    assert gj.fit(model).notes[-1] == "This fit leaves out 1 instrument that the others span: 'copy'."
    assert gj.fit(model).moments == model.moment_names[:-1]
    fit = gj.fit(model, ["copy", "fatheduc", "huseduc"], cov="homoskedastic")
    assert (fit.j_stat.stat, fit.j_stat.df) == (pytest.approx(1.115043), 2)


def test_a_control_for_one_row_does_no_harm():
    frame = FRAME.assign(outlier=FRAME.index == 7)
    model = gj.LinearIV.from_formula(FORMULA + " + outlier", frame)
    without = gj.LinearIV.from_formula(FORMULA, frame.drop(index=7))
    uncentred = gj.Robust(center=False)
    for estimator in ("two_step", "iterated"):
        fits = [gj.fit(one, estimator=estimator, cov=uncentred) for one in (without, model)]
        assert_same_fit(*fits, rtol=1e-6)
    with pytest.raises(gj.EstimationError, match="absorb="):
        gj.fit(model, estimator="cue", cov=uncentred)


def test_too_few_clusters(shared_data):
    formula = "lpacks ~ lrincome + y1995 + [lrprice ~ salestax + cigtax]"
    model = gj.LinearIV.from_formula(formula, shared_data("cigarettes.csv"), clusters="y1995")
    for center in (True, False):
        with pytest.raises(gj.InputError, match="2 clusters for 5 moments"):
            gj.fit(model, cov=gj.Cluster(center))
        fit = gj.fit(model, estimator="2sls", cov=gj.Cluster(center))
        assert np.isnan(fit.j_stat.stat)
        assert "2 clusters for 5 moments" in fit.notes[0]


def test_failures_name_their_cause(model):
    with pytest.raises(gj.EstimationError, match="did not converge in 2 steps"):
        gj.fit(model, estimator=gj.Iterated(max_steps=2))
    with pytest.raises(gj.InputError, match="1 instrument for 2 endogenous"):
        gj.fit(model, "z1")
    with pytest.raises(gj.InputError, match="must be 6 x 6"):
        gj.fit(model, estimator=gj.OneStep(np.eye(4)))
    with pytest.raises(gj.InputError, match="needs clusters"):
        gj.fit(gj.LinearIV.from_formula(FORMULA, FRAME), cov="cluster")
    with pytest.raises(gj.InputError, match="Expected a model"):
        gj.fit(FRAME)
    x, z = np.tile([1.0, -1.0], 20), np.repeat([1.0, -1.0], 20)
    with pytest.raises(gj.EstimationError, match="say nothing of 'x1'"):
        gj.fit(gj.LinearIV(np.arange(40.0), x, z))


def test_an_instrument_for_one_row_has_no_efficient_weight():
    x = FRAME["x1"].where(FRAME.index > 0, 0)
    model = gj.LinearIV(FRAME["y"].where(FRAME.index > 0, 0), x, FRAME[["z1"]].assign(first=FRAME.index == 0))
    with pytest.raises(gj.EstimationError, match="singular"):
        gj.fit(model)
    assert "singular" in gj.fit(model, estimator="2sls").j_stat.reason
