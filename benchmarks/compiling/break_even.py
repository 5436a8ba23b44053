"""Every way through a search, timed on a first call and a warm one, beside the table that chooses among them.

The table is ``gmmjax/search/costs.py``. A ratio of 1 means that it chose the fastest way for a first call.
It passes over an unoptimised kernel that would fall behind within ten calls.
"""

from functools import partial
from unittest import mock

import jax

import gmmjax as gj
from benchmarks.gpu.cases import exponential_mean, linear, one_panel
from benchmarks.nonlinear import KEPT
from benchmarks.timing import forget_kernels, result, timed
from gmmjax.search import costs

#: A way that is expected to take longer than this is not tried.
MOST_SECONDS = 25
EVERY = {"search": "exhaustive", "progress": False}


def selection(model, sets=None, **options):
    return lambda size: partial(gj.select, model(size), "rmsc", sets, **EVERY | options)


def all_fits(model, sets=None, **options):
    return lambda size: partial(gj.fit_sets, model(size), sets, progress=False, **options)


#: The work, its sizes on either side of the break-evens, and the module whose choice is timed.
CASES = {
    "2SLS": (selection(linear, cov="homoskedastic"), (15, 19, 23, 27), "exhaustive.planning"),
    "two-step GMM": (selection(linear), (14, 17, 19, 21), "exhaustive.planning"),
    "two-step GMM, at most 4": (selection(linear, gj.Subsets(max_size=4)), (40, 80), "exhaustive.planning"),
    "iterated GMM": (all_fits(linear, estimator="iterated"), (12, 16), "fitting"),
    "CUE": (all_fits(linear, estimator="cue"), (8, 12), "fitting"),
    "nonlinear": (all_fits(exponential_mean, gj.Subsets(keep=KEPT)), (8, 14), "fitting"),
    "panel, periods": (all_fits(one_panel), (6, 10), "fitting"),
    "local search": (selection(linear, search="local"), (60, 140), "local.on_host"),
}


def ways_of(call, module):
    """The costs and the count that the module is about to choose by."""

    class Asked(Exception):
        pass

    def stop(table, count, unroll=None):
        raise Asked(table, count)

    try:
        with mock.patch(f"gmmjax.search.{module}.fastest", stop):
            call()
    except Asked as asked:
        return asked.args
    raise AssertionError("no way was chosen")


def compared(case, call, module):
    table, count = ways_of(call, module)
    firsts, figures = {}, []
    for way, cost in table.items():
        if cost.seconds(count) < MOST_SECONDS:
            forget_kernels()
            with mock.patch(f"gmmjax.search.{module}.fastest", return_value=(way, cost)):
                firsts[way], warm = timed(call)[1], timed(call)[1]
            expected = f"{cost.compiling:.1f} + {cost.each * count:.2f}"
            figures.append(f"{way} {firsts[way] - warm:.1f} + {warm:.2f} s ({expected})")
    chosen, best = costs.fastest(table, count)[0], min(firsts, key=firsts.get)
    check = f"chose {chosen}. Compiling + running, and the table's: " + "; ".join(figures)
    return result(case, f"the fastest way, {best}", firsts[best], firsts[chosen], "first call", 0, check)


def run(quick):
    jax.config.update("jax_enable_compilation_cache", False)
    gj.select(linear(4), "rmsc", estimator="iterated", compute=gj.Compute(unroll=True))
    cases = {"2SLS": (CASES["2SLS"][0], (12,), CASES["2SLS"][2])} if quick else CASES
    return [
        compared(f"{name}: {size}", work(size), module)
        for name, (work, sizes, module) in cases.items()
        for size in sizes
    ]
