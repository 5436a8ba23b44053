"""Settle how a study is batched: which axes are traced, and the size of a block."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gmmjax.choices.compute import Compute
from gmmjax.engine.runtime.contents import Contents
from gmmjax.engine.runtime.devices import worker_count
from gmmjax.engine.runtime.kernel_cache import KernelCache, UserCall
from gmmjax.engine.runtime.platforms import running_on
from gmmjax.engine.runtime.traces import Trace
from gmmjax.engine.runtime.tuning import Tuning, planned_replications
from gmmjax.models.base import Names
from gmmjax.study.experiment import Experiment
from gmmjax.study.footprint import Footprint, footprint
from gmmjax.study.grid import GridPoint, Group, groups_of, numeric_axes
from gmmjax.study.kernel import Replicator, StudyInputs, seed_data
from gmmjax.study.trial import Trial, trial_of

_footprints: KernelCache[Footprint] = KernelCache()


class GridGroup(NamedTuple):
    """A group of grid points, ready to run."""

    numbers: tuple[int, ...]
    names: Names
    kernel: Replicator
    inputs: StudyInputs
    #: For the draw, the truth, the measures and each procedure: the trace of each call to a user's function.
    #: A subject is absent if its calls are not all known.
    traces: dict[str, dict[str, Trace]]
    absorbs: bool


def prepare(
    experiment: Experiment,
    points: Sequence[GridPoint],
    data: tuple[Any, ...],
    reps: int,
    seed: int,
    compute: Compute,
    only: Sequence[str] | None = None,
) -> list[GridGroup]:
    """Trace as many axes as the experiment allows, since each fixed value is a compilation of its own.

    ``only`` names the axes that may be traced; by default any may.
    """

    def prepared(traced: Sequence[str]) -> list[GridGroup]:
        with running_on(compute.backend):
            groups, planned = groups_of(points, traced), planned_replications(reps)
            return [_prepare(experiment, group, data, planned, seed, compute) for group in groups]

    def can_draw(axis: str) -> bool:
        try:
            trial_of(experiment, groups_of(points[:1], [axis])[0], data)
        except Exception:
            return False
        return True

    drawable = [axis for axis in numeric_axes(points) if (only is None or axis in only) and can_draw(axis)]
    # A procedure may need the value of n where the draw does not.
    fractional = [axis for axis in drawable if any(np.any(point[axis] % 1) for point in points)]
    for traced in filter(None, dict.fromkeys(map(tuple, (drawable, fractional)))):
        try:
            return prepared(traced)
        except Exception:  # A real fault is raised again below, where nothing is traced.
            continue
    return prepared([])


def _prepare(
    experiment: Experiment, group: Group, data: tuple[Any, ...], reps: int, seed: int, compute: Compute
) -> GridGroup:
    n_points = len(group.numbers)
    trial = trial_of(experiment, group, data)
    # The devices share the replications, so each searches all the sets of its own.
    tuning = Tuning.of(replace(compute, block_size=None, devices=1), repeats=reps * n_points)
    keys = (trace.key for trace in (*trial.draw, trial.truth, *trial.custom.values()))
    kernel = Replicator(experiment, group.fixed, tuning, (*group.fixed, *keys))
    inputs = StudyInputs(seed_data(seed), data, group.traced)
    size, calls = _footprints.get(
        kernel.at_point,
        (inputs, 0, group.first_point),
        lambda traced: footprint(traced.jaxpr.jaxpr, len(group.traced)),
    )
    point_block = (
        tuning.points(n_points, size.largest_own, size.total_shared / size.total_own) if group.traced else 1
    )
    block = compute.block_size or tuning.replications(
        max(size.largest_shared, size.largest_own * point_block),
        trial.n_sets * n_points,
        reps,
        worker_count(compute),
    )
    # A task's output is sized for this many blocks, so it must not exceed what the study needs.
    most_blocks = min(tuning.blocks_in_task(block * n_points * size.results), -(-reps // block))
    fast_compile = tuning.wants_fast_compile(trial.work, size.total_shared + size.total_own)
    kernel = replace(
        kernel,
        fast_compile=fast_compile,
        block=min(block, reps),
        point_block=point_block,
        most_blocks=most_blocks,
    )
    return GridGroup(
        group.numbers, trial.names, kernel, inputs, _traces(experiment, trial, calls), trial.absorbs
    )


def _traces(experiment: Experiment, trial: Trial, calls: list[UserCall]) -> dict[str, dict[str, Trace]]:
    traces = {"draw": {str(i): trace for i, trace in enumerate(trial.draw)}, "truth": {"": trial.truth}}
    holders = {f"procedure {name}": procedure for name, procedure in experiment.procedures.items()}
    for subject, holder in (holders | {"measures": replace(experiment, procedures={})}).items():
        contents = Contents(holder)
        own = [call for call in calls if call.function in contents.functions]
        if contents.is_complete and {call.function for call in own} == set(contents.functions):
            traces[subject] = {
                f"{contents.functions.index(call.function)} {call.arguments.digest[:16]}": call.trace
                for call in own
            }
    return traces | {f"procedure {name}": {"": trace} for name, trace in trial.custom.items()}
