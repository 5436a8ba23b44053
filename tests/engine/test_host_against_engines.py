"""The reported fit of one set equals that set's fit inside a batch, whatever the method."""

import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from tests import plain

FORMS = ("weight", "final", "sandwich")
GMM = [
    gj.TwoSLS(),
    gj.OneStep("identity"),
    gj.TwoStep("identity"),
    gj.TwoStep(cov_form="windmeijer"),
    *(kind(cov_form=form) for kind in (gj.TwoStep, gj.Iterated, gj.CUE) for form in FORMS),
]
LINEAR_ONLY = [gj.TwoSLS(small_sample=True), gj.LIML(), gj.LIML(fuller=1)]
COVARIANCES = [gj.Homoskedastic(), gj.Robust(), gj.Robust(center=False), gj.Cluster(), gj.HAC(bandwidth=4)]
SETS = [["z1", "z3"], ["z1", "z3", "z4"], ["z1", "z2", "z3", "z4"]]
DATA = plain.sample(k=4, p=2, invalid=0.1)


def methods(estimators, covariances, quick):
    """Every pair. Those in ``quick`` run with the README's tests, and the others with the slow ones."""
    return [
        pytest.param(e, c, id=f"{e}-{c}", marks=() if (e, c) in quick else pytest.mark.slow)
        for e in estimators
        for c in covariances
    ]


def assert_same(batched, model, rtol, **method):
    for (_, row), members in zip(batched.to_frame().iterrows(), SETS, strict=True):
        alone = gj.fit(model, members, **method)
        assert row["status"] == "ok"
        names = ["x1", "x2"]
        np.testing.assert_allclose(row[names].to_numpy(float), alone.params[names], rtol=rtol)
        errors = row[[f"{name}_se" for name in names]].to_numpy(float)
        np.testing.assert_allclose(errors, alone.std_errors[names], rtol=rtol)
        np.testing.assert_allclose(row["j_stat"], np.nan_to_num(alone.j_stat.stat), rtol=rtol, atol=1e-9)


QUICK = [(gj.TwoStep(cov_form="sandwich"), gj.Cluster()), (gj.LIML(fuller=1), gj.Robust())]


@pytest.mark.parametrize(("estimator", "cov"), methods(GMM + LINEAR_ONLY, COVARIANCES, QUICK))
def test_the_linear_engines_give_the_hosts_fit(estimator, cov):
    model = DATA.model()
    batched = gj.fit_sets(model, SETS, estimator=estimator, cov=cov)
    assert_same(batched, model, 1e-6, estimator=estimator, cov=cov)


def residuals(theta, data):
    return data["y"] - jnp.column_stack([data["a"], data["b"]]) @ jnp.array([theta["x1"], theta["x2"]])


@pytest.mark.parametrize(("estimator", "cov"), methods(GMM, COVARIANCES[:2] + COVARIANCES[3:], ()))
def test_the_nonlinear_engine_gives_the_hosts_fit_of_a_linear_model(estimator, cov):
    y, x, z = (values - values.mean(0) for values in (DATA.y, DATA.x, DATA.z))
    data, start = {"y": y, "a": x[:, 0], "b": x[:, 1]}, {"x1": 0.0, "x2": 0.0}
    model = gj.NonlinearIV(residuals, data, z, start, clusters=DATA.clusters)
    batched = gj.fit_sets(model, SETS, estimator=estimator, cov=cov)
    assert_same(batched, gj.LinearIV(y, x, z, clusters=DATA.clusters), 1e-5, estimator=estimator, cov=cov)
