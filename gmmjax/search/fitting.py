"""Fit given sets on one data set, over every core and device."""

from dataclasses import dataclass, replace

import numpy as np

from gmmjax.choices.compute import Compute
from gmmjax.engine.arrays import Array
from gmmjax.engine.padding import Padding, round_count
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import MENDABLE, SetFit, joined_sets, take_sets
from gmmjax.engine.runtime.devices import run_tasks, worker_count
from gmmjax.engine.runtime.platforms import on_cpu
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.engine.subsets.plan import SizePlan, fit_in_blocks
from gmmjax.engine.subsets.space import Space
from gmmjax.progress import tracked
from gmmjax.search.costs import Cost, Load, Way, costs_of_fits, fastest, spares_pay
from gmmjax.search.placement import placed

#: Enough blocks in a task to hide the cost of handing it out.
_BLOCKS_IN_TASK = 16
#: The most sets in a block of a shared kernel. An optimiser's are fewer, since a block lasts as long as its
#: slowest set, and a small search should use every thread.
_MOST_LANES, _MOST_ITERATED = 2048, 32
_NUMPY_BLOCK_BYTES = 2**20


@dataclass(frozen=True)
class _Fitter:
    width: int
    lanes: int
    unroll: bool
    fast_compile: bool

    def __call__(self, problem: Problem, masks: Array) -> SetFit:
        return fit_in_blocks(problem, masks, self.width, self.lanes, self.unroll)


def shares_kernels(compute: Compute) -> bool:
    """Whether kernels are made for round shapes. ``unroll=True`` asks for the fastest repeated calls."""
    return on_cpu() and not compute.unroll


def fit_space(problem: Problem, space: Space, compute: Compute, progress: bool | None = None) -> SetFit:
    """Every set of a space, in the order of their numbers."""
    with placed(compute, problem, space.n_sets, space.width):
        # A GPU takes several times as long to compile unrolled kernels.
        may_unroll = on_cpu() if compute.unroll is None else compute.unroll
        costs = costs_of_fits(problem, Load.of_space(space), may_unroll)
        run = _Run(compute, progress, space.n_sets, *fastest(costs, space.n_sets, compute.unroll or None))
        plan = SizePlan.of(space, problem, replace(Tuning.of(compute), unroll=run.way == "unrolled"))
        parts = [
            run(problem, space.masks(np.arange(part.start, part.stop)), part.width) for part in plan.segments
        ]
    return _tried_again(problem, joined_sets(parts), space.width, run)


def fit_masks(
    problem: Problem, masks: Array, width: int, compute: Compute, load: Load | None = None
) -> SetFit:
    """The sets in ``masks`` (k, N); those wider than ``width`` get meaningless fits.

    ``load`` is that of the whole search, if it makes more calls than this one.
    """
    run = _Run.of(problem, load or Load.of_masks(masks, width), compute, False)
    return _tried_again(problem, run(problem, np.asarray(masks), width), width, run)


