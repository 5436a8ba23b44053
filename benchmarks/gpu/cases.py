"""One piece of work for each kind of kernel: every engine, search and kind of study."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import gmmjax as gj
from benchmarks import nonlinear, simulated_intervals
from benchmarks.linear_cases import N_ROWS, by_rows, gaussian, one_data_set
from gmmjax.papers.base import Run
from gmmjax.papers.cheng_liao_shi import Design, grid_study


class Case(NamedTuple):
    #: ``run(size, reps, compute)`` gives numbers that every backend must agree on.
    run: Callable
    #: The number of instruments, or the like: a size that CI has time to compile, and the benchmark's.
    small: int
    full: int
    #: A study's replications.
    reps: int = 0
    tolerance: float = 1e-6
    #: The compiler makes the program that this many cards share.
    cards: int = 1
    #: The class of the kernel to compile, if it is not the first that runs on the GPU.
    kernel: str | None = None


def linear(k, **options):
    return gj.LinearIV(*one_data_set(k, 1000), **options)


def with_direct_effects(k):
    return linear(k, left_out="controls")


def exponential_mean(k):
    data, instruments = nonlinear.draw(k)
    return gj.NonlinearIV(nonlinear.residuals, data, instruments, dict.fromkeys(nonlinear.PARAMS, 0.0))


def panel(periods):
    return gj.GaussianPanel(200, periods)


def one_panel(periods):
    with jax.enable_x64(True):
        return panel(periods)(jax.random.key(0))


def drawn_exponential_mean(k):
    def draw(key):
        z, e = jax.random.normal(key, (2, 200, k))
        data = {"x": z.mean(1) + e[:, 1] / 2}
        data["y"] = jnp.exp(0.1 * data["x"] + 0.3 * e[:, 0] - 0.045)
        return gj.NonlinearIV(lambda b, data: data["y"] * jnp.exp(-b * data["x"]) - 1, data, z, 0.0)

    return draw


def drawn_direct_effects(k):
    return partial(redrawn, by_rows(k), left_out="controls")


def drawn_clusters(k):
    return partial(redrawn, by_rows(k), clusters=np.arange(N_ROWS) // 2, absorb=np.arange(N_ROWS) % 5)


def redrawn(draw, key, **options):
    model = draw(key)
    return gj.LinearIV(model.y, model.endog, model.instruments, **options)


def selection(model, criterion, sets=None, search="exhaustive", unroll=None, **method):
    def run(size, reps, compute):
        options = {"search": search, "compute": replace(compute, unroll=unroll), "progress": False}
        fit = gj.select(model(size), criterion, sets, **options, **method).fit
        return np.r_[fit.params, fit.std_errors]

    return run


def own_criterion(fits):
    return fits.j_stat - fits.size


def average(size, reps, compute):
    options = {"cov": "homoskedastic", "compute": compute, "progress": False}
    return np.array(gj.average(linear(size), gj.Exponential("gmm_bic"), **options).params)


def study(design, procedure, truth=0.1, grid=None, precision="float64"):
    def run(size, reps, compute):
        compute = replace(compute, precision=precision)
        options = {"truth": truth, "grid": grid, "reps": reps, "compute": compute, "progress": False}
        return np.array(gj.simulate(design(size), procedure, **options).summary()["value"])

    return run


def averaging_grid(n, reps, compute):
    return np.array(
        grid_study(Design("S1", n), Run(reps, compute=compute, progress=False)).summary()["value"]
    )


def bootstrap(k, reps, compute):
    procedure = gj.Select("rmsc", cov="homoskedastic")
    return np.array(
        gj.bootstrap(linear(k), procedure, reps=reps, compute=compute, progress=False).moments["share"]
    )


VALID = ["z1", "z2", "z3"]
homoskedastic = partial(gj.Select, cov="homoskedastic")
after_fmsc = gj.Select(gj.FMSC("x1", VALID), estimator="2sls", intervals="two_step", level=0.9)
under_bounds = gj.Select(gj.WorstCase("x1", {"z4": 0.05}), intervals="bias_aware")

CASES = {
    "select-sweep": Case(selection(linear, "rmsc", cov="homoskedastic"), 24, 30),
    "select-four-cards": Case(selection(linear, "gmm_bic", cov="homoskedastic"), 14, 24, cards=4),
    "select-weighted": Case(selection(linear, "rmsc"), 18, 22),
    "select-unrolled": Case(selection(linear, "rmsc", unroll=True), 12, 18),
    "select-controls": Case(selection(with_direct_effects, "gmm_bic"), 12, 16),
    "select-nonlinear": Case(selection(exponential_mean, "gmm_bic", gj.Subsets(keep=nonlinear.KEPT)), 10, 16),
    "select-panel": Case(selection(one_panel, "gmm_bic"), 5, 8),
    # To set unroll is to ask for a kernel, where NumPy would end sooner.
    "select-local": Case(
        selection(linear, own_criterion, search="local", unroll=False), 30, 100, kernel="_Round"
    ),
    "average": Case(average, 12, 24, kernel="_Pooler"),
    "study-sweep": Case(study(gaussian, homoskedastic("rmsc")), 12, 12, 100_000),
    "study-weighted": Case(study(by_rows, gj.Select("rmsc")), 6, 12, 10_000),
    "study-float32": Case(study(by_rows, homoskedastic("rmsc"), precision="float32"), 6, 12, 100_000, 1e-2),
    "study-controls": Case(study(drawn_direct_effects, homoskedastic("gmm_bic")), 6, 10, 10_000),
    "study-clustered": Case(
        study(drawn_clusters, gj.Estimate(estimator="iterated", cov="cluster")), 4, 12, 10_000
    ),
    "study-liml": Case(study(gaussian, homoskedastic("donald_newey", estimator="liml")), 4, 12, 10_000),
    "study-worst-case": Case(study(by_rows, under_bounds), 4, 8, 10_000),
    "study-nonlinear": Case(study(drawn_exponential_mean, gj.Select("gmm_bic")), 3, 6, 10_000),
    "study-cue": Case(study(drawn_exponential_mean, gj.Estimate(estimator="cue")), 3, 6, 10_000, 1e-4),
    "study-panel": Case(study(panel, gj.Select("gmm_bic"), None), 4, 6, 10_000),
    "study-local": Case(study(gaussian, homoskedastic("rmsc", search="local")), 10, 40, 10_000),
    "study-weights": Case(
        study(gaussian, gj.Average(gj.Exponential("gmm_bic"), cov="homoskedastic")), 6, 12, 100_000
    ),
    "study-averaging-grid": Case(averaging_grid, 100, 500, 1000),
    "study-anderson-rubin": Case(study(by_rows, gj.Estimate(intervals="anderson_rubin")), 4, 12, 100_000),
    "study-simulated-interval": Case(
        study(lambda _: simulated_intervals.draw, after_fmsc, 0.5, simulated_intervals.GRID), 4, 4, 1000, 1e-2
    ),
    "study-split-sample": Case(study(by_rows, gj.SplitSample("rmsc", cov="homoskedastic")), 4, 12, 10_000),
    "bootstrap": Case(bootstrap, 4, 12, 10_000),
}
