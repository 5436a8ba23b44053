"""Time a case on the GPUs that JAX sees, and check its answers against the CPU's."""

from functools import partial

import numpy as np

import gmmjax as gj
from benchmarks.timing import result, warm

QUICK_REPS = 10


def against_the_cpu(name, case, size, quick):
    """A row of the report. A failure or a difference is written in it, so that the other cases still run."""
    reps = min(case.reps, QUICK_REPS) if quick else case.reps
    title = f"Timed on the GPU: {name}, size {size}" + (f", {reps:,} replications" if reps else "")
    try:
        (found, seconds, compiling), (expected, on_cpu, _) = (
            warm(partial(case.run, size, reps, gj.Compute(backend=backend)), 1) for backend in ("gpu", "cpu")
        )
    except Exception as error:
        return {"case": title, "check": f"FAILED: {error!r}"}
    same = found.shape == expected.shape and np.allclose(
        found, expected, case.tolerance, 1e-12, equal_nan=True
    )
    check = (
        f"the same answers, to {case.tolerance:g}" if same else f"DIFFERENT ANSWERS: {found} and {expected}"
    )
    return result(title, "gmmjax on the CPU", on_cpu, seconds, "call", compiling, check)
