"""A batch of matrices that jaxlib would share out among its threads can deadlock a study."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.engine.runtime.cpu_lowering import lowered_for_cpu
from gmmjax.engine.runtime.tuning import _accepted, compiler_options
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
        lowered = lowered_for_cpu(jax.jit(routines).trace(a, b))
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


@pytest.mark.parametrize("wide", [True, False])
def test_a_key_gives_the_numbers_that_jax_gives(wide):
    def draws(key):
        keys = jax.random.split(jax.random.fold_in(key, 7), 5)
        normals = jax.vmap(lambda key: jax.random.normal(key, (301, 14)))(keys)
        return jax.random.key_data(keys), jax.random.bits(key, (3, 11)), normals

    with jax.enable_x64(wide):
        traced, key = jax.jit(draws).trace(jax.random.key(0)), jax.random.key(2**31 - 5)
        lowered = lowered_for_cpu(traced)
        found, expected = lowered.compile(compiler_options("cpu"))(key), traced.lower().compile()(key)
    assert "while" not in lowered.as_text()
    for ours, theirs in zip(found, expected, strict=True):
        assert np.array_equal(ours, theirs)


def test_an_option_that_xla_has_dropped_is_left_out():
    known = ("xla_backend_optimization_level", 0)
    assert _accepted((("xla_cpu_no_such_option", True), known)) == (known,)
