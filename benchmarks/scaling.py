"""Time and peak memory as the replications, the sets or the rows grow. Each size runs in a fresh process."""

import contextlib
import multiprocessing
import re
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import jax

import gmmjax as gj
from benchmarks.linear_cases import gaussian, one_data_set
from benchmarks.timing import timed

# Both sizes get the same kernels, whatever a job of their size would get by default.
SETTINGS = {"compute": gj.Compute(unroll=True), "progress": False}
QUICK_SETTINGS = SETTINGS | {"compute": gj.Compute(unroll=False)}


def squared_error(outcomes):
    return {"mse": (outcomes["select"].params[0] - 0.1) ** 2}


def replications(measures, reps, settings):
    select = gj.Select("rmsc", cov="homoskedastic")

    def work():
        study = gj.simulate(gaussian(8), select, reps=reps, measures=measures, **settings)
        study.summary()
        return sum(values.nbytes for sample in study._results.samples for values in sample.columns.values())

    return work


def sets(cov, n_sets, settings):
    return selection(one_data_set(n_sets.bit_length(), 1000), cov, settings)


def rows(n, settings):
    return selection(one_data_set(10, n), "robust", settings)


def selection(data, cov, settings):
    def work():
        gj.select(gj.LinearIV(*data), "rmsc", cov=cov, search="exhaustive", **settings)
        return 2 * sum(values.nbytes for values in data)  # ours, and the model's copy

    return work


#: What makes the work, and its two sizes: in a full run, and in a quick one. The work returns the bytes that
#: it must keep. Sets come in powers of two, so they grow eightfold.
CASES = {
    "replications of a study": (partial(replications, None), (10**5, 10**6), (10**4, 10**5)),
    "replications with measures=": (partial(replications, squared_error), (10**5, 10**6), None),
    "sets in a sweep": (partial(sets, "homoskedastic"), (2**27 - 1, 2**30 - 1), (2**22 - 1, 2**25 - 1)),
    "sets in a weighted search": (partial(sets, "robust"), (2**19 - 1, 2**22 - 1), None),
    "rows of a robust selection": (rows, (10**5, 10**6), (10**4, 10**5)),
}


def forget_peak():
    """On Linux, leave out the memory that compiling took."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def peak_bytes():
    with contextlib.suppress(OSError):
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def measure(case, size, quick):
    """Warm seconds on the clock and on the processor; then the peak and the kept memory in MB."""
    # A process that finds its kernels on disk would hold less memory than one that compiles them.
    jax.config.update("jax_enable_compilation_cache", False)
    work = CASES[case][0](size, QUICK_SETTINGS if quick else SETTINGS)
    work()
    forget_peak()
    began = time.process_time()
    kept, seconds = timed(work)
    return seconds, time.process_time() - began, peak_bytes() / 2**20, kept / 2**20


def growth(pool, case, sizes, quick):
    small, large = (pool.submit(measure, case, size, quick).result() for size in sizes)
    check = (
        f"{sizes[1] / sizes[0]:.0f}x the size takes {large[0] / small[0]:.1f}x the time ({small[0]:.3g} s to "
        f"{large[0]:.3g} s; {large[1] / small[1]:.1f}x on the processor). Peak memory goes from "
        f"{small[2]:,.0f} to {large[2]:,.0f} MB, and what is kept from {small[3]:,.0f} to {large[3]:,.0f} MB"
    )
    return {"case": f"scaling: {case}, {sizes[0]:,} to {sizes[1]:,}", "check": check}


def run(quick):
    sizes = {case: few if quick else full for case, (_, full, few) in CASES.items()}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return [growth(pool, case, pair, quick) for case, pair in sizes.items() if pair]
