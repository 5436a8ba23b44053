import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gmmjax.engine.algebra.eigen import largest_eigenvalue

largest = jax.jit(largest_eigenvalue)
# Few distinct values, so that repeated and zero eigenvalues are common.
EIGENVALUE = st.sampled_from([0, 1e-12, 0.3, 1 - 1e-7, 1]) | st.floats(0.01, 1)


@given(st.lists(EIGENVALUE, min_size=5, max_size=5), st.sampled_from([1e-100, 1, 1e100]))
def test_finds_the_largest_eigenvalue_whatever_its_multiplicity(values, scale):
    rotations = np.linalg.qr(np.random.default_rng(0).normal(size=(32, 5, 5)))[0]
    rotations[0] = np.eye(5)
    matrices = np.einsum("nij,j,nkj->ikn", rotations, scale * np.array(values), rotations)
    with jax.enable_x64(True):
        np.testing.assert_allclose(largest(matrices), scale * max(values), rtol=1e-10)


def test_a_matrix_of_rank_one_keeps_full_precision():
    vectors = np.random.default_rng(0).normal(size=(5, 20_000))
    with jax.enable_x64(True):
        np.testing.assert_allclose(largest(vectors[:, None] * vectors), (vectors**2).sum(0), rtol=1e-12)


def test_a_broken_lane_leaves_the_others_alone():
    matrices = np.stack([np.array([[2.0, 1], [1, 2]]), np.full((2, 2), np.nan), np.zeros((2, 2))], axis=-1)
    with jax.enable_x64(True):
        np.testing.assert_allclose(largest(matrices), [3, np.nan, 0])
