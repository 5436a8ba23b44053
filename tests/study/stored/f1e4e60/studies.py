"""The studies whose checkpoints release f1e4e60 wrote into the folders beside this file.

Never write those files again: they stand for what users have stored.
"""

import jax
import jax.numpy as jnp
import numpy as np

import gmmjax as gj

K_CLASS = {"estimator": "2sls", "cov": "homoskedastic"}
GAUSSIAN = gj.GaussianIV(50, [0.6, 0.3, 0.1], beta=0.5)


def clustered(key):
    normals = jax.random.normal(key, (40, 4))
    z, v, e = normals[:, :2], normals[:, 2], normals[:, 3]
    x = z.sum(1) + v
    return gj.LinearIV(0.5 * x + 0.5 * v + e, x, z, clusters=jnp.arange(40) // 4)


def absorbed(key):
    normals = jax.random.normal(key, (40, 4))
    z, v, e = normals[:, :2], normals[:, 2], normals[:, 3]
    x = z.sum(1) + v
    return gj.LinearIV(0.5 * x + 0.5 * v + e, x, z, absorb=np.arange(40) // 4)


def counts(key):
    normals = jax.random.normal(key, (40, 3))
    data = {"y": jnp.exp(0.3 * normals[:, 0]) + 0.1 * normals[:, 2], "x": normals[:, 0]}
    return gj.NonlinearIV(lambda b, d: d["y"] - jnp.exp(b[0] * d["x"]), data, normals[:, :2], start=[0.1])


def slope(model):
    return (model.endog[:, 0] @ model.y) / (model.endog[:, 0] @ model.endog[:, 0])


STUDIES = {
    "criteria": {
        "draw": GAUSSIAN,
        "procedures": {
            "rmsc": gj.Select("rmsc", **K_CLASS),
            "bic": gj.Select(gj.GMMBIC(), **K_CLASS),
            "own": gj.Select(lambda fit: fit.j_stat - fit.size, **K_CLASS),
        },
        "grid": {"rho": [0.2, 0.6]},
    },
    "others": {
        "draw": GAUSSIAN,
        "procedures": {
            "average": gj.Average(gj.Exponential("rmsc"), **K_CLASS),
            "split": gj.SplitSample("rmsc", **K_CLASS),
            "custom": gj.Custom(slope),
        },
    },
    "measures": {
        "draw": lambda key, rho: GAUSSIAN(key, rho=rho),
        "procedures": {"ols": gj.Custom(slope)},
        "truth": lambda rho: 0.5,
        "grid": {"rho": [0.2, 0.6]},
        "measures": lambda outcomes: {"error": outcomes["ols"].params[0] - outcomes["ols"].truth[0]},
    },
    "clustered": {
        "draw": clustered,
        "procedures": {"all": gj.Estimate(estimator="2sls", cov="cluster"), "ols": gj.Custom(slope)},
        "truth": 0.5,
    },
    "absorbed": {"draw": absorbed, "procedures": gj.Estimate(**K_CLASS), "truth": 0.5},
    "nonlinear": {"draw": counts, "procedures": gj.Estimate(), "truth": 0.3},
}
