"""An n x m matrix of standard normals as two independent factors, the small one drawn without the large."""

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.engine.arrays import Array


def bartlett_factor(key: Array, n: Array, order: int) -> Array:
    """The triangle R of the matrix's QR factorisation: R'R is Wishart with n degrees of freedom."""
    normal_key, gamma_key = jax.random.split(key)
    above = np.triu_indices(order, 1)
    normals = jax.random.normal(normal_key, (len(above[0]),))
    diagonal = jnp.sqrt(2 * jax.random.gamma(gamma_key, (n - jnp.arange(order)) / 2))
    source = np.zeros((order, order), np.int32)
    source[np.diag_indices(order)] = 1 + np.arange(order)
    source[above] = 1 + order + np.arange(len(normals))
    return jnp.concatenate([jnp.zeros(1), diagonal, normals])[source]


def orthonormal_frame(key: Array, n: int, order: int) -> Array:
    """The factor Q: uniform over n x m matrices with orthonormal columns."""
    normals = jax.random.normal(key, (n, order))
    return normals @ jnp.linalg.inv(jnp.linalg.cholesky(normals.T @ normals)).T
