"""Selection and studies on nonlinear models, through the code that the linear model uses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.engine.covariance.layout import Layout
from gmmjax.engine.nonlinear.problem import NonlinearProblem
from gmmjax.engine.runtime.tuning import Tuning
from tests import nonlinear as slow
from tests.nonlinear import INSTRUMENTS, exponential_frame, exponential_model

SETS = gj.Subsets(keep="const")
VALID = ["const", "z1", "z2"]


@pytest.fixture
def in_haste(monkeypatch):
    """Optimised code takes longer to make than to run here, and no set needs the second optimiser."""
    monkeypatch.setattr(Tuning, "wants_fast_compile", lambda *_: True)
    monkeypatch.setattr(NonlinearProblem, "second_try", lambda _: None)


def line(theta, data):
    return data["y"] - theta["level"] - theta["slope"] * data["x"]


@pytest.fixture(scope="module")
def twins():
    """One linear model, written both ways."""
    frame = exponential_frame().eval("y = log(y)")
    regressors = frame[["const", "x"]].set_axis(["level", "slope"], axis=1)
    nonlinear = gj.NonlinearIV(line, frame, INSTRUMENTS, slow.START)
    return nonlinear, gj.LinearIV(frame["y"], regressors, frame[INSTRUMENTS])


@pytest.mark.slow
def test_every_criterion_scores_every_set_as_the_linear_engine_does(twins):
    criteria = [
        "gmm_bic",
        "gmm_aic",
        "gmm_hqic",
        "downward",
        "upward",
        "rmsc",
        "mrmsc",
        gj.ValidThenRelevant(),
    ]
    found, expected = (gj.compare_criteria(model, criteria, SETS, top=15) for model in twins)
    assert len(found) == len(criteria)
    for label in expected:
        assert found[label].selected == expected[label].selected
        ours, theirs = (side[label].ranking.set_index("moments")["score"] for side in (found, expected))
        assert ours.to_dict() == pytest.approx(theirs.to_dict(), abs=1e-8)
    assert len(found["rmsc"].ranking) == 15


@pytest.mark.slow
def test_every_set_has_the_linear_engines_estimates_and_j(twins):
    found, expected = (gj.fit_sets(model, SETS).to_frame() for model in twins)
    assert found["moments"].tolist() == expected["moments"].tolist()
    columns = ["level", "level_se", "slope", "slope_se", "j_stat"]
    np.testing.assert_allclose(found[columns], expected[columns], rtol=1e-7)


def test_a_selection_counts_its_failed_sets():
    frame = exponential_frame().eval("y = log(y)").eval("z3 = 2 * z2")
    selection = gj.select(gj.NonlinearIV(line, frame, INSTRUMENTS, slow.START), "gmm_bic", SETS)
    assert selection.failures == {"singular": 4}
    assert "4 sets could not be fitted" in selection.summary()
    assert selection.selected in {("const", "z1", "z2"), ("const", "z1", "z3")}


@pytest.mark.parametrize("criterion", ["ccic", "donald_newey", gj.StrengthPretest()])
def test_a_criterion_for_linear_models_says_so(criterion):
    with pytest.raises(gj.InputError, match="for linear models only"):
        gj.select(exponential_model(), criterion, SETS)


@pytest.mark.slow
def test_validity_then_relevance_finds_the_right_set_as_n_grows(in_haste):
    def draw(key, n):
        z1, z2, idle, z4, v, e = jax.random.normal(key, (6, 1000))
        x, spread = 0.7 * z1 + 0.7 * z2 + 0.5 * z4 + 0.5 * v, 0.3 + 0.1 * (n > 100)
        u = spread * (0.6 * v + 0.8 * e)

        def residuals(theta, data):
            # Closes over the traced ``spread``.
            return data["y"] * jnp.exp(-theta["level"] - theta["slope"] * data["x"] - spread**2 / 2) - 1

        instruments = {"const": np.ones(1000), "z1": z1, "z2": z2, "idle": idle, "bad": z4 + 0.3 * u / spread}
        data = {"y": jnp.exp(0.5 + 0.3 * x + u), "x": x}
        model = gj.NonlinearIV(residuals, data, instruments, {"level": 0.0, "slope": 0.0})
        # Padding lets one compilation serve both sample sizes.
        return model._resampled(np.arange(1000), Layout(present=1.0 * (jnp.arange(1000) < n)))

    truth, right = {"level": 0.5, "slope": 0.3}, tuple(VALID)
    study = gj.simulate(
        draw, gj.Select(gj.ValidThenRelevant(), SETS), truth=truth, grid={"n": [60, 1000]}, reps=200
    )
    hits = study.frequencies().loc[lambda frame: frame["selected"] == right].set_index("n")
    assert hits["value"][1000] > max(0.9, hits["value"][60] + 4 * hits["mc_se"][60])

    rows = study.replications().loc[lambda frame: (frame["n"] == 1000) & (frame["selected"] == right)]
    errors = (rows["estimate"] - rows["parameter"].map(truth)).abs()
    covered = (errors < 1.96 * rows["std_error"]).groupby(rows["parameter"])
    assert ((covered.mean() - 0.95).abs() < 3 * np.sqrt(0.95 * 0.05 / covered.size())).all()


@pytest.mark.slow
def test_a_bootstrap_of_unequal_clusters_matches_a_scipy_loop(in_haste):
    frame = exponential_frame().assign(group=np.sqrt(np.arange(300)).astype(int))
    model = exponential_model(frame, clusters="group")
    found = gj.bootstrap(model, gj.Estimate(), reps=4).replications
    for number, ours in enumerate(found[["level", "slope"]].to_numpy()):
        with jax.enable_x64(True):
            drawn = 18 * np.asarray(jax.random.uniform(jax.random.fold_in(jax.random.key(0), number), (18,)))
        rows = frame.set_index("group").loc[drawn.astype(int)]
        np.testing.assert_allclose(ours, slow.slow_exponential(rows, INSTRUMENTS)[0], rtol=1e-6)


@pytest.mark.slow
def test_a_study_of_a_moment_model_splits_its_samples_as_real_data_are_split(in_haste):
    def spreads(theta, x):
        return {"mean": x - theta, "square": x**2 - theta**2 - 1, "cube": (x - theta) ** 3}

    def draw(key):
        return gj.MomentModel(spreads, 1 + jax.random.normal(key, (200,)), 0.5)

    sets, reps = gj.Subsets(keep="mean"), 500
    study = gj.simulate(draw, gj.SplitSample("rmsc", sets), truth=1, reps=reps)
    rows = study.replications()
    assert abs(rows["ar_coverage"].mean() - 0.95) < 3 * np.sqrt(0.95 * 0.05 / reps)

    missed = rows[rows["ar_coverage"] == 0].iloc[0]
    with jax.enable_x64(True):
        model = draw(jax.random.fold_in(jax.random.key(0), missed["replication"]))
    result = gj.split_sample(model, "rmsc", sets)
    assert result.selected == missed["selected"]
    assert result.fit.params["theta"] == pytest.approx(missed["estimate"])
    x = np.asarray(model._data[0])[result.held_out_rows]
    g = np.column_stack([spreads(1, x)[name] for name in result.selected])
    assert result.test(1).stat == pytest.approx(g.sum(0) @ np.linalg.solve(g.T @ g, g.sum(0)))
    assert result.test(1).pval < 0.05
    assert "give values to try" in " ".join(result.summary().split())
