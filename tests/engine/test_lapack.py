"""A batch of matrices that jaxlib would share out among its threads can deadlock a study."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.engine.runtime.lapack import lowered_in_small_batches
from gmmjax.engine.runtime.tuning import compiler_options
from tests.study.designs import in_haste, replayed


def routines(a, b):
    gram = a.mT @ a
    return {
        "solve": jnp.linalg.solve(gram, b),
        "cholesky": jnp.linalg.cholesky(gram),
        "eigh": jnp.linalg.eigvalsh(gram),
        "eig": jnp.linalg.eigvals(gram),
        "qr": jnp.linalg.qr(a),
        "svd": jnp.linalg.pinv(a),
    }


def test_large_batches_are_cut_and_give_the_same_numbers():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(7, 43, 9, 6)), rng.normal(size=(7, 43, 6, 2))
    with jax.enable_x64(True):
        lowered = lowered_in_small_batches(jax.jit(routines).trace(a, b))
        found = jax.device_get(lowered.compile(compiler_options("cpu", fast_compile=True))(a, b))
        expected = in_haste(routines, a, b)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-8, atol=1e-11), found, expected)
    shapes = re.findall(r"custom_call @lapack.*? : \(tensor<([\dx]+)xf64>", lowered.as_text())
    assert len(shapes) >= 8
    assert max(math.prod(map(int, shape.split("x")[:-2])) for shape in shapes) < 30


@pytest.mark.slow
def test_a_study_that_solves_systems_on_every_core_ends():
    def draw(key):
        values = jax.random.normal(key, (12, 10))
        return gj.LinearIV(values[:, 0], values[:, 1], values[:, 2:])

    def first_coefficient(model):
        return jnp.linalg.solve(model.instruments.T @ model.instruments, model.instruments.T @ model.y)[0]

    study = gj.simulate(draw, gj.Custom(first_coefficient), reps=16_000, compute=gj.Compute(block_size=1024))
    last = replayed(draw, 0, 15_999)
    expected = np.linalg.lstsq(last.instruments, last.y)[0][0]
    np.testing.assert_allclose(study.replications()["estimate"].iloc[-1], expected)
