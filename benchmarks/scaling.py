"""Time and peak memory as the replications, the sets or the rows grow. Each size runs in a fresh process."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import gmmjax as gj
from benchmarks.linear_cases import gaussian, one_data_set
from benchmarks.timing import warm


def replications(reps):
    select = gj.Select("rmsc", cov="homoskedastic")
    return lambda: gj.simulate(gaussian(12), select, reps=reps, progress=False).summary()


def sets(cov, n_sets):
    model = gj.LinearIV(*one_data_set(n_sets.bit_length(), 1000))
    return lambda: gj.select(model, "rmsc", cov=cov, progress=False)


def rows(n):
    data = one_data_set(10, n)
    return lambda: gj.select(gj.LinearIV(*data), "rmsc", progress=False)


CASES = {
    "replications of a sweep study, k = 12": (replications, [100_000, 1_000_000]),
    "sets in a sweep": (partial(sets, "homoskedastic"), [2**24 - 1, 2**27 - 1, 2**30 - 1]),
    "sets in a weighted search": (partial(sets, "robust"), [2**19 - 1, 2**22 - 1]),
    "rows of a robust selection, k = 10": (rows, [100_000, 1_000_000]),
}


def measure(case, size):
    _, seconds, _ = warm(CASES[case][0](size), 2)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return f"{size:,}: {seconds:.3g} s, peak {peak / 2**20:,.0f} MB"


def run(quick):
    sizes = [(case, size) for case, (_, sizes) in CASES.items() for size in sizes]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return [
            {"case": f"scaling: {case}", "check": pool.submit(measure, case, size).result()}
            for case, size in (sizes[-2:-1] if quick else sizes)
        ]
