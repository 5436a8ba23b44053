"""The study that the files beside this one hold, in version 1 of each format.

Never write those files again: they stand for what users have stored.
"""

import jax
import numpy as np

import gmmjax as gj

PI = np.array([0.8, 0.3, 0.0])


def draw(key, strength):
    normals = jax.random.normal(key, (40, 5))
    z, v, e = normals[:, :3], normals[:, 3], normals[:, 4]
    x = strength * (z @ PI) + v
    return gj.LinearIV(0.5 * x + 0.5 * v + e, x, z)


ARGUMENTS = {
    "draw": draw,
    "procedures": {"rmsc": gj.Select("rmsc", cov="homoskedastic")},
    "truth": 0.5,
    "grid": {"strength": [0.5, 1.0]},
    "seed": 7,
}
