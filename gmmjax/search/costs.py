"""How long each way of fitting one data set's sets takes, so that nothing is compiled unless that pays.

The seconds were measured on two cores by ``python -m benchmarks compiling.break_even``, which prints them
beside these. They only choose among ways to the same answer.
"""

from typing import Literal, NamedTuple

import numpy as np

from gmmjax.engine.arrays import Array
from gmmjax.engine.linear.moment_covariance import RowCovariance
from gmmjax.engine.linear.weighted import LinearProblem
from gmmjax.engine.problem import Problem
from gmmjax.engine.subsets.space import Space

#: Plain NumPy, or a kernel: compiled without optimisation, with it, or with its loops written out too.
Way = Literal["numpy", "unoptimised", "optimised", "unrolled"]

#: An unoptimised kernel slows every later call, so it must still be ahead after this many.
_CALLS = 10
#: Spare moments make a kernel up to this share slower.
_SPARES_SHARE = 0.5
#: A multiplication in forming a set's S, where that takes a large matrix product.
_PER_PRODUCT = 5e-11


class Load(NamedTuple):
    """Some sets to fit."""

    n_sets: int
    #: The largest size, for which a kernel is made, and the root mean square, which NumPy's time follows.
    width: int
    typical: float

    @classmethod
    def of_space(cls, space: Space) -> "Load":
        squares = sum(count * size**2 for size, count in space.counts.items())
        return cls(space.n_sets, space.width, (squares / space.n_sets) ** 0.5)

    @classmethod
    def of_masks(cls, masks: Array, width: int) -> "Load":
        return cls(masks.shape[1], width, float(np.sqrt(np.mean(masks.sum(0) ** 2))))


class Cost(NamedTuple):
    """Seconds to compile, and seconds for each set."""

    compiling: float
    each: float

    def seconds(self, n_sets: int) -> float:
        return self.compiling + self.each * n_sets


Costs = dict[Way, Cost]


def fastest(costs: Costs, count: int, unroll: bool | None = None) -> tuple[Way, Cost]:
    """The way whose first call ends soonest. To set ``unroll`` is to ask for a kernel, unrolled or not."""
    ways = set(costs) if unroll is None else set(costs) - {"numpy", "unrolled"}
    if unroll:
        ways = {"unrolled" if "unrolled" in costs else "optimised"}
    elif "unoptimised" in ways and costs["unoptimised"].seconds(_CALLS * count) > costs["optimised"].seconds(
        _CALLS * count
    ):
        ways.remove("unoptimised")
    return min(((way, costs[way]) for way in costs if way in ways), key=lambda way: way[1].seconds(count))


def spares_pay(cost: Cost, count: int) -> bool:
    """Whether spare moments add less time than one more compilation would."""
    return _SPARES_SHARE * cost.each * count < cost.compiling


def fits_in_numpy(problem: Problem) -> bool:
    """Whether the problem's sets can be fitted with nothing compiled."""
    return isinstance(problem, LinearProblem) and problem.runs_in_numpy


def costs_of_fits(problem: Problem, load: Load, may_unroll: bool = False) -> Costs:
    """For sets that are solved one by one. Only a whole space, in order of size, may be unrolled."""
    size = problem.bytes_per_set(load.width)
    costs: Costs = {"unoptimised": Cost(0.6, 1e-8 * size), "optimised": Cost(2, 8e-9 * size)}
    if isinstance(problem, LinearProblem):
        costs = _of_linear_fits(problem, load, may_unroll)
    elif problem.iterative:
        costs = {"unoptimised": Cost(1.6, 8e-8 * size), "optimised": Cost(3.5, 1.6e-8 * size)}
    if problem.iterative and problem.method.updates_continuously:
        # One set whose line searches stall keeps its whole block at work, for seconds if unoptimised.
        del costs["unoptimised"]
    return costs


def _of_linear_fits(problem: LinearProblem, load: Load, may_unroll: bool) -> Costs:
    method, order = problem.method, len(problem.ww)
    # How long a fit takes beside one of 2SLS, in NumPy and in a kernel; and likewise the kernel's compiling.
    passes, in_kernel, length = (1, 1, 1) if method.is_k_class else (2.5, 2.3, 1.3)
    if problem.iterative:
        passes, in_kernel, length = (60, 110, 8) if method.updates_continuously else (10, 28, 1.3)
    length *= 1 if order == 2 else 2
    from_rows = isinstance(problem.s, RowCovariance)
    products = problem.s.floats_per_set * len(problem.zz) if problem.s and from_rows else problem.extra_work
    extra, cube = _PER_PRODUCT * products * passes / 2.5, in_kernel * (load.width + order) ** 3
    gathering = 1e-8 * problem.n_moments + extra
    costs: Costs = {
        "unoptimised": Cost(0.3 * length, 6e-9 * cube + gathering),
        "optimised": Cost(0.8 * length, 3.5e-10 * cube + gathering),
    }
    if problem.runs_in_numpy:
        costs["numpy"] = Cost(0, passes * (2e-6 + 3.6e-8 * (load.typical + 2 * order - 4) ** 2) + extra)
    if may_unroll and not problem.iterative and problem.unrollable(round(load.typical)):
        costs["unrolled"] = Cost((2.5 + 0.65 * load.width) * length, 8e-8 * in_kernel)
    return costs


def with_ranking(costs: Costs) -> Costs:
    """For kernels that also score the sets and keep the best."""
    longer = {"numpy": 0, "unoptimised": 0.4}
    return {way: Cost(cost.compiling + longer.get(way, 1), cost.each) for way, cost in costs.items()}


def costs_of_sweep(problem: LinearProblem, n_units: int, n_sets: int) -> Costs:
    """For each of ``n_sets``, though the sweep visits every subset of the units."""
    work = len(problem.ww) ** 2 / 4 * 2**n_units / n_sets
    return {
        "unoptimised": Cost(0.8, 6.5e-7 * work),
        "optimised": Cost(2.1, 2e-8 * work),
        "unrolled": Cost(6.3, 3.6e-9 * work),
    }


def costs_of_moves(problem: LinearProblem, n_chains: int) -> Costs:
    """For a move of all the chains of a local search, each of which updates one or two matrices."""
    entries = (1 if problem.method.is_k_class else 2) * n_chains * problem.n_moments**2
    return {"numpy": Cost(0, 1e-3 + 5.5e-9 * entries), "optimised": Cost(2, 4e-4 + 2.5e-9 * entries)}
