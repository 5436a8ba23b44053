"""A selection with one more instrument, after the first has been compiled, beside the same from nothing."""

import gmmjax as gj
from benchmarks.gpu.cases import exponential_mean, linear
from benchmarks.nonlinear import KEPT
from benchmarks.timing import forget_kernels, result, timed


def own_criterion(fit):
    return fit.j_stat - 3 * fit.size


#: The model, the criterion, the first number of instruments, and the options.
CASES = {
    "CUE": (linear, "gmm_bic", 7, {"estimator": "cue"}),
    "a nonlinear model": (exponential_mean, "gmm_bic", 7, {"sets": gj.Subsets(keep=KEPT)}),
    "own criterion, 2SLS": (linear, own_criterion, 25, {"cov": "homoskedastic"}),
    "own criterion, robust": (linear, own_criterion, 21, {}),
    "local search": (linear, "rmsc", 140, {"search": "local"}),
}


def one_more(name, model, criterion, k, options):
    def seconds(size):
        data = model(size)
        return timed(lambda: gj.select(data, criterion, progress=False, **options))[1]

    forget_kernels()
    first, second = seconds(k), seconds(k + 1)
    return result(
        f"{name}, k = {k + 1}", f"the first call, at k = {k}", first, second, "run", 0, "one process"
    )


def run(quick):
    cases = {"own criterion": (linear, own_criterion, 5, {})} if quick else CASES
    return [one_more(name, *case) for name, case in cases.items()]
