"""Anderson-Rubin sets inside a study."""

import jax
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.choices.method import Method
from gmmjax.engine.arrays import in_float64
from gmmjax.inference.weak_iv.in_studies import ar_measures
from tests.inference.samples import iv_frame, iv_model
from tests.nonlinear import exponential_model

MASKS = np.array([[1, 1, 1, 1], [0, 1, 0, 1], [0, 0, 1, 0]], bool)


def traced(method, level):
    def measures(model, problem, masks, truths):
        def one(mask, truth):
            return ar_measures(model, problem, mask, truth, level)

        return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(masks, truths)

    compiled = jax.jit(measures)
    return in_float64(lambda model, *cases: jax.device_get(compiled(model, model._problem(method), *cases)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "cov"),
    [
        (gj.TwoSLS(small_sample=True), "homoskedastic"),
        ("iterated", gj.HAC()),
        (gj.TwoSLS(small_sample=True), "cluster"),
    ],
    ids=str,
)
def test_the_traced_set_is_the_hosts(estimator, cov):
    measure, truths, shapes = traced(Method.of(estimator, cov), 0.6), np.linspace(-2, 4, 13)[:, None], set()
    for seed in range(15):
        frame = iv_frame(seed, 120, strength=0.2, spread=1)
        model = iv_model(frame, ["w"], weights=frame["weight"], absorb=frame["site"])
        measures = measure(model, MASKS, truths)
        for i, mask in enumerate(MASKS):
            host = "2sls" if estimator == "iterated" else estimator
            found = gj.fit(model, model._names.of_mask(mask), estimator=host, cov=cov).anderson_rubin_set(0.6)
            shapes.add(found.shape)
            assert measures["ar_coverage"][i, :, 0].tolist() == [truth in found for truth in truths[:, 0]]
            assert measures["ar_width"][i, 0, 0] == pytest.approx(found.width, rel=1e-7)
            assert measures["ar_empty"][i, 0, 0] == found.is_empty
            assert measures["ar_unbounded"][i, 0, 0] != found.is_bounded
    assert shapes >= {"empty", "interval", "two rays", "whole line"}


@pytest.mark.parametrize("linear", [True, False])
def test_with_two_parameters_coverage_is_the_joint_test(linear):
    model = iv_model(iv_frame(p=2)) if linear else exponential_model()
    mask = np.arange(len(model.moment_names)) < 3
    fit = gj.fit(model, model._names.of_mask(mask))
    truths = fit.params.to_numpy()[-2:] + np.outer(np.linspace(-4, 4, 9), fit.std_errors[-2:])
    measures = traced(Method.of("two_step", "robust"), 0.95)(model, mask[None], truths)
    test = fit.anderson_rubin_test if linear else fit.stock_wright_test
    assert list(measures) == ["ar_coverage"]
    assert measures["ar_coverage"][0].tolist() == [test(truth).pval > 0.05 for truth in truths]
    assert 0 < measures["ar_coverage"].sum() < 9


@pytest.mark.slow
def test_the_set_covers_with_irrelevant_instruments_where_wald_does_not():
    reps, intervals = 1500, ["wald", "anderson_rubin"]
    procedures = {cov: gj.Estimate(cov=cov, intervals=intervals) for cov in ("homoskedastic", "robust")}
    study = gj.simulate(gj.GaussianIV(300, [0, 0, 0], rho=0.9), procedures, reps=reps, seed=0)
    values = study.summary().set_index(["procedure", "measure"])["value"]
    for cov in procedures:
        for measure in ("ar_coverage", "ar_unbounded"):
            assert abs(values[cov, measure] - 0.95) < 4 * np.sqrt(0.05 * 0.95 / reps)
        assert values[cov, "ar_median_width"] == np.inf
        assert values[cov, "coverage"] < 0.5
