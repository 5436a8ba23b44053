"""The studies that release f1e4e60 stored beside this file: a checkpoint after 8 replications, a study of 12.

Never write those files again, and leave these functions as they are: they stand for what users have.
"""

import jax
import jax.numpy as jnp
import numpy as np

import gmmjax as gj

PI = np.array([0.8, 0.3, 0.0])


def draw(key, strength):
    normals = jax.random.normal(key, (40, 5))
    z, v, e = normals[:, :3], normals[:, 3], normals[:, 4]
    x = strength * (z @ PI) + v
    return gj.LinearIV(0.5 * x + 0.5 * v + e, x, z)


def slope(model):
    x = model.endog[:, 0]
    return x @ model.y / (x @ x), {"spread": jnp.std(x)}


STUDIES = {
    "function": {
        "draw": draw,
        "procedures": {
            "select": gj.Select("gmm_bic", gj.Subsets(keep=["z1"])),
            "average": gj.Average(gj.EmpiricalOptimal(["z1", "z2"])),
            "custom": gj.Custom(slope),
        },
        "truth": 0.5,
        "grid": {"strength": [0.5, 1.0]},
    },
    "gaussian": {
        "draw": gj.GaussianIV(100, PI, beta=0.1),
        "procedures": {
            "estimate": gj.Estimate(estimator="liml", cov="homoskedastic"),
            "rmsc": gj.Select(gj.RMSC("hqic"), cov="homoskedastic"),
            "mrmsc": gj.Select("mrmsc", cov="homoskedastic"),
            "average": gj.Average(gj.Exponential("gmm_aic"), cov="homoskedastic"),
        },
        "grid": {"n": [50, 500]},
    },
}


def run(name, reps, checkpoint=None):
    return gj.simulate(
        **STUDIES[name], reps=reps, seed=3, checkpoint=checkpoint, compute=gj.Compute(block_size=4)
    )
