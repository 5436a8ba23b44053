"""How often a float32 search chooses another set than a float64 search of the same data, and its speed."""

import jax
import jax.numpy as jnp
import numpy as np

import gmmjax as gj
from benchmarks.linear_cases import first_stage
from benchmarks.timing import result, warm

N_ROWS = 100
CRITERIA = ("rmsc", "gmm_aic")
#: The weight of a factor that all instruments share, which takes their correlation from 0 to 0.999999.
LOADINGS = [0, 3, 100, 1000]


def design(k):
    def draw(key, loading):
        # Whole numbers of modest size are the same in both precisions, so both searches see the same data.
        uniforms = (jax.random.bits(key, (N_ROWS, k + 3), jnp.uint32) >> 21).astype(jnp.float32) - 1024
        common, v, e = uniforms[:, k:].T
        z = uniforms[:, :k] + loading * common[:, None]
        x = z @ np.float32(10 * first_stage(k)) + 10 * v
        return gj.LinearIV(x + 50 * v + 87 * e, x, z)

    return draw


def compare(k, cov, reps):
    procedures = {name: gj.Select(name, cov=cov) for name in CRITERIA}
    grid = {"loading": LOADINGS}

    def study(precision):
        compute = gj.Compute(precision=precision)
        return warm(
            lambda: gj.simulate(design(k), procedures, grid=grid, reps=reps, compute=compute, progress=False),
            2,
        )

    (double, double_seconds, _), (single, seconds, compiling) = study("float64"), study("float32")
    exact, rounded = double.replications(), single.replications()
    failed = rounded["status"] != "ok"
    tally = rounded.assign(failed=failed, differ=~failed & (exact["selected"] != rounded["selected"]))
    counts = "; ".join(
        f"correlation {c**2 / (1 + c**2):.6g}: {differ} differ, {failures} fail"
        for c, (differ, failures) in tally.groupby("loading")[["differ", "failed"]].sum().iterrows()
    )
    check = f"of {reps * len(CRITERIA):,} choices at each {counts}"
    n_sets = reps * len(LOADINGS) * (2**k - 1)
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