def blocks_in_numpy(problem: Problem, count: int) -> list[slice]:
    """Blocks of sets for work that needs a matrix of all the moments for each."""
    lanes = max(1, _NUMPY_BLOCK_BYTES // (4 * (problem.n_moments + problem.n_retained) ** 2))
    return [slice(start, start + lanes) for start in range(0, count, lanes)]


@dataclass(frozen=True)
class _Run:
    compute: Compute
    progress: bool | None
    #: The number of sets that the way was chosen for.
    n_sets: int
    way: Way
    cost: Cost

    @classmethod
    def of(cls, problem: Problem, load: Load, compute: Compute, progress: bool | None) -> "_Run":
        return cls(compute, progress, load.n_sets, *fastest(costs_of_fits(problem, load), load.n_sets))

    def __call__(self, problem: Problem, masks: Array, width: int) -> SetFit:
        with placed(self.compute, problem, masks.shape[1], width):
            if self.way == "numpy":
                return _in_numpy(problem, np.asarray(masks), self.compute, self.progress)
            is_shared = shares_kernels(self.compute) and spares_pay(self.cost, self.n_sets)
            if self.way == "unrolled" or not is_shared:
                return self._compiled(problem, masks, width, self._lanes_for(problem, masks.shape[1], width))
            padded, padding = problem.padded
            width = _round_width(problem, padding, width)
            most = self.compute.block_size or (_MOST_ITERATED if problem.iterative else _MOST_LANES)
            lanes = min(Tuning.of(self.compute).lanes(padded.bytes_per_set(width)), most)
            return replace(self._compiled(padded, padding.added(masks, 0), width, lanes), included=masks)

    def _lanes_for(self, problem: Problem, count: int, width: int) -> int:
        tuning = Tuning.of(self.compute)
        # A search asks for many counts of sets, so only powers of two are compiled.
        count = count if count == self.n_sets or self.way == "unrolled" else 1 << (count - 1).bit_length()
        # The tuning divides the sets among devices. An optimiser's are divided among a CPU's threads too.
        threads = worker_count(self.compute) if problem.iterative and tuning.devices == 1 else 1
        return tuning.lanes(problem.bytes_per_set(width), -(-count // threads))

    def _compiled(self, problem: Problem, masks: Array, width: int, lanes: int) -> SetFit:
        count = masks.shape[1]
        is_long = count >= 4 * worker_count(self.compute) * _BLOCKS_IN_TASK * lanes
        length = lanes * (_BLOCKS_IN_TASK if is_long and not problem.iterative else 1)
        padded = np.pad(masks, ((0, 0), (0, -count % length)), mode="edge")
        tasks = np.split(padded, padded.shape[1] // length, axis=1)
        kernel = _Fitter(width, lanes, self.way == "unrolled", self.way == "unoptimised")
        results = run_tasks(kernel, problem, tasks, self.compute)
        fits = joined_sets(list(tracked(results, len(tasks), "Fitting", self.progress)))
        return take_sets(fits, slice(count))


def _round_width(problem: Problem, padding: Padding, width: int) -> int:
    """An optimiser is slow to compile and gains little from narrow sets, so one width serves it."""
    if problem.iterative or width >= problem.n_moments:
        return len(padding)
    return min(round_count(width), len(padding))


def _in_numpy(problem: Problem, masks: np.ndarray, compute: Compute, progress: bool | None) -> SetFit:
    """Sets of like size go together, since a block is as wide as its largest set."""
    widths = np.maximum(masks.sum(0), 1)
    left, blocks = np.argsort(-widths, kind="stable"), []
    while len(left):
        in_cache = max(1, _NUMPY_BLOCK_BYTES // problem.bytes_per_set(int(widths[left[0]])))
        block, left = np.split(left, [compute.block_size or in_cache])
        blocks.append(block)
    with np.errstate(all="ignore"):
        fits = (problem.fit(masks[:, block], int(widths[block[0]])) for block in blocks)
        joined = joined_sets(list(tracked(fits, len(blocks), "Fitting", progress)))
    return take_sets(joined, np.argsort(np.concatenate(blocks)))


def _tried_again(problem: Problem, fits: SetFit, width: int, run: _Run) -> SetFit:
    """Fit the sets whose optimiser failed again with a slower one, which is compiled only if needed."""
    mendable = np.isin(fits.status, MENDABLE)
    failed = np.flatnonzero(mendable & (fits.size >= fits.n_params) & (fits.size <= width))
    if not len(failed) or (patient := problem.second_try()) is None:
        return fits
    masks = fits.included[:, failed]
    again = _Run.of(patient, Load.of_masks(masks, width), run.compute, run.progress)(patient, masks, width)
    index = np.arange(len(fits.size))
    index[failed] = len(index) + np.arange(len(failed))
    return take_sets(joined_sets([fits, again]), index)
