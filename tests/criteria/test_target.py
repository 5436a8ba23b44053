"""RMSC and mRMSC for some of the parameters."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from tests.models.samples import FORMULA, panel

MODEL = gj.LinearIV.from_formula(FORMULA, panel())


@pytest.mark.parametrize("cov", ["homoskedastic", "robust"])
def test_scores_take_the_variance_of_the_target_alone(cov):
    n = MODEL.nobs
    penalties = {
        gj.RMSC(target="x2"): lambda size: (size - 2) * np.log(n**0.5) / n**0.5,
        gj.MRMSC(target="x2"): lambda size: (1 - 1 / (size - 1)) / np.log(n) ** 0.1,
        gj.MRMSC("count", target="x2"): lambda size: (size - 2) / np.log(n) ** 0.1,
    }
    for criterion, penalty in penalties.items():
        ranking = gj.select(MODEL, criterion, cov=cov, top=11).ranking
        variances = np.array(
            [gj.fit(MODEL, names, cov=cov).cov.loc["x2", "x2"] for names in ranking["moments"]]
        )
        assert len(ranking) == 11
        np.testing.assert_allclose(
            ranking["score"], np.log(n * variances) + penalty(ranking["size"]), rtol=1e-9
        )


@pytest.mark.parametrize("kind", [gj.RMSC, gj.MRMSC])
def test_every_parameter_as_the_target_is_the_plain_criterion(kind):
    both, plain = (gj.select(MODEL, criterion) for criterion in (kind(target=["x2", "x1"]), kind()))
    pd.testing.assert_frame_equal(both.ranking, plain.ranking)


@pytest.mark.parametrize(
    ("target", "message"),
    [("w", "'w' is a control"), ("x3", "Unknown parameter"), ([], "at least one"), ({"x1": 2}, "names")],
)
def test_a_bad_target_is_named(target, message):
    with pytest.raises(gj.InputError, match=message):
        gj.select(MODEL, gj.RMSC(target=target))


@pytest.mark.slow
@pytest.mark.parametrize("cov", ["homoskedastic", "robust"])
def test_the_searches_agree(cov):
    criterion = gj.RMSC(target="x2")
    every, local = (gj.select(MODEL, criterion, cov=cov, search=way) for way in ("exhaustive", "local"))
    assert (local.selected, local.score) == (every.selected, pytest.approx(every.score))
    with pytest.raises(gj.InputError, match="all the parameters together"):
        gj.select(MODEL, criterion, cov=cov, search="pruned")


@pytest.mark.slow
def test_a_linear_model_with_twelve_controls_chooses_the_same_as_a_nonlinear_one():
    rng = np.random.default_rng(0)
    w, z, (u, v) = rng.normal(size=(300, 12)), rng.normal(size=(300, 5)), rng.normal(size=(2, 300))
    x = z @ [0.4, 0.2, 0.1, 0, 0] + 0.3 * w.sum(1) + 0.8 * u + 0.6 * v
    linear = gj.LinearIV(x + w.sum(1) + u, x, z, w)
    controls = linear.param_names[:-1]
    nonlinear = gj.NonlinearIV(
        lambda theta, data: data["y"] - theta["x1"] * data["x"] - jnp.dot(data["w"], theta["gamma"]),
        {"y": linear.y, "x": x, "w": w},
        dict(zip(controls + linear.moment_names, np.c_[w, z].T, strict=True)),
        {"gamma": np.zeros(12), "x1": 0.0},
    )
    sets = gj.Subsets(keep=controls)
    for kind in (gj.RMSC, gj.MRMSC):
        expected, found = gj.select(linear, kind()), gj.select(nonlinear, kind(target="x1"), sets)
        assert found.selected == controls + expected.selected
        np.testing.assert_allclose(found.ranking["score"], expected.ranking["score"], atol=1e-6)
    whole = gj.select(nonlinear, gj.RMSC(target=["gamma", "x1"]), sets)
    assert whole.score == pytest.approx(gj.select(nonlinear, "rmsc", sets).score)
