import jax
import numpy as np
import pytest

from gmmjax.engine.runtime.side_by_side import side_by_side


@pytest.mark.slow
def test_any_nesting_of_vmaps_gives_the_plain_products():
    rng = np.random.default_rng(0)
    matrices, vectors = rng.integers(9, size=(3, 2, 4)), rng.integers(9, size=(3, 7, 4))
    product = side_by_side(lambda matrix, lanes: matrix @ lanes, lambda count: min(count, 4))
    in_lanes = jax.vmap(product, (None, 0))
    np.testing.assert_array_equal(
        jax.jit(jax.vmap(in_lanes))(matrices, vectors), vectors @ matrices.swapaxes(1, 2)
    )
    np.testing.assert_array_equal(
        jax.jit(jax.vmap(in_lanes, (None, 0)))(matrices[0], vectors), vectors @ matrices[0].T
    )
