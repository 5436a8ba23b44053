"""Draws and procedures that the tests of studies share."""

import jax
import jax.numpy as jnp
import numpy as np

import gmmjax as gj
from gmmjax.engine.runtime.tuning import compiler_options

PI = np.array([0.6, 0.4, 0.2, 0.0, 0.0, 0.0])


def six_instruments(key, strength=1.0, n=60):
    """63 sets, which is enough for a study to screen them. The last instrument is invalid."""
    normals = jax.random.normal(key, (n, 8))
    z, v, e = normals[:, :6], normals[:, 6], normals[:, 7]
    x = strength * (z @ PI) + v
    return gj.LinearIV(0.5 * x + 0.5 * v + e + 0.3 * z[:, 5], x, z)


def tiny(key, shift=0.0, n=5):
    z, x, y = jax.random.normal(key, (3, n))
    return gj.LinearIV(y + shift, x, z)


def mean_of_y(model):
    return jnp.mean(model.y)


#: With ``tiny``, a study that compiles in no time.
MEAN = gj.Custom(mean_of_y)


def replayed(draw, seed, replication, **point):
    """The data of one replication as a model of NumPy arrays."""
    with jax.enable_x64(True):
        model = draw(jax.random.fold_in(jax.random.key(seed), replication), **point)
        return gj.LinearIV(*map(np.array, (model.y, model.endog, model.instruments)))


def drawn_rows(draw, reps, double=True):
    """y, x and z of the first replications with seed 0. For a draw of many steps, it beats ``replayed``."""

    def rows(replication):
        model = draw(jax.random.fold_in(jax.random.key(0), replication))
        return model.y, model.endog, model.instruments

    with jax.enable_x64(double):
        return list(zip(*in_haste(jax.vmap(rows), np.arange(reps)), strict=True))


def in_haste(function, *arguments):
    compiled = jax.jit(function).lower(*arguments).compile(compiler_options("cpu", fast_compile=True))
    return jax.device_get(compiled(*arguments))


def figure(study, measure, **keys):
    """The value and the Monte Carlo error of one figure."""
    frame = study.summary()
    for name, value in ({"measure": measure} | keys).items():
        frame = frame[frame[name] == value]
    assert len(frame) == 1
    return frame["value"].item(), frame["mc_se"].item()


def saved_bytes(study, path):
    study.save(path, replications=True)
    return path.read_bytes()
