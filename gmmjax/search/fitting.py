"""Fit given sets on one data set, over every core and device."""

from dataclasses import dataclass, replace

import numpy as np

from gmmjax.choices.compute import Compute
from gmmjax.engine.arrays import Array
from gmmjax.engine.linear.weighted import LinearProblem
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import MENDABLE, SetFit, map_sets, take_sets
from gmmjax.engine.runtime.devices import run_tasks, worker_count
from gmmjax.engine.runtime.tuning import Tuning, work_of
from gmmjax.engine.subsets.plan import SizePlan, fit_in_blocks
from gmmjax.engine.subsets.space import Space
from gmmjax.progress import tracked
from gmmjax.search.placement import placed

#: Enough blocks in a task to hide the cost of handing it out.
_BLOCKS_IN_TASK = 16
#: Up to this much work, NumPy has fitted the sets before a kernel would be compiled and have done so.
NUMPY_UP_TO = 300_000
#: Above this width LAPACK does most of NumPy's work, and a kernel saves no more on each set.
_WIDE = 32
_NUMPY_BLOCK_BYTES = 2**20


@dataclass(frozen=True)
class _Fitter:
    width: int
    lanes: int
    unroll: bool
    fast_compile: bool

    def __call__(self, problem: Problem, masks: Array) -> SetFit:
        return fit_in_blocks(problem, masks, self.width, self.lanes, self.unroll)


def fits_in_numpy(problem: Problem) -> bool:
    """Whether the problem's fits have closed forms, which need no compiling on the host."""
    return isinstance(problem, LinearProblem) and problem.runs_in_numpy


def fit_space(problem: Problem, space: Space, compute: Compute, progress: bool | None = None) -> SetFit:
    """Every set of a space, in the order of their numbers."""
    plan = SizePlan.of(space, problem, Tuning.of(compute))
    parts = [
        _run(
            problem, space.masks(np.arange(part.start, part.stop)), part.width, plan.unroll, compute, progress
        )
        for part in plan.segments
    ]
    return _tried_again(problem, _joined(parts), space.width, compute, progress)


def fit_masks(problem: Problem, masks: np.ndarray, width: int, compute: Compute) -> SetFit:
    """The sets in ``masks`` (k, N); those wider than ``width`` get meaningless fits."""
    return _tried_again(problem, _run(problem, masks, width, False, compute, False), width, compute, False)


def _run(
    problem: Problem, masks: Array, width: int, unroll: bool, compute: Compute, progress: bool | None
) -> SetFit:
    count = masks.shape[1]
    with placed(compute, problem, count, width):
        if not unroll and fits_in_numpy(problem) and work_of(count, min(width, _WIDE)) <= NUMPY_UP_TO:
            return _in_numpy(problem, np.asarray(masks), compute, progress)
        return _compiled(problem, masks, width, unroll, compute, progress)


def _compiled(
    problem: Problem, masks: Array, width: int, unroll: bool, compute: Compute, progress: bool | None
) -> SetFit:
    count, tuning = masks.shape[1], Tuning.of(compute)
    # The tuning divides the sets among devices. An optimiser's are divided among a CPU's threads too.
    share = -(-count // worker_count(compute)) if problem.iterative and tuning.devices == 1 else count
    lanes = tuning.lanes(problem.bytes_per_set(width), share)
    blocks = -(-count // lanes)
    length = lanes * max(1, min(_BLOCKS_IN_TASK, blocks // (4 * worker_count(compute))))
    padded = np.pad(masks, ((0, 0), (0, -count % length)), mode="edge")
    tasks = np.split(padded, padded.shape[1] // length, axis=1)
    fast_compile = not unroll and replace(tuning, unroll=None).wants_fast_compile(
        work_of(count, width, problem.iterative)
    )
    results = run_tasks(_Fitter(width, lanes, unroll, fast_compile), problem, tasks, compute)
    return take_sets(_joined(list(tracked(results, len(tasks), "Fitting", progress))), slice(count))


def _in_numpy(problem: Problem, masks: np.ndarray, compute: Compute, progress: bool | None) -> SetFit:
    """Each block is only as wide as its largest set."""
    widths = np.maximum(masks.sum(0), 1)
    lanes = compute.block_size or max(1, _NUMPY_BLOCK_BYTES // problem.bytes_per_set(int(widths.max())))
    blocks = [slice(start, start + lanes) for start in range(0, len(widths), lanes)]
    with np.errstate(all="ignore"):
        fits = (problem.fit(masks[:, block], int(widths[block].max())) for block in blocks)
        return _joined(list(tracked(fits, len(blocks), "Fitting", progress)))


def _joined(parts: list[SetFit]) -> SetFit:
    return map_sets(lambda *values: np.concatenate(values, axis=-1), *parts)


def _tried_again(
    problem: Problem, fits: SetFit, width: int, compute: Compute, progress: bool | None
) -> SetFit:
    """Fit the sets whose optimiser failed again with a slower one, which is compiled only if needed."""
    mendable = np.isin(fits.status, MENDABLE)
    failed = np.flatnonzero(mendable & (fits.size >= fits.n_params) & (fits.size <= width))
    if not len(failed) or (patient := problem.second_try()) is None:
        return fits
    again = _run(patient, fits.included[:, failed], width, False, compute, progress)
    index = np.arange(len(fits.size))
    index[failed] = len(index) + np.arange(len(failed))
    return take_sets(_joined([fits, again]), index)
