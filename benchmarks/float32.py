"""How often a float32 search chooses another set than a float64 search of the same data, and its speed."""

import jax
import jax.numpy as jnp
import numpy as np

import gmmjax as gj
from benchmarks.linear_cases import first_stage
from benchmarks.timing import result, warm

N_ROWS = 100
CRITERIA = ("rmsc", "gmm_aic")


def design(k):
    def draw(key, correlation):
        # Whole numbers of modest size are the same in both precisions, so both searches see the same data.
        uniforms = (jax.random.bits(key, (N_ROWS, k + 3), jnp.uint32) >> 20).astype(jnp.float32) - 2048
        common, v, e = uniforms[:, k:].T
        loading = jnp.round(jnp.sqrt(correlation / (1 - correlation))).astype(jnp.float32)
        z = uniforms[:, :k] + loading * common[:, None]
        x = z @ np.float32(10 * first_stage(k)) + 10 * v
        return gj.LinearIV(x + 50 * v + 87 * e, x, z)

    return draw


def compare(k, cov, reps):
    procedures = {name: gj.Select(name, cov=cov) for name in CRITERIA}
    grid = {"correlation": [0.0, 0.9, 0.9999]}

    def study(precision):
        compute = gj.Compute(precision=precision)
        return warm(
            lambda: gj.simulate(design(k), procedures, grid=grid, reps=reps, compute=compute, progress=False),
            2,
        )

    (double, double_seconds, _), (single, seconds, compiling) = study("float64"), study("float32")
    frame = double.replications()
    differs = (frame["selected"] != single.replications()["selected"]).groupby(frame["correlation"]).sum()
    counts = ", ".join(f"{count} at correlation {value:g}" for value, count in differs.items())
    check = f"of {reps * len(CRITERIA):,} choices each, these differ: {counts}"
    n_sets = reps * len(differs) * (2**k - 1)
    return result(
        f"float32, {cov}, k = {k}",
        "float64",
        double_seconds / n_sets,
        seconds / n_sets,
        "set",
        compiling,
        check,
    )


def run(quick):
    return (
        [compare(6, "homoskedastic", 50)]
        if quick
        else [compare(12, "homoskedastic", 10_000), compare(12, "robust", 2000)]
    )
