"""A trial of the experiment, which finds its faults early and settles how it is batched."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.choices.compute import Compute
from gmmjax.engine.runtime.content_hash import describe, digest, without_addresses
from gmmjax.engine.runtime.devices import worker_count
from gmmjax.engine.runtime.memo import Memo
from gmmjax.engine.runtime.tuning import Tuning, work_of
from gmmjax.models.base import Names
from gmmjax.models.linear.model import LinearIV
from gmmjax.study.experiment import Experiment
from gmmjax.study.footprint import Footprint, footprint
from gmmjax.study.grid import GridPoint, Group, groups_of, numeric_axes
from gmmjax.study.kernel import Replicator, StudyInputs, seed_data
from gmmjax.study.tracing import constants

_footprints: Memo[Footprint] = Memo()


class GridGroup(NamedTuple):
    """A group of grid points, ready to run."""

    numbers: tuple[int, ...]
    names: Names
    kernel: Replicator
    inputs: StudyInputs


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
        return [_prepare(experiment, group, data, reps, seed, compute) for group in groups_of(points, traced)]

    def can_draw(axis: str) -> bool:
        try:
            _trace_design(experiment, groups_of(points[:1], [axis])[0], data)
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
    trial = _trace_design(experiment, group, data)
    tuning = Tuning.of(replace(compute, block_size=None), repeats=reps * n_points)
    kernel = Replicator(experiment, group.fixed, tuning, trial.digest)
    inputs = StudyInputs(seed_data(seed), data, group.traced)

    def measure() -> Footprint:
        point = _first_point(group)
        jaxpr = jax.make_jaxpr(kernel.at_point)(inputs, 0, point).jaxpr
        return footprint(jaxpr, len(point))

    size = _footprints.get(describe(kernel), measure)
    point_block = (
        tuning.points(n_points, size.largest_own, size.total_shared / size.total_own) if group.traced else 1
    )
    block = compute.block_size or tuning.replications(
        max(size.largest_shared, size.largest_own * point_block),
        trial.n_sets * n_points,
        -(-reps // worker_count(compute)),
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
    return GridGroup(group.numbers, trial.names, kernel, inputs)


class _Trial(NamedTuple):
    names: Names
    #: How many sets a replication fits, and roughly what that costs.
    n_sets: int
    work: float
    #: Stands for what the draw and the truth compute.
    digest: str


def _trace_design(experiment: Experiment, group: Group, data: tuple[Any, ...]) -> _Trial:
    trials = []

    def design(seed: jax.Array, data: tuple[Any, ...], traced: GridPoint) -> Any:
        point, procedures = group.fixed | traced, experiment.procedures.values()
        model = experiment.model(jax.random.wrap_key_data(seed, impl="threefry2x32"), data, point)
        searches = {
            (request.method, request.space) for item in procedures for request in item._requests(model)
        }
        n_sets = sum(space.n_sets for _, space in searches) + len(procedures)
        iterative = not isinstance(model, LinearIV) or any(method.iterates for method, _ in searches)
        work = work_of(len(procedures), len(model.moment_names), iterative) + sum(
            work_of(space.n_sets, space.width, iterative, swept=method.is_k_class and space.listed is None)
            for method, space in searches
        )
        trials.append(_Trial(model._names, n_sets, work, describe(model._flatten()[1])))
        return [jnp.asarray(leaf) for leaf in jax.tree.leaves(model)], experiment.true_params(model, point)

    trace = jax.make_jaxpr(design)(seed_data(0), data, _first_point(group))
    content = (without_addresses(str(trace)), list(constants(trace)), trials[0].digest)
    return trials[0]._replace(digest=digest(describe(content).encode()))


def _first_point(group: Group) -> GridPoint:
    return {name: values[0] for name, values in group.traced.items()}
