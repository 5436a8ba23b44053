"""The linear engine gives the same records from NumPy arrays, without calling on JAX."""

import jax
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.choices.method import Method
from gmmjax.engine.subsets.space import mask_of
from tests import plain


@pytest.mark.parametrize(
    ("p", "width", "estimator", "cov"),
    [
        (1, 7, "two_step", "robust"),
        (2, 5, "liml", "homoskedastic"),
        (1, 7, "iterated", "robust"),
        pytest.param(3, 6, "fuller", "cluster", marks=pytest.mark.slow),
        pytest.param(1, 6, "one_step", "robust", marks=pytest.mark.slow),
        pytest.param(2, 7, gj.TwoStep(cov_form="sandwich"), "hac", marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_numpy_fits_what_the_compiled_engine_fits(p, width, estimator, cov):
    data = plain.sample(7, p)
    data.z[:, 6] = data.z[:, 0] - data.z[:, 3]
    problem = data.model()._problem(Method.of(estimator, cov))
    masks = np.stack([mask_of(members, 7) for members in plain.subsets(7, 1) if len(members) <= width], 1)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        compiled = jax.jit(lambda problem, masks: problem.fit(masks, width))(problem, masks)
        fits = problem.fit(masks, width)
    assert problem.runs_in_numpy
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(fits))
    assert list(fits.status) == list(compiled.status)
    assert {gj.Status.OK, gj.Status.SINGULAR} <= set(fits.status)
    worked = fits.status == gj.Status.OK
    for ours, theirs in zip(jax.tree.leaves(fits), jax.tree.leaves(compiled), strict=True):
        index = (..., worked) if np.ndim(ours) else ()
        np.testing.assert_allclose(np.asarray(ours)[index], np.asarray(theirs)[index], 1e-6, 1e-9)


@pytest.mark.parametrize("left_out", ["dropped", pytest.param("controls", marks=pytest.mark.slow)])
def test_sets_that_settle_early_or_never_end_as_in_the_compiled_engine(left_out):
    data = plain.sample(6, n=60, invalid=1)
    model, estimator = gj.LinearIV(data.y, data.x, data.z, left_out=left_out), gj.Iterated(max_steps=9)
    problem, masks = model._problem(Method.of(estimator, "robust")), np.arange(1, 64) >> np.c_[:6] & 1 == 1
    with jax.enable_x64(True), np.errstate(all="ignore"):
        compiled, fits = jax.jit(lambda problem: problem.fit(masks, 6))(problem), problem.fit(masks, 6)
    assert set(fits.status) == {gj.Status.OK, gj.Status.MAX_STEPS}
    assert list(fits.status) == list(compiled.status)
    np.testing.assert_allclose(fits.params, compiled.params, rtol=1e-8)
