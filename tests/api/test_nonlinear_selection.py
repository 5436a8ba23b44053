"""Selection and studies on nonlinear models, through the code that the linear model uses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.engine.tuning import Tuning
from tests.nonlinear import INSTRUMENTS, exponential_frame, exponential_model

SETS = gj.Subsets(keep="const")


def line(theta, data):
    return data["y"] - theta["level"] - theta["slope"] * data["x"]


@pytest.fixture(scope="module")
def twins():
    """One linear model, written both ways."""
    frame = exponential_frame().eval("y = log(y)")
    regressors = frame[["const", "x"]].set_axis(["level", "slope"], axis=1)
    nonlinear = gj.NonlinearIV(line, frame, INSTRUMENTS, {"level": 0, "slope": 0})
    return nonlinear, gj.LinearIV(frame["y"], regressors, frame[INSTRUMENTS])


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


def test_a_selection_counts_its_failed_sets():
    selection = gj.select(exponential_model(exponential_frame().eval("z3 = 2 * z2")), "gmm_bic", SETS)
    assert selection.failures == {"singular": 4}
    assert "4 sets could not be fitted" in selection.summary()
    assert selection.selected in {("const", "z1", "z2"), ("const", "z1", "z3")}


@pytest.mark.parametrize("criterion", ["ccic", "donald_newey", gj.StrengthPretest()])
def test_a_criterion_for_linear_models_says_so(criterion):
    with pytest.raises(gj.InputError, match="for linear models only"):
        gj.select(exponential_model(), criterion, SETS)


def test_validity_then_relevance_finds_the_right_set_as_n_grows(monkeypatch):
    # Optimised code would take longer to make than to run.
    monkeypatch.setattr(Tuning, "is_brief", lambda *_: True)

    def draw(key, n, spread):
        z1, z2, idle, z4, v, e = jax.random.normal(key, (6, n))
        x = 0.7 * z1 + 0.7 * z2 + 0.5 * z4 + 0.5 * v
        u = spread * (0.6 * v + 0.8 * e)

        def residuals(theta, data):
            # Closes over the traced ``spread``.
            return data["y"] * jnp.exp(-theta["level"] - theta["slope"] * data["x"] - spread**2 / 2) - 1

        instruments = {"const": np.ones(n), "z1": z1, "z2": z2, "idle": idle, "bad": z4 + 0.3 * u / spread}
        data = {"y": jnp.exp(0.5 + 0.3 * x + u), "x": x}
        return gj.NonlinearIV(residuals, data, instruments, {"level": 0.0, "slope": 0.0})

    reps, right = 200, ("const", "z1", "z2")
    study = gj.simulate(
        draw,
        {"chosen": gj.Select(gj.ValidThenRelevant(), SETS)},
        truth={"level": 0.5, "slope": 0.3},
        grid={"n": [60, 1000], "spread": [0.3, 0.4]},
        reps=reps,
    )
    hits = study.frequencies().loc[lambda frame: frame["selected"] == right].set_index(["n", "spread"])
    assert (hits["value"][1000] > hits["value"][60] + 4 * hits["mc_se"][60]).all()
    assert (hits["value"][1000] > 0.9).all()

    rows = study.replications().loc[lambda frame: (frame["n"] == 1000) & (frame["selected"] == right)]
    truth = rows["parameter"].map({"level": 0.5, "slope": 0.3})
    covered = ((rows["estimate"] - truth).abs() < 1.96 * rows["std_error"]).groupby(
        [rows["spread"], rows["parameter"]]
    )
    assert ((covered.mean() - 0.95).abs() < 3 * np.sqrt(0.95 * 0.05 / covered.size())).all()
